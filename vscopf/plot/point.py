"""One operating point: where it sits on the cost curves, and its voltages."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from vscopf._util.errors import InputError
from vscopf.analysis.result import Result
from vscopf.plot import style
from vscopf.plot.sheet import Ax, Sheet
from vscopf.plot.style import BLUE, SMALL, VERMILION, ZONE
from vscopf.plot.subject import Subject, caution, margin_of, point_of
from vscopf.report.tables import voltage_table
from vscopf.study.load import load_study
from vscopf.study.study import Study

_UNITS = 12
_TICKS = 15
_PARTS = (("own cost", style.GREY, ":"), ("shortfall", style.ORANGE, "--"), ("surplus", style.GREEN, "-."))


def costs(study_or_result: Any, *, ax: Ax = None) -> Figure:
    """Each unit's cost curve with its valve ripple and zones, and its dispatch if given a feasible result.

    Wind and sun also get the parts of their cost. Of more than twelve units, it shows those with any of these first,
    then the largest.
    """
    result = study_or_result if isinstance(study_or_result, Result) else None
    study = result.study if result else load_study(study_or_result)
    units, total = _costed_units(study)
    columns = min(len(units), 2 if len(units) == 4 else 3)
    rows = ceil(len(units) / columns)
    sheet = Sheet(ax, len(units), columns, height=0.3 + 1.7 * rows)
    dispatch = result.dispatch if result and result.feasible else None
    for axes, unit in zip(sheet.panels, units.itertuples(), strict=True):
        p = np.union1d(np.linspace(unit.low, unit.high, 2000), unit.cost.kinks(unit.low, unit.high))
        axes.plot(p, unit.cost(p), color=BLUE, linewidth=0.8, label="cost")
        if uncertainty := unit.cost.uncertainty:
            for part, (label, colour, line) in zip(unit.cost.parts(p), _PARTS, strict=True):
                axes.plot(p, part, line, color=colour, linewidth=0.8, label=label)
            axes.axvline(uncertainty.expected_mw, color=style.BLACK, linewidth=0.4, label="expected output")
        for start, end in unit.zones_mw:
            axes.axvspan(start, end, **ZONE)
        if dispatch is not None:
            own = dispatch.iloc[unit.Index]
            axes.plot(own.p_mw, own.cost, "o", color=VERMILION, markersize=4, label="dispatch")
        axes.set(xlabel="Output (MW)", ylabel="Cost per hour", title=study.network.unit_labels[unit.Index])
    return sheet.finished(
        "NO FEASIBLE POINT was found, so no dispatch is marked" if result and not result.feasible else "",
        heading=f"{len(units)} of {total} units" if len(units) < total else None,
    )


def voltages(result: Subject, *, ax: Ax = None) -> Figure:
    """The voltage at each bus, between its limits: of a result, a margin's base case, or a network as it is given."""
    network, point = point_of(margin_of(result, with_outages=False))
    if not point.converged[0]:
        raise InputError(f"{network.origin}: no power flow was found, so there are no voltages to draw")
    table = voltage_table(network, point).sort_index()
    x, vm = np.arange(len(table)), table.vm_pu.to_numpy()
    sheet = Sheet(ax, width=style.COLUMN if len(table) <= 60 else style.PAGE, height=2.2)
    axes = sheet.axes
    outside = ((vm < table.vm_min - 1e-6) | (vm > table.vm_max + 1e-6)).to_numpy()
    units = table.index.isin(network.units.bus)
    size = 3.5 if len(table) <= 300 else 1.5
    for rows, marker, colour, label in (
        (~units & ~outside, "o", BLUE, "bus"),
        (units & ~outside, "s", style.ORANGE, "bus with a unit"),
        (outside, "X", VERMILION, "outside its limits"),
    ):
        if rows.any():
            axes.plot(
                x[rows], vm[rows], marker, color=colour, markersize=size * (1.5 if marker == "X" else 1), label=label
            )
    for side in "vm_min", "vm_max":
        # Files write 0 or 2 for "no limit", which would flatten the profile.
        limit = table[side].where(table[side].between(0.5, 1.5, inclusive="neither"))
        if limit.notna().any():
            edges, steps = np.repeat(x, 2) + np.tile([-0.5, 0.5], len(x)), np.repeat(limit.to_numpy(), 2)
            axes.plot(edges, steps, "--", color=style.GREY, linewidth=0.8, label="limits", zorder=1)
    shown = x[:: ceil(len(x) / (_TICKS if table.index.max() < 100 else _TICKS * sheet.figure.get_figwidth() / 7))]
    axes.set_xticks(shown, table.index[shown], fontsize=SMALL)
    axes.set(xlabel="Bus", ylabel="Voltage (pu)")
    axes.margins(x=0.01)
    return sheet.finished(caution(result))


def _costed_units(study: Study) -> tuple[pd.DataFrame, int]:
    """The units to draw, each with a finite range from `low` to `high`, and how many have a cost."""
    units = study.network.units.reset_index(drop=True)
    units = units[units.cost.notna()]
    if units.empty:
        raise InputError(f"{study.name}: no unit has a cost, so there are no curves to draw")
    # A unit without real limits is drawn over what the system's load could ask of it.
    reach = 2 * max(study.network.nodes.load_mw.abs().sum(), 1.0)
    low = units.p_min_mw.where(units.p_min_mw > -reach, 0.0)
    units = units.assign(low=low, high=np.maximum(units.p_max_mw.clip(upper=reach), low))
    units["rough"] = [bool(unit.zones_mw or unit.cost.valve_e or unit.cost.uncertainty) for unit in units.itertuples()]
    return units.sort_values(["rough", "high"], ascending=False).head(_UNITS).sort_index(), len(units)
