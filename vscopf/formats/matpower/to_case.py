"""A solved study as a MATPOWER case."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf.core.costs import Cost
from vscopf.core.devices import ON_BRANCHES, Regulator
from vscopf.core.network import LOAD_SHARES, Network
from vscopf.core.points import Points
from vscopf.core.study import StudyData
from vscopf.formats.matpower import case as mp
from vscopf.formats.matpower.case import Case
from vscopf.formats.matpower.from_case import in_service
from vscopf.formats.solved import nodes_at, regulators_at, shunt_mvar

_INHERITED = "in the network that this was exported from, "  # before each doubt


class _CaseRows(NamedTuple):
    """The rows of a case's tables that stand for a network's nodes, generators, branches and DC lines."""

    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    dcline: np.ndarray


def updated_case(study: StudyData, point: Points, dispatched: bool = True) -> Case:
    """A study's own case at one operating point, with the study's limits. It keeps all its rows, in their order."""
    network = study.network
    case = copy.deepcopy(network.source)
    case.bus[:, [mp.GS, mp.BS]] = mp.bus_shunts(case)
    case = with_taps(case, study, point.ratio[0])
    at = np.flatnonzero(np.isin(case.bus[:, mp.BUS_I], network.buses.index))
    case.bus[at, mp.GS] = case.bus[at, mp.BS] = 0
    gen_rows, dc_rows = (
        network.units["index"][rows].to_numpy() - 1 for rows in (network.units.end == "", network.units.end == "to")
    )
    rows = _CaseRows(at, gen_rows, network.branches["index"].to_numpy() - 1, dc_rows)
    return _with_names(_with_point(case, study, point, rows, dispatched), network, rows)


def new_case(study: StudyData, point: Points, dispatched: bool = True) -> Case:
    """The same for a study of a pandapower net. Each node becomes a bus."""
    network = study.network
    case = _skeleton(network, _tap_factors(study, point.ratio[0]))
    tables = case.bus, case.gen, case.branch, () if case.dcline is None else case.dcline
    rows = _CaseRows(*(np.arange(len(table)) for table in tables))
    return _with_names(_with_point(case, study, point, rows, dispatched), network, rows)


def _with_names(case: Case, network: Network, rows: _CaseRows) -> Case:
    """The windings of a transformer become branches of their own, which still go out together."""
    units, branches = network.units[network.units.end == ""], network.branches
    of_windings = branches.file_id.where(branches.file_id != "", "transformer " + branches["index"].astype(str))
    names = dict(case.names)
    for name, at, values in (
        ("bus_name", rows.bus, _by_node(network.buses.name, network)),
        ("gen_name", rows.gen, units.name),
        ("gen_id", rows.gen, units.file_id),
        ("branch_name", rows.branch, branches.name),
        ("branch_id", rows.branch, branches.file_id),
        ("branch_part_of", rows.branch, branches.part_of.where(branches.winding == "", of_windings)),
    ):
        every = case.names_of(name)
        every[at] = values
        names[name] = tuple(every)
    return replace(case, names={name: each for name, each in names.items() if any(each)})


def _by_node(by_bus: pd.Series, network: Network) -> pd.Series:
    """Of each node's first bus, or "" if it has none."""
    return by_bus.groupby(network.buses.node).first().reindex(network.nodes.index, fill_value="")


def with_taps(case: Case, study: StudyData, ratios: np.ndarray) -> Case:
    """A study's own case with its branches at these ratios. Gs and Bs stay as they are."""
    branch, shunts = case.branch.copy(), mp.end_shunts(case)
    for tap, ratio in zip(study.taps, ratios, strict=True):
        at = study.network.branches["index"].iat[tap.branch] - 1
        row, factor = branch[at], ratio / tap.built
        if tap.side == 0:
            row[mp.TAP] = ratio
        else:  # MATPOWER has no ratio on the to side, so refer the π section across it
            row[mp.TAP] = (row[mp.TAP] or 1.0) / factor
            row[[mp.BR_R, mp.BR_X]] *= factor**2
            row[mp.BR_B] /= factor**2
            shunts[at] /= factor**2
    return replace(case, branch=branch).with_own(branch_shunt=mp.end_shunt_table(shunts))


