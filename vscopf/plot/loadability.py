"""The way to voltage collapse: PV curves, and outages ranked by the margin they leave."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vscopf._util.errors import InputError
from vscopf.analysis.result import Result
from vscopf.analysis.stability.margin import Margin
from vscopf.core.outages import INTACT
from vscopf.formats.catalogue import FORMATS
from vscopf.plot import style
from vscopf.plot.sheet import Ax, Sheet
from vscopf.plot.style import BLACK, GREY, REFERENCE, SMALL, TEXT, plain, series
from vscopf.plot.subject import Subject, caution, check_labels, listed, margin_of
from vscopf.study.sources import EXAMPLE, bundled_studies
from vscopf.study.study import Study

_WEAKEST = 3
_NAMED_EVENTS = 10
_WORST = 15
_EVENT_MARKERS = {"reaches Qmax": "^", "reaches Qmin": "v", "regains voltage control": "D"}
_EVENT_MARKERS |= {"reaches its upper limit": "^", "reaches its lower limit": "v"}


def pv_curve(
    margin_or_result: Subject, *others: Any, buses: Any = None, labels: Sequence[str] | None = None, ax: Ax = None
) -> Figure:
    """Voltage against loading at `buses`, by default the three weakest, with limit events on the first one's curve.

    With `others`, it sets their curves side by side under their `labels`, by default at the first one's weakest bus.
    Where their loads grow differently, they are drawn against MW.
    """
    if len(others) == 1 and buses is None and not _is_a_subject(others[0]):
        return pv_curve(margin_or_result, buses=others[0], labels=labels, ax=ax)
    if others or labels:
        return _several_curves([margin_or_result, *others], buses, labels, ax)
    margin, required = _with_a_curve(margin_or_result)
    chosen = _buses(margin, buses)
    upper, lower = margin.curve.iloc[: margin.upper_points], margin.curve.iloc[margin.upper_points - 1 :]

    sheet = Sheet(ax, height=2.9)
    axes = sheet.axes
    for k, bus in enumerate(chosen):
        # Dashes mean the lower branch here, so markers alone tell the buses apart.
        look = series(k) | {"linestyle": "-", "marker": "osPX<>"[k % 6]}
        axes.plot(upper.index, upper[bus], label=f"bus {bus}", **look)
        if len(lower) > 1:
            axes.plot(lower.index, lower[bus], **look | {"linestyle": "--"})
    if len(lower) > 1:
        axes.plot([], [], "--", color=GREY, linewidth=1.1, label="lower branch")
    end = plain(f"{margin.stop}, λ = {margin.margin:.3f}", 22)
    axes.plot(upper.index[-1], upper[chosen[0]].iloc[-1], "*", color=BLACK, markersize=8, label=end, zorder=5)
    if required:
        axes.axvline(required, label=f"required, {required:g}", **REFERENCE)
    _events(axes, margin, chosen[0])
    axes.set(xlabel=f"Loading λ{_unit(margin)}", ylabel="Voltage (pu)")
    _load_axis(axes, margin)
    outage = f"After the worst outage, {plain(margin.worst)}" if margin.worst != INTACT.label else ""
    return sheet.finished(caution(margin_or_result), outage)


def _unit(*margins: Margin) -> str:
    """What λ is a share of, in brackets; empty if the margins differ in that."""
    units = set()
    for study in (each.origin.study for each in margins if each.origin):
        is_transfer = study.stress.sink is not None and not study.stress.sink.all()
        units.add("the study's growth" if study.growth is not None else "the sink's load" if is_transfer else "load")
    return f" (pu of {units.pop()})" if len(units) == 1 else ""


def _is_a_subject(value: object) -> bool:
    """Rather than a bus or several."""
    if isinstance(value, str):
        return (
            value in bundled_studies() or value.startswith(EXAMPLE) or Path(value).suffix.lower() in (*FORMATS, ".toml")
        )
    return isinstance(value, Result | Margin | Study | Mapping | PathLike)


def _megawatts(margins: Sequence[Margin]) -> np.ndarray | None:
    """(curves, 2): the load at λ = 0 and for each unit of λ, if λ does not mean the same on all. Else None."""
    is_linear = not any(each.origin and each.origin.study.stress.dependent_loads for each in margins)
    if not (is_linear and all(each.margin_mw * each.margin > 0 for each in margins)):
        return None
    lines = np.array([(each.collapse_load_mw - each.margin_mw, each.margin_mw / each.margin) for each in margins])
    return None if np.allclose(lines, lines[0], rtol=0.02) else lines


def _several_curves(subjects: list[Subject], buses: Any, labels: Sequence[str] | None, ax: Ax) -> Figure:
    margins, requirements = zip(*map(_with_a_curve, subjects), strict=True)
    if labels is None:
        labels = [f"{k}. {each.origin.study.name}" for k, each in enumerate(margins, 1)]
    check_labels(labels, len(margins))
    chosen = _buses(margins[0], buses)[: 1 if buses is None else None]
    sheet = Sheet(ax, height=2.6)
    axes, lines = sheet.axes, _megawatts(margins)
    for k, (subject, margin, label) in enumerate(zip(subjects, margins, labels, strict=True)):
        case = "" if margin.worst == INTACT.label else f", without {margin.worst}"
        if caution(subject):
            case += ", NOT FEASIBLE"
        start, slope = (0, 1) if lines is None else lines[k]
        for j, bus in enumerate(_buses(margin, chosen)):
            curve = margin.curve[bus].set_axis(start + slope * margin.curve.index)
            look = series(k) | {"marker": "osPX<>"[j % 6] if len(chosen) > 1 else ""}
            at = f", bus {bus}" if len(chosen) > 1 else ""
            axes.plot(curve, label=plain(f"{label}{case}{at}: λ = {margin.margin:.3f}", 55), **look)
            axes.plot(curve.iloc[[margin.upper_points - 1]], "*", color=look["color"], markersize=8)
        if requirements[k]:
            axes.axvline(start + slope * requirements[k], label="required", **REFERENCE)
    axes.set_xlabel(f"Loading λ{_unit(*margins)}" if lines is None else "Load (MW)")
    axes.set_ylabel(f"Voltage at bus {chosen[0]} (pu)" if len(chosen) == 1 else "Voltage (pu)")
    return sheet.finished()


def _with_a_curve(subject: Subject) -> tuple[Margin, float]:
    margin, required = _margin(subject)
    if margin.curve.empty or not np.isfinite(margin.margin):
        raise InputError(f"there is no PV curve to draw: {margin.stop}")
    return margin, required


def outages(margin_or_result: Subject, *, ax: Ax = None) -> Figure:
    """The fifteen outages that leave the least margin, beside the intact margin and the one required."""
    margin, required = _margin(margin_or_result, of_outages=True)
    table = margin.outages.drop(index=INTACT.name, errors="ignore")
    if table.empty:
        raise InputError('no outages were studied; pass outages="all" to `margin` or `solve`')
    worst = table[np.isfinite(table.margin)].head(_WORST)
    if worst.empty:
        raise InputError(f"no outage has a margin to draw: {table.stop.iloc[0]}")

    sheet = Sheet(ax, height=0.8 + 0.16 * len(worst))
    axes = sheet.axes
    rows, short = np.arange(len(worst)), (worst.margin < required - 1e-6).to_numpy()
    bars = axes.barh(rows, worst.margin, 0.7, color=style.SKY)
    for bar in np.array(bars.patches)[short]:
        label = "below the required margin" if required else "load must be shed"
        bar.set(facecolor=style.VERMILION, edgecolor="white", linewidth=0, hatch="////", label=label)
    axes.axvline(margin.outages.margin[INTACT.name], color=BLACK, linestyle="--", linewidth=1, label="intact")
    if required:
        axes.axvline(required, label=f"required, {required:g}", **REFERENCE)
    axes.set_yticks(rows, [plain(f"{buses} ({name})") for name, buses in worst.buses.items()])
    axes.set(xlabel=f"Margin λ{_unit(margin)}", ylim=(len(worst) - 0.4, -0.6))
    figures = axes.secondary_yaxis("right")
    figures.set_yticks(rows, [f"{value:.3f}" for value in worst.margin], fontsize=SMALL)
    figures.tick_params(length=0)
    figures.spines["right"].set_visible(False)
    studied = len(margin.studied) - 1
    left_out = f"; {len(table) - studied} left out" if len(table) > studied else ""
    return sheet.finished(
        caution(margin_or_result), heading=f"Worst {len(worst)} of {studied} outages{left_out}", is_full=True
    )


def _margin(subject: Subject, of_outages: bool = False) -> tuple[Margin, float]:
    """The margin, and the one required of its worst case or else `of_outages`: 0 if none is known."""
    if not isinstance(subject, Result):
        return margin_of(subject), 0.0
    margin, study = margin_of(subject), subject.study
    return margin, study.required(study.cases[-1] if of_outages else study.case_called[margin.worst])


def _buses(margin: Margin, buses: Any) -> list[int]:
    if buses is None:
        weakest = margin.weakest if len(margin.weakest) else margin.curve.iloc[margin.upper_points - 1].sort_values()
        return list(weakest.index[:_WEAKEST])
    chosen, names = [], margin.voltages["name"]
    for bus in listed(buses):
        found = names.index[names == bus if isinstance(bus, str) else names.index == bus]
        if len(found) != 1:
            raise InputError(
                f"buses: {bus!r} is not one bus in service; they run from {min(names.index)} to {max(names.index)}"
            )
        chosen.append(found[0])
    return chosen


def _events(axes: Axes, margin: Margin, bus: int) -> None:
    """Mark each event on the curve of `bus`. If they are few, name their regulators above the curves."""
    events = margin.events.assign(voltage=margin.curve[bus].to_numpy()[margin.events.point.to_numpy(int)])
    look: dict[str, Any] = {"color": BLACK, "markerfacecolor": "white", "markersize": 4, "markeredgewidth": 0.7}
    # An event of anything but a plant begins with that regulator's name.
    parts = events.event.str.extract(f"^(?P<name>.*?) ?(?P<what>{'|'.join(_EVENT_MARKERS)})$")
    events = events.assign(who=np.where(parts["name"] == "", "unit", "regulator"), **parts)
    for (who, what), rows in events.groupby(["who", "what"], sort=False):
        filled = {"markerfacecolor": GREY} if who == "regulator" else {}
        axes.plot(rows.loading, rows.voltage, _EVENT_MARKERS[what], label=f"{who} {what}", zorder=4, **look | filled)
    events = events[events.point < margin.upper_points]
    if not 0 < len(events) <= _NAMED_EVENTS:
        return
    left, right = axes.get_xlim()
    bottom, top = axes.get_ylim()
    # Events too close for a label each share one.
    groups = events.groupby((events.loading.diff() > 0.045 * (right - left)).cumsum())
    names = [(rows.loading.mean(), _named(rows)) for _, rows in groups]
    backing = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
    for loading, name in names:
        axes.text(loading, top, name, rotation=90, ha="center", va="bottom", fontsize=SMALL - 1, bbox=backing)
    axes.vlines(events.loading, events.voltage, top, color="#BBBBBB", linewidth=0.5, zorder=1)
    room = min(0.026 * max(len(name) for _, name in names) + 0.03, 0.7)
    axes.set_ylim(bottom, bottom + (top - bottom) / (1 - room))


def _named(events: pd.DataFrame) -> str:
    """Such as 'bus 2, 3, tap 4-7', where the buses are those of plants."""
    plants = events.bus[events.who == "unit"].unique()
    others = events["name"][events.who != "unit"].str.replace(" at bus", "").map(plain).unique()
    of_plants = ["bus " + ", ".join(map(str, plants))] if len(plants) else []
    return ", ".join([*of_plants, *others])


def _load_axis(axes: Axes, margin: Margin) -> None:
    is_linear = not (margin.origin and margin.origin.study.stress.dependent_loads)
    if not (margin.margin and is_linear) or margin.collapse_load_mw == margin.load_mw:
        return
    base, slope = margin.load_mw, (margin.collapse_load_mw - margin.load_mw) / margin.margin
    top = axes.secondary_xaxis(
        "top", (lambda x: base + slope * np.asarray(x), lambda mw: (np.asarray(mw) - base) / slope)
    )
    top.set_xlabel("Load (MW)", fontsize=TEXT)
    top.tick_params(labelsize=SMALL)
    axes.locator_params("x", nbins=6)
