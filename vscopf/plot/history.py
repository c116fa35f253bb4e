"""The course of one search: the paper's Figures 4 to 7."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vscopf._util.errors import InputError
from vscopf.analysis.result import Result
from vscopf.core.controls import SHUNT, STATIC_Q, TAP, VOLTAGE, P, Q
from vscopf.engine.dispatch import controls_of
from vscopf.plot.sheet import Ax, Sheet
from vscopf.plot.style import INFEASIBLE, REFERENCE, ZONE, plain, series
from vscopf.plot.subject import caution, expect, listed

_NAMED = 6  # lines in a panel that get a legend entry
_SETTINGS = {
    "Tap ratio": [TAP],
    "Reactive output (MVAr)": [Q, STATIC_Q],
    "Voltage set point (pu)": [VOLTAGE],
    "Shunt (MVAr)": [SHUNT],
}
_COMMON = ["evaluations", "solver_calls", "cost", "violation", "margin", "population", "updated", "mu_npn"]
_SYMBOLS = {"mu_f": "μF", "mu_cr": "μCR"}


def outputs(result: Result, buses: Any = None, *, ax: Ax = None) -> Figure:
    """Figure 4: the best point's active outputs over their units' prohibited zones.

    By default, of the first two dispatched units that have zones.
    """
    controls = _controls(result)
    rows = controls.target[controls.kind == P]
    units = result.study.network.units.iloc[rows].set_axis(rows.index)
    if buses is None:
        units = units[units.zones_mw.map(len) > 0].head(2)
        if units.empty:
            raise InputError(f"{result.study.name}: no dispatched unit has prohibited zones; name the buses to draw")
    else:
        wanted = [result.study.network.find_bus(bus, "buses") for bus in listed(buses)]
        if missing := [bus for bus in wanted if bus not in set(units.bus)]:
            raise InputError(f"buses: the search sets no output on bus {missing[0]} (a slack's follows from the rest)")
        units = pd.concat([units[units.bus == bus] for bus in wanted])

    sheet = _sheet(ax, result, len(units))
    for axes, (name, unit) in zip(sheet.panels, units.iterrows(), strict=True):
        for start, end in unit.zones_mw:
            axes.axhspan(start, end, **ZONE)
        axes.update_datalim([(0, unit.p_min_mw), (0, unit.p_max_mw)])
        _trace(axes, result, result.history[name], 0, "best point so far")
        axes.set_ylabel(f"{name} (MW)")
    return _finished(sheet, result)


def settings(result: Result, *, ax: Ax = None) -> Figure:
    """Figure 5: the best point's taps, its reactive outputs or voltage set points, and its switched shunts."""
    controls = _controls(result)
    controls = controls[controls.lower < controls.upper]
    if result.study.reactive_controls == "q" and (controls.kind == Q).any():
        controls = controls[controls.kind != VOLTAGE]  # the slack's alone
    groups = {label: controls.index[controls.kind.isin(kinds)] for label, kinds in _SETTINGS.items()}
    groups = {label: names for label, names in groups.items() if len(names)}
    if not groups:
        raise InputError(f"{result.study.name}: has no taps or reactive controls to draw")

    sheet = _sheet(ax, result, len(groups))
    for axes, (label, names) in zip(sheet.panels, groups.items(), strict=True):
        values = result.history[names]
        named = names[names.isin((values.max() - values.min()).nlargest(_NAMED).index)]
        lines = [_trace(axes, result, values[name], k) for k, name in enumerate(named)]
        labels = [plain(controls["at"][name], 14) for name in named]
        others = {"color": "#CCCCCC", "linestyle": "-", "linewidth": 0.5, "markersize": 1.5, "marker": "o", "zorder": 1}
        if rest := [_trace(axes, result, values[name], 0, None, **others) for name in names.difference(named)]:
            lines, labels = [*lines, rest[0]], [*labels, f"{len(rest)} more"]
        axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.3)
        axes.set_ylabel(label)
    return _finished(sheet, result)


def margin_history(result: Result, *, ax: Ax = None) -> Figure:
    """Figure 6: the best point's margin during the search, and the margin required."""
    expect(result, Result)
    margin = result.history.margin
    if not np.isfinite(margin).any():
        raise InputError(f"{result.study.name}: no point of this search has a finite margin")
    sheet = _sheet(ax, result, 1)
    axes = sheet.axes
    _trace(axes, result, margin.where(np.isfinite(margin)), 0, "best point so far")
    if required := result.study.min_margin:
        axes.axhline(required, label=f"required, {required:g}", **REFERENCE)
    axes.set_ylabel("Margin λ (pu of load)")
    return _finished(sheet, result)


def adaptation(result: Result, *, ax: Ax = None) -> Figure:
    """Figure 7: μF, μCR and whatever else the algorithm reports; NP and PS if the population changes."""
    expect(result, Result)
    history = result.history
    reported = history.drop(columns=[*_COMMON, *result.controls.index], errors="ignore").select_dtypes("number")
    groups = {
        "Centre of F and CR": reported[[name for name in reported if name in _SYMBOLS]].rename(columns=_SYMBOLS),
        "Reported value": reported[[name for name in reported if name not in _SYMBOLS]],
    }
    if "population" in history:
        # The budget cuts the last generation short, which is no choice of the algorithm's.
        sizes = pd.DataFrame({"PS, population": history.population, "NP, updated": history.updated[:-1]})
        if sizes.max().max() > sizes.min().min():
            groups["Members"] = sizes
    groups = {label: table for label, table in groups.items() if not table.empty}
    if not groups:
        raise InputError(f"{result.algorithm} adapted no parameter, so there is nothing to draw; try 'jade-vps'")

    sheet = _sheet(ax, result, len(groups))
    drawn = 0
    for axes, (label, table) in zip(sheet.panels, groups.items(), strict=True):
        for name, values in table.items():
            axes.plot(history.evaluations, values, label=plain(name), **series(drawn))
            drawn += 1
        axes.set_ylabel(label)
        if label == "Members":
            axes.set_ylim(0, 1.1 * table.max().max())
    return sheet.finished("" if result.feasible else "NO FEASIBLE POINT was found")


def _controls(result: Result) -> pd.DataFrame:
    expect(result, Result)
    return controls_of(result.study).loc[result.controls.index]


def _sheet(ax: Ax, result: Result, count: int) -> Sheet:
    sheet = Sheet(ax, count, height=0.7 + 1.4 * count, sharex=True)
    sheet.panels[-1].set_xlabel("Evaluations")
    for axes in sheet.panels:
        axes.set_xlim(0, 1.03 * result.evaluations)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    return sheet


def _trace(axes: Axes, result: Result, values: pd.Series, k: int, label: str | None = None, **look: Any) -> Any:
    """A property of the best point, which holds until the next is found, with a marker on its final value."""
    x, y = np.append(result.history.evaluations, result.evaluations), np.append(values, values.iloc[-1])
    return axes.step(x, y, where="post", label=label, **series(k) | {"markevery": [-1]} | look)[0]


def _finished(sheet: Sheet, result: Result) -> Figure:
    """Hatch the part of the search in which the best point was infeasible."""
    found = result.history.evaluations[(result.history.violation == 0) & result.feasible]
    if len(found) < len(result.history):
        for axes in sheet.panels:
            axes.axvspan(0, min(found, default=result.evaluations), label="none feasible yet", **INFEASIBLE)
    return sheet.finished(caution(result))
