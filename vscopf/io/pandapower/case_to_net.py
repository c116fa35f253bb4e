"""A MATPOWER case as a pandapower net that is electrically the same.

Buses are indexed by their numbers. Every row of `gen` and of `branch` becomes one element, whose column `case_row`
is that row, from 0. A branch's from side (a transformer's hv side) is the case's from bus, whatever its voltage.
"""

from typing import Any

import numpy as np

from vscopf.io.matpower import case as mp
from vscopf.io.matpower.case import Case

_LARGE = 1000  # buses


def case_to_net(case: Case) -> Any:
    """A new `pandapowerNet`, ready for `runpp`."""
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=case.base_mva)
    _add_buses(net, case)
    _add_branches(net, case)
    _add_units(net, case)
    if case.gencost is not None:
        _add_costs(net, case.gencost, len(case.gen))
    _set_solver_options(net, case)
    return net


def _set_solver_options(net: Any, case: Case) -> None:
    """Where `runpp`'s defaults would fail, leave others in the net. An argument to `runpp` overrides them."""
    bus, branch = case.bus, case.branch[mp.live_rows(case)[1]]
    if len(bus) >= _LARGE and np.ptp(bus[:, mp.VA]) > 0:
        # Many large cases converge only from their own voltages, where MATPOWER starts. Small ones are spared
        # this, as a net that starts from results no longer runs once a bus is added.
        start = {"vm_pu": np.where(bus[:, mp.VM] > 0, bus[:, mp.VM], 1.0), "va_degree": bus[:, mp.VA]}
        net.res_bus = net.res_bus.reindex(net.bus.index).assign(**start)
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
    pp.create_buses(net, len(bus), kv, index=numbers, name=case.bus_names, zone=bus[:, mp.ZONE], in_service=live)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = bus[:, mp.VMIN], bus[:, mp.VMAX]
    at = {"buses": numbers, "in_service": live}
    _add(net, "create_loads", bus[:, [mp.PD, mp.QD]].any(axis=1), p_mw=bus[:, mp.PD], q_mvar=bus[:, mp.QD], **at)
    shunt = {"p_mw": bus[:, mp.GS], "q_mvar": -bus[:, mp.BS], "vn_kv": kv}
    _add(net, "create_shunts", bus[:, [mp.GS, mp.BS]].any(axis=1), **shunt, **at)


def _add_branches(net: Any, case: Case) -> None:
    branch, base = case.branch, case.base_mva
    start, end = branch[:, mp.F_BUS].astype(int), branch[:, mp.T_BUS].astype(int)
    start_kv, end_kv = (net.bus.vn_kv.loc[buses].to_numpy() for buses in (start, end))
    z, y = branch[:, mp.BR_R] + 1j * branch[:, mp.BR_X], 1j * branch[:, mp.BR_B]
    z = np.where(z == 0, 1e-6j, z)  # only out of service; pandapower divides by it all the same
    ratio, shift = np.where(branch[:, mp.TAP] == 0, 1.0, branch[:, mp.TAP]), branch[:, mp.SHIFT]
    rated = (branch[:, mp.RATE_A] > 0) & np.isfinite(branch[:, mp.RATE_A])
    mva = np.where(rated, branch[:, mp.RATE_A], base)
    low, high = branch[:, mp.ANGMIN], branch[:, mp.ANGMAX]
    free = (low == 0) & (high == 0)
    common = {
        "in_service": mp.live_rows(case)[1],
        "max_loading_percent": np.where(rated, 100.0, 0.0),  # 0 is pandapower's "no limit" too
        "loading_by_power": True,
        "angle_min_degree": np.where(free | (low <= -360), np.nan, low),
        "angle_max_degree": np.where(free | (high >= 360), np.nan, high),
        "case_row": np.arange(len(branch)),
    }

    # Some cases give their lines a ratio of 1 rather than 0; the charging tells them from transformers.
    line = ((branch[:, mp.TAP] == 0) | ((ratio == 1) & (y.imag > 0))) & (shift == 0) & (start_kv == end_kv)
    ohm = start_kv**2 / base
    conductor = {
        "length_km": 1.0,
        "r_ohm_per_km": z.real * ohm,
        "x_ohm_per_km": z.imag * ohm,
        "c_nf_per_km": y.imag / ohm / (2 * np.pi * net.f_hz) * 1e9,
        "max_i_ka": mva / (np.sqrt(3) * start_kv),
    }
    _add(net, "create_lines_from_parameters", line, from_buses=start, to_buses=end, **conductor, **common)

    # pandapower's transformer is a T circuit. This is the T equal to the case's pi, on the transformer's own base.
    star = 1 + z * y / 4
    series, magnetising = z / np.where(star == 0, 1, star) * mva / base, y * star * base / mva
    # Its magnetising branch cannot be capacitive, and it recovers x from |z| and r, which loses an x far below r.
    trafo = ~line & (star != 0) & (magnetising.imag <= 0) & (np.abs(series.imag) > 1e-3 * np.abs(series.real))
    windings = {
        **{"hv_buses": start, "lv_buses": end, "vn_hv_kv": start_kv, "vn_lv_kv": end_kv, "sn_mva": mva},
        "vk_percent": 100 * np.copysign(np.abs(series), series.imag),
        "vkr_percent": 100 * series.real,
        "pfe_kw": 1000 * magnetising.real * mva,
        "i0_percent": 100 * np.abs(magnetising),
        "shift_degree": shift,
        **{"tap_changer_type": "Ratio", "tap_side": "hv", "tap_neutral": 0, "tap_pos": np.sign(ratio - 1)},
        "tap_step_percent": 100 * np.abs(ratio - 1),
    }
    _add(net, "create_transformers_from_parameters", trafo, **windings, **common)

    # An impedance has its own series value each way and its own shunt at each end, so it can be any two-port.
    tap, z, y = ratio * np.exp(1j * np.radians(shift)), z * mva / base, y * base / mva
    forward, backward, own = z * tap.conj(), z * tap, 1 / z + y / 2
    at_start, at_end = own / ratio**2 - 1 / forward, own - 1 / backward
    two_port = {
        **{"rft_pu": forward.real, "xft_pu": forward.imag, "rtf_pu": backward.real, "xtf_pu": backward.imag},
        **{"gf_pu": at_start.real, "bf_pu": at_start.imag, "gt_pu": at_end.real, "bt_pu": at_end.imag},
    }
    _add(net, "create_impedances", ~line & ~trafo, from_buses=start, to_buses=end, sn_mva=mva, **two_port, **common)
    _type_case_rows(net, "line", "trafo", "impedance")


