"""A MATPOWER case as a `Network`."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf.core.devices import ON_BRANCHES, Regulator
from vscopf.core.network import LOAD_SHARES, Network
from vscopf.formats.matpower import case as mp
from vscopf.formats.matpower.case import Case
from vscopf.formats.reading import BRANCH_DEFAULTS, TAP_RATIOS, dc_line_notes, island_doubts, regulator_frame, supplied


def network_from_case(case: Case, origin: str) -> Network:
    """Units and branches are indexed by their row in the file, from 1."""
    if not (mp.bus_roles(case)[0] == mp.REF).any():
        raise InputError(f"{origin}: no reference bus (type 3) has a generator in service")
    case = without_islands(case)
    kind, set_point = mp.bus_roles(case)
    numbers = pd.Index(case.bus[:, mp.BUS_I].astype(int), name="bus")
    at, ends = mp.bus_rows(case, case.gen[:, mp.GEN_BUS]), mp.bus_rows(case, case.branch[:, [mp.F_BUS, mp.T_BUS]])
    running, closed = mp.live_rows(case)
    live = _supplied(case)
    lines, terminals = mp.dc_terminals(case)
    terminal_at = mp.bus_rows(case, terminals[:, mp.GEN_BUS])
    closed &= live[ends[:, 0]]
    node = np.cumsum(live) - 1

    bus, shunts = case.bus[live], dict(zip(("shunt_mw", "shunt_mvar"), mp.bus_shunts(case)[live].T, strict=True))
    places = {"node": node[live], "area": bus[:, mp.BUS_AREA].astype(int), "zone": bus[:, mp.ZONE].astype(int)}
    places["load_area"], places["load_zone"] = mp.load_places(case)[live].T
    fixed_mw, fixed_mvar = mp.fixed_load(case)[live].T
    shares = np.zeros((len(numbers), 1 + len(LOAD_SHARES)))
    shares[:, 0] = 1.0
    shares[mp.bus_rows(case, case.table("load_share")[:, mp.BUS_I])] = case.table("load_share")[:, 1:]
    nodes = {
        "label": numbers[live].astype(str),
        "base_kv": bus[:, mp.BASE_KV],
        "load_mw": bus[:, mp.PD] - fixed_mw,
        "load_mvar": bus[:, mp.QD] - fixed_mvar,
        "fixed_mw": fixed_mw,
        "fixed_mvar": fixed_mvar,
        **shunts,
        "vm_min": bus[:, mp.VMIN],
        "vm_max": bus[:, mp.VMAX],
        "vm_pu": np.where(kind[live] == mp.PQ, np.where(bus[:, mp.VM] > 0, bus[:, mp.VM], 1), set_point[live]),
        "va_degree": bus[:, mp.VA],
        **dict(zip(("load_vm_pu", *LOAD_SHARES), shares[live].T, strict=True)),
    }
    units = _generators(case, np.flatnonzero(running), node[at[running]], kind[at[running]])
    if len(lines):
        units = pd.concat([units, _terminals(lines, terminals, node[terminal_at])], ignore_index=True)
    regulators = _regulators(case, closed)
    area, export = case.table("area_list").T
    return Network(
        origin=origin,
        family="matpower",
        source=case,
        base_mva=case.base_mva,
        buses=pd.DataFrame({"name": case.names_of("bus_name")[live], **places, **shunts}, index=numbers[live]),
        nodes=pd.DataFrame(nodes),
        branches=_branches(case, np.flatnonzero(closed), node[ends[closed]], regulators),
        units=units,
        unmodelled=_unmodelled(case, units),
        notes=(*case.notes, *dc_line_notes(units)),
        doubts=case.doubts,
        regulators=regulator_frame(regulators),
        areas=pd.DataFrame({"name": case.names_of("area_name"), "export_mw": export}, area.astype(int)),
        zones=pd.DataFrame({"name": case.names_of("zone_name")}, case.table("zone_list")[:, 0].astype(int)),
    )


def _supplied(case: Case) -> np.ndarray:
    ends = mp.bus_rows(case, case.branch[mp.live_rows(case)[1]][:, [mp.F_BUS, mp.T_BUS]])
    return supplied(ends, mp.bus_roles(case)[0] == mp.REF)


def without_islands(case: Case) -> Case:
    """With a doubt in place of the load and generation that no slack reaches, whose buses become isolated.

    A DC line to such an island still exchanges its power with the part that is studied, as a fixed load.
    """
    cut_off, units = ~_supplied(case) & (case.bus[:, mp.BUS_TYPE] != mp.ISOLATED), case.gen[mp.live_rows(case)[0]]
    terminals = mp.dc_terminals(case)[1]
    unit_at, terminal_at = (mp.bus_rows(case, rows[:, mp.GEN_BUS]) for rows in (units, terminals))
    busy = case.bus[:, [mp.PD, mp.QD]].any(axis=1) | np.isin(np.arange(len(cut_off)), [*unit_at, *terminal_at])
    if not (busy & cut_off).any():
        return case
    bus = case.bus.copy()
    bus[cut_off, mp.BUS_TYPE] = mp.ISOLATED
    amounts = bus[cut_off, mp.PD].sum(), units[cut_off[unit_at], mp.PG].sum()
    doubts = island_doubts(bus[busy & cut_off, mp.BUS_I].astype(int), *amounts)

    stranded = ~cut_off[terminal_at] & np.roll(cut_off[terminal_at], len(terminals) // 2)
    drawn = terminals[stranded][:, [mp.GEN_BUS, mp.PG, mp.QG]] * [1, -1, -1]
    np.add.at(bus[:, mp.PD : mp.QD + 1], terminal_at[stranded], drawn[:, 1:])
    doubts += tuple(
        f"the DC line from bus {at:.0f} to that island is a fixed load of {mw:.6g} MW" for at, mw, _ in drawn
    )
    case = replace(case, bus=bus, doubts=(*doubts, *case.doubts))
    return case.with_own(fixed_load=np.r_[case.table("fixed_load"), drawn])


def in_service(case: Case) -> list[bool]:
    """By row of the case's regulators: whether its element is in service, in the part that a slack reaches."""
    running, closed = mp.live_rows(case)
    buses = set(case.bus[_supplied(case), mp.BUS_I].tolist())
    units, branches = ({*(np.flatnonzero(mask) + 1).tolist()} for mask in (running, closed))
    rows = {"plant": units, **dict.fromkeys(ON_BRANCHES, branches)}
    return [each.bus in buses and each.row in rows.get(each.kind, [each.row]) for each in mp.regulators(case)]


