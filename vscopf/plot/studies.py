"""Several algorithms over several studies: gaps, targets reached, and the critical difference of their ranks."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from vscopf._util.errors import InputError, counted
from vscopf.analysis import statistics
from vscopf.analysis.comparison import Comparison, is_of_several, shown_results
from vscopf.analysis.result import Result
from vscopf.plot.sheet import Ax, Sheet
from vscopf.plot.style import BLACK, GREY, PAGE, SMALL, TEXT, plain, series
from vscopf.plot.subject import expect, objective_label

_SAMPLES = 201
_TARGETS = np.logspace(-1, -6, 26)  # gaps, five to a decade as in COCO. A best known value has about seven digits
_LEAST_GAP = 1e-7


def best_feasible(runs: Sequence[Result], evaluations: np.ndarray) -> np.ndarray:
    """(runs, evaluations): the cheapest feasible cost found within so many evaluations; NaN where there is none."""
    costs = np.full((len(runs), len(evaluations)), np.nan)
    for row, result in zip(costs, runs, strict=True):
        history = result.history
        known = np.append(np.nan, history.cost.where((history.violation == 0) & result.feasible))
        row[:] = known[np.searchsorted(history.evaluations, evaluations, side="right")]
    return costs


def gaps(comparison: Comparison, *, ax: Ax = None) -> Figure:
    """A panel for each study: the median gap to its best known value, or without one the median cost."""
    studies = _by_study(comparison)
    columns = min(len(studies), 3 if len(studies) < 7 else 4)
    sheet = Sheet(ax, len(studies), columns, height=0.3 + 1.7 * -(-len(studies) // columns))
    labels = comparison.index.unique("algorithm")
    for axes, (name, rows) in zip(sheet.panels, studies.items(), strict=True):
        results = [result for runs in rows.values() for result in runs]
        at = np.unique(np.linspace(1, max(result.evaluations for result in results), _SAMPLES).round())
        best = results[0].study.best_known
        for label, runs in rows.items():
            median = np.median(np.nan_to_num(best_feasible(runs, at), nan=np.inf), axis=0)
            shown = 100 * np.maximum((median - best) / abs(best), _LEAST_GAP) if best else median
            is_known = shown < np.inf
            look = series(labels.get_loc(label)) | ({} if is_known.sum() > 1 else {"markevery": None})
            axes.plot(at[is_known], shown[is_known], label=plain(label), **look)
        is_drawn = np.isfinite(axes.dataLim.y0)
        axes.set(xlabel="Evaluations", ylabel="Gap (%)" if best else objective_label(results), xlim=(0, at[-1]))
        if best and is_drawn:
            low, high = np.log10(axes.dataLim.intervaly)
            axes.set(yscale="log", ylim=(10 ** np.floor(low - 0.01), 10 ** np.ceil(high + 0.01)))
            axes.minorticks_off()
        elif not is_drawn:
            axes.set_yticks([])
        axes.set_title(plain(name, 24) + ("" if is_drawn else "\nmostly infeasible"), fontsize=TEXT)
        axes.locator_params("x", nbins=3)
    return sheet.finished(heading="Median of the best feasible so far, once half of the trials have one")


def targets(comparison: Comparison, *, ax: Ax = None) -> Figure:
    """The share of targets reached against evaluations, over all studies and trials, as COCO draws it.

    Each study has 26 targets, from 10% down to 0.0001% above its best known value, or else above its best trial.
    """
    studies = _by_study(comparison)
    budget = max(result.evaluations for runs in shown_results(comparison).values() for result in runs)
    at = np.unique(np.geomspace(1, budget, _SAMPLES).round())
    reached: dict[str, list[np.ndarray]] = {}
    without_best = 0
    for rows in studies.values():
        results = [result for runs in rows.values() for result in runs]
        best = results[0].study.best_known
        without_best += not best
        best = best or min((result.cost for result in results if result.feasible), default=np.nan)
        for label, runs in rows.items():
            is_reached = best_feasible(runs, at)[..., None] <= best + abs(best) * _TARGETS
            reached.setdefault(label, []).append(is_reached.mean(axis=(0, 2)))

    sheet = Sheet(ax, height=2.7)
    shares = {label: np.mean(each, axis=0) for label, each in reached.items()}
    for k, (label, share) in enumerate(shares.items()):
        sheet.axes.plot(at, share, drawstyle="steps-post", label=plain(label), **series(k))
    first = at[(np.max(list(shares.values()), axis=0) > 0.01).argmax()]
    sheet.axes.set(xscale="log", xlim=(min(first, budget / 10), budget), ylim=(0, 1))
    sheet.axes.xaxis.set_minor_formatter(NullFormatter())
    sheet.axes.set(xlabel="Evaluations", ylabel="Share of targets reached")
    stand_in = f"\nIn {without_best} of them, the best trial stands for the best known" if without_best else ""
    return sheet.finished(heading=f"Gaps from 10% to 0.0001%, in {counted(len(studies), 'study')}{stand_in}")


def critical_difference(comparison: Comparison, *, ax: Ax = None) -> Figure:
    """Demšar's diagram of the mean ranks. A bar joins the algorithms that Nemenyi's test cannot tell apart."""
    _by_study(comparison)
    ranks, count = comparison.ranks.mean_rank.sort_values(kind="stable"), len(comparison.ranks)
    if count < 2:
        raise InputError("there is only one algorithm to rank")
    difference = statistics.critical_difference(len(comparison.studies), count)
    alike = {int((ranks < rank + difference).sum()) - 1: k for k, rank in reversed(list(enumerate(ranks)))}
    bars = [(first, last) for last, first in reversed(alike.items()) if last > first]

    half, first_row = (count + 1) // 2, 0.5 * len(bars) + 1
    sheet = Sheet(ax, width=0.75 * PAGE, height=0.7 + 0.2 * (first_row + half))
    axes = sheet.axes
    for k, (label, rank) in enumerate(ranks.items()):
        row, edge, side = (k, 0.9, "right") if k < half else (count - 1 - k, count + 0.1, "left")
        axes.plot([rank, rank, edge], [0, first_row + row, first_row + row], "-", color=GREY, linewidth=0.8)
        axes.text(edge, first_row + row, f" {plain(label, 30)} ({rank:.2f}) ", ha=side, va="center", fontsize=TEXT)
    for k, (first, last) in enumerate(bars):
        words = (
            f"closer than the critical difference, {difference:.2f}, over {counted(len(comparison.studies), 'study')}"
        )
        axes.plot(ranks.iloc[[first, last]], [0.5 * (k + 1)] * 2, "-", color=BLACK, linewidth=2.5, label=words)
    axes.set(xlim=(0.9, count + 0.1), ylim=(first_row + half - 0.5, 0), xticks=range(1, count + 1), yticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.spines["top"].set_visible(True)
    axes.xaxis.tick_top()
    axes.set_title("Mean rank", fontsize=SMALL)
    return sheet.finished()


def _by_study(comparison: Comparison) -> dict[str, dict[str, list[Result]]]:
    expect(comparison, Comparison)
    if not (is_of_several(comparison) and len(comparison)):
        raise InputError("this plot is of a comparison over a list of studies")
    studies: dict[str, dict[str, list[Result]]] = {}
    for (name, label), runs in shown_results(comparison).items():
        studies.setdefault(name, {})[label] = runs
    return studies
