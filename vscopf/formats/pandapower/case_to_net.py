"""A MATPOWER case as a pandapower net that is electrically the same.

Buses are indexed by their numbers. Every row of `gen` and of `branch` becomes one element, whose column `case_row`
is that row, from 0. A branch's from side (a transformer's hv side) is the case's from bus, whatever its voltage.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from vscopf.core.network import GENERATORS
from vscopf.formats.matpower import case as mp
from vscopf.formats.matpower.case import Case
from vscopf.formats.pandapower.blanks import empty_net
from vscopf.formats.pandapower.net_checks import DOUBTS
from vscopf.formats.pandapower.net_costs import add_costs

_LARGE = 1000  # buses
_NEXT_TO_NONE = 1e-12  # of a transformer's leakage, on one side of its magnetising branch: pandapower divides by it


def case_to_net(case: Case, tapped: Iterable[int] = ()) -> Any:
    """A new `pandapowerNet`, ready for `runpp`. The branches on the rows `tapped` do not become lines."""
    net = empty_net()
    net.sn_mva = case.base_mva
    _add_buses(net, case)
    _add_branches(net, case, list(tapped))
    _add_units(net, case)
    _add_dc_lines(net, case)
    for element in GENERATORS:
        costs = [mp.cost_of(case, row) for row in net[element].case_row]
        add_costs(net, [element] * len(costs), net[element].index, costs)
    _set_solver_options(net, case)
    if case.doubts:
        net[DOUBTS] = list(case.doubts)
    return net


def _set_solver_options(net: Any, case: Case) -> None:
    """Where `runpp`'s defaults would fail, leave others in the net. An argument to `runpp` overrides them."""
    bus, branch = case.bus, case.branch[mp.live_rows(case)[1]]
    start = {"vm_pu": np.where(bus[:, mp.VM] > 0, bus[:, mp.VM], 1.0), "va_degree": bus[:, mp.VA]}
    net.res_bus = net.res_bus.reindex(net.bus.index).assign(**start)
    if len(bus) >= _LARGE and np.ptp(bus[:, mp.VA]) > 0:
        # Many large cases converge only from their own voltages, where MATPOWER starts. Small ones are spared
        # this, as a net that starts from results no longer runs once a bus is added.
        net.user_pf_options["init"] = "results"
    elif not branch[:, mp.BR_X].all():  # the default start is a DC power flow, which divides by x
        net.user_pf_options["init"] = "flat"
    rounding = 4 * np.finfo(float).eps / np.hypot(branch[:, mp.BR_R], branch[:, mp.BR_X]).min(initial=1)
    if rounding > 1e-8:  # the mismatch beside a nearly zero impedance cannot reach the default tolerance
        net.user_pf_options["tolerance_mva"] = float(rounding)


def _add(net: Any, create: str, rows: Any, **columns: Any) -> None:
    """Call one of pandapower's bulk constructors on the masked rows of whole columns."""
    import pandapower as pp

    if rows.any():
        chosen = {name: each[rows] if isinstance(each, np.ndarray) else each for name, each in columns.items()}
        getattr(pp, create)(net, **chosen)


def _add_buses(net: Any, case: Case) -> None:
    import pandapower as pp

    bus = case.bus
    numbers, live = bus[:, mp.BUS_I].astype(int), bus[:, mp.BUS_TYPE] != mp.ISOLATED
    kv = np.where(bus[:, mp.BASE_KV] > 0, bus[:, mp.BASE_KV], 1.0)  # per-unit results are the same on any base
    pp.create_buses(
        net, len(bus), kv, index=numbers, name=case.names.get("bus_name"), zone=bus[:, mp.ZONE], in_service=live
    )
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = bus[:, mp.VMIN], bus[:, mp.VMAX]
    net.bus["area"] = bus[:, mp.BUS_AREA].astype(int)
    if "load_place" in case.own:
        net.bus[["load_area", "load_zone"]] = mp.load_places(case)
    at = {"buses": numbers, "in_service": live}
    fixed = mp.fixed_load(case)
    load = bus[:, [mp.PD, mp.QD]] - fixed
    _add(net, "create_loads", load.any(axis=1), p_mw=load[:, 0], q_mvar=load[:, 1], **at)
    _add(net, "create_storages", fixed.any(axis=1), p_mw=fixed[:, 0], q_mvar=fixed[:, 1], max_e_mwh=np.inf, **at)
    shunt = mp.bus_shunts(case)
    _add(net, "create_shunts", shunt.any(axis=1), p_mw=shunt[:, 0], q_mvar=-shunt[:, 1], vn_kv=kv, **at)


