"""The notes that a result can carry about its run."""

from enum import StrEnum


class Note(StrEnum):
    """The words of each, to be filled in with `format`."""

    CHEAPER_POINT_FAILED = "A cheaper point failed the check, so this is the best that passed: {why}."
    HYBRID_FINDS_A_POINT = (
        "There is a feasible point, though: the hybrid finds one. Use that, or allow more evaluations."
    )
    DIAGNOSIS_CUT_SHORT = "The search for the cause was cut short ({why})."
    IN_THE_BOUND = "In the lower bound, {what}."
    IPOPT_STOPPED = "IPOPT was stopped before it had finished."
    IPOPT_INFEASIBLE = (
        "IPOPT came to a point from which it could get no closer to the limits. That is a hint, not a proof."
    )
    IPOPT_FAILED = "The solver failed, which says nothing about the grid: IPOPT stopped with {status}."
