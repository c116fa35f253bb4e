"""A study and its problem, as a user sees them before any search."""

from collections.abc import Sequence

import pandas as pd

from vscopf._util.display import Page
from vscopf._util.errors import counted
from vscopf.core.study import StudyData
from vscopf.core.terms import Objective, is_maximised

_MOST_ROWS = 12


def study_line(study: StudyData, objective: Objective) -> str:
    """The study in one sentence."""
    network = study.network
    sizes = {"bus": network.buses, "branch": network.branches, "unit": network.units}
    parts = [
        f"largest {objective.single}" if is_maximised(objective.single) else f"least {objective.name}",
        ", ".join(counted(len(table), noun) for noun, table in sizes.items()),
        f"{counted(len(study.taps), 'tap')} and {counted(len(study.shunts), 'shunt')} to set",
        f"{network.nodes.load_mw.sum():.6g} MW of load",
        f"margin of at least {study.min_margin:g}" if study.min_margin else "no margin required",
    ]
    if study.after_outage.min_margin is not None:
        parts.append(f"{study.after_outage.min_margin:g} after an outage")
    for term, bound in study.term_bounds.items():
        parts.append(f"{term} of at {'least' if is_maximised(term) else 'most'} {bound:g}")
    if outages := study.cases[1:]:
        parts.append(f"{counted(len(outages), 'outage')} to withstand")
    return f"Study {study.name!r}: {'; '.join(parts)}"


def study_page(study: StudyData, objective: Objective) -> Page:
    """The study's sentence, with the units, the devices to set and the outages."""
    network = study.network
    units = network.units[["bus", "name", "p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]]
    units = units.set_axis(pd.Index(network.unit_ids, name="unit"))
    zones = [", ".join(f"{start:g} to {end:g}" for start, end in own) for own in network.units.zones_mw]
    if any(zones):
        units = units.assign(prohibited_mw=zones)
    taps = [(tap.label, tap.low, tap.high, tap.positions or "any") for tap in study.taps]
    shunts = [(each.bus, each.low, each.high, each.positions or "any") for each in study.shunts]
    outages = [(case.name, case.buses) for case in study.cases[1:]]
    tables = [
        ("Units", units),
        ("Taps to set", _table(taps, "branch", "min", "max", "positions")),
        ("Shunts to set", _table(shunts, "bus", "min_mvar", "max_mvar", "positions")),
        ("Outages", _table(outages, "outage", "buses")),
    ]
    return Page([study_line(study, objective), *network.doubt_lines()], tables, _MOST_ROWS)


def problem_page(study: StudyData, objective: Objective, controls: pd.DataFrame) -> Page:
    """The controls, with their bounds."""
    line = f"Problem {study.name!r}: {counted(len(controls), 'control')} to set, for the objective {objective.name}."
    positions = [count or "any" for count in controls.positions]
    return Page([line], [("Controls", controls[["lower", "upper"]].assign(positions=positions))])


def _table(rows: Sequence[tuple], index: str, *columns: str) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[index, *columns]).set_index(index)