def _regulators(case: Case, closed: np.ndarray) -> list[Regulator]:
    """Those in service. `closed` marks the network's branches."""
    if "regulator" not in case.own:
        return []
    live, row = compress(mp.regulators(case), in_service(case)), np.cumsum(closed) - 1
    return [each._replace(row=int(row[each.row - 1])) if each.kind in ON_BRANCHES else each for each in live]


def _branches(case: Case, rows: np.ndarray, ends: np.ndarray, regulators: list[Regulator]) -> pd.DataFrame:
    branch, shunts = case.branch[rows], mp.end_shunts(case)[rows]
    rated_vm = np.where(mp.rates_current(case)[rows], 1.0, np.nan)
    z, charging = branch[:, mp.BR_R] + 1j * branch[:, mp.BR_X], 0.5j * branch[:, mp.BR_B]
    ratio = mp.turns_ratio(branch)
    low, high = mp.angle_limits(branch)
    branches = pd.DataFrame(
        {
            **BRANCH_DEFAULTS,
            "element": "branch",
            "index": rows + 1,
            "name": case.names_of("branch_name")[rows],
            "file_id": case.names_of("branch_id")[rows],
            "part_of": case.names_of("branch_part_of")[rows],
            "from_node": ends[:, 0],
            "to_node": ends[:, 1],
            "z": z,
            "z_back": z,
            "y_from": charging + shunts[:, 0],
            "y_to": charging + shunts[:, 1],
            "ratio": ratio,
            "shift_degree": branch[:, mp.SHIFT],
            "rating_mva": np.where(branch[:, mp.RATE_A] == 0, np.inf, branch[:, mp.RATE_A]),
            "rating_b_mva": np.where(branch[:, mp.RATE_B] > 0, branch[:, mp.RATE_B], np.inf),
            "rating_c_mva": np.where(branch[:, mp.RATE_C] > 0, branch[:, mp.RATE_C], np.inf),
            "rated_vm_from": rated_vm,
            "rated_vm_to": rated_vm,
            "angle_min_degree": low,
            "angle_max_degree": high,
            "tap_side": np.where(branch[:, mp.TAP] == 0, -1, 0),
            "tap_ratio": ratio,
        }
    )
    least, most = TAP_RATIOS
    if taps := [each for each in regulators if each.kind == "tap" and least <= each.low <= each.high <= most]:
        at = [tap.row for tap in taps]
        branches.loc[at, "tap_ratio"] = np.where([tap.side for tap in taps], [tap.setting for tap in taps], ratio[at])
        for column, name in {
            "tap_side": "side",
            "tap_min": "low",
            "tap_max": "high",
            "tap_positions": "positions",
        }.items():
            branches.loc[at, column] = [getattr(tap, name) for tap in taps]
    return branches


