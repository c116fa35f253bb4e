"""What `compare` returns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from vscopf._util.errors import InputError, suggest
from vscopf.analysis import statistics
from vscopf.analysis.result import Result
from vscopf.report import comparison as words
from vscopf.report.comparison import ALIKE, BETTER, OBJECTIVE, OWN_RULES, WORSE, Dispatches, Ranks, Summary
from vscopf.report.summary_table import NOTES, Table

_OF_A_TRIAL = ["seed", "feasible", "cost", "margin", "evaluations", "solver_calls"]
_FEW_GENERATIONS = 90  # a run with fewer is remarked on, if it started with more members than this:
_SMALL_POPULATION = 20


class Comparison(Summary):
    """The summary, a row an algorithm: min, mean, max, std, feasible (a share), gap_percent, mean_rank.

    It is a DataFrame that also carries `results` (a list for each row), `trials`, `tests`, `rules` and `dispatches`.
    For a list of studies, all of those are by study first. It then has the column `mark`, and `ranks` and `wins`.
    """

    _metadata = ["results", "trials", "tests", "rules", "studies", "reference", "ranks", "wins"]
    results: dict[Any, list[Result]]
    trials: pd.DataFrame  # a row a trial: seed, feasible, cost, margin, evaluations, solver_calls
    tests: Table  # a row a pair: first_wins (the chance that its trial is the cheaper), p, p_holm, better
    rules: pd.DataFrame  # a row an algorithm: bounds, rule; "own" for the hybrid and for a function
    studies: dict[str, "Comparison"]  # by name, each study's own table
    reference: str  # the row that the others are set against
    ranks: Ranks  # a row an algorithm: mean_rank over the studies; z, p and p_holm against the reference; friedman_p
    wins: Table  # a row an algorithm: in how many studies it has won, tied and lost against the reference

    @property
    def dispatches(self) -> Dispatches:
        """A column an algorithm: the objective, losses, margin and settings of its best trial."""
        if is_of_several(self):
            shown = {name: self.studies[name].loc[self.loc[name].index].dispatches for name in self.index.unique(0)}
            return _noted(Dispatches(pd.concat(shown, names=["study"])), footnotes(self))
        if not shown_results(self):
            raise InputError(
                "this table has no row of its own trials; for one study of a list, use table.studies[name]"
            )
        best = {label: _best_dispatch(runs) for label, runs in shown_results(self).items()}
        table = pd.concat(best, axis=1, names=["algorithm"]).rename_axis("quantity")
        return _noted(Dispatches(table), footnotes(self))

    def against(self, reference: str) -> "Comparison":
        """The same table of several studies, with `mark`, `ranks` and `wins` against another row."""
        if not studies_of(self):
            raise InputError("this table is of one study; its `tests` set every row against every other")
        return over_studies(self.studies, reference)

    def _footnotes(self) -> Sequence[str]:
        marks = [words.on_marks(self.reference)] if "mark" in self and studies_of(self) else []
        return [*marks, *footnotes(self)] if shown_results(self) else super()._footnotes()


def studies_of(table: Comparison) -> dict[str, Comparison]:
    """Empty unless it is of a list of studies. In a cut of a table, pandas sets what was missing to None."""
    return getattr(table, "studies", None) or {}


def is_of_several(table: Comparison) -> bool:
    """Whether its rows are by study and algorithm."""
    return bool(studies_of(table)) and table.index.nlevels == 2


def shown_results(table: Comparison) -> dict[Any, list[Result]]:
    """Those of the rows that the table still has, in its order."""
    results = getattr(table, "results", None) or {}  # a table that `compare` did not make has none
    return {row: results[row] for row in table.index if row in results}


def footnotes(table: Comparison) -> list[str]:
    """The lines that are printed under each of its tables."""
    results = shown_results(table)
    releases = Counter(result.versions.get("vscopf") for runs in results.values() for result in runs)
    pairs = len(table.tests) // max(len(studies_of(table)), 1)
    return [
        *words.on_rules(table.rules.loc[list(results)]),
        *words.on_generations(few_generations(table)),
        *words.on_trials(releases, len(next(iter(results.values()))), statistics.fewest_trials(pairs)),
    ]


def few_generations(table: Comparison) -> dict[str, tuple[int, int]]:
    """By label, for a population too large for its budget: the fewest generations in any study, and its first size."""
    few: dict[str, tuple[int, int]] = {}
    for row, runs in shown_results(table).items():
        if table.rules.bounds[row] != OWN_RULES and "population" in runs[0].history:
            found = max(len(result.history) for result in runs), int(runs[0].history.population.iloc[0])
            if found[0] < _FEW_GENERATIONS and found[1] > _SMALL_POPULATION:
                label = row[-1] if isinstance(row, tuple) else row
                few[label] = min(found, few.get(label, found))
    return few


def tabulate(results: dict[str, list[Result]], rules: Sequence[Sequence[str]], best_known: float | None) -> Comparison:
    """Of one study. `results` are by label, and `rules` in the same order."""
    costs = pd.DataFrame({label: [result.cost for result in runs] for label, runs in results.items()})
    rows = [
        [label, trial, *(getattr(result, name) for name in _OF_A_TRIAL)]
        for label, runs in results.items()
        for trial, result in enumerate(runs, 1)
    ]
    table = Comparison(statistics.summary(costs, best_known))
    table.results = results
    table.trials = pd.DataFrame(rows, columns=["algorithm", "trial", *_OF_A_TRIAL]).set_index(["algorithm", "trial"])
    table.rules = pd.DataFrame(rules, table.index, ["bounds", "rule"])
    table.tests = Table(statistics.pairwise(costs))
    _noted(table.tests, footnotes(table))
    return _noted(table, footnotes(table))


def over_studies(studies: Mapping[str, Comparison], reference: str | None) -> Comparison:
    """One table of them all. The `reference` is by default the row with the least mean rank."""

    def joined(attribute: str | None) -> pd.DataFrame:
        parts = {name: getattr(each, attribute) if attribute else each for name, each in studies.items()}
        return pd.concat({name: pd.DataFrame(part) for name, part in parts.items()}, names=["study"])

    summary = joined(None)
    ranks = statistics.study_ranks(summary)
    reference = str(ranks.mean().idxmin()) if reference is None else reference
    check_reference(reference, ranks.columns.tolist())
    marks = pd.concat({name: _marks(each, reference) for name, each in studies.items()})

    table = Comparison(summary.assign(mark=marks.to_numpy()))
    table.studies = dict(studies)
    table.reference = reference
    table.results = {(name, label): runs for name, each in studies.items() for label, runs in each.results.items()}
    table.trials = joined("trials")
    table.rules = joined("rules")
    table.tests = Table(joined("tests"))
    notes = footnotes(table)
    _noted(table.tests, notes)
    on_ranks = words.on_ranks(reference, len(studies), statistics.FEWEST_STUDIES)
    table.ranks = _noted(Ranks(statistics.friedman(ranks, reference)), [*on_ranks, *notes])
    by_mark = {name: marks == mark for name, mark in {"won": BETTER, "tied": ALIKE, "lost": WORSE}.items()}
    wins = pd.DataFrame(by_mark).groupby(level="algorithm", sort=False).sum().drop(reference)
    table.wins = _noted(Table(wins), [words.on_marks(reference), *notes])
    return _noted(table, notes)


def check_reference(reference: object, labels: list[str]) -> None:
    """Raise unless it is one of the rows."""
    if reference not in labels:
        raise InputError(f"against = {reference!r} is not a row; {suggest(str(reference), labels)}")


def _marks(table: Comparison, reference: str) -> pd.Series:
    marks = pd.Series("", table.index)
    for pair, better in table.tests.better.items():
        if reference in pair:
            other = pair[1] if pair[0] == reference else pair[0]
            marks[other] = {other: BETTER, reference: WORSE}.get(better, ALIKE)
    return marks


def _best_dispatch(runs: list[Result]) -> pd.Series:
    """Without a feasible trial it has no figures."""
    best = min((result for result in runs if result.feasible), key=lambda result: result.cost, default=None)
    if best is None:
        return pd.Series({OBJECTIVE: None}, dtype=float)
    dispatch = best.dispatch
    parts = [
        pd.Series({OBJECTIVE: best.cost, "losses (MW)": best.loss_mw, "margin": best.margin}),
        dispatch.p_mw.rename(index="output of {} (MW)".format),
        dispatch.drop_duplicates("bus").set_index("bus").vm_pu.rename(index="voltage at bus {} (pu)".format),
        best.taps.ratio.rename(index="ratio of tap {}".format),
        best.shunts.mvar.groupby("bus", sort=False).sum().rename(index="shunt at bus {} (MVAr)".format),
    ]
    return pd.concat([part for part in parts if len(part)])


def _noted(table: Any, notes: Sequence[str]) -> Any:
    """pandas keeps `attrs` even where it loses what a table carries."""
    table.attrs[NOTES] = tuple(notes)
    return table