def _tap_factors(study: StudyData, ratios: np.ndarray) -> np.ndarray:
    """(branches, 2): the ideal transformer to add at each end."""
    factor = np.ones((len(study.network.branches), 2))
    for tap, ratio in zip(study.taps, ratios, strict=True):
        factor[tap.branch, tap.side] = ratio / tap.built
    return factor


def _with_point(case: Case, study: StudyData, point: Points, rows: _CaseRows, dispatched: bool) -> Case:
    """Fill in `case`, whose Gs and Bs do not yet count the branches' end shunts."""
    network, at = study.network, rows.bus
    nodes = nodes_at(study, point)
    units = network.units
    bus = case.bus
    voltage = point.voltage[0]
    regulating = study.regulating if dispatched else units.regulates.to_numpy(bool)
    held = network.at_nodes(regulating)
    bus[at, mp.BUS_TYPE] = np.select([network.slack, held], [mp.REF, mp.PV], mp.PQ)
    bus[at, mp.VM], bus[at, mp.VA] = np.abs(voltage), np.angle(voltage, deg=True)
    bus[at, mp.VMIN], bus[at, mp.VMAX] = nodes.vm_min.clip(lower=0), nodes.vm_max.replace(np.inf, 2)
    bus[:, [mp.GS, mp.BS]] += mp.end_shunts_by_bus(case)
    bus[at, mp.GS] += nodes.shunt_mw
    bus[at, mp.BS] += nodes.shunt_mvar
    np.add.at(bus[:, mp.BS], at[[shunt.node for shunt in study.shunts]], shunt_mvar(study, point))

    bus[at, mp.PD], bus[at, mp.QD] = nodes.load_mw + nodes.fixed_mw, nodes.load_mvar + nodes.fixed_mvar
    fixed = np.c_[bus[at, mp.BUS_I], nodes.fixed_mw, nodes.fixed_mvar]
    fixed = fixed[fixed[:, 1:].any(axis=1)]

    costs = _set_generators(case.gen, rows.gen, network, point, regulating)
    _set_branch_limits(case.branch, rows.branch, network)
    if case.dcline is not None:
        _set_dc_ends(case.dcline, rows.dcline, network, point)
    by_current = rows.branch[network.branches[["rated_vm_from", "rated_vm_to"]].notna().any(axis=1)]
    doubts = tuple(_INHERITED + doubt.removeprefix(_INHERITED) for doubt in network.doubts)
    # The notes were on how the file was read, and what is not modelled is not written.
    case = replace(case, gencost=_gencost(case, costs), doubts=doubts, notes=(), unmodelled=())
    shares = np.c_[bus[at, mp.BUS_I], nodes[["load_vm_pu", *LOAD_SHARES]]]
    regulators = _regulators(case, study, point, rows) if len(network.regulators) else mp.regulators(case)
    own = {"load_share": shares[shares[:, 2:].any(axis=1)], "regulator": mp.regulator_table(regulators)}
    return case.with_own(fixed_load=fixed, current_rating=by_current[:, None] + 1.0, **own)


def _regulators(case: Case, study: StudyData, point: Points, rows: _CaseRows) -> list[Regulator]:
    """Those of the network in the case's terms, and then any that the case has out of service."""
    network, found = study.network, []
    number = dict(zip(network.buses.index, case.bus[rows.bus[network.buses.node], mp.BUS_I].astype(int), strict=True))
    unit_rows = dict(zip(network.units.node[network.units.end == ""], rows.gen, strict=True))
    for each in regulators_at(study, point):
        row = rows.branch[each.row] + 1 if each.kind in ON_BRANCHES else each.row
        if each.kind == "plant" and (not row or network.family != "matpower"):
            row = unit_rows.get(network.buses.node[each.bus], -1) + 1
        elif each.kind == "tap" and not each.side:  # the case's own ratio is its setting
            scale = mp.turns_ratio(case.branch)[row - 1] / each.setting
            each = each._replace(low=each.low * scale, high=each.high * scale, setting=each.setting * scale)
        found.append(each._replace(bus=number[each.bus], held_bus=number.get(each.held_bus, 0), row=row))
    return found + [each for each, live in zip(mp.regulators(case), in_service(case), strict=True) if not live]