def _units(gen: np.ndarray, rows: np.ndarray, node: np.ndarray) -> pd.DataFrame:
    """The columns that generators and the ends of DC lines share."""
    return pd.DataFrame(
        {
            "element": "gen",
            "index": rows + 1,
            "end": "",
            "name": "",
            "bus": gen[:, mp.GEN_BUS].astype(int),
            "node": node,
            "p_mw": gen[:, mp.PG],
            "q_mvar": gen[:, mp.QG],
            "p_min_mw": gen[:, mp.PMIN],
            "p_max_mw": gen[:, mp.PMAX],
            "q_min_mvar": gen[:, mp.QMIN],
            "q_max_mvar": gen[:, mp.QMAX],
            "controllable": True,
            "zones_mw": [()] * len(rows),
            "emission": None,
            "q_per_p": mp.q_per_p(gen),
            "q_curve": gen[:, mp.PC1] != gen[:, mp.PC2] if gen.shape[1] > mp.QC2MAX else False,
            "scheduled_mw": 0.0,
            "file_id": "",
        }
    )


def _generators(case: Case, rows: np.ndarray, node: np.ndarray, kind: np.ndarray) -> pd.DataFrame:
    slack, regulates = mp.slacks(case)[rows], mp.holders(case)[rows] & (kind != mp.PQ)
    costs = [mp.cost_of(case, row) for row in rows]
    units = _units(case.gen[rows], rows, node)
    units = units.assign(name=case.names_of("gen_name")[rows], file_id=case.names_of("gen_id")[rows])
    return units.assign(slack=slack, regulates=regulates, cost=costs)


def _terminals(lines: np.ndarray, terminals: np.ndarray, node: np.ndarray) -> pd.DataFrame:
    units, ends = _units(terminals, np.tile(lines, 2), node), np.repeat(["from", "to"], len(lines))
    units = units.assign(element="dcline", end=ends, scheduled_mw=units.p_mw, p_mw=0.0)
    return units.assign(slack=False, regulates=True, cost=None)


def _unmodelled(case: Case, units: pd.DataFrame) -> tuple[str, ...]:
    found = [f"the field '{what}'" if what.isidentifier() else what for what in case.unmodelled]
    if case.gencost is not None and case.gencost[len(case.gen) :, mp.COST :].any():
        found.append("costs of reactive power (the second half of gencost)")
    slack_loads = units["index"][units.slack & units.q_per_p.notna()]
    return (*found, *(f"a dispatchable load as the slack (gen {row})" for row in slack_loads))
