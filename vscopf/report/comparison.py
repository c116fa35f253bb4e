"""The tables of a comparison as a paper prints them, and the words that go under them."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from vscopf._util.errors import counted, listed
from vscopf._util.escape import telling_decimals
from vscopf.report.summary_table import Table

OWN_RULES = "own"  # those of the hybrid or of a function
OBJECTIVE = "objective"  # the first row of the dispatches
BETTER, ALIKE, WORSE = "+", "=", "−"
_RULES = {"bounds": ("bounds", "clip"), "rule": ("constraints", "penalty")}  # by argument: its subject, and an example
_OF_A_SETTING = 4  # decimals
_OF_A_COLUMN = {"feasible": 2, "gap_percent": 4, "mean_rank": 2}
_COSTS = ("min", "mean", "max", "std")


def _rows_by_study(table: pd.DataFrame) -> list[np.ndarray]:
    """The positions of each study's rows. The last level of an index is never a study."""
    studies = table.index.droplevel(-1).factorize()[0] if table.index.nlevels > 1 else np.zeros(len(table))
    return [np.flatnonzero(studies == each) for each in np.unique(studies)]


class Summary(Table):
    """A row for each algorithm. Each study has its own decimals, and its best costs are bold."""

    def _cost_columns(self) -> dict[str, int]:
        """The positions of those that it still has."""
        return {name: k for k, (name, kind) in enumerate(self.dtypes.items()) if name in _COSTS and kind == "float64"}

    def _decimals(self) -> np.ndarray:
        decimals, columns = super()._decimals(), self._cost_columns()
        for k, (name, kind) in enumerate(self.dtypes.items()):
            decimals[:, k] = _OF_A_COLUMN.get(name, np.nan) if kind == "float64" else np.nan
        if telling := next((name for name in ("mean", "min", "max") if name in columns), None):
            for rows in _rows_by_study(self):
                decimals[np.ix_(rows, np.array(list(columns.values())))] = telling_decimals(
                    self.iloc[rows, columns[telling]]
                )
        return decimals

    def _bold(self) -> np.ndarray:
        """A mean or a worst cost over fewer feasible trials is never the best."""
        bold, columns = super()._bold(), self._cost_columns()
        for rows in _rows_by_study(self):
            study = self.iloc[rows]
            has_fewer = (
                study["feasible"] < study["feasible"].max() if "feasible" in study else np.zeros(len(rows), bool)
            )
            for name in columns.keys() - {"std"}:
                costs = study.iloc[:, columns[name]].mask(np.asarray(has_fewer) & (name != "min"))
                bold[rows, columns[name]] = costs == costs.min()
        return bold


class Ranks(Table):
    """A row for each algorithm, with the least mean rank in bold."""

    def _bold(self) -> np.ndarray:
        if "mean_rank" not in self:
            return super()._bold()
        return np.outer(self.mean_rank == self.mean_rank.min(), self.columns == "mean_rank")


class Dispatches(Table):
    """A column for each algorithm. Each study's least objective is bold."""

    def _objectives(self) -> list[int]:
        return np.flatnonzero(self.index.get_level_values(-1) == OBJECTIVE).tolist()

    def _decimals(self) -> np.ndarray:
        if not (self.dtypes == "float64").all():
            return super()._decimals()
        decimals = np.full(self.shape, _OF_A_SETTING)
        for row in self._objectives():
            decimals[row] = telling_decimals(self.iloc[row])
        return decimals

    def _bold(self) -> np.ndarray:
        bold = super()._bold()
        for row in self._objectives() if (self.dtypes == "float64").all() else ():
            bold[row] = self.iloc[row] == self.iloc[row].min()
        return bold


def on_rules(rules: pd.DataFrame) -> Iterator[str]:
    """Which algorithms followed which `rules`."""
    for argument, (subject, _) in _RULES.items():
        yield f"Rule for {subject}: {_followed(rules[argument])}."


def on_mixed_rules(rules: pd.DataFrame) -> Iterator[str]:
    """Warnings, where rows that could follow one rule do not."""
    for argument, (subject, example) in _RULES.items():
        followed = rules[argument][rules[argument] != OWN_RULES]
        if followed.nunique() > 1:
            yield (
                f"the rows follow different rules for {subject}, which can decide their order: {_followed(followed)}. "
                f'To be fair, set it for all, as with {argument}="{example}", and on no algorithm'
            )


def _followed(rule: pd.Series) -> str:
    labels = rule.index.get_level_values(-1)
    parts = {name: f"{name} ({', '.join(labels[rule == name].unique())})" for name in rule.unique()}
    return "; ".join(parts.values()) if len(parts) > 1 else next(iter(parts))


def on_generations(few: Mapping[str, tuple[int, int]]) -> list[str]:
    """`few` has, by label, the fewest generations that a row had, and the members that it then started with."""
    rows = (f"{label} ({generations}, from {members} members)" for label, (generations, members) in few.items())
    remedy = "A smaller population, as in lshade:50, or more evaluations may do much better"
    return [f"Few generations, because of the population: {listed(rows, 20)}. {remedy}."] if few else []


def on_trials(releases: Counter, trials: int, trials_needed: int) -> Iterator[str]:
    """If they are of mixed `releases`, or too few to tell."""
    if len(releases) > 1:
        shares = ", ".join(f"{release} ({counted(count, 'trial')})" for release, count in releases.items())
        yield f"The trials come from different releases of vscopf: {shares}."
    if trials < trials_needed:
        yield f"With {counted(trials, 'trial')} no difference can be significant. That takes at least {trials_needed}."


def on_marks(reference: str) -> str:
    """What the marks and the wins mean."""
    return f"{BETTER}, {ALIKE} and {WORSE}: a row wins, ties or loses against {reference} (Mann-Whitney, Holm, 5%)."


def on_ranks(reference: str, studies: int, studies_needed: int) -> Iterator[str]:
    """What the tests of the mean ranks mean, if anything."""
    yield f"Friedman's mean ranks over {counted(studies, 'study')}, each tested against that of {reference}."
    if studies < studies_needed:
        yield f"These tests mean little with so few studies. Take at least {studies_needed}."
