"""A margin's whole report: the headline, what it assumed, and its tables."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from vscopf._util.display import Page, Section
from vscopf._util.errors import counted, listed
from vscopf.core.network import Network
from vscopf.core.outages import INTACT
from vscopf.core.study import StudyData
from vscopf.engine.grid import Stop
from vscopf.report.margin import margin_summary, origin_in
from vscopf.report.outages import OVERLOAD_PERCENT, overload_warning, scope, without_power_flow
from vscopf.report.stops import STOPS
from vscopf.report.subjects import MarginFigures

_HEAVIEST = 5
_LARGE_SHARE = 0.02  # of the whole load
_ROUNDING_MW = 1e-3


def margin_page(found: MarginFigures) -> Page:
    """The whole report."""
    origin = origin_in(found)
    study = origin.study
    lines = margin_summary(found)
    if not origin.dispatched:
        lines += [*_change_of_load(study), *_outputs_beyond_limits(study.network), *_other_shunt_sizes(study)]
    lines += study.network.doubt_lines()
    if len(found.outages):
        lines += scope(study, found.outages, with_margin=True)
        lines += overload_warning(study, found.outages)
        lines += _failing_outages(found)
    if study.stress.is_given and found.margin > 0:
        lines.append(_first_limits(study, found.first_limits))
    lines += [_base_case(found), *_overloads(found.flows)]
    if found.stop == STOPS[Stop.LIMIT_INDUCED]:
        lines.append("The collapse is limit-induced: it comes at the moment when a regulator runs out.")
    if len(found.weakest):
        lines.append(f"Weakest buses: {', '.join(map(str, found.weakest.index[:5]))}.")
    best = found.best_support()
    if len(best):
        places = ", ".join(f"bus {bus} ({gain:+.3g})" for bus, gain in best.items())
        lines.append(f"Best places for a capacitor, with the margin gained per MVAr: {places}.")
    return Page([*lines, *study.network.notes], _tables(found))


def _change_of_load(study: StudyData) -> Iterator[str]:
    """If the keys change the load by much, and leave the units' outputs as they are."""
    keyed, as_read = study.unedited, study.as_read
    change = keyed.nodes.load_mw.sum() - as_read.nodes.load_mw.sum()
    if abs(change) > _LARGE_SHARE * as_read.nodes.load_mw.abs().sum() and keyed.units.p_mw.equals(as_read.units.p_mw):
        buses = listed(study.network.units.bus[study.network.units.slack])
        yield (
            f"The load is {abs(change):.6g} MW {'more' if change > 0 else 'less'} than the network's own, and the "
            f"slack at bus {buses} alone {'supplies' if change > 0 else 'absorbs'} that. The key generation_scale lets "
            "all the units share the change."
        )


def _outputs_beyond_limits(network: Network) -> Iterator[str]:
    units = network.units
    is_outside = (units.p_mw > units.p_max_mw + _ROUNDING_MW) | (units.p_mw < units.p_min_mw - _ROUNDING_MW)
    named = [
        f"{network.unit_ids[unit.Index]} at bus {unit.bus} ({unit.p_mw:z.6g} MW, for {unit.p_min_mw:z.6g} to "
        f"{round(unit.p_max_mw, 6):z.6g})"
        for unit in units[is_outside & network.is_generator & ~units.slack].itertuples()
    ]
    if named:
        yield (
            f"Each unit runs at its stored output, even outside its limits: {listed(named, 5)}. "
            "The key out_of_service takes a unit out."
        )


def _other_shunt_sizes(study: StudyData) -> Iterator[str]:
    own = study.as_read.buses.shunt_mvar
    started: dict[int, float] = defaultdict(float)
    for shunt in (each for each in study.shunts if each.replaces):
        started[shunt.bus] += shunt.stored
    changed = [
        f"bus {bus} ({mvar:z.4g} MVAr for {own[bus]:z.4g})"
        for bus, mvar in started.items()
        if not np.isclose(mvar, own[bus])
    ]
    if changed:
        yield f"The study's switched shunts start at other sizes than those that they replace: {listed(changed)}."


def _failing_outages(found: MarginFigures) -> Iterator[str]:
    unsolved = without_power_flow(found.outages)
    broken = len(set(found.violations.outage) - set(unsolved))
    if len(unsolved) and broken:
        yield f"{broken} of the outages break a limit, and {len(unsolved)} more have no power flow at today's load."
    elif len(unsolved):
        yield f"No power flow was found at today's load after {counted(len(unsolved), 'outage')}."
    elif broken:
        yield f"{broken} of the outages break a limit."


def _first_limits(study: StudyData, table: pd.DataFrame) -> str:
    reached = []
    for limit, row in table.dropna().iterrows():
        when = f"at a loading of {row.loading:.4f} ({row.mw:.6g} MW)" if row.loading else "from the start"
        case = "" if row.outage == INTACT.name else f" after {study.case_called[row.outage].label}"
        reached.append(f"{limit} at {row['at']}{case}, {when}")
    return f"First limits on the way: {'; '.join(reached) or 'none'}."


def _base_case(found: MarginFigures) -> str:
    load = f"Base case: {found.load_mw:.6g} MW of load"
    if np.isnan(found.loss_mw):
        return f"{load}, no solution{' within the reactive limits' if origin_in(found).point.converged[0] else ''}."
    return f"{load}, {found.loss_mw:.6g} MW lost, voltages {found.vm_min:.4f} to {found.vm_max:.4f} pu."


def _overloads(flows: pd.DataFrame) -> list[str]:
    over = flows[flows.loading_percent > OVERLOAD_PERCENT]
    if over.empty:
        return []
    worst = over.iloc[over.loading_percent.argmax()]
    count = counted(len(over), "branch")
    return [f"The base case overloads {count}, at worst {worst.buses} at {worst.loading_percent:.0f}% of its rating."]


def _tables(found: MarginFigures) -> list[Section]:
    studied = found.studied
    losses = ("lost_load_mw", "lost_generation_mw", "shortfall_mw")
    blank = [name for name in losses if name in studied and not studied[name].any()]
    if "heaviest" in studied and not studied.heaviest.any():
        blank += ["loading_percent", "heaviest"]
    left_out = found.outages.drop(studied.index)
    return [
        ("Limit events", found.events.set_index("point")),
        ("Outages, worst first", studied.drop(columns=blank)),
        ("Limits broken after an outage", found.violations.drop(columns="outage")),
        ("Outages left out", left_out.filter(["buses", "stop", "file_id"]).rename(columns={"stop": "why"})),
        ("Heaviest flows, in the base case and at the nose", _heaviest(found.flows)),
        ("Reactive outputs, in the base case and at the nose", _regulating(found.reactive_outputs)),
    ]


def _heaviest(flows: pd.DataFrame) -> pd.DataFrame:
    heaviest = flows.sort_values(["nose_loading_percent", "nose_s_mva", "s_mva"], ascending=False).head(_HEAVIEST)
    shown = heaviest.filter(["buses", "s_mva", "loading_percent", "nose_s_mva", "nose_loading_percent", "file_id"])
    return shown.dropna(subset=["s_mva", "nose_s_mva"], how="all").dropna(axis=1, how="all")


def _regulating(outputs: pd.DataFrame) -> pd.DataFrame:
    has_range = outputs.q_min_mvar < outputs.q_max_mvar
    return outputs[has_range].dropna(subset=["q_mvar", "nose_q_mvar"], how="all").drop(columns="name")
