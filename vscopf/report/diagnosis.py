"""The report on what stands in the way, when no feasible point was found. `analysis.explain` finds that out."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from vscopf._util.display import Page, Section, Shown

INCURABLE, CONFLICTING = "no cure found", "conflicts with others"
UNTRIED = "not cured with the others"
_COLUMNS = ["outage", "buses", "finding", "limit", "at", "value", "bound", "violation", "unit"]


def outage_findings(rows: list[tuple]) -> pd.DataFrame:
    """The table `Diagnosis.outages`."""
    return pd.DataFrame(rows, columns=_COLUMNS).set_index("outage")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Shown):
    """Found by IPOPT, whose optima are local: only `margin_ceiling` is proven."""

    # The outages that could not be secured, each with its worst limit where it came closest.
    outages: pd.DataFrame = field(default_factory=lambda: outage_findings([]))
    skip: tuple[str, ...] = ()  # those and the study's own: the `skip` with which the rest solves
    cost_with_skip: float = np.nan  # verified; NaN if that search failed too
    best_margin: float = np.nan  # of a verified point within the other limits, if the required margin was not reached
    margin_ceiling: float = np.nan  # no point within the other limits has more

    @property
    def by_limit(self) -> pd.DataFrame:
        """A row for each limit in the way: how many `outages` break it most, and the `worst` of them."""
        table = self.outages.reset_index(names="worst").sort_values("violation", ascending=False, kind="stable")
        groups = table.groupby(["limit", "at"], sort=False)
        figures = groups[["worst", "value", "bound", "violation", "unit"]].first()
        return figures.assign(outages=groups.size())[["outages", *figures.columns]]

    def tables(self) -> list[Section]:
        """The findings as tables. The limits come first where several outages break the same."""
        tables = [("Outages in the way", self.outages)]
        if self.outages.duplicated(["limit", "at"]).any():
            tables.insert(0, ("Limits in the way", self.by_limit))
        return tables

    def summary(self) -> list[str]:
        """The findings in words."""
        lines = []
        if np.isfinite(self.best_margin):
            ceiling = f", and none can exceed {self.margin_ceiling:.4f}" if np.isfinite(self.margin_ceiling) else ""
            lines.append(f"The largest margin found is {self.best_margin:.4f}{ceiling}.")
        if len(self.outages):
            incurable, untried = (int((self.outages.finding == each).sum()) for each in (INCURABLE, UNTRIED))
            others = "not cured by the search as a whole" if untried else "that only conflict with others"
            lines.append(
                f"Outages in the way: {incurable} that no dispatch was found to cure, even alone, "
                f"and {len(self.outages) - incurable} {others}."
            )
            if np.isfinite(self.cost_with_skip):
                lines.append(f"Without them the study solves, at {self.cost_with_skip:.7g}. To accept those risks:")
            else:
                lines.append("No verified point was found without them either. To try that yourself:")
            lines.append("  in the study: skip = [" + ", ".join(f'"{name}"' for name in self.skip) + "]")
            lines.append(f'  on the command: --skip "{", ".join(self.outages.index)}"')
        return lines

    def _page(self) -> Page:
        return Page(self.summary() or ["There is no diagnosis."], self.tables(), most_rows=1000)
