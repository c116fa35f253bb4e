"""A pandapower net as a `Network`.

Impedances and topology are taken from the bus-branch model that `runpp` builds, so that switches, transformer
models and standard types mean exactly what they mean there. The result is then checked against `runpp`'s solution.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf.core.network import Network
from vscopf.formats.accounts import account_notes
from vscopf.formats.pandapower.net_checks import (
    doubts_in,
    refuse_bad_net,
    warn_of_idle_settings,
    without_stranded_dc_lines,
)
from vscopf.formats.pandapower.net_units import (
    column,
    dc_terminals,
    in_service,
    names,
    runopp_notes,
    units_of,
    unmodelled_in,
)
from vscopf.formats.pandapower.regulators import load_parts_in, plain_net, regulators_in, statcom_notes
from vscopf.formats.pandapower.runpp import has_collapsed_node, run_power_flow, solved_voltages
from vscopf.formats.pandapower.unused import net_findings
from vscopf.formats.reading import (
    BRANCH_DEFAULTS,
    DEFAULT_VOLTAGE_LIMITS,
    MAX_BUS_NUMBER,
    dc_line_notes,
    island_doubts,
    regulator_frame,
)

WINDINGS = ("hv", "mv", "lv")


def network_from_net(source: Any, origin: str) -> Network:
    """Elements keep their pandapower table and index. `source` is not modified."""
    from pandapower.pypower import idx_bus

    refuse_bad_net(source, origin)
    try:
        net = plain_net(source)
        converged = _solve(net)
    except Exception as error:  # pandapower raises anything from UserWarning to KeyError on a faulty net
        raise InputError(f"{origin}: pandapower cannot run this net: {type(error).__name__}: {error}") from error

    bus = net._ppc["bus"]
    bus = bus[bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE]  # pandapower has put those in service first
    node = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], index=net.bus.index.rename("bus"))
    node = node[net.bus.in_service.to_numpy(bool)]
    doubts = _island_doubts(net, node.index[node >= len(bus)])
    node = node[node < len(bus)]
    if (mended := without_stranded_dc_lines(source, node.index)) is not None:
        return network_from_net(mended, origin)

    places = _places(net.bus.loc[node.index])
    buses = pd.DataFrame({"name": names(net.bus.loc[node.index]), "node": node, **places, **_own_shunts(net, node)})
    units = units_of(net, node, origin)
    branches = _branches(net, len(bus))
    network = Network(
        origin=origin,
        family="pandapower",
        source=copy.deepcopy(source),
        base_mva=float(net.sn_mva),
        buses=buses,
        nodes=_nodes(net, bus, node, units).assign(**load_parts_in(net, node, len(bus), origin)),
        branches=branches,
        units=units,
        unmodelled=unmodelled_in(net),
        notes=(
            *dc_line_notes(units),
            *runopp_notes(net, units),
            *statcom_notes(source),
            *account_notes(net_findings(source)),
        ),
        doubts=(*doubts, *doubts_in(source)),
        regulators=regulator_frame(regulators_in(net, node.index, branches, origin)),
    )
    if converged:
        _guard(network)
    warn_of_idle_settings(source, origin)
    return network


def _solve(net: Any) -> bool:
    """From `runpp`'s own start; or, if that fails or collapses a voltage, from any results that the net holds."""
    stored = solved_voltages(net) if net.res_bus.index.equals(net.bus.index) else np.zeros(0)
    converged = run_power_flow(net)
    if (converged and not has_collapsed_node(net)) or not np.isfinite(stored).any():
        return converged
    return run_power_flow(net, start=np.nan_to_num(stored, nan=1.0)) or run_power_flow(net)


def _places(bus: pd.DataFrame) -> pd.DataFrame:
    """Each bus's area and zone, and those of its load. One that is not a number is 1."""
    places = bus.reindex(columns=["area", "zone", "load_area", "load_zone"]).apply(pd.to_numeric, errors="coerce")
    places = places.where(places.abs() < MAX_BUS_NUMBER).fillna({"area": 1, "zone": 1})
    return places.fillna({"load_area": places.area, "load_zone": places.zone}).astype(int)


