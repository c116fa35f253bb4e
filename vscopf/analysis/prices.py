"""What power, the limits and the margin are worth at a solution."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from vscopf.analysis.display import Report, Section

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
