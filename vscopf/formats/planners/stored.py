"""The check of a reading against the file's own solution: at the stored voltages, the power at each bus must balance.

That finds a wrong or missing element at the very bus where it stands, whether or not it moves the voltages much.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vscopf._util.errors import counted, listed, warn
from vscopf.core.network import Network
from vscopf.engine.regulators.regulation import FAST, is_meant_to_act
from vscopf.formats.matpower.case import Case
from vscopf.formats.matpower.from_case import network_from_case
from vscopf.formats.planners.draft import Draft
from vscopf.formats.planners.tables import case_of

_SOLVED_MVA = 0.5  # a mismatch that a solver may leave; PSS/E's own tolerance is 0.1
_SOLVED_SHARE = 0.005  # of the largest injection, if that is less, as in a distribution network
_NEGLIGIBLE_PU = 1e-4
_ROUNDED_DATA = 1e-3  # of a flow: impedances are often saved with three or four digits
_TIE_PU = 1.001e-4  # PSS/E gives both ends of a branch with no more impedance the same voltage
_SET_POINT_PU = 1e-3
_WORST = 5
_UNSOLVED = "The file holds no solved voltages, so vscopf could not check its reading against them."


class _Balance(NamedTuple):
    """By node, in MVA. Of nodes that ties join, the first has the figures of all."""

    missing: np.ndarray  # complex: what would have to be injected too; NaN beside a bus without a stored voltage
    allowed: np.ndarray  # for the solver's tolerance, and for the digits to which the voltages are stored
    first: np.ndarray  # that first node


def checked_case(draft: Draft) -> Case:
    """The case of a draft, with a doubt wherever it is not the network that the file's solution is for."""
    draft.complete()
    _place_star_points(draft)
    case = case_of(draft)
    network = network_from_case(case, draft.origin)
    balance = _balance(draft, network)
    angles = [bus.va_degree for number in network.buses.index if (bus := draft.buses[number]).vm > 0]
    if not angles or (np.ptp(angles) == 0 and _faults(draft, network, balance)):
        warn(f"{draft.origin}: {_UNSOLVED}")
        return replace(case, notes=(*case.notes, _UNSOLVED))
    if draft.unstated:
        _give_unstated_powers(draft, network, balance)
        case = case_of(draft)
        network = network_from_case(case, draft.origin)
        balance = _balance(draft, network)
    doubts = (*case.doubts, *_faults(draft, network, balance))
    if blank := [number for number in network.buses.index if not (draft.buses[number].vm > 0 or number in draft.stars)]:
        doubts += (f"no voltage is stored for bus {listed(blank)}, so the reading is not checked there or beside it",)
    return replace(case, doubts=doubts)


def _place_star_points(draft: Draft) -> None:
    """Their voltages follow from those of the windings' buses."""
    current, admittance = dict.fromkeys(draft.stars, 0j), dict.fromkeys(draft.stars, 0j)
    for winding in (each for each in draft.branches if each.end in current and each.in_service):
        bus = draft.buses[winding.start]
        behind_ratio = bus.vm / winding.ratio * np.exp(1j * np.radians(bus.va_degree - winding.shift_degree))
        current[winding.end] += behind_ratio / winding.z
        admittance[winding.end] += 1 / winding.z + winding.y_end
    for star in draft.stars:
        if admittance[star] and np.isfinite(voltage := current[star] / admittance[star]):
            draft.buses[star].vm, draft.buses[star].va_degree = abs(voltage), np.angle(voltage, deg=True)


def _balance(draft: Draft, network: Network) -> _Balance:
    nodes, units, ends, base = network.nodes, network.units, network.ends, network.base_mva
    buses = [draft.buses[number] for number in network.buses.index]
    vm, degrees = np.array([(bus.vm if bus.vm > 0 else np.nan, bus.va_degree) for bus in buses]).T
    voltage, blocks = vm * np.exp(1j * np.radians(degrees)), network.admittance.reshape(-1, 2, 2)
    is_tie = (network.branches.z.abs() <= _TIE_PU).to_numpy()

    missing = (nodes.load_mw + nodes.fixed_mw + 1j * (nodes.load_mvar + nodes.fixed_mvar)).to_numpy(copy=True)
    missing += vm**2 * (nodes.shunt_mw - 1j * nodes.shunt_mvar).to_numpy() - [bus.unscheduled for bus in buses]
    np.subtract.at(missing, units.node, units.p_mw + units.scheduled_mw + 1j * units.q_mvar)
    tolerance = min(_SOLVED_MVA, _SOLVED_SHARE * np.nan_to_num(np.abs(missing)).max() + _NEGLIGIBLE_PU * base)
    flows = base * voltage[ends] * (blocks @ voltage[ends][..., None])[..., 0].conj()
    np.add.at(missing, ends, flows)

    kv = np.array([bus.kv or 1.0 for bus in buses])
    given = ~np.isin(network.buses.index, draft.stars) & ~np.isnan(vm)
    error = np.maximum(_last_digit(vm[given]), _last_digit((vm * kv)[given]) / kv)  # a file has one or the other
    error += np.radians(_last_digit(degrees[given]))
    rounding = np.zeros(len(nodes))
    of_voltages = base * np.abs(blocks[:, 0, 1]) * error[ends].mean(axis=1)
    np.add.at(rounding, ends, (of_voltages[:, None] + _ROUNDED_DATA * np.nan_to_num(np.abs(flows))) * ~is_tie[:, None])

    ties = sp.coo_array((np.ones(is_tie.sum()), tuple(ends[is_tie].T)), shape=(len(nodes),) * 2)
    group = connected_components(ties, directed=False)[1]
    first, together = np.unique(group, return_index=True)[1][group], np.zeros(len(nodes), complex)
    np.add.at(together, first, missing)
    return _Balance(together, tolerance + np.bincount(first, rounding, len(nodes)), first)


