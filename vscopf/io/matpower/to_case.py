"""A solved study as a MATPOWER case."""

import copy
from dataclasses import replace

import numpy as np

from vscopf._util.errors import InputError
from vscopf.io.matpower import case as mp
from vscopf.io.matpower.case import Case
from vscopf.model.costs import Cost
from vscopf.model.network import Network
from vscopf.model.points import Points
from vscopf.model.study import Study


def updated_case(study: Study, point: Points) -> Case:
    """A study's own case at one operating point, with the study's limits. It keeps all its rows, in their order."""
    network = study.network
    case = replace(copy.deepcopy(network.source), branch=tapped_branches(study, point.ratio[0]))
    at = np.flatnonzero(np.isin(case.bus[:, mp.BUS_I], network.buses.index))
    case.bus[at, mp.GS] = case.bus[at, mp.BS] = 0
    for end, q_column, vm_column in ("from", mp.QF, mp.VF), ("to", mp.QT, mp.VT):
        for row, line, node in network.units.loc[network.units.end == end, ["index", "node"]].itertuples():
            case.dcline[line - 1, [q_column, vm_column]] = point.q[0, row] * case.base_mva, abs(point.voltage[0, node])
    gen_rows = network.units["index"][network.units.element == "gen"].to_numpy() - 1
    return _with_point(case, study, point, at, gen_rows, network.branches["index"].to_numpy() - 1)


def new_case(study: Study, point: Points) -> Case:
    """The same for a study of a pandapower net. Each node becomes a bus."""
    network = study.network
    case = _skeleton(network, _tap_factors(study, point.ratio[0]))
    return _with_point(case, study, point, *(np.arange(len(table)) for table in (case.bus, case.gen, case.branch)))


def tapped_branches(study: Study, ratios: np.ndarray) -> np.ndarray:
    """The `branch` table of a study's own case, with its taps at these ratios."""
    branch = study.network.source.branch.copy()
    for tap, ratio in zip(study.taps, ratios, strict=True):
        row = branch[study.network.branches["index"].iat[tap.branch] - 1]
        if tap.side == 0:
            row[mp.TAP] = ratio
        else:  # MATPOWER has no ratio on the to side, so refer the π section across it
            row[mp.TAP] = 1 / ratio
            row[[mp.BR_R, mp.BR_X]] *= ratio**2
            row[mp.BR_B] /= ratio**2
    return branch


def _tap_factors(study: Study, ratios: np.ndarray) -> np.ndarray:
    """(branches, 2): the ideal transformer to add at each end."""
    factor = np.ones((len(study.network.branches), 2))
    for tap, ratio in zip(study.taps, ratios, strict=True):
        factor[tap.branch, tap.side] = ratio / tap.built
    return factor


def _with_point(
    case: Case, study: Study, point: Points, at: np.ndarray, gen_rows: np.ndarray, branch_rows: np.ndarray
) -> Case:
    """Fill in `case`. The last three arguments are its rows for the network's nodes, first units and branches."""
    network = study.network
    nodes, units, branches, base = network.nodes, network.units, network.branches, network.base_mva
    bus, gen, branch = case.bus, case.gen, case.branch
    voltage = point.voltage[0]
    held = np.isin(np.arange(len(nodes)), units.node[study.regulating])
    bus[at, mp.BUS_TYPE] = np.select([network.slack, held], [mp.REF, mp.PV], mp.PQ)
    bus[at, mp.VM], bus[at, mp.VA] = np.abs(voltage), np.angle(voltage, deg=True)
    bus[at, mp.VMIN], bus[at, mp.VMAX] = nodes.vm_min.clip(lower=0), nodes.vm_max.replace(np.inf, 2)
    bus[at, mp.GS] += nodes.shunt_mw
    bus[at, mp.BS] += nodes.shunt_mvar
    np.add.at(bus[:, mp.BS], at[[shunt.node for shunt in study.shunts]], point.susceptance[0] * base)

    # The ends of a case's DC lines come last among the units, and have no row in gen.
    first = slice(len(gen_rows))
    units, regulating, p, q = units[first], study.regulating[first], point.p[0, first] * base, point.q[0, first] * base
    gen[gen_rows, mp.PG], gen[gen_rows, mp.QG], gen[gen_rows, mp.VG] = p, q, np.abs(voltage[units.node])
    for column, limit in (mp.PMIN, units.p_min_mw), (mp.PMAX, units.p_max_mw):
        gen[gen_rows, column] = np.where(units.controllable | units.slack, limit, p)
    # MATPOWER would let a static generator share in holding its bus's voltage if it had a range.
    # A dispatchable load keeps its range all the same, since that is what states its power factor.
    ranged = regulating | (units.controllable & (~held[units.node] | units.q_per_p.notna()))
    for column, limit in (mp.QMIN, units.q_min_mvar), (mp.QMAX, units.q_max_mvar):
        gen[gen_rows, column] = np.where(ranged, limit, q)
    # A limit on current becomes the MVA that it carries at 1 pu, which is how MATPOWER states one.
    rated_vm = branches[["rated_vm_from", "rated_vm_to"]].where(network.has_bus[network.ends]).max(axis=1).fillna(1)
    branch[branch_rows, mp.RATE_A] = (branches.rating_mva / rated_vm).replace(np.inf, 0)
    costs = {row: cost and cost.burning(mw) for row, cost, mw in zip(gen_rows, units.cost, p, strict=True)}
    return replace(case, gencost=_gencost(case, costs))


