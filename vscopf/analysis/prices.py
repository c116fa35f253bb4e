"""What power, the limits and the margin are worth at a solution."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from vscopf._util.display import Report, Section
from vscopf.core.limits import BINDING
from vscopf.core.outages import INTACT
from vscopf.core.problem import Problem
from vscopf.core.terms import MARGIN
from vscopf.solvers.hybrid.multipliers import Multipliers

_NO_LIMITS = pd.MultiIndex([[], []], [[], []], names=["limit", "at"])


@dataclass(frozen=True, eq=False, repr=False)
class Prices(Report):
    """Slopes of the objective at an optimum, in its units: money per hour, for a cost. `note` says when they hold.

    A result without prices has empty tables, and the note says why.
    """

    note: str
    # By bus: the rise for one more MW of load there, which grows with λ like the rest.
    buses: pd.Series = field(default_factory=lambda: pd.Series([], pd.Index([], name="bus"), float, name="per_mw"))
    # By limit that binds in any case: `worth`, the saving if the end that binds were wider by one of its `unit`.
    limits: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"worth": [], "unit": []}, _NO_LIMITS))
    margin: float = np.nan  # the rise for one more percent of margin, which is 0.01 of λ
    # For the same limits, the worth of the `lower` and of the `upper` end. Both can bind, in different cases.
    ends: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"lower": [], "upper": []}, _NO_LIMITS))

    def __bool__(self) -> bool:
        return not self.buses.empty

    def summary(self) -> str:
        """In one line."""
        if not self:
            return self.note
        margin = f"; one more percent of margin costs {self.margin:.4g}" if self.margin > 0 else ""
        return f"Prices: {self.buses.min():.4g} to {self.buses.max():.4g} per MW of load{margin}. {self.note}"

    def _headline(self) -> list[str]:
        return [self.summary()]

    def _sections(self) -> list[Section]:
        dearest = self.buses.sort_values(ascending=False).to_frame()
        limits = self.limits.join(self.ends.add_prefix("of its ")) if len(self.ends) else self.limits
        return [("Buses, dearest first", dearest), ("Worth of relaxing a limit by one unit", limits)]


def prices_at(problem: Problem, table: pd.DataFrame, multipliers: Multipliers) -> Prices:
    """Of an optimum, from its table of limits and its multipliers."""
    buses, binding = problem.study.network.buses, table[table.excess_pu > -BINDING]
    is_margin = binding.index.get_level_values("limit") == MARGIN  # its rows share one price, over all the cases
    limits, ends = _worth_of_limits(problem, binding[~is_margin], multipliers.by_limit)
    note = "They are slopes, true for small changes"
    if multipliers.within_pieces:
        note += ", and only while each unit stays in its piece of its cost curve and each step keeps its position"
    return Prices(
        note=note + ".",
        buses=pd.Series(multipliers.by_node[buses.node], buses.index, name="per_mw"),
        limits=limits,
        ends=ends,
        margin=multipliers.of_margin / 100 if is_margin.any() else 0.0,
    )


def _worth_of_limits(
    problem: Problem, binding: pd.DataFrame, by_end: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Prices.limits` and `Prices.ends`. A limit can have a worth without being among those listed as `binding`."""
    binding = binding[~binding.index.duplicated()]
    size = by_end.abs().max(axis=1)
    keys = dict.fromkeys([*binding.index, *size.index[size > 1e-6 * size.max()]])
    ends = by_end.reindex(pd.MultiIndex.from_tuples(list(keys), names=["limit", "at"]), fill_value=0.0)
    # The end that the point sits on counts, or else the one that is worth more.
    nearer_upper = ((binding.value - binding.lower) - (binding.upper - binding.value))[binding.lower < binding.upper]
    towards_upper = nearer_upper.reindex(ends.index).fillna(ends.upper.abs() - ends.lower.abs())
    units = {limit.label(0, INTACT)[0]: limit.unit for limit in (*problem.limits, *problem.outage_limits)}
    limits = pd.DataFrame(
        {"worth": ends.upper.where(towards_upper > 0, ends.lower), "unit": [units[name] for name, _ in keys]}
    )
    limits = limits.sort_values("worth", ascending=False, kind="stable")
    return limits, ends.loc[limits.index]