def _island_doubts(net: Any, cut_off: pd.Index) -> tuple[str, ...]:
    def total_mw(**columns: str) -> float:
        tables = {element: in_service(net, element).loc[lambda rows: rows.bus.isin(cut_off)] for element in columns}
        return sum(float((rows[columns[name]] * column(rows, "scaling", 1)).sum()) for name, rows in tables.items())

    if not len(cut_off):
        return ()
    load_mw = total_mw(load="p_mw", storage="p_mw", motor="pn_mech_mw", ward="ps_mw", xward="ps_mw")
    return island_doubts(_busy_buses(net).intersection(cut_off), load_mw, total_mw(gen="p_mw", sgen="p_mw"))


def _busy_buses(net: Any) -> pd.Index:
    terminals = dc_terminals(net)
    busy = [in_service(net, "gen").bus, terminals.bus[terminals.scheduled_mw != 0]]
    for element in ("load", "sgen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"):
        table = in_service(net, element)
        power = table.filter(regex=r"^(p|q|ps|qs|pn_mech|[pq]_[abc])_(mw|mvar)$").to_numpy(float).any(axis=1)
        busy.append(table.bus[power & (column(table, "scaling", 1) != 0)])
    return pd.Index(np.unique(np.concatenate(busy).astype(int)))


def _supplied(table: pd.DataFrame, node: pd.Series) -> pd.DataFrame:
    return table[table.bus.isin(node.index)]


def _own_shunts(net: Any, node: pd.Series) -> dict[str, pd.Series]:
    shunt = _supplied(in_service(net, "shunt"), node)
    size = shunt.step * (net.bus.vn_kv[shunt.bus].to_numpy() / shunt.vn_kv) ** 2
    size = size.where(~column(shunt, "step_dependency_table", 0).astype(bool))  # NaN: it cannot be replaced
    totals = {"shunt_mw": shunt.p_mw * size, "shunt_mvar": -shunt.q_mvar * size}
    position = node.index.get_indexer(shunt.bus)
    return {name: pd.Series(np.bincount(position, each, len(node)), node.index, float) for name, each in totals.items()}


def _nodes(net: Any, bus: np.ndarray, node: pd.Series, units: pd.DataFrame) -> pd.DataFrame:
    from pandapower.pypower import idx_bus

    def total(at: Any, values: Any) -> np.ndarray:
        return np.bincount(np.asarray(at, int), np.asarray(values, float), len(bus))

    static = units[units.element == "sgen"]
    storage = _supplied(in_service(net, "storage"), node)
    nodes = pd.DataFrame({"label": "(inner)", "base_kv": bus[:, idx_bus.BASE_KV]})
    first = node[~node.duplicated()]
    nodes.loc[first.to_numpy(), "label"] = first.index.astype(str)
    for unit, demand, own in ("mw", idx_bus.PD, "p_mw"), ("mvar", idx_bus.QD, "q_mvar"):
        nodes[f"fixed_{unit}"] = total(node[storage.bus], storage[own] * storage.scaling)
        load = bus[:, demand] + total(static.node, static[own]) - nodes[f"fixed_{unit}"]
        nodes[f"load_{unit}"] = load.mask(load.abs() < 1e-12 * np.abs(bus[:, demand]), 0.0)
    nodes["shunt_mw"], nodes["shunt_mvar"] = bus[:, idx_bus.GS], bus[:, idx_bus.BS]
    nodes["vm_pu"], nodes["va_degree"] = bus[:, idx_bus.VM], bus[:, idx_bus.VA]

    # The tightest limit of a node's buses and generators counts. An inner node has none.
    gen = _supplied(in_service(net, "gen"), node)
    given = [
        table.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float) for table in (net.bus.loc[node.index], gen)
    ]
    limits = pd.concat(given).groupby(np.r_[node, node[gen.bus]])
    nodes["vm_min"] = limits.min_vm_pu.max().fillna(DEFAULT_VOLTAGE_LIMITS[0])
    nodes["vm_max"] = limits.max_vm_pu.min().fillna(DEFAULT_VOLTAGE_LIMITS[1])
    return nodes.fillna({"vm_min": -np.inf, "vm_max": np.inf})