def _add_branches(net: Any, case: Case, tapped: list[int]) -> None:
    branch, base = case.branch.copy(), case.base_mva
    shorted = ~branch[:, [mp.BR_R, mp.BR_X]].any(axis=1)
    branch[shorted, mp.BR_X] = 1e-6  # only out of service; pandapower divides by it all the same
    case, shunts = replace(case, branch=branch), mp.end_shunts(case)
    start, end = branch[:, mp.F_BUS].astype(int), branch[:, mp.T_BUS].astype(int)
    start_kv, end_kv = (net.bus.vn_kv.loc[buses].to_numpy() for buses in (start, end))
    mva = _own_base(branch, base)
    low, high = mp.angle_limits(branch)
    common = {
        "in_service": mp.live_rows(case)[1],
        "max_loading_percent": np.where(mva == branch[:, mp.RATE_A], 100.0, 0.0),  # 0 is pandapower's "no limit" too
        "loading_by_power": ~mp.rates_current(case),
        "angle_min_degree": _nan_for_infinity(low),
        "angle_max_degree": _nan_for_infinity(high),
        "case_row": np.arange(len(branch)),
        **_names(case, name="branch_name", file_id="branch_id", part_of="branch_part_of"),
    }
    for name, rating in ("rating_b_mva", branch[:, mp.RATE_B]), ("rating_c_mva", branch[:, mp.RATE_C]):
        if (rating > 0).any():
            common[name] = _nan_for_infinity(np.where(rating > 0, rating, np.inf))

    # Some cases give their lines a ratio of 1 rather than 0; the charging tells them from transformers.
    untapped = (branch[:, mp.TAP] == 0) | ((branch[:, mp.TAP] == 1) & (branch[:, mp.BR_B] > 0))
    untapped[tapped] = False
    line = untapped & (branch[:, mp.SHIFT] == 0) & (start_kv == end_kv) & (shunts[:, 0] == shunts[:, 1])
    ohm = start_kv**2 / base
    conductor = {
        "length_km": 1.0,
        "r_ohm_per_km": branch[:, mp.BR_R] * ohm,
        "x_ohm_per_km": branch[:, mp.BR_X] * ohm,
        "c_nf_per_km": (branch[:, mp.BR_B] + shunts.imag.sum(axis=1)) / ohm / (2 * np.pi * net.f_hz) * 1e9,
        "g_us_per_km": shunts.real.sum(axis=1) / ohm * 1e6,
        "max_i_ka": mva / (np.sqrt(3) * start_kv),
    }
    _add(net, "create_lines_from_parameters", line, from_buses=start, to_buses=end, **conductor, **common)

    # A transformer's magnetising branch cannot be capacitive, and its x, found from |z| and r, is lost if far below r.
    series, magnetising, on_hv_side = _t_circuit(case)
    trafo = ~line & (magnetising.imag <= 0) & (np.abs(series.imag) > 1e-3 * np.abs(series.real)) & ~np.isnan(on_hv_side)
    windings = {"hv_buses": start, "lv_buses": end, "vn_hv_kv": start_kv, "vn_lv_kv": end_kv, "sn_mva": mva}
    windings |= {"tap_changer_type": "Ratio", "tap_side": "hv", "tap_neutral": 0}
    windings |= electrical_columns("trafo", case)
    _add(net, "create_transformers_from_parameters", trafo, **windings, **common)

    two_port = {"from_buses": start, "to_buses": end, "sn_mva": mva} | electrical_columns("impedance", case)
    _add(net, "create_impedances", ~line & ~trafo, **two_port, **common)
    _type_case_rows(net, "line", "trafo", "impedance")


def _names(case: Case, **lists: str) -> dict[str, np.ndarray]:
    """By column of the net, those of the case's lists of names that it has."""
    return {heading: case.names_of(name) for heading, name in lists.items() if name in case.names}


def _nan_for_infinity(limits: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(limits), np.nan, limits)


def _own_base(branch: np.ndarray, base_mva: float) -> np.ndarray:
    """An element's sn_mva, which is both its rating and the base of its impedance."""
    rating = branch[:, mp.RATE_A]
    return np.where((rating > 0) & np.isfinite(rating), rating, base_mva)


