"""The look that all figures share. It is set on each figure, never in rcParams."""

from io import BytesIO
from textwrap import fill
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text

from vscopf.plot.drawn import drawn

# Okabe and Ito's palette, with the colours that are faint on white last.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, YELLOW = COLOURS
GREY = "#777777"
COLUMN, PAGE = 3.5, 7.16  # inches
TEXT, SMALL = 8, 7  # points

ZONE: dict[str, Any] = {"facecolor": "#DDDDDD", "linewidth": 0, "zorder": 0, "label": "prohibited zone"}
INFEASIBLE: dict[str, Any] = {"fill": False, "edgecolor": "#E5B99A", "hatch": "////", "linewidth": 0, "zorder": 0.5}
REFERENCE: dict[str, Any] = {"color": BLACK, "linestyle": ":", "linewidth": 1}

_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2)), (0, (2, 1)), "-")
_MARKERS = "os^Dv<>PX"  # one more than the colours, so that a colour comes round with a new marker
_DPI = 150


class PaperFigure(Figure):
    """Shows itself in Jupyter, which a plain figure does only once pyplot has set up its backend."""

    def _repr_png_(self) -> tuple[bytes, dict[str, Any]]:
        """The picture and its metadata, in which `drawn` is what the tests of a lesson compare."""
        image = BytesIO()
        self.savefig(image, format="png", dpi=1.5 * _DPI)
        return image.getvalue(), {"width": round(self.get_figwidth() * _DPI), "drawn": drawn(self)}


class PaperAxes(Axes):
    """Titles and legends made later still get the figure's type size."""

    def set_title(self, *args: Any, **options: Any) -> Text:
        return super().set_title(*args, **_sized(options, TEXT))

    def legend(self, *args: Any, **options: Any) -> Legend:
        return super().legend(*args, **{"frameon": False} | _sized(options, SMALL))


def _sized(options: dict[str, Any], size: float) -> dict[str, Any]:
    return options if "size" in options else {"fontsize": size} | options


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float | None = None, height: float | None = None, **options: Any
) -> tuple[Figure, Any]:
    """An empty figure and its axes in this style, like `pyplot.subplots`, to which `options` such as `sharex` go.

    Sizes are in inches. One column of axes is a journal column wide by default, and more are a page wide.
    """
    size = width or (COLUMN if columns == 1 else PAGE), height or 1 + 1.5 * rows
    figure = PaperFigure(figsize=size, dpi=_DPI, layout="constrained", facecolor="white")
    options["subplot_kw"] = {"axes_class": PaperAxes} | options.get("subplot_kw", {})
    panels = figure.subplots(rows, columns, **options)
    for axes in figure.axes:
        axes.set_prop_cycle(color=COLOURS, linestyle=_DASHES)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(which="both", labelsize=SMALL)
        axes.ticklabel_format(useOffset=False)
        for axis in axes.xaxis, axes.yaxis:
            axis.label.set_fontsize(TEXT)
            axis.get_offset_text().set_fontsize(SMALL)
    return figure, panels


def series(k: int) -> dict[str, Any]:
    """The look of the k-th line: its colour, dashes and a few markers, staggered against its neighbours'."""
    colour = COLOURS[k % len(COLOURS)]
    return {
        "color": GREY if colour == YELLOW else colour,  # a thin yellow line vanishes on white
        "linestyle": _DASHES[k % len(_DASHES)],
        "linewidth": 1.1,
        "marker": _MARKERS[k % len(_MARKERS)],
        "markersize": 3,
        "markevery": (0.025 * (k % 8), 0.2),
    }


def plain(name: object, width: int = 40) -> str:
    """A user's name as wrapped text that matplotlib will not read as mathematics."""
    return fill(str(name), width, max_lines=3, placeholder="…").replace("$", r"\$")