def _add_units(net: Any, case: Case) -> None:
    import pandapower as pp

    gen, (kind, set_point), running = case.gen, mp.bus_roles(case), mp.live_rows(case)[0]
    numbers, at = gen[:, mp.GEN_BUS].astype(int), mp.bus_rows(case, gen[:, mp.GEN_BUS])
    candidates = np.flatnonzero(running & (kind[at] == mp.REF))
    slack = np.isin(np.arange(len(gen)), candidates[np.unique(at[candidates], return_index=True)[1]])
    # A dispatchable load keeps its power factor, so it leaves the voltage to any other unit on its bus.
    load = np.isfinite(mp.q_per_p(gen)) & ~slack
    static = (case.bus[at, mp.BUS_TYPE] == mp.PQ) | (load & np.isin(at, at[running & ~load]))
    vm = np.where(np.isin(kind[at], (mp.PV, mp.REF)), set_point[at], gen[:, mp.VG])
    limits = {"min_p_mw": mp.PMIN, "max_p_mw": mp.PMAX, "min_q_mvar": mp.QMIN, "max_q_mvar": mp.QMAX}
    common = {name: np.where(np.isinf(gen[:, column]), np.nan, gen[:, column]) for name, column in limits.items()}
    common |= {"in_service": running, "controllable": np.ones(len(gen), bool), "case_row": np.arange(len(gen))}
    for row in np.flatnonzero(slack):
        own = {name: values[row] for name, values in common.items()}
        pp.create_ext_grid(net, numbers[row], vm[row], case.bus[at[row], mp.VA], **own)
    _add(net, "create_gens", ~slack & ~static, buses=numbers, p_mw=gen[:, mp.PG], vm_pu=vm, **common)
    _add(net, "create_sgens", static, buses=numbers, p_mw=gen[:, mp.PG], q_mvar=gen[:, mp.QG], **common)
    _type_case_rows(net, "ext_grid", "gen", "sgen")


def _type_case_rows(net: Any, *elements: str) -> None:
    """Give every table an integer `case_row`, empty tables too."""
    for element in elements:
        net[element]["case_row"] = np.asarray(net[element].get("case_row", []), dtype=np.int64)


def _add_costs(net: Any, gencost: np.ndarray, units: int) -> None:
    import pandapower as pp

    element, index = np.empty(units, object), np.zeros(units, int)
    for name in "ext_grid", "gen", "sgen":
        element[net[name].case_row], index[net[name].case_row] = name, net[name].index

    terms, held = np.zeros((2 * units, 3)), np.zeros(2 * units, bool)  # active costs, then reactive ones
    for row, cost in enumerate(gencost):
        count, unit = int(cost[mp.NCOST]), row % units
        if cost[mp.MODEL] == mp.POLYNOMIAL:
            rising = np.r_[cost[mp.COST : mp.COST + count][::-1], 0, 0, 0]
            if not rising[3:].any():
                terms[row], held[row] = rising[:3], True
        elif row < units:
            mw, money = cost[mp.COST : mp.COST + 2 * count].reshape(-1, 2).T
            segments = np.c_[mw[:-1], mw[1:], np.diff(money) / np.diff(mw)]
            pp.create_pwl_cost(net, index[unit], element[unit], segments.tolist(), check=False)
    names = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", "cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")
    coefficients = dict(zip(names, np.c_[terms[:units], terms[units:]].T, strict=True))
    _add(net, "create_poly_costs", held[:units], elements=index, et=element, check=False, **coefficients)