def _pi_circuit(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series impedance and the shunt admittance at each end, on the element's own base."""
    branch = case.branch
    scale = _own_base(branch, case.base_mva) / case.base_mva
    y_from, y_to = (mp.end_shunts(case).T + 0.5j * branch[:, mp.BR_B]) / scale
    return (branch[:, mp.BR_R] + 1j * branch[:, mp.BR_X]) * scale, y_from, y_to


def _t_circuit(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """pandapower's transformer is a T: its leakage, its magnetising branch, and the share of leakage on the hv side.

    That share is NaN unless the π section has equal shunts, or has only one, at its from end.
    """
    z, y_from, y_to = _pi_circuit(case)
    magnetising = y_from + y_to + z * y_from * y_to
    with np.errstate(all="ignore"):
        series = np.where(y_from == y_to, z / (1 + z * y_from / 2), z)
    return series, magnetising, np.select([y_from == y_to, y_to == 0], [0.5, _NEXT_TO_NONE], np.nan)


def electrical_columns(element: str, case: Case) -> dict[str, np.ndarray]:
    """The columns that make a "trafo" or an "impedance" equal to each branch of a case."""
    branch, base_mva = case.branch, case.base_mva
    ratio, shift = mp.turns_ratio(branch), branch[:, mp.SHIFT]
    if element == "trafo":
        series, magnetising, on_hv_side = _t_circuit(case)
        leakage = ["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"] if "branch_shunt" in case.own else []
        return {
            "vk_percent": 100 * np.copysign(np.abs(series), series.imag),
            "vkr_percent": 100 * series.real,
            "pfe_kw": 1000 * magnetising.real * _own_base(branch, base_mva),
            "i0_percent": 100 * np.abs(magnetising),
            "shift_degree": shift,
            "tap_pos": np.sign(ratio - 1),
            "tap_step_percent": 100 * np.abs(ratio - 1),
            **dict.fromkeys(leakage, on_hv_side),
        }
    # An impedance has its own series value each way and its own shunt at each end, so it can be any two-port.
    z, y_from, y_to = _pi_circuit(case)
    tap = ratio * np.exp(1j * np.radians(shift))
    forward, backward = z * tap.conj(), z * tap
    at_start, at_end = (1 / z + y_from) / ratio**2 - 1 / forward, 1 / z + y_to - 1 / backward
    return {
        **{"rft_pu": forward.real, "xft_pu": forward.imag, "rtf_pu": backward.real, "xtf_pu": backward.imag},
        **{"gf_pu": at_start.real, "bf_pu": at_start.imag, "gt_pu": at_end.real, "bt_pu": at_end.imag},
    }


def _add_units(net: Any, case: Case) -> None:
    import pandapower as pp

    gen = case.gen
    kind, set_point = mp.bus_roles(case)
    running = mp.live_rows(case)[0]
    numbers, at = gen[:, mp.GEN_BUS].astype(int), mp.bus_rows(case, gen[:, mp.GEN_BUS])
    slack, q_per_p = mp.slacks(case), mp.q_per_p(gen)
    static = ((case.bus[at, mp.BUS_TYPE] == mp.PQ) & (kind[at] == mp.PQ)) | (np.isfinite(q_per_p) & ~slack)
    vm = np.where(np.isin(kind[at], (mp.PV, mp.REF)), set_point[at], gen[:, mp.VG])
    limits = {"min_p_mw": mp.PMIN, "max_p_mw": mp.PMAX, "min_q_mvar": mp.QMIN, "max_q_mvar": mp.QMAX}
    common = {name: _nan_for_infinity(gen[:, column]) for name, column in limits.items()}
    common |= {"in_service": running, "controllable": np.ones(len(gen), bool), "case_row": np.arange(len(gen))}
    common |= _names(case, name="gen_name", file_id="gen_id")
    for row in np.flatnonzero(slack):
        own = {name: values[row] for name, values in common.items()}
        pp.create_ext_grid(net, numbers[row], vm[row], case.bus[at[row], mp.VA], **own)
    _add(net, "create_gens", ~slack & ~static, buses=numbers, p_mw=gen[:, mp.PG], vm_pu=vm, **common)
    _add(net, "create_sgens", static, buses=numbers, p_mw=gen[:, mp.PG], q_mvar=gen[:, mp.QG], **common)
    if np.isfinite(q_per_p[static]).any():
        net.sgen["q_per_p"] = q_per_p[static]
    _type_case_rows(net, *GENERATORS)


def _add_dc_lines(net: Any, case: Case) -> None:
    """Each is indexed by its row, from 1."""
    import pandapower as pp

    rows, terminals = mp.dc_terminals(case)
    set_point = mp.bus_roles(case)[1]
    for row, start, end in zip(rows, *np.split(terminals, 2), strict=True):
        ends: dict[str, Any] = {}
        for name, terminal in ("from", start), ("to", end):
            low, high = _nan_for_infinity(terminal[[mp.QMIN, mp.QMAX]])
            ends |= {f"{name}_bus": int(terminal[mp.GEN_BUS]), f"min_q_{name}_mvar": low, f"max_q_{name}_mvar": high}
            ends[f"vm_{name}_pu"] = set_point[mp.bus_rows(case, terminal[mp.GEN_BUS])]
        # pandapower states the flow at the sending end, which is the to end unless the flow is positive.
        flow = -start[mp.PG] if start[mp.PG] < 0 else min(end[mp.PG], 0)
        loss = -start[mp.PG] - end[mp.PG]
        pp.create_dcline(net, p_mw=flow, loss_percent=0, loss_mw=loss, max_p_mw=abs(flow), index=row + 1, **ends)


def _type_case_rows(net: Any, *elements: str) -> None:
    """Give every table an integer `case_row`, empty tables too."""
    for element in elements:
        net[element]["case_row"] = np.asarray(net[element].get("case_row", []), dtype=np.int64)
