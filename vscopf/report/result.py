"""A result in words: in brief, which is the first thing that a user sees, and in full."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from vscopf._util.budget import Cutoff
from vscopf._util.display import MOST_ROWS, Page
from vscopf._util.errors import counted, listed
from vscopf.core.limits import ZONE_DEPTH
from vscopf.core.network import Network
from vscopf.core.study import MARGIN
from vscopf.core.terms import TERMS, is_maximised
from vscopf.engine.islands import islands
from vscopf.report.margin import margin_summary
from vscopf.report.outages import overload_warning
from vscopf.report.stops import SearchEnd
from vscopf.report.subjects import ResultFigures
from vscopf.report.tables import (
    dispatch_table,
    loading_table,
    shunt_table,
    tap_table,
    uncertain_unit_table,
    voltage_table,
)

_CUT_SHORT: dict[str, str] = {Cutoff.TIME: "The time ran out", Cutoff.INTERRUPTED: "The search was interrupted"}
_MOST_LIMITS = 10
_SAME_AS_BEST = 5e-6


def in_brief(result: ResultFigures) -> Page:
    """The answer, what was checked, and every warning."""
    if not result.feasible:
        return in_full(result)
    lines = [*_answer(result), *_how_good(result), _operation(result), *result.notes, *result.study.network.notes]
    lines.append("For prices, voltages, flows and the search, see `details`, or add --details to the command.")
    reached = _reached(result.binding)
    some = f" ({_MOST_LIMITS} of {len(reached)})" if len(reached) > _MOST_LIMITS else ""
    return Page(lines, [*_settings(result), (f"Limits reached{some}", reached.head(_MOST_LIMITS))])


def in_full(result: ResultFigures) -> Page:
    """With the search, the bound, the prices and more tables; or, without a solution, what is in the way."""
    calls = f" and {counted(result.solver_calls, 'solver call')}" if result.solver_calls else ""
    effort = f"{counted(result.evaluations, 'evaluation')}{calls} ({result.stop})."
    last = [*result.notes, *result.study.network.notes, f"{result.algorithm}, seed {result.seed}: {effort}"]
    if "rule" in result.settings:
        last.append(f"Rule for bounds: {result.settings['bounds']}. Rule for constraints: {result.settings['rule']}.")
    if not (result.feasible and result.stability):
        tables = [*result.diagnosis.tables(), ("Violated limits", result.violations)]
        return Page(_unsolved(result) + last, tables, max(MOST_ROWS, len(result.diagnosis.outages)))
    lines = [*_answer(result), *_how_good(result), f"The curve of voltage against load ends: {result.stability.stop}."]
    if np.isfinite(result.lower_bound):
        lines.append(f"Lower bound: {result.lower_bound:.7g}.")
    if result.prices:
        lines.append(result.prices.summary())
    voltages = voltage_table(result.study.network, result.point).sort_values("vm_pu")
    loadings = loading_table(result.study.network, result.point)
    tables = [
        ("Binding limits", result.binding.round(4)),
        ("Lowest and highest voltages", voltages.iloc[[0, 1, 2, -3, -2, -1]] if len(voltages) > 6 else voltages),
        ("Heaviest loadings", loadings.sort_values(["loading_percent", "s_mva"], ascending=False).head(5)),
    ]
    return Page(lines + last, _settings(result) + tables)


def _unsolved(result: ResultFigures) -> list[str]:
    if result.lower_bound == np.inf:
        lines = [f"{result.study.name}: IMPOSSIBLE. It is proven that NO FEASIBLE POINT exists."]
    else:
        lines = [f"{result.study.name}: NO FEASIBLE POINT was found."]
        if result.stop in _CUT_SHORT:
            lines.append(f"{_CUT_SHORT[result.stop]} first, so one may well exist.")
    if result.violations.empty:
        lines.append(f"Cause: {result.verdict.message}.")
    else:
        lines.append("The closest point breaks the limits below.")
    return lines + result.diagnosis.summary() + result.study.network.doubt_lines()


def _answer(result: ResultFigures) -> list[str]:
    study, stability = result.study, result.stability
    single = result.objective.single
    assert stability
    value = f"{single if single in TERMS and not is_maximised(single) else 'objective'} {result.cost:.7g}, "
    losses = f"losses {round(result.loss_mw, 9):z.5g} MW"
    lines = [f"{study.name}: solved within every limit, {'' if single == 'losses' else value}{losses}."]
    if single not in ("cost", "losses") or study.term_limits.keys() - {MARGIN}:
        terms = ", ".join(f"{name} {value:.6g}" for name, value in result.terms.items())
        lines.append(f"Objective: {result.objective.name}. Terms: {terms}.")
    first, *others = margin_summary(stability)
    own = study.after_outage.min_margin
    after = "" if own is None else f", and {own:g} after an outage"
    lines += [f"{first} Required: {study.min_margin:g}{after}.", *others, f"Verified: {result.verdict.message}."]
    lines += overload_warning(study, stability.outages)
    lines += _pinned_angles(study.network)
    unlimited = np.isinf(study.network.branches.rating_mva.to_numpy())
    percent = loading_table(study.network, result.point).loading_percent
    if overloaded := int((percent[unlimited] > 100).sum()):
        lines.append(
            f"Note: the loading is over 100% on {counted(overloaded, 'branch')} without a max_loading_percent."
        )
    return lines


def _how_good(result: ResultFigures) -> Iterator[str]:
    if result.stop in _CUT_SHORT:
        yield f"{_CUT_SHORT[result.stop]}, so a better dispatch may well exist."
    if result.stop == SearchEnd.BUDGET_SPENT and "rule" in result.settings and not _is_shown_to_be_best(result):
        yield (
            f"The search ended because its budget of {result.evaluations} evaluations was spent, so a better dispatch "
            "may well exist. The default search, the hybrid, usually does better, and so may more evaluations."
        )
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


def _is_shown_to_be_best(result: ResultFigures) -> bool:
    best = result.study.best_known
    return result.gap < _SAME_AS_BEST or bool(best and (result.cost - best) / abs(best) < _SAME_AS_BEST)


def _pinned_angles(network: Network) -> Iterator[str]:
    """pandapower's `runopp` frees all but the first."""
    slacks = network.units[network.units.slack].drop_duplicates("node")
    if len(slacks) > 1 and len(tied := slacks[pd.Index(islands(network)[slacks.node]).duplicated(keep=False)]):
        yield (
            f"The angle of each slack, at bus {listed(tied.bus)}, is pinned at its stored value. That fixes how they "
            "share the load, and a dispatch that may move those angles can be cheaper."
        )


def _operation(result: ResultFigures) -> str:
    voltages = voltage_table(result.study.network, result.point).vm_pu
    rated = loading_table(result.study.network, result.point).dropna(subset="loading_percent")
    words = f"Voltages run from {voltages.min():.3f} to {voltages.max():.3f} of nominal"
    if rated.empty:
        return f"{words}. No branch has a rating, so flows are not limited."
    busiest = rated.iloc[rated.loading_percent.argmax()]
    return f"{words}, and the busiest branch, {busiest.buses}, is at {busiest.loading_percent:.0f}% of its rating."


def _settings(result: ResultFigures) -> list[tuple[str, pd.DataFrame]]:
    study, point = result.study, result.point
    return [
        ("Dispatch", dispatch_table(study.network, point).round(4)),
        ("Wind and sun", uncertain_unit_table(study.network, point)),
        ("Taps", tap_table(study, point)),
        ("Shunts", shunt_table(study, point)),
    ]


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
