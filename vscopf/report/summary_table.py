"""The table that a comparison, a frontier and a front are, and the words that go with it."""

from collections import Counter
from collections.abc import Sequence

import pandas as pd

from vscopf._util.errors import counted
from vscopf._util.escape import csv_text, latex_text
from vscopf.core.limits import ZONE_DEPTH
from vscopf.report.subjects import ResultFigures

_WHEN_BINDING = {ZONE_DEPTH: "zone edge"}
_NO_POINT = "no feasible point found"


class Table(pd.DataFrame):
    """A DataFrame that keeps its kind, and what it carries, when it is sorted or cut."""

    @property
    def _constructor(self) -> type:
        return type(self)

    def csv(self) -> str:
        """The table as CSV."""
        return csv_text(pd.DataFrame(self))

    def latex(self) -> str:
        """The table as LaTeX, in the style of booktabs."""
        return latex_text(pd.DataFrame(self))


def comparison_footnotes(rules: pd.DataFrame, releases: Counter, trials: int, trials_needed: int) -> list[str]:
    """Which algorithms followed which `rules`, and whether the trials are of mixed `releases` or too few to tell."""
    lines = []
    for column, subject in ("bounds", "bounds"), ("rule", "constraints"):
        followed = rules[column]
        parts = [f"{rule} ({', '.join(rows.index)})" for rule, rows in followed.groupby(followed, sort=False)]
        text = "; ".join(parts) if len(parts) > 1 else followed.iloc[0]
        lines.append(f"Rule for {subject}: {text}.")
    if len(releases) > 1:
        shares = ", ".join(f"{release} ({counted(count, 'trial')})" for release, count in releases.items())
        lines.append(f"The trials come from different releases of vscopf: {shares}.")
    if trials < trials_needed:
        few = counted(trials, "trial")
        lines.append(f"With {few} no difference can be significant. That takes at least {trials_needed}.")
    return lines


def what_binds(result: ResultFigures, limits: Sequence[tuple[str, str]]) -> str:
    """A frontier's column `binding`: the `limits` that a row sits on, or else those that are in its way."""
    if not result.feasible:
        in_the_way = [f"{limit} at {at}" for limit, at in result.violations.index[:3]]
        return "; ".join([_NO_POINT, *(in_the_way or [result.verdict.message])])
    places: dict[str, list[str]] = {}
    for limit, at in limits:
        places.setdefault(_WHEN_BINDING.get(limit, limit), []).append(at)
    return "; ".join(f"{limit}: {', '.join(at)}" for limit, at in places.items())