def _branches(net: Any, nodes: int) -> pd.DataFrame:
    from pandapower.pypower import idx_brch

    branch = net._ppc["branch"].real
    z = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
    y = branch[:, idx_brch.BR_G] + 1j * branch[:, idx_brch.BR_B]
    frame = pd.DataFrame(
        {
            **BRANCH_DEFAULTS,
            "element": "",
            "index": 0,
            "from_node": branch[:, idx_brch.F_BUS].astype(int),
            "to_node": branch[:, idx_brch.T_BUS].astype(int),
            "z": z,
            "z_back": z + branch[:, idx_brch.BR_R_ASYM] + 1j * branch[:, idx_brch.BR_X_ASYM],
            "y_from": y / 2,
            "y_to": (y + branch[:, idx_brch.BR_G_ASYM] + 1j * branch[:, idx_brch.BR_B_ASYM]) / 2,
            "ratio": np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP]),
            "shift_degree": branch[:, idx_brch.SHIFT],
            "tap_fault": "it is not a transformer",
        }
    )
    for element, (first, _) in net._pd2ppc_lookups["branch"].items():
        table = net.switch[net._impedance_bb_switches] if element == "switch" else net[element]
        for k, winding in enumerate(WINDINGS if element == "trafo3w" else [""]):
            full, percent = full_rating(net, element, table, winding), column(table, "max_loading_percent", np.nan)
            known = {"element": element, "index": table.index, "winding": winding, "name": names(table)}
            known |= {heading: names(table, heading) for heading in ("file_id", "part_of")}
            known["rating_mva"] = np.where(np.abs(full * percent) > 0, full * percent / 100, np.inf)  # 0 or NaN: none
            known["nameplate_mva"] = np.where(np.isnan(percent) & (full > 0), full, np.inf)
            for emergency in "rating_b_mva", "rating_c_mva":
                known[emergency] = np.where((rating := column(table, emergency, 0)) > 0, rating, np.inf)
            known["angle_min_degree"] = column(table, "angle_min_degree", -np.inf)
            known["angle_max_degree"] = column(table, "angle_max_degree", np.inf)
            known["rated_vm_from"], known["rated_vm_to"] = _rated_voltages(net, element, table, winding)
            if element.startswith("trafo"):
                known |= _tap_changers(table, winding)
            for name, values in known.items():
                frame.loc[first + k * len(table) + np.arange(len(table)), name] = values
    live = (branch[:, idx_brch.BR_STATUS] > 0) & (frame.from_node < nodes) & (frame.to_node < nodes)
    return _with_phase_shifters(frame[live].reset_index(drop=True))


def _with_phase_shifters(branches: pd.DataFrame) -> pd.DataFrame:
    """An impedance whose two directions differ only in angle is a π section behind a ratio and a shift: say so."""
    z, z_back = branches.z.to_numpy(), branches.z_back.to_numpy()
    own_from, own_to = 1 / z + branches.y_from.to_numpy(), 1 / z_back + branches.y_to.to_numpy()
    shifts = (branches.element == "impedance").to_numpy() & np.isclose(abs(z), abs(z_back), rtol=1e-9, atol=0)
    with np.errstate(all="ignore"):
        squared = own_to / own_from
        ratio = np.where((abs(squared.imag) < 1e-9) & (squared.real > 0), np.sqrt(squared.real), 1.0)
    turn = ratio * np.exp(0.5j * np.angle(z_back / z))
    turn *= np.where(abs(own_to - turn / z_back) <= abs(own_to + turn / z_back), 1, -1)  # half an angle has two values
    series = z_back / turn
    plain = {"z": series, "z_back": series, "y_from": own_from * ratio**2 - 1 / series, "y_to": own_to - 1 / series}
    plain |= {"ratio": ratio, "shift_degree": np.angle(turn, deg=True)}
    rows = shifts & ~np.isclose(turn, 1, rtol=0, atol=1e-12)
    return branches.assign(**{name: np.where(rows, new, branches[name]) for name, new in plain.items()})


def full_rating(net: Any, element: str, table: pd.DataFrame, winding: str) -> np.ndarray:
    """The MVA at which each row of an element table is 100% loaded, at nominal voltage; NaN if it has none."""
    circuits = column(table, "df", 1) * column(table, "parallel", 1) if element in ("line", "trafo") else 1
    if element == "line":
        return column(table, "max_i_ka", np.nan) * np.sqrt(3) * net.bus.vn_kv[table.from_bus].to_numpy() * circuits
    if element == "impedance":  # its sn_mva is only a base, unless a loading limit says otherwise
        return np.where(np.isnan(column(table, "max_loading_percent", np.nan)), np.nan, table.sn_mva)
    if element.startswith("trafo"):
        return column(table, f"sn_{winding}_mva" if winding else "sn_mva", np.nan) * circuits
    return np.full(len(table), np.nan)


