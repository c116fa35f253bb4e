"""Sentences on what a study's outages were tested for, and on what was left out."""

from collections import Counter

import numpy as np
import pandas as pd

from vscopf._util.errors import counted
from vscopf.analysis.stability.survey import studied_rows
from vscopf.core.limits import limit_sets
from vscopf.core.outages import INTACT, KINDS, SPLITS_THE_NETWORK, dc_lines
from vscopf.core.quantities import Quantity, When
from vscopf.core.study import Study
from vscopf.engine.system import System


def more_load(study: Study, loading: float) -> str:
    """A loading in everyday words; empty if the study's own `growth` gives it its meaning."""
    where = "" if study.stress.sink is None or study.stress.sink.all() else " in the sink"
    load = "load connected" if study.stress.dependent_loads else "load"  # such loads draw less as their voltage falls
    return f"{100 * loading:.4g}% more {load}{where} than today" if study.growth is None else ""


def scope(system: System, table: pd.DataFrame, with_margin: bool) -> list[str]:
    """`table` is a `Margin.outages`. `with_margin` says whether the margin was among the things tested."""
    study, limits, studied = system.study, limit_sets(system)[When.AFTER_OUTAGE], studied_rows(table).index
    after, kinds = study.after_outage, Counter(outage.kind for outage in study.outages if outage.name in studied)
    in_words = {
        limits.own[Quantity.FLOW]: f"flows within {after.rating}",
        limits.own[Quantity.VOLTAGE]: _band(after.vm_min, after.vm_max),
        limits.own[Quantity.SHORTFALL]: "enough generation",
    }
    tested = ["the margin"] * with_margin + [words for limit, words in in_words.items() if len(limit.rows)]
    tested += [f"the limit '{limit.name}'" for limit in limits if limit not in in_words]
    by_kind = ", ".join(f"{kinds[kind]} {words}" for kind, words in KINDS.items() if kinds[kind])
    listed = ", ".join(tested) or "nothing is required"
    lines = [f"Checked after {counted(kinds.total(), 'outage')} ({by_kind}): {listed}."] if kinds else []

    held = {limit.quantity for limit in limits}
    subjects = {"the margin": with_margin, "flows": Quantity.FLOW in held, "voltages": Quantity.VOLTAGE in held}
    omitted = [f"{subject} after an outage" for subject, is_tested in subjects.items() if not is_tested]
    if not any(outage.kind == "unit" for outage in study.outages):
        omitted.append("the loss of a unit")
    if dc_lines(study.network).keys() - {name for outage in study.outages for name in outage.elements}:
        omitted.append("the loss of a DC line")
    for reason, count in table.stop.drop(studied).value_counts(sort=False).items():
        why = "splitting the network" if reason == SPLITS_THE_NETWORK else reason
        omitted.append(f"{counted(count, 'outage')} ({why})")
    lines += [f"Not checked: {'; '.join(omitted)}."] * bool(omitted)
    return lines + _shortfall_warning(table, Quantity.SHORTFALL in held)


def _shortfall_warning(table: pd.DataFrame, is_a_limit: bool) -> list[str]:
    shortfalls = table.get("shortfall_mw", pd.Series(dtype=float)).drop(INTACT.name, errors="ignore")
    if not (count := int((shortfalls > 0).sum())):
        return []
    worst = table.loc[shortfalls.idxmax()]
    remedy = "" if is_a_limit else ' The slack is left to supply it; pickup = "headroom" makes this a limit.'
    return [
        f"Warning: there is a shortfall of generation after {counted(count, 'outage')},"
        f" at worst {worst.shortfall_mw:.4g} MW after {worst.buses} ({worst.name}).{remedy}"
    ]


def _band(low: float, high: float) -> str:
    if np.isinf([low, high]).any():
        return f"voltages up to {high:g} pu" if np.isinf(low) else f"voltages from {low:g} pu"
    return f"voltages from {low:g} to {high:g} pu"


def overload_warning(study: Study, table: pd.DataFrame) -> list[str]:
    """Where flows after an outage are not limited: a warning, if some outages overload a branch."""
    if study.after_outage.rating_mva is not None or "loading_percent" not in table:
        return []
    studied = studied_rows(table).drop(INTACT.name, errors="ignore")
    over = studied[studied.loading_percent > 100.01].sort_values("loading_percent", ascending=False)
    if over.empty:
        return []
    worst = over.iloc[0]
    return [
        f"Warning: {len(over)} of {counted(len(studied), 'outage')} overload a branch, at worst {worst.heaviest} at "
        f"{worst.loading_percent:.0f}% of its rating after {worst.buses} ({worst.name}). "
        "To limit flows after outages, use --secure or [after_outage]."
    ]
