"""The report on what power, the limits and the margin are worth. `analysis.prices` works the figures out."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
import pandas as pd

from vscopf._util.display import Page, Shown

_NO_LIMITS = pd.MultiIndex([[], []], [[], []], names=["limit", "at"])


class NoPrices(StrEnum):
    """Why a result has none."""

    UNKNOWN = "This result holds no prices."
    NOT_A_SOLUTION = "This result holds no prices, since it is not a solution."
    NOT_FROM_IPOPT = "This result holds no prices: they exist only at an optimum that the hybrid's IPOPT has found."
    BORROWED = "This result holds no prices: its point was found for another {term}."


def when_prices_hold(within_pieces: bool) -> str:
    """The note on prices that exist."""
    note = "They are slopes, true for small changes"
    if within_pieces:
        note += ", and only while each unit stays in its piece of its cost curve and each step keeps its position"
    return note + "."


@dataclass(frozen=True, eq=False, repr=False)
class Prices(Shown):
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
        """The prices in one line."""
        if not self:
            return self.note
        margin = f"; one more percent of margin costs {self.margin:.4g}" if self.margin > 0 else ""
        return f"Prices: {self.buses.min():.4g} to {self.buses.max():.4g} per MW of load{margin}. {self.note}"

    def _page(self) -> Page:
        dearest = self.buses.sort_values(ascending=False).to_frame()
        limits = self.limits.join(self.ends.add_prefix("of its ")) if len(self.ends) else self.limits
        return Page(
            [self.summary()], [("Buses, dearest first", dearest), ("Worth of relaxing a limit by one unit", limits)]
        )