def _rated_voltages(net: Any, element: str, table: pd.DataFrame, winding: str) -> np.ndarray:
    """(2, rows): the per-unit voltage at each end at which rated current carries `full_rating`; NaN if power counts."""

    def bus_kv(end: str) -> np.ndarray:
        return net.bus.vn_kv[table[f"{end}_bus"]].to_numpy()

    if element == "line":
        rated = [np.ones(len(table)), bus_kv("from") / bus_kv("to")]
    elif element.startswith("trafo") and net._options["trafo_loading"] == "current":
        ends = (winding, winding) if winding else ("hv", "lv")
        rated = [column(table, f"vn_{end}_kv", np.nan) / bus_kv(end) for end in ends]
    elif element == "impedance":
        rated = [np.where(column(table, "loading_by_power", 1) == 0, 1.0, np.nan)] * 2
    else:
        return np.full((2, len(table)), np.nan)
    return np.where(column(table, "loading_by_power", 0) != 0, np.nan, rated)


def _tap_changers(table: pd.DataFrame, winding: str) -> dict[str, Any]:
    side = table.tap_side.fillna("").to_numpy(str)
    kind = table.get("tap_changer_type", pd.Series("", table.index)).fillna("").to_numpy(str)
    step, neutral = column(table, "tap_step_percent", np.nan) / 100, column(table, "tap_neutral", np.nan)
    present, low, high = (1 + (column(table, f"tap_{at}", np.nan) - neutral) * step for at in ("pos", "min", "max"))
    faults = {
        "it has a tap table": column(table, "tap_dependency_table", 0) != 0,
        "its tap shifts the phase": (kind == "Ideal") | (column(table, "tap_step_degree", 0) != 0),
        "its tap is at the star point": column(table, "tap_at_star_point", 0) != 0,
        "its tap_side is not that winding": (side != winding) & bool(winding),
    }
    # Without a changer type pandapower ignores the position.
    acts = np.isin(kind, ["Ratio", "Symmetrical"]) & np.isfinite(present) & (side != "")
    return {
        "tap_side": np.where(side == "", -1, side != "hv"),
        "tap_ratio": np.where(acts, present, 1.0),
        "tap_min": np.minimum(low, high),
        "tap_max": np.maximum(low, high),
        "tap_positions": (column(table, "tap_max", 0) - column(table, "tap_min", 0) + 1).astype(int),
        "tap_fault": np.select(list(faults.values()), list(faults), ""),
    }


def _guard(network: Network) -> None:
    """Refuse the net unless `runpp`'s voltages satisfy our equations: it holds something that we do not model."""
    nodes, units, ends, base = network.nodes, network.units, network.ends, network.base_mva
    v = nodes.vm_pu.to_numpy() * np.exp(1j * np.radians(nodes.va_degree.to_numpy()))
    drawn = (nodes.load_mw + nodes.fixed_mw + 1j * (nodes.load_mvar + nodes.fixed_mvar)).to_numpy() / base
    drawn = drawn + np.abs(v) ** 2 * (nodes.shunt_mw - 1j * nodes.shunt_mvar).to_numpy() / base
    current = (network.admittance.reshape(-1, 2, 2) * v[ends][:, None, :]).sum(axis=2)
    np.add.at(drawn, ends, v[ends] * current.conj())
    injected = (units.p_mw + units.scheduled_mw + 1j * units.q_mvar).to_numpy() / base
    np.subtract.at(drawn, units.node.to_numpy(), injected)
    drawn.imag[units.node[units.regulates]] = 0
    drawn[network.slack] = 0
    worst = int(np.argmax(np.abs(drawn)))
    if not abs(drawn[worst]) < 1e-7:
        raise InputError(
            f"{network.origin}: runpp's solution is {abs(drawn[worst]) * base:.3g} MVA out of balance at bus "
            f"{nodes.label[worst]} in vscopf's model, so an element or option there is not supported"
        )
