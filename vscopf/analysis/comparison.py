"""What `compare` returns."""

from collections import Counter
from html import escape

import pandas as pd

from vscopf.analysis import statistics
from vscopf.analysis.result import Result
from vscopf.report.summary_table import Table, comparison_footnotes

_OF_A_TRIAL = ["seed", "feasible", "cost", "margin", "evaluations", "solver_calls"]


class Comparison(Table):
    """The summary, a row an algorithm: min, mean, max, std, feasible (a share), gap_percent, mean_rank.

    It is a DataFrame that also carries `results` (a list for each algorithm), `trials`, `tests` and `rules`.
    """

    _metadata = ["results", "trials", "tests", "rules"]
    results: dict[str, list[Result]]
    trials: pd.DataFrame  # a row a trial: seed, feasible, cost, margin, evaluations, solver_calls
    tests: pd.DataFrame  # a row a pair: first_wins (the chance that its trial is the cheaper), p, p_holm, better
    rules: pd.DataFrame  # a row an algorithm: bounds, rule; "own" for the hybrid and for a function

    def __repr__(self) -> str:
        return "\n".join([repr(pd.DataFrame(self)), *footnotes(self)])

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()
        return table and f"{table}<p>{'<br>'.join(map(escape, footnotes(self)))}</p>"


def shown_results(table: Comparison) -> dict[str, list[Result]]:
    """Those of the algorithms that the table still has, in its order."""
    results = getattr(table, "results", {})  # a table that `compare` did not make has none
    return {label: results[label] for label in table.index if label in results}


def footnotes(table: Comparison) -> list[str]:
    """The lines that are printed under the table."""
    results = shown_results(table)
    if not results:
        return []
    releases = Counter(result.versions.get("vscopf") for runs in results.values() for result in runs)
    trials = len(next(iter(results.values())))
    return comparison_footnotes(
        table.rules.loc[list(results)], releases, trials, statistics.fewest_trials(len(table.tests))
    )


def tabulate(results: dict[str, list[Result]], best_known: float | None) -> Comparison:
    """`results` are by label."""
    costs = pd.DataFrame({label: [result.cost for result in runs] for label, runs in results.items()})
    rows = [
        [label, trial, *(getattr(result, name) for name in _OF_A_TRIAL)]
        for label, runs in results.items()
        for trial, result in enumerate(runs, 1)
    ]
    table = Comparison(statistics.summary(costs, best_known))
    table.results = results
    table.trials = pd.DataFrame(rows, columns=["algorithm", "trial", *_OF_A_TRIAL]).set_index(["algorithm", "trial"])
    table.tests = statistics.pairwise(costs)
    return table
