"""The network drawn at an operating point."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from vscopf.core.network import Network
from vscopf.plot import style
from vscopf.plot.layout import layout
from vscopf.plot.sheet import Ax, Sheet
from vscopf.plot.style import BLACK, GREY, SMALL, TEXT, VERMILION
from vscopf.plot.subject import Subject, caution, margin_of, point_of
from vscopf.report.tables import loading_table

_WEAKEST = 5
_SMALL_NETWORK, _NUMBERED = 40, 150  # nodes that fit a column, and that can each show their number on a page
_SHADES = LinearSegmentedColormap.from_list("loading", ["#B5DDF5", style.SKY, style.BLUE, BLACK])


def network(result: Subject, *, ax: Ax = None) -> Figure:
    """Branches drawn thicker and darker the more they carry, with the units and up to five weakest buses marked.

    It is of a result, a margin's base case, or a network as it is given. Positions follow the connections, not
    geography. Without any ratings, branches show MVA in place of loading.
    """
    found = margin_of(result, with_outages=False)
    grid, point = point_of(found)
    weakest = found.weakest.index[: min(_WEAKEST, max(1, len(grid.buses) // 3))]
    xy = layout(grid.ends, len(grid.nodes))
    width = style.COLUMN if len(xy) <= _SMALL_NETWORK else style.PAGE
    span = np.ptp(xy, axis=0) + 1
    sheet = Sheet(ax, width=width, height=0.6 + width * span[1] / span[0])
    axes = sheet.axes
    axes.set_axis_off()
    # Set now: with the axes off, nothing else would fit the limits before the layout measures the labels.
    axes.set(xlim=(xy[:, 0].min() - 0.5, xy[:, 0].max() + 0.5), ylim=(xy[:, 1].min() - 0.5, xy[:, 1].max() + 0.5))
    if point.converged[0]:
        _branches(axes, loading_table(grid, point), xy[grid.ends])
    else:
        axes.add_collection(LineCollection(list(xy[grid.ends]), color=GREY, label="no power flow found", zorder=1))
    _nodes(axes, grid, xy, grid.buses.node[weakest].to_numpy(int))
    return sheet.finished(
        caution(result),
        heading=f"Weakest buses, in order: {', '.join(map(str, weakest))}" if len(weakest) else None,
        is_full=True,
    )


def _branches(axes: Axes, table: pd.DataFrame, segments: np.ndarray) -> None:
    if table.empty:
        return
    rated = np.isfinite(table.rating_mva.to_numpy(float))
    if rated.any():
        values = table.loading_percent.to_numpy()
        full = 100.0
        label = "Loading (% of rating)"
    else:
        values = table.s_mva.to_numpy()
        full = max(table.s_mva.max(), 1e-9)
        label = "Flow (MVA)"
    thickest = 3.5 if len(segments) < 400 else 2.0
    shown = np.flatnonzero(rated | ~rated.any())
    shown = shown[np.argsort(values[shown], kind="stable")]  # the heaviest on top
    widths = thickest * (0.2 + 0.8 * np.minimum(values[shown] / full, 1))
    lines = LineCollection(list(segments[shown]), linewidths=widths, cmap=_SHADES, norm=Normalize(0, full), zorder=2)
    lines.set_array(values[shown])
    axes.add_collection(lines)
    bar = axes.figure.colorbar(lines, ax=axes, location="bottom", shrink=0.6, aspect=35, fraction=0.06, pad=0.01)
    bar.set_label(label, fontsize=TEXT)
    bar.ax.tick_params(labelsize=SMALL)
    marks: list[tuple[np.ndarray, dict[str, Any]]] = [
        (~rated & rated.any(), {"label": "no rating", "color": GREY, "linewidth": 0.5, "linestyle": ":"}),
        (rated & (values > 99.9), {"label": "over 99.9% loaded", "color": VERMILION, "linewidth": thickest + 3}),
    ]
    for rows, look in marks:
        if rows.any():
            axes.add_collection(LineCollection(list(segments[rows]), zorder=1, **look))


def _nodes(axes: Axes, grid: Network, xy: np.ndarray, weak: np.ndarray) -> None:
    numbered = len(xy) <= _NUMBERED
    digits = grid.nodes.label[grid.has_bus].str.len().max()
    size = 6 + 2 * min(max(digits, 2), 4) if numbered else 3.5
    units = np.isin(np.arange(len(xy)), grid.units.node)
    for rows, marker, scale, colour, label in (
        (grid.has_bus & ~units, "o", 1 if numbered else 0.5, "white", "bus"),
        (units & ~grid.slack, "s", 1, style.ORANGE, "unit"),
        (grid.slack, "p", 1.3 if numbered else 3, style.YELLOW, "slack"),
    ):
        if rows.any():
            look: dict[str, Any] = {"markersize": size * scale, "markerfacecolor": colour, "markeredgewidth": 0.4}
            axes.plot(*xy[rows].T, marker, color=BLACK, label=label, zorder=3, clip_on=False, **look)
    if len(weak):
        ring: dict[str, Any] = {"markersize": size + 4.5, "markerfacecolor": "none", "markeredgewidth": 1.5}
        axes.plot(*xy[weak].T, "o", color=VERMILION, label="weak", zorder=4, clip_on=False, **ring)
    if numbered:
        for node in np.flatnonzero(grid.has_bus):
            name = style.plain(grid.nodes.label.iat[node])
            axes.annotate(name, xy[node], ha="center", va="center_baseline", fontsize=6 if digits < 3 else 5, zorder=5)
    elif len(weak):
        # The weakest buses tend to be neighbours, so there is room to name only one.
        backing = {"facecolor": "white", "linewidth": 0, "alpha": 0.85, "pad": 1}
        name = style.plain(f"bus {grid.nodes.label.iat[weak[0]]}")
        axes.annotate(name, xy[weak[0]], (8, 8), textcoords="offset points", fontsize=TEXT, bbox=backing, zorder=5)
