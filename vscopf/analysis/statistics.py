"""Statistics over trials. In `costs`, a row is a trial, a column an algorithm, and NaN an infeasible trial."""

from itertools import combinations, count
from math import comb

import numpy as np
import pandas as pd
from scipy import stats

LEVEL = 0.05
FEWEST_STUDIES = 6  # with fewer, an algorithm that wins them all has not yet passed a sign test


def summary(costs: pd.DataFrame, best_known: float | None) -> pd.DataFrame:
    """Costs are over feasible trials only. In the ranks, an infeasible trial comes after every feasible one."""
    table = costs.agg(["min", "mean", "max", "std"]).T
    table["feasible"] = costs.notna().mean()
    best = best_known or np.nan
    table["gap_percent"] = 100 * np.sign(best) * (table["mean"] / best - 1)
    table["mean_rank"] = costs.fillna(np.inf).rank(axis=1).mean()
    return table.rename_axis("algorithm")


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down correction for testing many pairs."""
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)


def least_p(trials: int) -> float:
    """The chance that all the trials of one algorithm beat all of another's by luck."""
    return 2 / comb(2 * trials, trials)


def fewest_trials(pairs: int) -> int:
    """With fewer, no difference among so many pairs can be significant."""
    return next(trials for trials in count(1) if pairs * least_p(trials) < LEVEL)


def pairwise(costs: pd.DataFrame) -> pd.DataFrame:
    """Two-sided Mann-Whitney tests, as trials are independent. `better` is blank where Holm's p is not below 5%."""
    ranked, rows = costs.fillna(np.inf), []
    for first, second in combinations(costs.columns, 2):
        test = stats.mannwhitneyu(ranked[first], ranked[second])
        wins = 1 - test.statistic / len(costs) ** 2
        # With ties the test is an approximation, which can give less than is possible.
        rows.append((first, second, wins, 1.0 if np.isnan(test.pvalue) else max(test.pvalue, least_p(len(costs)))))
    table = pd.DataFrame(rows, columns=["first", "second", "first_wins", "p"]).astype({"first_wins": float, "p": float})
    table["p_holm"] = holm(table.p.to_numpy(float))
    table["better"] = table["first"].where(table.first_wins > 0.5, table.second).where(table.p_holm < LEVEL, "")
    return table.set_index(["first", "second"])


def study_ranks(table: pd.DataFrame) -> pd.DataFrame:
    """(studies, algorithms), from a `summary` by study. The share of feasible trials decides, and then the mean."""
    scores = pd.Series(list(zip(-table.feasible, table["mean"].fillna(np.inf), strict=True)), table.index)
    ranks = scores.groupby(level="study", sort=False).transform(lambda of_study: of_study.rank())
    return ranks.astype(float).unstack().loc[table.index.unique("study"), table.index.unique("algorithm")]


def friedman(ranks: pd.DataFrame, reference: str) -> pd.DataFrame:
    """By algorithm: its mean rank over the rows, and a two-sided test against the `reference`'s, corrected by Holm.

    Demšar, "Statistical Comparisons of Classifiers over Multiple Data Sets", 2006, section 3.2.2.
    """
    table = ranks.mean().to_frame("mean_rank")
    z = (table.mean_rank.drop(reference) - table.mean_rank[reference]) / _standard_error(*ranks.shape)
    p = pd.Series(2 * stats.norm.sf(z.abs()), z.index)
    table = table.assign(z=z, p=p, p_holm=pd.Series(holm(p.to_numpy(float)), z.index))
    return table.assign(friedman_p=_friedman_p(ranks))


def _friedman_p(ranks: pd.DataFrame) -> float:
    """For two algorithms the test is the sign test."""
    first = ranks.iloc[:, 0]
    if ranks.eq(first, axis=0).all(axis=None):
        return 1.0
    if ranks.shape[1] == 2:
        return stats.binomtest(int((first == 1).sum()), int((first != 1.5).sum())).pvalue
    return stats.friedmanchisquare(*ranks.to_numpy().T).pvalue


def _standard_error(studies: int, algorithms: int) -> float:
    """Of the difference between two mean ranks, if the algorithms are alike."""
    return np.sqrt(algorithms * (algorithms + 1) / (6 * studies))


def critical_difference(studies: int, algorithms: int) -> float:
    """Nemenyi's: two mean ranks that are further apart differ significantly."""
    quantile = stats.studentized_range.ppf(1 - LEVEL, algorithms, np.inf) / np.sqrt(2)
    return quantile * _standard_error(studies, algorithms)
