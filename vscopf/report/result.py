"""A result in words: in brief, which is the first thing that a user sees, and in full."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from vscopf._util.budget import Cutoff
from vscopf._util.display import Page, Report
from vscopf._util.errors import counted
from vscopf.analysis.best_point import BestPoint
from vscopf.core.limits import ZONE_DEPTH
from vscopf.core.terms import LABELS, MARGIN, MAXIMISED
from vscopf.report.outages import overload_warning

_CUT_SHORT: dict[str, str] = {Cutoff.TIME: "The time ran out", Cutoff.INTERRUPTED: "The search was interrupted"}
_MOST_LIMITS = 10
_SAME_AS_BEST = 5e-6


def in_brief(result: BestPoint) -> Report:
    """The answer, what was checked, and every warning."""
    if not result.feasible:
        return in_full(result)
    lines = [*_answer(result), *_how_good(result), _operation(result), *result.notes, *result.study.network.notes]
    lines.append("For prices, voltages, flows and the search, see `details`, or add --details to the command.")
    reached = _reached(result.binding)
    some = f" ({_MOST_LIMITS} of {len(reached)})" * (len(reached) > _MOST_LIMITS)
    return Page(lines, [*_settings(result), (f"Limits reached{some}", reached.head(_MOST_LIMITS))])


def in_full(result: BestPoint) -> Report:
    """For one that is not feasible: what is in the way."""
    calls = f" and {counted(result.solver_calls, 'solver call')}" if result.solver_calls else ""
    effort = f"{counted(result.evaluations, 'evaluation')}{calls} ({result.stop})."
    last = [*result.notes, *result.study.network.notes, f"{result.algorithm}, seed {result.seed}: {effort}"]
    if "rule" in result.settings:
        last.append(f"Rule for bounds: {result.settings['bounds']}. Rule for constraints: {result.settings['rule']}.")
    if not (result.feasible and result.stability):
        tables = [*result.diagnosis.tables(), ("Violated limits", result.violations)]
        return Page(_unsolved(result) + last, tables, max(Report._most_rows, len(result.diagnosis.outages)))
    lines = [*_answer(result), *_how_good(result), f"The curve of voltage against load ends: {result.stability.stop}."]
    lines += [f"Lower bound: {result.lower_bound:.7g}."] * bool(np.isfinite(result.lower_bound))
    lines += [result.prices.summary()] * bool(result.prices)
    voltages, loadings = result.voltages.sort_values("vm_pu"), result.loadings
    tables = [
        ("Binding limits", result.binding.round(4)),
        ("Lowest and highest voltages", voltages.iloc[[0, 1, 2, -3, -2, -1]] if len(voltages) > 6 else voltages),
        ("Heaviest loadings", loadings.sort_values(["loading_percent", "s_mva"], ascending=False).head(5)),
    ]
    return Page(lines + last, _settings(result) + tables)


def _unsolved(result: BestPoint) -> list[str]:
    if result.lower_bound == np.inf:
        lines = [f"{result.study.name}: IMPOSSIBLE. It is proven that NO FEASIBLE POINT exists."]
    else:
        lines = [f"{result.study.name}: NO FEASIBLE POINT was found."]
        lines += [f"{_CUT_SHORT[result.stop]} first, so one may well exist."] if result.stop in _CUT_SHORT else []
    if result.violations.empty:
        lines.append(f"Cause: {result.verdict.message}.")
    else:
        lines.append("The closest point breaks the limits below.")
    return lines + result.diagnosis.summary() + result.study.network.doubt_lines()


def _answer(result: BestPoint) -> list[str]:
    study, single, stability = result.study, result.objective.single, result.stability
    assert stability
    value = f"{single if single in LABELS and single not in MAXIMISED else 'objective'} {result.cost:.7g}, "
    losses = f"losses {round(result.loss_mw, 9):z.5g} MW"
    lines = [f"{study.name}: solved within every limit, {'' if single == 'losses' else value}{losses}."]
    if single not in ("cost", "losses") or study.term_limits.keys() - {MARGIN}:
        terms = ", ".join(f"{name} {value:.6g}" for name, value in result.terms.items())
        lines.append(f"Objective: {result.objective.name}. Terms: {terms}.")
    first, *others = stability.summary()
    after = "" if (own := study.after_outage.min_margin) is None else f", and {own:g} after an outage"
    lines += [f"{first} Required: {study.min_margin:g}{after}.", *others, f"Verified: {result.verdict.message}."]
    lines += overload_warning(study, stability.outages)
    unlimited = np.isinf(study.network.branches.rating_mva.to_numpy())
    if overloaded := int((result.loadings.loading_percent[unlimited] > 100).sum()):
        lines.append(
            f"Note: the loading is over 100% on {counted(overloaded, 'branch')} without a max_loading_percent."
        )
    return lines


def _how_good(result: BestPoint) -> Iterator[str]:
    if result.stop in _CUT_SHORT:
        yield f"{_CUT_SHORT[result.stop]}, so a better dispatch may well exist."
    if result.cost == 0 == result.gap:
        yield "It is proven that no dispatch does better."
    elif np.isfinite(result.gap):
        at_most = max(np.ceil(1e5 * result.gap), 1) / 1e5  # rounded up, so that the sentence stays true
        yield f"It is proven that no dispatch does better by more than {at_most:.3%}."
    if best := result.study.best_known:
        above = (result.cost - best) / abs(best)
        relation = (
            "equals" if abs(above) < _SAME_AS_BEST else f"is {abs(above):.3%} {'above' if above > 0 else 'below'}"
        )
        yield f"This {relation} the best known value, {best:.7g}."


def _operation(result: BestPoint) -> str:
    voltages, rated = result.voltages.vm_pu, result.loadings.dropna(subset="loading_percent")
    words = f"Voltages run from {voltages.min():.3f} to {voltages.max():.3f} of nominal"
    if rated.empty:
        return f"{words}. No branch has a rating, so flows are not limited."
    busiest = rated.iloc[rated.loading_percent.argmax()]
    return f"{words}, and the busiest branch, {busiest.buses}, is at {busiest.loading_percent:.0f}% of its rating."


def _settings(result: BestPoint) -> list[tuple[str, pd.DataFrame]]:
    dispatch = ("Dispatch", result.dispatch.round(4))
    return [dispatch, ("Wind and sun", result.uncertain_units), ("Taps", result.taps), ("Shunts", result.shunts)]


def _reached(binding: pd.DataFrame) -> pd.DataFrame:
    """`Result.binding`, with each row in words."""
    rows = {}
    for (limit, at), (value, lower, upper, unit) in binding.iterrows():
        side, bound = ("lowest", lower) if abs(value - lower) < abs(upper - value) else ("highest", upper)
        if limit == ZONE_DEPTH:
            rows["prohibited zone", at] = "at its edge"
        else:
            rows[limit, at] = f"at its {side}, {bound:z.6g} {unit}".rstrip()
    return pd.DataFrame({"": list(rows.values())}, pd.MultiIndex.from_tuples(list(rows), names=binding.index.names))
