"""The study file that `vscopf init` writes: the network's own figures as keys, ready to edit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from vscopf.core.network import GENERATORS, Network
from vscopf.core.study import DEFAULT_MARGIN
from vscopf.core.terms import TERMS
from vscopf.study.keys.units import UNIT_LIMITS
from vscopf.study.writing import Remarked, study_text

_HEADING = "# A vscopf study. Keys that are left out keep the network's own values."
_GUIDE = """\
# objective = { cost = 1, voltage_deviation = 100 }  # instead of the objective above, a weighted sum of its terms
# max_losses = 5  # in MW. The other terms of the objective can be limited in the same way

# Outages after which the margin must hold too: "all" branches that split nothing, those that do, and the units.
# outages = ["all", "splits", "units"]  # or elements by name, such as "1-2", "gen 3" or "1-2 + 2-3" for a group
# skip = ["1-2"]  # accepted risks
# out_of_service = ["2-3"]  # elements that are out already, as for maintenance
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
# slack_limits = true  # the slack keeps its reactive limits, as the other units do

# With P in MW and cost = [a, b, c], a unit costs a + b P + c P^2 + |valve_e sin(valve_f (p_min_mw - P))|.
# Any unit may also have lines such as:
#   valve_e = 150
#   valve_f = 0.063
#   valve_origin_mw = 50  # in place of p_min_mw in that term
#   fuels = [{ from_mw = 50, to_mw = 140, cost = [55, 0.7] }, { from_mw = 140, to_mw = 200, cost = [82, 1.1] }]
#   emission = [0.04, -5e-4, 6e-6, 2e-4, 0.03]  # [a, b, c, w, m] for a + b P + c P^2 + w exp(m P), in t/h
#   zones_mw = [[100, 125], [175, 200]]  # outputs that are prohibited
#   wind = { scale = 9, shape = 2, cut_in = 3, rated = 16, cut_out = 25 }  # with shortfall_cost and surplus_cost\
"""


def study_template(network: Network, network_path: str) -> str:
    """`network_path` is how the study file will name the network."""
    keys = {
        "network": Remarked(network_path, "relative to this file"),
        "objective": _objective(network),
        "min_margin": Remarked(
            DEFAULT_MARGIN, "load and generation must be able to grow by this share; 0 for no requirement"
        ),
        "reactive_controls": Remarked("voltage", 'the search sets voltage set points, or "q" for reactive outputs'),
        "limits": {"vm_min": _suggested(0.95, "per unit, at every bus"), "vm_max": _suggested(1.05)},
        "units": list(_units(network)) or None,
        "taps": list(_taps(network)) or None,
        "shunts": [*_shunts(network), _further_shunt(network)],
    }
    return study_text(_HEADING, keys, _GUIDE)


def _suggested(value: Any, remark: str = "") -> Remarked:
    return Remarked(value, remark, is_suggestion=True)


def _objective(network: Network) -> Remarked:
    *others, last = (f'"{name}"' for name in TERMS)
    choices = f"{', '.join(others)} or {last}"
    if network.units.cost.notna().any():
        return Remarked("cost", choices)
    return Remarked("losses", f"{choices}; the network has no costs")


def _units(network: Network) -> Iterator[Remarked]:
    units = network.units.assign(id=network.unit_ids)
    units = units[units.element.isin(GENERATORS)]
    units = units.assign(number=units.groupby("bus").cumcount() + 1, shared=units.bus.duplicated(keep=False))
    for unit in units.itertuples():
        remark = f"{unit.id} ({unit.file_id!r})" if unit.file_id else unit.id
        yield Remarked(_keys_of_unit(unit), remark + (", the slack" if unit.slack else ""))


def _keys_of_unit(unit: Any) -> dict[str, Any]:
    keys: dict[str, Any] = {"bus": int(unit.bus)}
    if unit.shared:
        keys["unit"] = Remarked(int(unit.number), "of those in service on this bus")
    if unit.name:
        keys["name"] = unit.name
    for key in UNIT_LIMITS:
        value = float(getattr(unit, key))
        keys[key] = value if np.isfinite(value) else _suggested(None)

    if unit.cost is None:
        keys["cost"] = _suggested([0, 20, 0.01])
    elif unit.cost.points:
        keys["cost_points"] = Remarked(unit.cost.points, "[MW, cost]")
    else:
        keys["cost"] = unit.cost.polynomial

    if not unit.controllable:
        keys["controllable"] = Remarked(False, f"its {'voltage' if unit.slack else 'output'} stays as in the network")
    elif not unit.slack and not np.isfinite([unit.p_min_mw, unit.p_max_mw]).all():
        keys["controllable"] = Remarked(False, "it needs p_min_mw and p_max_mw to be dispatched")
    return keys


def _taps(network: Network) -> Iterator[Remarked]:
    branches = network.branches.assign(id=network.branch_ids, buses=network.branch_buses)
    is_line = (branches.element == "branch") & (branches.tap_side < 0)  # a case's ratio of 0
    for branch in branches[(branches.tap_fault == "") & ~is_line].itertuples():
        now = f"{branch.buses}, now at ratio {branch.tap_ratio:.6g}"
        if branch.tap_min < branch.tap_max:
            own = f"its own range: {branch.tap_min:.6g} to {branch.tap_max:.6g} in {branch.tap_positions} positions"
            yield Remarked({"branch": Remarked(branch.id, own)}, now)
        else:
            lowest = Remarked(0.9, "the network gives no range: set one, and uncomment")
            yield _suggested({"branch": branch.id, "min": lowest, "max": 1.1, "positions": 17}, now)


def _shunts(network: Network) -> Iterator[Remarked]:
    """The switched shunts of a bus replace its shunt if they are all of it, and else they are changes to it."""
    for number, banks in network.regulators[network.regulators.kind == "shunt"].groupby("bus"):
        bus = network.buses.loc[number]
        is_whole = np.isclose(banks.setting.sum(), bus.shunt_mvar) and not bus.shunt_mw
        replaces = is_whole and (len(banks) == 1 or banks.enabled.all())
        for bank in banks[banks.low < banks.high].itertuples():
            yield _shunt(bank, replaces)


def _shunt(bank: Any, replaces: bool) -> Remarked:
    steps = f" in {bank.positions} positions" if bank.positions else ""
    remark = f"its own range: {bank.low:.6g} to {bank.high:.6g} MVAr{steps}, now at {bank.setting:.6g}"
    low, high = np.round(np.subtract([bank.low, bank.high], 0 if replaces else bank.setting), 9).tolist()
    keys = {
        "bus": int(bank.bus),
        "min_mvar": Remarked(low, "" if replaces else "these are changes from its present size"),
        "max_mvar": high,
        "positions": int(bank.positions) or None,
        "replace": True if replaces else None,
    }
    return Remarked(keys, remark, is_suggestion=not bank.enabled)


def _further_shunt(network: Network) -> Remarked:
    positions = Remarked(5, "leave this out if it is continuous")
    keys = {"bus": int(network.buses.index[-1]), "min_mvar": 0, "max_mvar": 10, "positions": positions}
    return _suggested(keys, "a switched shunt, in MVAr generated at 1 pu")
