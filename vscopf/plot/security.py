"""Flows and voltages after outages."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vscopf._util.errors import InputError
from vscopf.core.outages import INTACT
from vscopf.core.study import AfterOutage
from vscopf.plot.sheet import Ax, Sheet
from vscopf.plot.style import BLUE, REFERENCE, SKY, SMALL, VERMILION, plain
from vscopf.plot.subject import Subject, caution, margin_of

_SHOWN = 15


def outage_limits(margin_or_result: Subject, *, ax: Ax = None) -> Figure:
    """The heaviest loading and the range of voltages after the fifteen outages that come closest to a limit."""
    margin = margin_of(margin_or_result)
    if "vm_min" not in margin.outages or len(margin.studied) < 2 or not margin.origin:
        raise InputError('there are no flows after outages to draw; pass outages="all" to `margin` or `solve`')
    table, after = margin.studied.drop(INTACT.name), margin.origin.study.after_outage
    # In rough proportion to what matters: 1% of a rating, and 0.001 pu of voltage.
    closeness = np.fmax(table.loading_percent - 100, 1000 * (max(after.vm_min, 0.9) - table.vm_min))
    closeness = np.fmax(closeness, 1000 * (table.vm_max - after.vm_max).where(table.vm_max > after.vm_max + 1e-6))
    shown = table.loc[closeness.sort_values(ascending=False, na_position="first", kind="stable").index[:_SHOWN]]
    rows, rated = np.arange(len(shown)), table.loading_percent.notna().any()

    sheet = Sheet(ax, 2 if rated else 1, 2 if rated else 1, height=1.0 + 0.16 * len(shown), sharey=True)
    first, voltages = sheet.panels[0], sheet.panels[-1]
    if rated:
        _loadings(first, shown.loading_percent.to_numpy(), after)
    _voltages(voltages, shown.vm_min.to_numpy(), shown.vm_max.to_numpy(), after)
    first.set_yticks(rows, [plain(f"{buses} ({name})") for name, buses in shown.buses.items()])
    for axes in sheet.panels:
        axes.set(yticks=rows, ylim=(len(shown) - 0.4, -0.6))
    voltages.tick_params(labelleft=voltages is first)
    look: dict[str, Any] = {
        "va": "center",
        "color": VERMILION,
        "fontsize": SMALL,
        "transform": first.get_yaxis_transform(),
    }
    for row in rows[shown.vm_min.isna()]:
        first.text(0.02, row, "no power flow found", **look)
    return sheet.finished(caution(margin_or_result), heading=f"{len(shown)} of {len(table)} outages", is_full=True)


def _loadings(axes: Axes, percent: np.ndarray, after: AfterOutage) -> None:
    for bar in np.array(axes.barh(np.arange(len(percent)), percent, 0.7, color=SKY).patches)[percent > 100.01]:
        bar.set(facecolor=VERMILION, edgecolor="white", linewidth=0, hatch="////", label="overloaded")
    axes.axvline(100, label="limit", **REFERENCE)
    axes.set_xlabel(f"Heaviest flow (% of {after.rating or 'the normal rating'})")


def _voltages(axes: Axes, low: np.ndarray, high: np.ndarray, after: AfterOutage) -> None:
    rows = np.arange(len(low))
    axes.hlines(rows, low, high, color=BLUE, linewidth=2)
    for values, outside in (low, low < after.vm_min - 1e-6), (high, high > after.vm_max + 1e-6):
        if outside.any():
            axes.plot(values[outside], rows[outside], "x", color=VERMILION, label="outside the band")
    for limit in filter(np.isfinite, (after.vm_min, after.vm_max)):
        axes.axvline(limit, label="limit", **REFERENCE)
    axes.set_xlabel("Lowest to highest voltage (pu)")
