"""What power, the limits and the margin are worth at a solution."""

import pandas as pd

from vscopf.core.limits import BINDING
from vscopf.core.outages import INTACT
from vscopf.core.study import MARGIN
from vscopf.report.prices import Prices, when_prices_hold
from vscopf.solvers.ending import Multipliers
from vscopf.study.problem import Problem


def prices_at(problem: Problem, table: pd.DataFrame, multipliers: Multipliers) -> Prices:
    """The prices at an optimum, from its table of limits and its multipliers."""
    buses = problem.study.network.buses
    binding = table[table.excess_pu > -BINDING]
    is_margin = binding.index.get_level_values("limit") == MARGIN  # its rows share one price, over all the cases
    limits, ends = _worth_of_limits(problem, binding[~is_margin], multipliers.by_limit)
    return Prices(
        note=when_prices_hold(multipliers.within_pieces),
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
