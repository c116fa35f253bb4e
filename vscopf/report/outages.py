"""Sentences on what a study's outages were tested for, and on what was left out."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from vscopf._util.errors import counted
from vscopf.core import quantities
from vscopf.core.limits import LimitSet, limit_sets
from vscopf.core.outages import INTACT, SPLITS_THE_NETWORK
from vscopf.core.quantities import When
from vscopf.core.study import AfterOutage, StudyData
from vscopf.engine.islands import dc_lines
from vscopf.report.stops import studied_rows

OVERLOAD_PERCENT = 100.01  # a branch that sits on its rating is not called overloaded
_KINDS = {
    "branch": "of a branch",
    "unit": "of a unit",
    "dcline": "of a DC line",
    "split": "splitting the network",
    "group": "of a group",
}


def more_load(study: StudyData, loading: float) -> str:
    """A loading in everyday words; empty if the study's own `growth` gives it its meaning."""
    where = "" if study.stress.sink is None or study.stress.sink.all() else " in the sink"
    load = "load connected" if study.stress.dependent_loads else "load"  # such loads draw less as their voltage falls
    return f"{100 * loading:.4g}% more {load}{where} than today" if study.growth is None else ""


def scope(study: StudyData, table: pd.DataFrame, with_margin: bool) -> list[str]:
    """`table` is a `Margin.outages`. `with_margin` says whether the margin was among the things tested."""
    limits = limit_sets(study)[When.AFTER_OUTAGE]
    limited = {limit.quantity for limit in limits}
    studied = studied_rows(table).index
    lines = []

    kinds = Counter(outage.kind for outage in study.outages if outage.name in studied)
    if kinds:
        by_kind = ", ".join(f"{kinds[kind]} {words}" for kind, words in _KINDS.items() if kinds[kind])
        tested = ", ".join(_tested(study.after_outage, limits, with_margin)) or "nothing is required"
        lines.append(f"Checked after {counted(kinds.total(), 'outage')} ({by_kind}): {tested}.")

    has_first_limits = "limit_mw" in table
    subjects = {
        "the margin": with_margin,
        "flows": quantities.flow in limited or has_first_limits,
        "voltages": quantities.voltage in limited or has_first_limits,
    }
    omitted = [f"{subject} after an outage" for subject, is_tested in subjects.items() if not is_tested]
    omitted += _outages_omitted(study, table.stop.drop(studied))
    if omitted:
        lines.append(f"Not checked: {'; '.join(omitted)}.")
    return lines + _shortfall_warning(table, quantities.shortfall in limited)


def _tested(after: AfterOutage, limits: LimitSet, with_margin: bool) -> Iterator[str]:
    if with_margin:
        yield "the margin"
    in_words = {
        limits.own[quantities.flow]: f"flows within {after.rating}",
        limits.own[quantities.voltage]: _band(after.vm_min, after.vm_max),
        limits.own[quantities.shortfall]: "enough generation",
    }
    yield from (words for limit, words in in_words.items() if len(limit.rows))
    yield from (f"the limit '{limit.name}'" for limit in limits if limit not in in_words)


def _outages_omitted(study: StudyData, why_left_out: pd.Series) -> Iterator[str]:
    if not any(outage.kind == "unit" for outage in study.outages):
        yield "the loss of a unit"
    if dc_lines(study.network).keys() - {name for outage in study.outages for name in outage.elements}:
        yield "the loss of a DC line"
    for reason, count in why_left_out.value_counts(sort=False).items():
        why = "splitting the network" if reason == SPLITS_THE_NETWORK else reason
        yield f"{counted(count, 'outage')} ({why})"


def _shortfall_warning(table: pd.DataFrame, is_a_limit: bool) -> list[str]:
    shortfalls = table.get("shortfall_mw", pd.Series(dtype=float)).drop(INTACT.name, errors="ignore")
    count = int((shortfalls > 0).sum())
    if not count:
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


def overload_warning(study: StudyData, table: pd.DataFrame) -> list[str]:
    """Where flows after an outage are not limited: a warning, if some outages overload a branch."""
    if study.after_outage.rating_mva is not None or "loading_percent" not in table:
        return []
    studied = studied_rows(table).drop(INTACT.name, errors="ignore")
    over = studied[studied.loading_percent > OVERLOAD_PERCENT].sort_values("loading_percent", ascending=False)
    if over.empty:
        return []
    worst = over.iloc[0]
    unsolved = len(without_power_flow(table))
    unknown = f"The flows after {unsolved} more are unknown, since those have no power flow. " if unsolved else ""
    return [
        f"Warning: {len(over)} of {counted(len(studied), 'outage')} overload a branch, at worst {worst.heaviest} at "
        f"{worst.loading_percent:.0f}% of its rating after {worst.buses} ({worst.name}). "
        f"{unknown}To limit flows after outages, use --secure or [after_outage]."
    ]


def without_power_flow(table: pd.DataFrame) -> pd.Index:
    """The outages of a `Margin.outages` after which none was found at today's load."""
    studied = studied_rows(table).drop(INTACT.name, errors="ignore")
    return studied.index[studied.vm_min.isna() if "vm_min" in studied else studied.margin < 0]
