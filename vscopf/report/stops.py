"""Why a curve, a search or a proof has ended, in the words of a result's `stop`."""

from collections.abc import Mapping, Sequence
from enum import StrEnum

import pandas as pd

from vscopf.core.study import StudyData
from vscopf.engine.grid import Stop

STOPS = {
    Stop.NOSE: "nose",
    Stop.LIMIT_INDUCED: "limit-induced bifurcation",
    Stop.FLOOR: "voltage",
    Stop.EXHAUSTED: "generation exhausted",
    Stop.NO_GROWTH: "no growth away from the slack",
    Stop.STALLED: "stalled",
    Stop.NO_SOLUTION: "no solution at any load",
}
NO_STEP_BACK = "no solution at any step back"  # in place of the last, if not all of the load grows


def stop_words(study: StudyData) -> dict[Stop, str]:
    """`STOPS`, for a study. Only where all load and generation grow together does a curve go back to no load."""
    return STOPS if study.growth is None and study.stress.sink is None else STOPS | {Stop.NO_SOLUTION: NO_STEP_BACK}


class SearchEnd(StrEnum):
    """Why a search has ended by itself. `Cutoff` has the reasons for which it is cut short."""

    NOTHING_TO_SET = "nothing to set"
    BUDGET_SPENT = "budget spent"
    OPTIMISER_RETURNED = "the optimiser returned"
    FAR_FROM_SECURE = "IPOPT stayed far from a limit after an outage"
    GAP_CLOSED = "a lower bound has closed the gap"
    COMPLETE = "search complete"


def local_optimum(starts: int) -> str:
    """The end of a search of a smooth problem."""
    return f"the best local optimum from {starts} starts" if starts > 1 else "a local optimum from one start"


class ProofEnd(StrEnum):
    """Why the tightening of a lower bound has ended by itself."""

    IMPOSSIBLE = "no point is feasible"
    GAP_CLOSED = "the gap is closed"
    NO_BRANCH = "nothing left to branch on"


def not_covered(floors: Mapping[str, float], limited_terms: Sequence[str], has_sharing: bool) -> list[str]:
    """What a lower bound leaves out: terms that count as their `floors`, limits on terms, and regulators' shares."""
    remarks = [f"{name} is not covered, and counts as {floor:g}" for name, floor in floors.items()]
    if has_sharing:
        remarks.append("the shares of regulators that hold one bus are not covered")
    return remarks + [f"the limit on {name} is not covered" for name in limited_terms]


def studied_rows(outages: pd.DataFrame) -> pd.DataFrame:
    """Those of an outage table whose curves were traced. The others have the reason why not as their `stop`."""
    return outages[outages.stop.isin([*STOPS.values(), NO_STEP_BACK])]