def _set_generators(
    gen: np.ndarray, rows: np.ndarray, network: Network, point: Points, regulating: np.ndarray
) -> dict[int, Cost | None]:
    """Returns each row's cost."""
    own = (network.units.end == "").to_numpy()
    units, is_load = network.units[own], network.is_load[own]
    p, q = point.p[0, own] * network.base_mva, point.q[0, own] * network.base_mva
    gen[rows, mp.PG] = p
    gen[rows, mp.QG] = q
    gen[rows, mp.VG] = np.abs(point.voltage[0, units.node])
    for column, limit in (mp.PMIN, units.p_min_mw), (mp.PMAX, units.p_max_mw):
        gen[rows, column] = np.where(units.controllable | units.slack, limit, p)
    # MATPOWER would let a static generator share in holding its bus's voltage if it had a range.
    ranged = regulating[own] | (units.controllable & ~network.at_nodes(regulating)[units.node])
    for column, limit in (mp.QMIN, units.q_min_mvar), (mp.QMAX, units.q_max_mvar):
        gen[rows, column] = np.where(ranged, limit, q)
    # Only these limits mark a dispatchable load, and state its power factor.
    loads, full_q = rows[is_load], (units.p_min_mw * units.q_per_p)[is_load]
    gen[loads, mp.PMIN], gen[loads, mp.PMAX] = units.p_min_mw[is_load], 0
    gen[loads, mp.QMIN], gen[loads, mp.QMAX] = full_q.clip(upper=0), full_q.clip(lower=0)
    return {row: cost and cost.burning(mw) for row, cost, mw in zip(rows, units.cost, p, strict=True)}


def _set_branch_limits(branch: np.ndarray, rows: np.ndarray, network: Network) -> None:
    branches = network.branches
    # A limit on current becomes the MVA that it carries at 1 pu, which is how MATPOWER states one.
    rated_vm = branches[["rated_vm_from", "rated_vm_to"]].where(network.has_bus[network.ends]).max(axis=1).fillna(1)
    for column, rating in (mp.RATE_A, "rating_mva"), (mp.RATE_B, "rating_b_mva"), (mp.RATE_C, "rating_c_mva"):
        branch[rows, column] = (branches[rating] / rated_vm).replace(np.inf, 0)
    angles = branches[["angle_min_degree", "angle_max_degree"]].to_numpy()
    changed = (angles != np.transpose(mp.angle_limits(branch[rows]))).any(axis=1)
    branch[rows[changed], mp.ANGMIN : mp.ANGMAX + 1] = angles[changed].clip(-360, 360)


def _set_dc_ends(dcline: np.ndarray, rows: np.ndarray, network: Network, point: Points) -> None:
    for end, columns in ("from", [mp.QF, mp.VF, mp.QMINF, mp.QMAXF]), ("to", [mp.QT, mp.VT, mp.QMINT, mp.QMAXT]):
        ends = network.units[network.units.end == end]
        q, vm = point.q[0, ends.index] * network.base_mva, np.abs(point.voltage[0, ends.node])
        dcline[rows[:, None], columns] = np.c_[q, vm, ends.q_min_mvar, ends.q_max_mvar]


