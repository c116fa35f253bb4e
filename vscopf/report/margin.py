"""The headline of a margin, which a result repeats."""

from collections.abc import Iterator

import pandas as pd

from vscopf._util.errors import counted
from vscopf.core.limits import TOLERANCE
from vscopf.core.outages import INTACT
from vscopf.engine.grid import Stop
from vscopf.engine.origin import Origin
from vscopf.engine.regulators.regulation import Regulation
from vscopf.report.outages import more_load
from vscopf.report.stops import NO_STEP_BACK, STOPS
from vscopf.report.subjects import MarginFigures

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


def margin_summary(found: MarginFigures) -> list[str]:
    """The margin, with what a reader should know beside it."""
    case = "" if found.outages.empty else f" in the worst case, {found.worst}"
    if found.stop == STOPS[Stop.NO_GROWTH]:
        return [f"No margin to find: {found.stop}."]
    if found.stop == STOPS[Stop.NO_SOLUTION]:
        return [f"Margin -1{case}: vscopf found no power flow, at today's load or at any lighter one."]
    if found.stop == NO_STEP_BACK:
        return [
            f"Margin -1{case}: vscopf found no power flow at today's load, and no step back along the study's own "
            "growth or transfer helps. Without those, the margin says how much of all the load must be shed."
        ]
    if found.stop == STOPS[Stop.STALLED]:
        return [f"Margin unknown{case}: vscopf could not follow the curve beyond {found.at_least:.6f} (stalled)."]
    if found.margin == -1:
        return [f"Margin -1{case}: a bus is below the lowest voltage allowed, at today's load and at any lighter."]

    study = origin_in(found).study
    in_mw = f", or {found.margin_mw:.6g} MW" if study.stress.is_given else ""
    ending = f"{_WITHOUT_COLLAPSE.get(found.stop, 'the voltages collapse')} at {found.collapse_load_mw:.6g} MW of load"
    if found.margin > 0 and study.growth is None:
        ending += f", with {more_load(study, found.margin)}"
    return [f"Margin {found.margin:.6f}{in_mw}{case}: {ending}.", *_cautions(found)]


def origin_in(found: MarginFigures) -> Origin:
    """What it was measured on."""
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
    yield from _slack_cautions(found)
    if found.margin >= 0 and found.stop not in _WITHOUT_COLLAPSE and _taps_still_move(found):
        yield (
            "Taps still regulate there, and beyond it they would work the wrong way. "
            "If they were blocked or ran to their limits, the network might carry more."
        )
    if stalled := int((found.outages.stop == STOPS[Stop.STALLED]).sum()):
        yield f"The curve stalled in {counted(stalled, 'other outage')}, whose margin is unknown but no less."


def _slack_cautions(found: MarginFigures) -> Iterator[str]:
    """Of the worst case, and of the one among the others in which the slack passes a limit first."""
    called = origin_in(found).study.case_called
    is_worst = found.slack_excess.outage == called[found.worst].name
    if found.margin >= 0:
        yield from _slack_passes(found.slack_excess[is_worst], "")
    others = found.slack_excess[~is_worst]
    if len(others):
        first = (
            others.assign(beyond=-(others.furthest - others.limit).abs())
            .sort_values(["loading", "beyond"])
            .outage.iloc[0]
        )
        case = "in the intact network" if first == INTACT.name else f"after {called[first].label}"
        yield from _slack_passes(others[others.outage == first], f" {case}")
        if more := others.outage.nunique() - 1:
            yield f"A slack passes a limit in {counted(more, 'further case')} too, as `slack_excess` shows."


def _slack_passes(excess: pd.DataFrame, case: str) -> Iterator[str]:
    for bus, rows in excess.groupby("bus"):
        passed = []
        for row in rows.sort_values("loading", kind="stable").itertuples():
            when = f"at a loading of about {row.loading:.3g}" if row.loading > 0 else "from the start"
            passed.append(f"{row.limit:z.5g} {row.unit} {when} (it goes to {row.furthest:z.4g})")
        remedy = " [stress] slack_limits = true keeps its reactive limits." if "MVAr" in set(rows.unit) else ""
        yield f"The slack at bus {bus} passes its limit of {', and '.join(passed)}{case}, as no plant could.{remedy}"


def _taps_still_move(found: MarginFigures) -> bool:
    """Whether a bus that a tap holds is still at its first voltage where the curve ends."""
    study = origin_in(found).study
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
    elif not origin_in(found).point.converged[0]:
        cause = "No power flow was found at today's load."
    else:
        cause = "Today's load can be served only if the generators pass their reactive limits."
    study = origin_in(found).study
    if study.growth is not None or study.stress.sink is not None:
        return f"{cause} The figure is for a step back along the study's own growth."
    return (
        f"{cause} The figure is for all load and generation scaled down together; "
        "where the problem is local, far less load need be shed, near the weakest buses."
    )
