"""Tables of limits, in the users' words and units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vscopf.core.limits import TOLERANCE, LimitSet
from vscopf.core.outages import INTACT, Outage

COLUMNS = ["value", "lower", "upper", "violation", "unit", "excess_pu"]


def limit_table(
    limits: LimitSet, values: ArrayLike, columns: Sequence[int], cases: Sequence[Outage] | None = None
) -> pd.DataFrame:
    """The `values` of some `columns` of the limits, each in its case or else intact."""
    values = np.asarray(values, float)
    places = [limits.places[column] for column in columns]
    excess = limits.excess(values, list(columns))
    scale = np.array([each.scale for each, _ in places])
    figures = {
        "value": values * scale,
        "lower": np.array([each.lower[place] for each, place in places], float),
        "upper": np.array([each.upper[place] for each, place in places], float),
        "violation": np.where(excess > TOLERANCE, excess * scale, 0.0),
        "unit": [each.unit for each, _ in places],
        "excess_pu": excess,
    }
    in_cases = zip(places, cases or [INTACT] * len(places), strict=True)
    labels = [each.label(place, case) for (each, place), case in in_cases]
    return pd.DataFrame(figures, pd.MultiIndex.from_tuples(labels, names=["limit", "at"]))


def broken(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table of limits that are violated, worst first."""
    return table[table.violation > 0].sort_values("excess_pu", ascending=False, kind="stable").drop(columns="excess_pu")
