"""Where a plot is drawn: in a figure of its own, or in the caller's axes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text

from vscopf._util.errors import InputError
from vscopf.plot.style import SMALL, TEXT, new_figure

Ax: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None  # one for each panel, or one to be divided among them
_LEGEND_SHARE = 0.97  # of the figure's width, at most
_LEGEND: dict[str, Any] = {"fontsize": SMALL, "title_fontsize": SMALL, "columnspacing": 1.2}


class Sheet:
    """`panels` are `count` axes, on a grid with so many `columns`. `options` are those of `new_figure`."""

    def __init__(self, ax: Ax, count: int = 1, columns: int = 1, **options: Any) -> None:
        rows, self.is_own = -(-count // columns), ax is None
        given: list[Any] = new_figure(rows, columns, **options)[0].axes if ax is None else list(np.ravel(ax))  # type: ignore[arg-type]
        if not all(isinstance(each, Axes) for each in given):
            raise InputError(f"ax = {ax!r:.60} must be matplotlib axes")
        self.figure: Figure = given[0].get_figure(root=True) if given else Figure()
        if is_divided := len(given) == 1 < count:
            given = _divided(given[0], rows, columns, options)
        if self.is_own or is_divided:
            for spare in given[count:]:
                spare.remove()
        elif len(given) != count:
            raise InputError(f"this plot has {count} panels, and ax has {len(given)}; give one for each, or one in all")
        self.panels: list[Axes] = given[:count]
        self.axes = self.panels[0]

    def finished(self, *titles: str, heading: str | None = None, is_full: bool = False) -> Figure:
        """With the `titles` that are not empty, and one legend under its `heading`: outside, if a panel `is_full`."""
        title = "\n".join(filter(None, titles))
        # Matplotlib's own search would drop a user's label that starts with an underscore.
        drawn = [artist for axes in self.panels for artist in (*axes.lines, *axes.collections, *axes.patches)]
        named = {str(artist.get_label()): artist for artist in drawn}
        entries = {
            label: artist for label, artist in named.items() if label and not label.startswith(("_child", "_no"))
        }
        if self.is_own:
            if title:
                self._make_room(self.figure.suptitle(title, fontsize=TEXT))
            self._legend_below(entries, heading)
            return self.figure
        if title:
            self.axes.set_title("\n".join(filter(None, [title, self.axes.get_title()])), fontsize=TEXT)
        if entries:
            blanks, kept = [" "] * len(entries), self.axes.get_legend()
            if kept and len(self.panels) > 1:  # that panel's own
                self.axes.add_artist(kept).set_clip_on(False)
            below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.25), "ncols": 3} if is_full else {}
            _label(self.axes.legend(entries.values(), blanks, title=heading, **_LEGEND | below), entries)
        return self.figure

    def _legend_below(self, entries: dict[str, Any], heading: str | None) -> None:
        """There it covers nothing. It has as many columns as fit, and the figure widens if not even one does."""
        look = _LEGEND | {"loc": "outside lower center", "title": heading, "frameon": False}
        for columns in range(min(len(entries), 6), 0, -1):
            box = self.figure.legend(entries.values(), [" "] * len(entries), ncols=columns, **look)
            _label(box, entries)
            inches = box.get_window_extent().width / self.figure.dpi / _LEGEND_SHARE
            if columns == 1 or inches < self.figure.get_figwidth():
                self.figure.set_figwidth(max(inches, self.figure.get_figwidth()))
                self._make_room(box)
                return
            box.remove()

    def _make_room(self, addition: Text | Legend) -> None:
        """So that the panels keep their height."""
        self.figure.set_figheight(self.figure.get_figheight() + addition.get_window_extent().height / self.figure.dpi)


def _divided(axes: Axes, rows: int, columns: int, options: dict[str, Any]) -> list[Axes]:
    if (place := axes.get_subplotspec()) is None:
        raise InputError("this plot has several panels; give axes that `subplots` made, or one for each panel")
    sharing = {name: options.get(name, False) for name in ("sharex", "sharey")}
    panels = place.subgridspec(rows, columns, height_ratios=options.get("height_ratios")).subplots(**sharing)
    axes.remove()
    return list(np.ravel(panels))


def _label(box: Legend, entries: dict[str, Any]) -> None:
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set_text(label)
    for handle in box.legend_handles:
        if isinstance(handle, Line2D):
            handle.set_markersize(min(handle.get_markersize(), SMALL))
