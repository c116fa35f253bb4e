"""Many trials of several algorithms: the paper's Figure 3, box plots, and the set that `compare` saves."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vscopf._util.errors import InputError
from vscopf.analysis.comparison import Comparison, is_of_several, shown_results, studies_of
from vscopf.analysis.result import Result
from vscopf.plot.history import adaptation, margin_history, outputs, settings
from vscopf.plot.sheet import Ax, Sheet
from vscopf.plot.studies import best_feasible, critical_difference, gaps, targets
from vscopf.plot.style import BLACK, BLUE, REFERENCE, SKY, SMALL, plain, series
from vscopf.plot.subject import expect, objective_label

_SAMPLES = 201
_OPENING = 0.2  # the share of the budget whose high costs may run off the top, lest they squash the rest


def convergence(comparison: Comparison, *, ax: Ax = None) -> Figure:
    """Figure 3: the mean of the best feasible cost against evaluations, with the middle half of the trials shaded.

    A line is over the trials that end feasible, and starts once all of them are. So it never rises, and it ends at
    the table's mean. For a list of studies, each has a panel with the gap to its best known value.
    """
    if is_of_several(comparison):
        return gaps(comparison, ax=ax)
    results = _results(comparison)
    budget = max(result.evaluations for result in results)
    at = np.unique(np.linspace(1, budget, _SAMPLES).round())
    sheet = Sheet(ax, height=2.7)
    axes = sheet.axes
    later = []
    for k, (label, runs) in enumerate(shown_results(comparison).items()):
        feasible, look = [result for result in runs if result.feasible], series(k)
        failed = f" ({len(runs) - len(feasible)} of {len(runs)} infeasible)" if len(feasible) < len(runs) else ""
        if not feasible:
            axes.plot([], [], linestyle="none", label=plain(label) + failed)
            continue
        costs = best_feasible(feasible, at)
        whole = np.isfinite(costs).all(axis=0)
        x, costs = at[whole], costs[:, whole]
        look["markevery"] = slice(len(x) - 1 - 4 * k % min(len(x), 32), None, -32)
        axes.plot(x, costs.mean(axis=0), label=plain(label) + failed, **look)
        low, high = np.percentile(costs, [25, 75], axis=0)
        axes.fill_between(x, low, high, color=look["color"], alpha=0.13, linewidth=0)
        later.append(np.maximum(high, costs.mean(axis=0))[x >= _OPENING * budget].max())
    if best := _best_known(comparison):
        axes.axhline(best, label="best known", **REFERENCE)
    bottom, top = axes.dataLim.y0, max(*later, best or -np.inf)
    if top > bottom:
        axes.set_ylim(bottom - 0.04 * (top - bottom), top + 0.04 * (top - bottom))
    axes.set(xlabel="Evaluations", ylabel=objective_label(results), xlim=(0, 1.03 * budget))
    trials = len(results) // len(shown_results(comparison))
    return sheet.finished(
        heading=f"Best feasible so far: mean and middle half of {trials} trials"
        if trials > 1
        else "Best feasible so far"
    )


def boxes(comparison: Comparison, *, ax: Ax = None) -> Figure:
    """The final costs of each algorithm's feasible trials, with the count of the others beside its name."""
    results = _results(comparison)
    labels = []
    sheet = Sheet(ax)
    axes = sheet.axes
    for k, (label, runs) in enumerate(shown_results(comparison).items()):
        costs = [result.cost for result in runs if result.feasible]
        failed = f"\n{len(runs) - len(costs)} of {len(runs)} infeasible" if len(costs) < len(runs) else ""
        labels.append(plain(label, 20) + failed)
        if costs:
            _box(axes, k, costs)
    if best := _best_known(comparison):
        axes.axvline(best, label="best known", **REFERENCE)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel=objective_label(results), ylim=(len(labels) - 0.5, -0.5))
    axes.locator_params("x", nbins=4)
    lines = max(label.count("\n") + 1 for label in labels)
    if sheet.is_own:
        sheet.figure.set_figheight(0.7 + len(labels) * (0.14 + lines * SMALL / 72))
    feasible = sum(result.feasible for result in results)
    return sheet.finished(heading=f"Quartiles and range; {len(results) - feasible} of {len(results)} trials infeasible")


def comparison_figures(comparison: Comparison) -> dict[str, Figure]:
    """By file stem, those of Figures 3 to 7 and the box plot that apply.

    Figures 4 to 7 show the best trial of JADE-vPS if it was run, else of the row with the least mean rank.
    For a list of studies they are the convergence, the targets and the critical difference.
    """
    expect(comparison, Comparison)
    subjects: dict[Callable[..., Figure], Comparison | Result]
    if is_of_several(comparison):
        subjects = dict.fromkeys((convergence, targets, critical_difference), comparison)
    else:
        subjects = dict.fromkeys((convergence, boxes), comparison)
        subjects |= dict.fromkeys((outputs, settings, margin_history, adaptation), _featured(comparison))
    figures = {}
    for draw, subject in subjects.items():
        with suppress(InputError):
            figures[draw.__name__] = draw(subject)
    return figures


def _featured(comparison: Comparison) -> Result:
    ranked = [comparison.results[label] for label in comparison.mean_rank.sort_values(kind="stable").index]
    variable = [runs for runs in ranked if "mu_npn" in runs[0].history]  # whatever label the user gave it
    runs = (variable or ranked)[0]
    return min(runs, key=lambda r: (not r.feasible, r.cost if r.feasible else r.history.violation.iloc[-1]))


def _results(comparison: Comparison) -> list[Result]:
    expect(comparison, Comparison)
    if studies_of(comparison):
        raise InputError("this plot is of one study; give it that study's own table, as in table.studies[name]")
    results = [result for runs in shown_results(comparison).values() for result in runs]
    if not results:
        raise InputError("this table has no row of an algorithm, so there is nothing to draw")
    if not any(result.feasible for result in results):
        raise InputError(f"{results[0].study.name}: no trial found a feasible point, so there are no costs to draw")
    return results


def _best_known(comparison: Comparison) -> float | None:
    """The table has no gap when the study's best known cost does not apply, as with a user's own objective."""
    has_gap = "gap_percent" not in comparison or comparison.gap_percent.notna().any()
    return _results(comparison)[0].study.best_known if has_gap else None


def _box(axes: Axes, position: int, costs: list[float]) -> None:
    low, first, median, third, high = np.percentile(costs, [0, 25, 50, 75, 100])
    # Drawn from parts, as matplotlib's own box plot changes its keyword for lying sideways between 3.9 and 3.10.
    axes.plot([low, high], [position] * 2, "|-", color=BLACK, linewidth=0.7, markersize=4, zorder=1)
    axes.barh(position, third - first, 0.6, first, facecolor=SKY, edgecolor=BLUE, linewidth=0.7, zorder=2)
    axes.plot(median, position, "|", color=BLACK, markersize=10, label="median", zorder=3)
    axes.plot(np.mean(costs), position, "D", color=BLACK, markerfacecolor="white", markersize=3, label="mean", zorder=4)
    axes.use_sticky_edges = False
