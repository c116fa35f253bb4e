"""A MATPOWER case as a `Network`."""

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf.io.matpower import case as mp
from vscopf.io.matpower.case import Case
from vscopf.model.network import BRANCH_DEFAULTS, Network, dc_line_notes, refuse_island, supplied


def network_from_case(case: Case, origin: str) -> Network:
    """Units and branches are indexed by their row in the file, from 1."""
    kind, set_point = mp.bus_roles(case)
    numbers = pd.Index(case.bus[:, mp.BUS_I].astype(int), name="bus")
    at, ends = mp.bus_rows(case, case.gen[:, mp.GEN_BUS]), mp.bus_rows(case, case.branch[:, [mp.F_BUS, mp.T_BUS]])
    running, closed = mp.live_rows(case)
    if not (kind == mp.REF).any():
        raise InputError(f"{origin}: no reference bus (type 3) has a generator in service")
    live = supplied(ends[closed], kind == mp.REF)
    lines, terminals = mp.dc_terminals(case)
    terminal_at = mp.bus_rows(case, terminals[:, mp.GEN_BUS])
    busy = case.bus[:, [mp.PD, mp.QD]].any(axis=1) | np.isin(np.arange(len(numbers)), [*at[running], *terminal_at])
    refuse_island(origin, numbers[(kind != mp.ISOLATED) & busy & ~live])
    closed &= live[ends[:, 0]]
    node = np.cumsum(live) - 1

    bus, names = case.bus[live], np.array(case.bus_names or [""] * len(numbers), dtype=object)[live]
    shunts = {"shunt_mw": bus[:, mp.GS], "shunt_mvar": bus[:, mp.BS]}
    fixed_mw, fixed_mvar = mp.fixed_load(case)[live].T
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
    }
    units = _generators(case, np.flatnonzero(running), node[at[running]], kind[at[running]])
    if len(lines):
        units = pd.concat([units, _terminals(lines, terminals, node[terminal_at])], ignore_index=True)
    return Network(
        origin=origin,
        family="matpower",
        source=case,
        base_mva=case.base_mva,
        buses=pd.DataFrame({"name": names, "node": node[live], **shunts}, index=numbers[live]),
        nodes=pd.DataFrame(nodes),
        branches=_branches(case, np.flatnonzero(closed), node[ends[closed]]),
        units=units,
        unmodelled=_unmodelled(case, units),
        notes=(*case.notes, *dc_line_notes(units)),
    )


def _branches(case: Case, rows: np.ndarray, ends: np.ndarray) -> pd.DataFrame:
    branch = case.branch[rows]
    z, charging = branch[:, mp.BR_R] + 1j * branch[:, mp.BR_X], 0.5j * branch[:, mp.BR_B]
    ratio, (low, high) = mp.turns_ratio(branch), mp.angle_limits(branch)
    return pd.DataFrame(
        {
            **BRANCH_DEFAULTS,
            "element": "branch",
            "index": rows + 1,
            "from_node": ends[:, 0],
            "to_node": ends[:, 1],
            "z": z,
            "z_back": z,
            "y_from": charging,
            "y_to": charging,
            "ratio": ratio,
            "shift_degree": branch[:, mp.SHIFT],
            "rating_mva": np.where(branch[:, mp.RATE_A] == 0, np.inf, branch[:, mp.RATE_A]),
            "rating_b_mva": np.where(branch[:, mp.RATE_B] > 0, branch[:, mp.RATE_B], np.inf),
            "rating_c_mva": np.where(branch[:, mp.RATE_C] > 0, branch[:, mp.RATE_C], np.inf),
            "angle_min_degree": low,
            "angle_max_degree": high,
            "tap_side": np.where(branch[:, mp.TAP] == 0, -1, 0),
            "tap_ratio": ratio,
        }
    )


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
        }
    )


def _generators(case: Case, rows: np.ndarray, node: np.ndarray, kind: np.ndarray) -> pd.DataFrame:
    slack, regulates = mp.slacks(case)[rows], mp.holders(case)[rows] & (kind != mp.PQ)
    costs = [mp.cost_of(case, row) for row in rows]
    return _units(case.gen[rows], rows, node).assign(slack=slack, regulates=regulates, cost=costs)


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