def _skeleton(network: Network, factor: np.ndarray) -> Case:
    """The topology, loads and impedances of a pandapower net."""
    nodes, units, branches, ends = network.nodes, network.units, network.branches, network.ends
    for row in np.flatnonzero(branches.z != branches.z_back):
        raise InputError(f"{network.origin}: {network.branch_ids[row]} is asymmetric, which MATPOWER cannot express")
    first = network.buses[~network.buses.node.duplicated()]
    numbers, names = np.zeros(len(nodes), int), np.full(len(nodes), "", dtype=object)
    numbers[first.node] = first.index + max(0, 1 - first.index.min())  # MATPOWER counts from 1
    numbers[~network.has_bus] = numbers.max() + 1 + np.arange((~network.has_bus).sum())
    names[first.node] = first.name

    bus = np.zeros((len(nodes), 13))
    bus[:, mp.BUS_I], bus[:, mp.BASE_KV], bus[:, [mp.BUS_AREA, mp.ZONE]] = numbers, nodes.base_kv, 1
    bus[:, mp.PD], bus[:, mp.QD] = nodes.load_mw + nodes.fixed_mw, nodes.load_mvar + nodes.fixed_mvar
    gen = np.zeros((len(units), 21))
    gen[:, mp.GEN_BUS], gen[:, mp.MBASE], gen[:, mp.GEN_STATUS] = numbers[units.node], network.base_mva, 1

    # A tap on the to side moves to the from side by referring the π section across it.
    across, ratio = factor[:, 1] ** 2, branches.ratio.to_numpy() * factor[:, 0] / factor[:, 1]
    z, y = branches.z.to_numpy() * across, branches[["y_from", "y_to"]].to_numpy(complex) / across[:, None]
    charging = y.imag.sum(axis=1)
    left_over = (y - 0.5j * charging[:, None]) / np.stack([ratio**2, np.ones(len(ratio))], axis=1) * network.base_mva
    np.add.at(bus[:, mp.GS], ends, left_over.real)  # iron losses have no column of their own
    np.add.at(bus[:, mp.BS], ends, left_over.imag)
    branch = np.zeros((len(branches), 13))
    branch[:, [mp.F_BUS, mp.T_BUS]], branch[:, mp.BR_STATUS] = numbers[ends], 1
    branch[:, mp.BR_R], branch[:, mp.BR_X], branch[:, mp.BR_B] = z.real, z.imag, charging
    branch[:, mp.TAP] = np.where(branches.element.str.startswith("trafo"), ratio, 0)
    branch[:, mp.SHIFT] = branches.shift_degree
    branch[:, [mp.ANGMIN, mp.ANGMAX]] = branches[["angle_min_degree", "angle_max_degree"]].clip(-360, 360)
    return Case(network.base_mva, bus, gen, branch, bus_names=tuple(names) if any(names) else None)


def _gencost(case: Case, costs: dict[int, Cost | None]) -> np.ndarray | None:
    """The format has no place for valve-point terms, so they are left out."""
    if all(cost is None for cost in costs.values()):
        return case.gencost
    free = [mp.POLYNOMIAL, 0, 0, 1, 0]
    rows = [list(free) for _ in case.gen] if case.gencost is None else case.gencost.tolist()
    for row, cost in costs.items():
        if cost is not None:
            values = np.ravel(cost.points).tolist() if cost.points else list(reversed(cost.polynomial))
            model = mp.PIECEWISE if cost.points else mp.POLYNOMIAL
            rows[row] = [model, *rows[row][mp.STARTUP : mp.NCOST], len(cost.points or cost.polynomial), *values]
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows], dtype=float)
