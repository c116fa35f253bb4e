"""The study file that `vscopf init` writes: the network's own figures, ready to edit."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from vscopf.core.network import GENERATORS, Network
from vscopf.core.study import DEFAULT_MARGIN
from vscopf.study.keys.apply import STUDY_FORMAT
from vscopf.study.keys.units import UNIT_LIMITS

_HEAD = """\
# A vscopf study. Keys that are left out keep the network's own values.
format_version = {version}
network = {network}  # relative to this file
objective = "{objective}"  # "cost", "losses", "emission", "voltage_deviation", "l_index" or "margin"{why}
# objective = {{ cost = 1, voltage_deviation = 100 }}  # instead, a weighted sum of those
min_margin = {margin}  # load and generation must be able to grow by this share; 0 for no requirement
# max_losses = 5  # in MW. The other terms of the objective can be limited in the same way
reactive_controls = "voltage"  # the search sets voltage set points, or "q" for reactive outputs

# Outages after which the margin must hold too: "all" branches that split nothing, those that do, and the units.
# outages = ["all", "splits", "units"]  # or elements by name, such as "1-2", "gen 3" or "1-2 + 2-3" for a group
# skip = ["1-2"]  # accepted risks
# secure = true  # short for all three kinds, with the emergency ratings, 0.9 to 1.1 pu and pickup by headroom

# Limits after an outage. Each applies only if it is given.
# [after_outage]
# rating_factor = 1.4  # times the normal rating; or rating = "B" or "C" for those of a MATPOWER or RAW file
# vm_min = 0.9
# vm_max = 1.1
# pickup = "headroom"  # the running units make up for lost power; by default the slack does
# min_margin = 0.03  # by default the same as above

# How the margin is measured. By default all load and generation grow together, and taps and shunts stay put.
# [stress]
# sink = "area 2"  # the loads that grow: an area, a zone or a list of buses
# source = "area 1"  # the units that supply them: the same, or "slack"
# share = "headroom"  # they fill up together; by default they share by their "output"
# regulate = ["taps", "shunts"]  # those that the network or [[regulators]] has hold a bus
# loads = "voltage-dependent"
# vm_min = 0.9  # the curve also ends where a bus falls to this

[limits]
# vm_min = 0.95  # per unit, at every bus
# vm_max = 1.05

# With P in MW and cost = [a, b, c], a unit costs a + b P + c P^2 + |valve_e sin(valve_f (p_min_mw - P))|.
# Any unit may also have lines such as:
#   valve_e = 150
#   valve_f = 0.063
#   valve_origin_mw = 50  # in place of p_min_mw in that term
#   fuels = [{{ from_mw = 50, to_mw = 140, cost = [55, 0.7] }}, {{ from_mw = 140, to_mw = 200, cost = [82, 1.1] }}]
#   emission = [0.04, -5e-4, 6e-6, 2e-4, 0.03]  # [a, b, c, w, m] for a + b P + c P^2 + w exp(m P), in t/h
#   zones_mw = [[100, 125], [175, 200]]  # outputs that are prohibited
#   wind = {{ scale = 9, shape = 2, cut_in = 3, rated = 16, cut_out = 25 }}  # with shortfall_cost and surplus_cost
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
    banks = network.regulators[network.regulators.kind == "shunt"]
    blocks += [text for _, on_bus in banks.groupby("bus") for text in _shunts(network, on_bus)]
    return "\n".join([head, *blocks]) + _TAIL.format(bus=network.buses.index[-1])


def _unit(unit: Any) -> str:
    lines = [f"[[units]]  # {unit.id}{', the slack' if unit.slack else ''}", f"bus = {unit.bus}"]
    if unit.shared:
        lines.append(f"unit = {unit.number}  # of those in service on this bus")
    if unit.name:
        lines.append(f"name = {_text(unit.name)}")
    for key in UNIT_LIMITS:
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


def _shunts(network: Network, banks: pd.DataFrame) -> Iterator[str]:
    """The switched shunts of one bus. They replace its shunt if they are all of it, and else they are changes to it."""
    bus = network.buses.loc[banks.bus.iloc[0]]
    is_whole = np.isclose(banks.setting.sum(), bus.shunt_mvar) and not bus.shunt_mw
    replaces = is_whole and (len(banks) == 1 or banks.enabled.all())
    for bank in banks[banks.low < banks.high].itertuples():
        steps = f" in {bank.positions} positions" if bank.positions else ""
        own = f"{bank.low:.6g} to {bank.high:.6g} MVAr{steps}, now at {bank.setting:.6g}"
        low, high = np.round(np.subtract([bank.low, bank.high], 0 if replaces else bank.setting), 9).tolist()
        lines = [
            f"[[shunts]]  # its own range: {own}",
            f"bus = {bank.bus}",
            f"min_mvar = {low!r}",
            f"max_mvar = {high!r}",
        ]
        lines += [f"positions = {bank.positions}"] * bool(bank.positions)
        lines.append("replace = true" if replaces else "# these are changes from its present size")
        yield "".join(f"{line}\n" if bank.enabled else f"# {line}\n" for line in lines)
