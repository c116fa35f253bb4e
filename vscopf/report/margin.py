"""A margin in words."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from vscopf._util.display import Page, Section
from vscopf._util.errors import counted
from vscopf.core.limits import TOLERANCE
from vscopf.core.outages import INTACT
from vscopf.engine.grid import Stop
from vscopf.engine.origin import Origin
from vscopf.engine.regulators.regulation import Regulation
from vscopf.report.outages import OVERLOAD_PERCENT, more_load, overload_warning, scope
from vscopf.report.stops import STOPS
from vscopf.report.subjects import MarginFigures
from vscopf.report.tables import loading_table

_REGAINS = "regains voltage control"
_OF_A_PLANT = {1: "reaches Qmax", -1: "reaches Qmin", 0: _REGAINS}
_OF_ANOTHER = {1: "reaches its upper limit", -1: "reaches its lower limit", 0: _REGAINS}
_WITHOUT_COLLAPSE = {
    STOPS[Stop.FLOOR]: "a bus falls to the lowest voltage allowed",
    STOPS[Stop.EXHAUSTED]: "the source has no more to give",
}


def event_words(regulation: Regulation, regulator: int, bound: int) -> str:
    """What happens to a regulator on the curve. `bound` is 1 or -1 for the limit that it reaches, and else 0."""
    if regulation.is_plant[regulator]:
        return _OF_A_PLANT[bound]
    return f"{regulation.label(regulator)} {_OF_ANOTHER[int(bound * regulation.sense[regulator])]}"


def margin_page(found: MarginFigures) -> Page:
    """The whole report."""
    study = _origin(found).study
    lines = [*margin_summary(found), *study.network.doubt_lines()]
    if len(found.outages):
        lines += scope(study, found.outages, with_margin=True)
        lines += overload_warning(study, found.outages)
        if len(found.violations):
            lines.append(f"{found.violations.outage.nunique()} of the outages break a limit.")
    if study.stress.is_given and found.margin > 0:
        lines.append(_first_limits(found.first_limits))
    lines += [_base_case(found), *_overloads(found)]
    if found.stop == STOPS[Stop.LIMIT_INDUCED]:
        lines.append("The collapse is limit-induced: it comes at the moment when a regulator runs out.")
    if len(found.weakest):
        lines.append(f"Weakest buses: {', '.join(map(str, found.weakest.index[:5]))}.")
    best = found.best_support()
    if len(best):
        places = ", ".join(f"bus {bus} ({gain:+.3g})" for bus, gain in best.items())
        lines.append(f"Best places for a capacitor, with the margin gained per MVAr: {places}.")
    return Page([*lines, *study.network.notes], _tables(found))


def margin_summary(found: MarginFigures) -> list[str]:
    """The margin, with what a reader should know beside it."""
    case = "" if found.outages.empty else f" in the worst case, {found.worst}"
    if found.stop == STOPS[Stop.NO_GROWTH]:
        return [f"No margin to find: {found.stop}."]
    if found.stop == STOPS[Stop.NO_SOLUTION]:
        return [f"Margin -1{case}: vscopf found no power flow, at today's load or at any lighter one."]
    if found.stop == STOPS[Stop.STALLED]:
        return [f"Margin unknown{case}: vscopf could not follow the curve beyond {found.at_least:.6f} (stalled)."]
    if found.margin == -1:
        return [f"Margin -1{case}: a bus is below the lowest voltage allowed, at today's load and at any lighter."]

    study = _origin(found).study
    in_mw = f", or {found.margin_mw:.6g} MW" if study.stress.is_given else ""
    ending = f"{_WITHOUT_COLLAPSE.get(found.stop, 'the voltages collapse')} at {found.collapse_load_mw:.6g} MW of load"
    if found.margin > 0 and study.growth is None:
        ending += f", with {more_load(study, found.margin)}"
    return [f"Margin {found.margin:.6f}{in_mw}{case}: {ending}.", *_cautions(found)]


def _origin(found: MarginFigures) -> Origin:
    assert found.origin, "a margin is without one only on its way between processes"
    return found.origin


def _cautions(found: MarginFigures) -> Iterator[str]:
    if found.margin < 0:
        yield _why_negative(found)
    elif found.stop != STOPS[Stop.EXHAUSTED] and found.capacity_margin < found.margin:
        yield (
            f"The units' capacity runs out first, at a loading of {found.capacity_margin:.4f} even without losses; "
            "the margin measures the network alone."
        )
    if found.margin >= 0 and found.stop not in _WITHOUT_COLLAPSE and _taps_still_move(found):
        yield (
            "Taps still regulate there, and beyond it they would work the wrong way. "
            "If they were blocked or ran to their limits, the network might carry more."
        )
    if stalled := int((found.outages.stop == STOPS[Stop.STALLED]).sum()):
        yield f"The curve stalled in {counted(stalled, 'other outage')}, whose margin is unknown but no less."


def _taps_still_move(found: MarginFigures) -> bool:
    """Whether a bus that a tap holds is still at its first voltage where the curve ends."""
    study = _origin(found).study
    regulation = study.regulation
    if not regulation.is_tap.any():
        return False
    held = regulation.held(study.case_called[found.worst])[regulation.is_tap]
    buses = study.network.buses.index[study.network.buses.node.isin(held)]
    change = found.curve.iloc[found.upper_points - 1] - found.voltages.vm_pu
    return bool((change[buses].abs() < TOLERANCE).any())


def _why_negative(found: MarginFigures) -> str:
    if found.stop == STOPS[Stop.FLOOR]:
        cause = "At today's load a bus is below that voltage, or no power flow was found."
    elif found.worst != INTACT.label:
        cause = "No power flow was found at today's load after that outage."
    elif np.isnan(found.loss_mw):
        cause = "No power flow was found at today's load."
    else:
        cause = "Today's load can be served only if the generators pass their reactive limits."
    study = _origin(found).study
    if study.growth is not None or study.stress.sink is not None:
        return f"{cause} The figure is for a step back along the study's own growth."
    return (
        f"{cause} The figure is for all load and generation scaled down together; "
        "where the problem is local, far less load need be shed, near the weakest buses."
    )


def _first_limits(table: pd.DataFrame) -> str:
    reached = []
    for limit, row in table.dropna().iterrows():
        when = f"at a loading of {row.loading:.4f} ({row.mw:.6g} MW)" if row.loading else "from the start"
        reached.append(f"{limit} at {row['at']}, {when}")
    return f"First limits on the way: {'; '.join(reached) or 'none'}."


def _base_case(found: MarginFigures) -> str:
    load = f"Base case: {found.load_mw:.6g} MW of load"
    lost = f"{found.loss_mw:.6g} MW lost"
    if np.isnan(found.loss_mw):
        return f"{load}, no solution."
    if found.margin >= 0 and not _origin(found).system.is_plain:
        return f"{load}, {lost}, voltages {found.vm_min:.4f} to {found.vm_max:.4f} pu."
    low, high = _voltages_within_q_limits(found)
    if np.isnan(low):
        return f"{load}, {lost} without reactive limits."
    if np.allclose([low, high], [found.vm_min, found.vm_max], rtol=0, atol=5e-5):
        return f"{load}, {lost}, voltages {low:.4f} to {high:.4f} pu."
    return f"{load}, voltages {low:.4f} to {high:.4f} pu with reactive limits; {lost} without."


def _voltages_within_q_limits(found: MarginFigures) -> Iterable[float]:
    """The lowest and the highest in the intact network at today's load; NaN if that state is not known."""
    if "vm_min" in found.outages and len(found.outages):
        return found.outages.loc[INTACT.name, ["vm_min", "vm_max"]]
    if found.worst == INTACT.label and len(found.curve) and abs(found.curve.index[0]) < 1e-9:
        return found.curve.iloc[0].agg(["min", "max"])
    return np.nan, np.nan


def _overloads(found: MarginFigures) -> list[str]:
    if np.isnan(found.loss_mw):
        return []
    origin = _origin(found)
    table = loading_table(origin.study.network, origin.point)
    over = table[table.loading_percent > OVERLOAD_PERCENT]
    if over.empty:
        return []
    worst = over.iloc[over.loading_percent.argmax()]
    count = counted(len(over), "branch")
    return [f"The base case overloads {count}, at worst {worst.buses} at {worst.loading_percent:.0f}% of its rating."]


def _tables(found: MarginFigures) -> list[Section]:
    studied = found.studied
    losses = ("lost_load_mw", "lost_generation_mw", "shortfall_mw")
    blank = [name for name in losses if name in studied and not studied[name].any()]
    if "heaviest" in studied and not studied.heaviest.any():
        blank += ["loading_percent", "heaviest"]
    left_out = found.outages.drop(studied.index)
    return [
        ("Limit events", found.events.set_index("point")),
        ("Outages, worst first", studied.drop(columns=blank)),
        ("Limits broken after an outage", found.violations.drop(columns="outage")),
        ("Outages left out", left_out[["buses", "stop"]].rename(columns={"stop": "why"})),
    ]