def _skeleton(network: Network, factor: np.ndarray) -> Case:
    """The topology and impedances of a pandapower net."""
    nodes = network.nodes
    units = network.units[network.units.end == ""]
    branches = network.branches
    ends = network.ends
    for row in np.flatnonzero(branches.z != branches.z_back):
        raise InputError(f"{network.origin}: {network.branch_ids[row]} is asymmetric, which MATPOWER cannot express")
    first = network.buses[~network.buses.node.duplicated()]
    numbers = np.zeros(len(nodes), int)
    numbers[first.node] = first.index + max(0, 1 - first.index.min())  # MATPOWER counts from 1
    numbers[~network.has_bus] = numbers.max() + 1 + np.arange((~network.has_bus).sum())

    bus = np.zeros((len(nodes), 13))
    bus[:, mp.BUS_I] = numbers
    bus[:, mp.BASE_KV] = nodes.base_kv
    bus[:, [mp.BUS_AREA, mp.ZONE]] = 1
    bus[first.node, mp.BUS_AREA], bus[first.node, mp.ZONE] = first.area, first.zone
    gen = np.zeros((len(units), 21))
    gen[:, mp.GEN_BUS] = numbers[units.node]
    gen[:, mp.MBASE] = network.base_mva
    gen[:, mp.GEN_STATUS] = 1

    # A tap on the to side moves to the from side by referring the π section across it.
    across, ratio = factor[:, 1] ** 2, branches.ratio.to_numpy() * factor[:, 0] / factor[:, 1]
    z, y = branches.z.to_numpy() * across, branches[["y_from", "y_to"]].to_numpy(complex) / across[:, None]
    charging = y.imag.sum(axis=1)
    branch = np.zeros((len(branches), 13))
    branch[:, [mp.F_BUS, mp.T_BUS]], branch[:, mp.BR_STATUS] = numbers[ends], 1
    branch[:, mp.BR_R] = z.real
    branch[:, mp.BR_X] = z.imag
    branch[:, mp.BR_B] = charging
    branch[:, mp.TAP] = np.where(branches.element.str.startswith("trafo") | (np.abs(ratio - 1) > 1e-12), ratio, 0)
    branch[:, mp.SHIFT] = branches.shift_degree
    branch[:, [mp.ANGMIN, mp.ANGMAX]] = -360, 360
    case = Case(network.base_mva, bus, gen, branch, dcline=_dc_lines(network, numbers))
    apart = first[(first.load_area != first.area) | (first.load_zone != first.zone)]
    load_place = np.c_[numbers[apart.node], apart.load_area, apart.load_zone].astype(float)
    return case.with_own(branch_shunt=mp.end_shunt_table(y - 0.5j * charging[:, None]), load_place=load_place)


def _dc_lines(network: Network, numbers: np.ndarray) -> np.ndarray | None:
    """Each at its scheduled flow. `numbers` are the buses by node."""
    near, far = (network.units[network.units.end == end] for end in ("from", "to"))
    sent, received = -near.scheduled_mw.to_numpy(), far.scheduled_mw.to_numpy()
    lines = np.zeros((len(near), mp.LOSS1 + 1))
    lines[:, mp.F_BUS] = numbers[near.node]
    lines[:, mp.T_BUS] = numbers[far.node]
    lines[:, mp.DC_STATUS] = 1
    lines[:, [mp.PF, mp.DC_PMIN, mp.DC_PMAX]] = sent[:, None]
    lines[:, mp.PT], lines[:, mp.LOSS0] = received, sent - received
    return lines if len(lines) else None


def _gencost(case: Case, costs: dict[int, Cost | None]) -> np.ndarray | None:
    """The format has no place for valve-point terms or for the uncertainty of wind and sun, so they are left out."""
    if all(cost is None for cost in costs.values()):
        return None
    free = [mp.POLYNOMIAL, 0, 0, 1, 0]
    rows = [list(free) for _ in case.gen] if case.gencost is None else case.gencost.tolist()
    for row, cost in costs.items():
        if cost is None:
            rows[row] = list(free)
        else:
            values = np.ravel(cost.points).tolist() if cost.points else list(reversed(cost.polynomial))
            model = mp.PIECEWISE if cost.points else mp.POLYNOMIAL
            rows[row] = [model, *rows[row][mp.STARTUP : mp.NCOST], len(cost.points or cost.polynomial), *values]
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows], dtype=float)