def _last_digit(values: np.ndarray) -> float:
    """Its size, taking figures that are all round, such as 1.0 and 0.0, to have a few digits too."""
    digits = (places for places in range(2, 9) if np.allclose(values.round(places), values, rtol=0, atol=1e-11))
    return 10.0 ** -next(digits, 9) if len(np.unique(values)) > 2 else 1e-5


def _give_unstated_powers(draft: Draft, network: Network, balance: _Balance) -> None:
    """Each such device gets what its bus is missing."""
    missing = np.nan_to_num(balance.missing)
    for device in (each for each in draft.unstated if each.bus in network.buses.index):
        node, bus = balance.first[network.buses.node[device.bus]], draft.buses[device.bus]
        power = missing[node] if device.active else 1j * missing[node].imag
        if abs(power) < _NEGLIGIBLE_PU * draft.base_mva:
            continue
        if device.converter:
            unit = device.converter
            if unit.set_point is None:
                unit.q_min = unit.q_max = unit.power.imag + power.imag
            unit.power += power
        elif device.regulator is not None:
            each = draft.regulators[device.regulator]
            mvar = float(np.clip(power.imag / bus.start_vm**2, each.low, each.high))
            draft.regulators[device.regulator] = each._replace(setting=mvar)
            bus.shunt, power = bus.shunt + 1j * mvar, 1j * mvar * bus.start_vm**2
        else:
            bus.fixed -= power
        missing[node] -= power


def _faults(draft: Draft, network: Network, balance: _Balance) -> list[str]:
    """A slack supplies whatever is missing, and so does a plant whose reactive output is not stored, in MVAr."""
    units, missing = network.units, np.nan_to_num(balance.missing)
    plants = units[units.regulates].groupby("node")[["q_mvar", "q_min_mvar", "q_max_mvar"]].sum()
    at = balance.first[plants.index]
    plants = plants.assign(needed=plants.q_mvar + missing[at].imag, allowed=balance.allowed[at])
    missing.imag[at[plants.q_mvar == 0]] = 0
    missing[balance.first[network.slack]] = 0
    return [
        *_mismatches(network, missing, balance.allowed),
        *_unheld_voltages(draft, network, plants),
        *_missed_targets(draft, network),
    ]


def _mismatches(network: Network, missing: np.ndarray, allowed: np.ndarray) -> Iterator[str]:
    nodes = sorted(np.flatnonzero(np.abs(missing) > allowed), key=lambda node: -abs(missing[node]))
    if nodes:
        places = (
            f"{missing[node].real:z.2f} MW and {missing[node].imag:z.2f} MVAr at bus {network.nodes.label[node]}"
            for node in nodes[:_WORST]
        )
        yield (
            f"the stored voltages leave a mismatch at {counted(len(nodes), 'bus')}, at worst {'; '.join(places)}. "
            "Either the file was not saved solved, or something there is not read as it was meant"
        )


def _unheld_voltages(draft: Draft, network: Network, plants: pd.DataFrame) -> Iterator[str]:
    """Where the stored solution balances, but is not one that the plants' set points and limits would give."""
    stored = np.array([draft.buses[number].vm or np.nan for number in network.buses.index])[plants.index]
    rise, is_slack = stored - network.nodes.vm_pu[plants.index], network.slack[plants.index]
    up = (plants.q_max_mvar - plants.needed) / plants.allowed  # the room to each limit, in tolerances
    down = (plants.needed - plants.q_min_mvar) / plants.allowed
    could_hold = ((rise > _SET_POINT_PU) & (is_slack | (down > 1))) | ((rise < -_SET_POINT_PU) & (is_slack | (up > 1)))
    label = network.nodes.label[plants.index]
    if could_hold.any():
        yield (
            f"the stored voltage is up to {rise[could_hold].abs().max():.2g} pu off the set point at bus "
            f"{listed(label[could_hold])}, with no reactive limit to explain it. vscopf keeps to the set points"
        )
    if (beyond := (np.minimum(up, down) < -1) & ~is_slack).any():
        yield f"the stored solution passes the reactive limits at bus {listed(label[beyond])}. vscopf keeps to them"


def _missed_targets(draft: Draft, network: Network) -> Iterator[str]:
    """The same for the regulators that are listed, where their stored settings leave them room."""
    missed = {}
    for each in (each for each in network.listed_regulators() if each.kind in FAST and is_meant_to_act(each, network)):
        stored = draft.buses[each.held_bus].vm or np.nan
        rise = stored - np.clip(stored, each.target_min, each.target_max)
        if (
            abs(rise) > _SET_POINT_PU
            and (each.setting - each.low if rise > 0 else each.high - each.setting) > _SOLVED_MVA
        ):
            missed[each.held_bus] = abs(rise)
    if missed:
        yield (
            f"the stored voltage is up to {max(missed.values()):.2g} pu off a regulator's set point at bus "
            f"{listed(missed)}, with no limit to explain it. vscopf keeps to the set points"
        )
