"""The entries of a study's [[regulators]]."""

import numpy as np

from vscopf.core.devices import Regulator
from vscopf.core.network import Network
from vscopf.engine.regulators.regulation import BANK, FAST, PLANT, STATCOM, SVC, TAP_CHANGER, place_of
from vscopf.study.keys.devices import read_tap
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.units import bus_of

_SIZED = ("kind", "bus", "holds", "min_mvar", "max_mvar", "share_percent")
_KEYS = {
    PLANT: ("kind", "bus", "holds", "vm_pu", "share_percent"),
    SVC: (*_SIZED, "vm_pu"),
    STATCOM: (*_SIZED, "vm_pu"),
    TAP_CHANGER: ("kind", "branch", "holds", "min", "max"),
    BANK: _SIZED,
}
_SET_POINTS = (0.5, 1.5)


def read_regulators(network: Network, fields: Fields) -> dict[tuple[str, int], Regulator]:
    """By their places."""
    given: dict[tuple[str, int], Regulator] = {}
    for entry in fields.tables("regulators", dict.fromkeys(key for keys in _KEYS.values() for key in keys)):
        regulator = _regulator(entry, network)
        if given.setdefault(place_of(regulator), regulator) is not regulator:
            entry.refuse("branch" if regulator.kind == TAP_CHANGER else "bus", "is listed twice")
    return given


def _regulator(entry: Fields, network: Network) -> Regulator:
    entry.get("kind", str, f"one of {', '.join(_KEYS)}")
    kind = entry.choice("kind", *_KEYS)
    entry = Fields(entry.table, f"{entry.where} ({kind})", _KEYS[kind])
    if kind == TAP_CHANGER:
        tap = read_tap(entry, network)
        if tap.low == tap.high:
            entry.refuse("min", "leaves the tap no range")
        node = next(each for each in network.ends[tap.branch] if network.has_bus[each])
        bus, held = int(network.buses.index[network.buses.node == node][0]), _held_bus(entry, network)
        return Regulator(
            kind, bus, held, 0.0, 0.0, tap.low, tap.high, tap.built, tap.positions, row=tap.branch, side=tap.side
        )

    bus, percent = bus_of(entry, network), entry.number("share_percent", 0, least=0)
    node, units = network.buses.node[bus], network.units
    if kind == PLANT and not (units.regulates & (units.node == node)).any():
        entry.refuse("bus", "has no unit that holds a voltage")
    target = entry.number("vm_pu") if kind in FAST else 0.0
    if kind in FAST and not _SET_POINTS[0] <= target <= _SET_POINTS[1]:
        entry.refuse("vm_pu", f"must be from {_SET_POINTS[0]} to {_SET_POINTS[1]}; it is in per unit")
    regulator = Regulator(kind, bus, _held_bus(entry, network) if "holds" in entry else bus, target, target)
    if network.slack[node] and (kind != PLANT or regulator.held_bus != bus):
        entry.refuse("bus", "is a slack, whose own voltage is fixed, so a regulator there has no effect")
    if kind == PLANT:
        return regulator._replace(share_percent=percent)
    low, high = entry.number("min_mvar"), entry.number("max_mvar")
    if low >= high:
        entry.refuse("min_mvar", f"must be below max_mvar = {high:g}")
    # It takes the place of any of its kind on that bus. Without one, a stepped shunt is the bus's own shunt.
    same = [each.setting for each in network.listed_regulators() if place_of(each) == (kind, bus)]
    setting = float(np.nan_to_num(network.buses.shunt_mvar[bus])) if kind == BANK and not same else sum(same)
    return regulator._replace(low=low, high=high, setting=setting, share_percent=percent)


def _held_bus(entry: Fields, network: Network) -> int:
    return network.find_bus(entry.get("holds", (int, str), "a bus's number or name"), f"{entry.where}: holds")
