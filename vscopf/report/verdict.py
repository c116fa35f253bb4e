"""The verdict of the independent check: what it confirmed and what it did not test, or else what failed."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from vscopf.core.limits import BINDING
from vscopf.core.outages import INTACT, Outage
from vscopf.core.study import StudyData
from vscopf.core.terms import Objective
from vscopf.engine.regulators.regulation import Regulation
from vscopf.report.outages import more_load, scope


class Verdict(NamedTuple):
    """What `runpp` made of a point."""

    passed: bool
    message: str  # what failed; or what was checked, and what was not, a line for each subject
    cost: float = np.nan  # the objective, from runpp's results
    voltage_error_pu: float = np.nan  # the largest difference from our voltages
    violation_pu: float = np.nan  # the largest excess over a limit in runpp's results


class SlackOutput(NamedTuple):
    """A slack's active power, or its plant's reactive power, beside its limits."""

    bus: int
    unit: str  # "MW" or "MVAr"
    value: float
    lower: float
    upper: float


class Fault(StrEnum):
    """The words for what the check can find, to be filled in with `format`."""

    NO_CANDIDATE = "no candidate's power flow converged"
    # At the point itself.
    POINT_DIVERGES = "pandapower's runpp does not converge at this point"
    VOLTAGE_ERROR = "voltages differ by {pu:.1e} pu"
    VIOLATION = "a limit is passed by {pu:.1e} pu"
    OTHER_COST = "the cost is {cost:.8g}"
    # In what the engine itself has found.
    STALLED = "the margin is unknown ({case}): vscopf's curve stalled at {reached:.4f}"
    SHORT_MARGIN = "the margin is {margin:.6f} ({case}), below the {required:g} required"
    UNSOLVED_OUTAGE = "no power flow was found after {case}"
    BROKEN_AFTER_OUTAGE = "a limit is broken after an outage"
    # After an outage, or at a loading.
    NOTHING_TO_CONFIRM = "vscopf found no power flow to confirm{where}"
    CASE_DIVERGES = "pandapower's runpp does not converge{where}"
    OTHER_BUSES = "other buses are cut off"
    OTHER_VOLTAGES = "its voltages are not ours"
    LOW_VOLTAGE = "a voltage is below {pu:g} pu"
    OVERDRAWN = "the source passes its capacity"
    LIMIT_PASSED = "a limit is passed ({limit}, {at})"
    # By a regulator there.
    PAST_ITS_LIMIT = "{who} passes its {limit}"
    OFF_ITS_SET_POINT = "{who} is off its set point with {room} to spare"
    NOT_ITS_SHARE = "{who} does not take its share"
    MOVED_WHEN_IDLE = "{who} has moved without a voltage to hold"


def of_regulator(fault: Fault, regulation: Regulation, regulator: int) -> str:
    """One of the regulators' faults, filled in."""
    if regulation.is_plant[regulator]:
        return fault.format(who="a generator", limit="reactive limit", room="reactive power")
    return fault.format(who=f"the {regulation.label(regulator)}", limit="limit", room="range")


def in_case(case: Outage, loading: float | None = None) -> str:
    """Such as ' after 1-2 at a loading of 0.06'. It is empty for the intact network at today's load."""
    after = "" if case == INTACT else f" after {case.label}"
    return f"{after} at a loading of {loading:.4g}" if loading else after


def by_runpp(faults: Sequence[str], where: str = "") -> str:
    """The message for faults that were found together."""
    return f"by pandapower's runpp{where}, {' and '.join(faults)}"


class Confirmed(NamedTuple):
    """Some cases that pandapower has solved at one loading, and what their slacks then supplied."""

    loading: float | None  # None for today's load, at which it tested the limits after outages
    cases: Sequence[Outage]
    slacks: Sequence[tuple[Outage, SlackOutput]]


def confirmation(study: StudyData, objective: Objective, checks: Sequence[Confirmed], outages: pd.DataFrame) -> str:
    """The message of a verdict that has passed. `outages` is the point's `Margin.outages`."""
    loadings = [check.loading for check in checks if check.loading is not None]
    claims = [f"the limits and the {'cost' if objective.single == 'cost' else 'objective'}"]
    claims += [_claim(study, check) for check in checks]
    lines = [
        f"pandapower, a separate program, confirms {'; and '.join(claims)}. It does not look for the collapse itself."
    ]
    for check in checks:
        when = "At today's load"
        if check.loading is not None:
            when = "At that loading" if len(loadings) == 1 else f"At a loading of {check.loading:.4g}"
        if excesses := _slack_excesses(check.slacks, study.network.base_mva):
            lines.append(f"{when} the slack passes its own limits, which are not enforced: {'; '.join(excesses)}.")
    if study.outages:
        lines += scope(study, outages, with_margin=bool(loadings))
    if doubts := study.network.doubt_lines():
        lines += ["That holds for the network as vscopf read it, which may not be yours.", *doubts]
    return "\n".join(lines).removesuffix(".")


def _claim(study: StudyData, check: Confirmed) -> str:
    outages = [case for case in check.cases if case != INTACT]
    if check.loading is None:
        return f"the limits after {_listed(study, outages)}"
    load = more_load(study, check.loading) or f"a loading of {check.loading:.4g}"
    if not outages:
        return f"that the network can carry {load}"
    intact = "intact and " if INTACT in check.cases else ""
    return f"that the network can carry {load}, {intact}after {_listed(study, outages)}"


def _listed(study: StudyData, outages: list[Outage]) -> str:
    if len(outages) < len(study.cases) - 1:
        return f"the {len(outages)} closest outages"
    return outages[0].label if len(outages) == 1 else "every outage"


def _slack_excesses(slacks: Sequence[tuple[Outage, SlackOutput]], base_mva: float) -> list[str]:
    """The furthest that a slack goes beyond its limits, in active and in reactive power."""

    def beyond(output: SlackOutput) -> float:
        return max(output.value - output.upper, output.lower - output.value)

    clauses = []
    for unit in "MW", "MVAr":
        past = [(case, each) for case, each in slacks if each.unit == unit and beyond(each) > BINDING * base_mva]
        if past:
            case, worst = max(past, key=lambda pair: round(beyond(pair[1]) / base_mva, 6))
            limit = f"most is {worst.upper:.5g}" if worst.value > worst.upper else f"least is {worst.lower:.5g}"
            clauses.append(f"{worst.value:.4g} {unit} at bus {worst.bus}{in_case(case)}, where its {limit}")
    return clauses
