"""The study file that `vscopf init` writes: the network's own figures, ready to edit."""

import json
from typing import Any

import numpy as np

from vscopf.io.study.settings import STUDY_FORMAT
from vscopf.model.network import GENERATORS, Network
from vscopf.model.study import DEFAULT_MARGIN

_HEAD = """\
# A vscopf study. Keys that are left out keep the network's own values.
format_version = {version}
network = {network}  # relative to this file
objective = "{objective}"  # "cost" or "losses"{why}
min_margin = {margin}  # load and generation must be able to grow by this share; 0 for no requirement
reactive_controls = "voltage"  # the search sets voltage set points, or "q" for reactive outputs
# outages = "all"  # hold the margin after every branch outage too, or after a list such as ["1-2", "gen 3"]

[limits]
# vm_min = 0.95  # per unit, at every bus
# vm_max = 1.05

# With P in MW and cost = [a, b, c], a unit costs a + b P + c P^2 + |valve_e sin(valve_f (p_min_mw - P))|.
# Any unit may also have lines such as:
#   valve_e = 150
#   valve_f = 0.063
#   zones_mw = [[100, 125], [175, 200]]  # outputs that are prohibited
"""
_TAIL = """
# A switched shunt, in MVAr generated at 1 pu. Leave positions out if it is continuous.
# [[shunts]]
# bus = {bus}
# min_mvar = 0
# max_mvar = 10
# positions = 5
"""


def _text(value: str) -> str:
    """A TOML string, on one line."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def study_template(network: Network, network_path: str) -> str:
    """`network_path` is how the study file will name the network."""
    costed = network.units.cost.notna().any()
    head = _HEAD.format(
        version=STUDY_FORMAT,
        network=_text(network_path),
        objective="cost" if costed else "losses",
        why="" if costed else "; the network has no costs",
        margin=DEFAULT_MARGIN,
    )
    units = network.units.assign(id=network.unit_ids)
    units = units[units.element.isin(GENERATORS)]
    units = units.assign(number=units.groupby("bus").cumcount() + 1, shared=units.bus.duplicated(keep=False))
    taps = network.branches.assign(id=network.branch_ids, buses=network.branch_buses)
    is_line = (taps.element == "branch") & (taps.tap_side < 0)  # a case's ratio of 0
    blocks = [*map(_unit, units.itertuples()), *map(_tap, taps[(taps.tap_fault == "") & ~is_line].itertuples())]
    return "\n".join([head, *blocks]) + _TAIL.format(bus=network.buses.index[-1])


def _unit(unit: Any) -> str:
    lines = [f"[[units]]  # {unit.id}{', the slack' if unit.slack else ''}", f"bus = {unit.bus}"]
    lines += [f"unit = {unit.number}  # of those in service on this bus"] * unit.shared
    lines += [f"name = {_text(unit.name)}"] * bool(unit.name)
    for key in ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"):
        value = float(getattr(unit, key))
        lines.append(f"{key} = {value!r}" if np.isfinite(value) else f"# {key} =")
    if unit.cost is None:
        lines.append("# cost = [0, 20, 0.01]")
    elif unit.cost.points:
        lines.append(f"cost_points = {[list(point) for point in unit.cost.points]}  # [MW, cost]")
    else:
        lines.append(f"cost = {list(unit.cost.polynomial)}")
    if unit.controllable and not unit.slack and not np.isfinite([unit.p_min_mw, unit.p_max_mw]).all():
        lines.append("controllable = false  # it needs p_min_mw and p_max_mw to be dispatched")
    elif not unit.controllable:
        lines.append(f"controllable = false  # its {'voltage' if unit.slack else 'output'} stays as in the network")
    return "\n".join(lines) + "\n"


def _tap(branch: Any) -> str:
    lines = [f"[[taps]]  # {branch.buses}, now at ratio {branch.tap_ratio:.6g}", f'branch = "{branch.id}"']
    if branch.tap_min < branch.tap_max:
        own = f"# its own range: {branch.tap_min:.6g} to {branch.tap_max:.6g} in {branch.tap_positions} positions"
        return "\n".join([*lines, own]) + "\n"
    lines += ["min = 0.9  # the network gives no range: set one, and uncomment", "max = 1.1", "positions = 17"]
    return "".join(f"# {line}\n" for line in lines)
