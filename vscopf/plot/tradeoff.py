"""What one term costs in another."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vscopf._util.errors import InputError
from vscopf.analysis.tradeoffs.frontier import Frontier, binding_limits
from vscopf.analysis.tradeoffs.pareto import ParetoFront
from vscopf.core.limits import ZONE_DEPTH
from vscopf.core.study import MARGIN
from vscopf.core.terms import Objective
from vscopf.plot import style
from vscopf.plot.sheet import Ax, Sheet
from vscopf.plot.style import BLUE, INFEASIBLE, SMALL, plain
from vscopf.plot.subject import expect, objective_label

_LIMITS = 12
_WORDS = {"output": "P", "reactive output": "Q", "voltage": "V", ZONE_DEPTH: "zone", MARGIN: "margin,"}


def frontier(table: Frontier, *, ax: Ax = None) -> Figure:
    """Cost against required margin, the marginal cost between rows, and the limits that bind at each.

    Margins at which no feasible point was found are hatched.
    """
    expect(table, Frontier)
    if table.empty or not table.index.isin(list(table.results)).all():
        raise InputError("to be drawn, a frontier needs one or more rows, with their required margins as its index")
    table = table.sort_index()
    x, feasible = table.index.to_numpy(float), table.feasible.to_numpy(bool)
    binds = _binding(table)
    shown = binds.head(_LIMITS)
    heights = [1.5, 0.9, 0.2 + 0.125 * len(shown)]
    sheet = Sheet(ax, 3, height=0.6 + sum(heights), sharex=True, height_ratios=heights)
    cost, marginal, limits = sheet.panels

    cost.plot(x, table.cost, "o-", color=BLUE, linewidth=1.1, markersize=3)
    cost.set_ylabel(objective_label(table.results.values()))
    rises = table.marginal_cost.to_numpy()[1:]
    known = np.isfinite(rises)
    look: dict[str, Any] = {"facecolor": style.SKY, "edgecolor": BLUE, "linewidth": 0.5}
    marginal.bar(x[:-1][known], rises[known], np.diff(x)[known], align="edge", **look)
    marginal.set_ylabel("Rise per\n0.01 of λ")
    _dots(limits, shown)
    limits.set_xlabel("Required margin λ (pu of load)")

    middles = (x[1:] + x[:-1]) / 2
    pad = 0.05 * (np.ptp(x) or 1)
    edges = np.concatenate([[x[0] - pad], middles, [x[-1] + pad]])
    for row in np.flatnonzero(~feasible):
        for axes in sheet.panels:
            axes.axvspan(edges[row], edges[row + 1], **INFEASIBLE)
        on_axis: dict[str, Any] = {"transform": cost.get_xaxis_transform(), "clip_on": False, "zorder": 3}
        cost.plot(x[row], 0, "X", color=style.VERMILION, label="no feasible point found", **on_axis)
    for axes in sheet.panels:
        axes.set_xlim(edges[0], edges[-1])
    for axes, drawn in (cost, feasible), (marginal, known):
        if not drawn.any():
            axes.set_yticks([])
    return sheet.finished(
        heading=f"{len(shown)} of {len(binds)} binding limits shown" if len(shown) < len(binds) else None
    )


def pareto(front: ParetoFront, others: Mapping[str, Any] | None = None, *, ax: Ax = None) -> Figure:
    """A Pareto front with its best compromise. `others` are further sets of points by name, as its scores take them."""
    expect(front, ParetoFront)
    if front.empty:
        raise InputError("this front has no points to draw")
    if not isinstance(others, Mapping | None):
        raise InputError("others must give each set of points a name, as in {'NSGA-II': points}")
    sheet = Sheet(ax, height=2.7)
    axes = sheet.axes
    x, y = front.figures_of(None).T
    # No line joins the rows, since there may be a hole between two of them.
    axes.plot(x, y, "o", color=BLUE, markersize=3.5, label="verified front", zorder=3)
    ring: dict[str, Any] = {"markersize": 8, "markerfacecolor": "none", "color": style.BLACK}
    axes.plot(x[front.compromise], y[front.compromise], "o", label="best compromise", **ring)
    for k, (name, points) in enumerate((others or {}).items(), 1):
        look = style.series(k) | {"linestyle": "none", "markevery": None, "markersize": 2}
        axes.plot(*front.figures_of(points).T, label=plain(name), **look)
    xlabel, ylabel = ("Margin λ" if name == MARGIN else Objective({name: 1.0}).label for name in front.terms)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    return sheet.finished()


def _binding(table: Frontier) -> pd.DataFrame:
    """A row a limit and a column a feasible margin: whether it binds. The margin comes first, then what changes."""
    found = binding_limits({margin: table.results[margin] for margin in table.index})
    limits = list(dict.fromkeys(limit for own in found.values() for limit in own))
    limits.sort(key=lambda limit: (limit[0] != MARGIN, all(limit in own for own in found.values())))
    names = [f"{_WORDS.get(kind, kind)} {at}" for kind, at in limits]
    return pd.DataFrame({margin: [limit in own for limit in limits] for margin, own in found.items()}, names)


def _dots(axes: Axes, binds: pd.DataFrame) -> None:
    row, column = np.nonzero(binds.to_numpy(bool))
    if len(row):
        axes.plot(binds.columns[column], row, "s", color=style.BLACK, markersize=3, label="limit binds")
    axes.set_yticks(range(len(binds)), [plain(name) for name in binds.index], fontsize=SMALL - 1)
    axes.set_ylim(max(len(binds), 1) - 0.4, -0.6)
    axes.grid(axis="y", color="#E5E5E5", linewidth=0.5)
