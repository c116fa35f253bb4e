"""A net's SVCs, STATCOMs, tap controllers and voltage-dependent loads.

vscopf has its own models of these. So it reads and writes a *plain* net, in which each is a fixed element at its
present setting, and two entries of the net say what they are.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError, listed
from vscopf.core.devices import ON_BRANCHES, Regulator
from vscopf.core.network import LOAD_SHARES
from vscopf.formats.pandapower.net_units import column, in_service
from vscopf.formats.pandapower.runpp import run_power_flow, solved_voltages

# Entries of a net, each a list of records. The first has the fields of `Regulator`, with a tap's `row` as its branch's
# element, index and winding. The second has `bus`, `load_vm_pu` and `LOAD_SHARES`.
REGULATORS, LOAD_PARTS = "vscopf_regulators", "vscopf_load_shares"
_PERCENTS = [f"const_{part}_{power}_percent" for part in "iz" for power in "pq"]  # in the order of LOAD_SHARES
_FIGURES = ("bus", "held_bus", "target_min", "target_max", "low", "high", "setting", "positions", "share_percent")
_MOST_ROUNDS, _SETTLED_MVA = 20, 1e-10
_TAP_CONTROLLERS = {"DiscreteTapControl", "ContinuousTapControl"}


def plain_net(source: Any) -> Any:
    """A copy of a net, with its loads and compensators fixed at what they draw in its own power flow."""
    net, load = copy.deepcopy(source), in_service(source, "load")
    percents = np.array([column(load, name, 0) for name in _PERCENTS]).T
    percents *= bool(net.user_pf_options.get("voltage_depend_loads", True))
    if not (percents.any() or len(in_service(net, "svc")) or len(in_service(net, "ssc"))):
        return net
    nominal = load[["p_mw", "q_mvar"] * 2].to_numpy(float)
    parts = nominal * percents / 100
    solved = _solved(source, load.index, parts)
    vm = pd.Series(1.0, net.bus.index) if solved is None else solved.res_bus.vm_pu.reindex(net.bus.index).fillna(1.0)

    at = vm[load.bus].to_numpy()[:, None]
    drawn = parts * at ** np.array([1, 1, 2, 2])
    net.load.loc[load.index, ["p_mw", "q_mvar"]] = nominal[:, :2] + (drawn - parts).reshape(-1, 2, 2).sum(axis=1)
    net.load.loc[load.index, _PERCENTS] = 0.0
    shares = pd.DataFrame(drawn * load[["scaling"]].to_numpy(float), columns=list(LOAD_SHARES))
    shares = shares.assign(bus=load.bus.to_numpy(), load_vm_pu=at)[percents.any(axis=1)]
    net[LOAD_PARTS] = [*net.get(LOAD_PARTS, ()), *shares.to_dict("records")]
    fixed = [each._asdict() for each in _fix_compensators(net, solved)]
    net[REGULATORS] = [*net.get(REGULATORS, ()), *fixed]
    return net


def _solved(source: Any, loads: pd.Index, parts: np.ndarray) -> Any:
    """A copy after its own power flow, or None. `parts` are the `LOAD_SHARES` of these loads at 1 pu, before scaling.

    `runpp` gives all the power at a bus the mean of its loads' percentages. So here each part is a constant load and
    a shunt that together have its value and its slope at the last voltage found, until that settles.
    """
    from pandapower import create_shunts

    net = copy.deepcopy(source)
    net.load[net.load.columns.intersection(_PERCENTS)] = 0.0
    if not parts.any():
        return net if run_power_flow(net, start=_without_compensators(net)) else None
    loads, parts = loads[parts.any(axis=1)], parts[parts.any(axis=1)]
    load, powers = net.load.loc[loads], ["p_mw", "q_mvar"]
    current, impedance = np.hsplit(parts, 2)
    constant = load[powers].to_numpy(float) - current - impedance
    shunts = create_shunts(net, load.bus.to_numpy(), 0.0, vn_kv=net.bus.vn_kv[load.bus].to_numpy())
    vm, start = np.ones((len(loads), 1)), None
    for _ in range(_MOST_ROUNDS):
        net.load.loc[loads, powers] = constant + current * vm / 2
        net.shunt.loc[shunts, powers] = (impedance + current / vm / 2) * load[["scaling"]].to_numpy(float)
        if not run_power_flow(net, start=_without_compensators(net) if start is None else start):
            return None
        start = np.nan_to_num(solved_voltages(net), nan=1.0)
        before, vm = vm, net.res_bus.vm_pu[load.bus].fillna(1.0).to_numpy()[:, None]
        if np.abs(current * (vm - before) ** 2).max() < _SETTLED_MVA:
            return net
    return None


def _without_compensators(source: Any) -> np.ndarray | None:
    """Voltages to start from. With a compensator pandapower starts flat, and a phase shift then leads it astray."""
    net = copy.deepcopy(source)
    net.svc["in_service"] = net.ssc["in_service"] = False
    return np.nan_to_num(solved_voltages(net), nan=1.0) if run_power_flow(net) else None


def _svc_mvar(net: Any, svc: pd.Series) -> list[float]:
    """What an SVC generates at 1 pu: at its least and its largest firing angle, and at its own."""
    angles = np.radians([svc.min_angle_degree, svc.max_angle_degree, svc.thyristor_firing_angle_degree])
    siemens = (2 * (np.pi - angles) + np.sin(2 * angles)) / (np.pi * svc.x_l_ohm) + 1 / svc.x_cvar_ohm
    return (-siemens * net.bus.vn_kv[svc.bus] ** 2).tolist()


def _fix_compensators(net: Any, solved: Any) -> Iterator[Regulator]:
    """Put a shunt in the place of each SVC and STATCOM, and yield what it was."""
    from pandapower import create_shunt

    limits = np.c_[column(net.ssc, "min_q_mvar", -np.inf), column(net.ssc, "max_q_mvar", np.inf)]
    of_statcom = dict(zip(net.ssc.index, limits.tolist(), strict=True))
    for element, kind in ("svc", "svc"), ("ssc", "statcom"):
        for index, row in in_service(net, element).iterrows():
            low, high, mvar = _svc_mvar(net, row) if kind == "svc" else (*of_statcom[index], 0.0)
            if row.controllable and solved is not None:
                found = solved[f"res_{element}"].loc[index]
                mvar = float(np.clip(np.nan_to_num(-found.q_mvar / found.vm_pu**2), low, high))
            net[element].loc[index, "in_service"] = False
            create_shunt(net, row.bus, -mvar, name=f"{element} {index}")
            bus, target = int(row.bus), float(row.set_vm_pu)
            yield Regulator(kind, bus, bus, target, target, low, high, mvar, enabled=bool(row.controllable))


def statcom_notes(net: Any) -> tuple[str, ...]:
    """A note on the STATCOMs that have no limits, as is usual in pandapower."""
    table = in_service(net, "ssc")
    unlimited = table.index[np.isnan(column(table, "min_q_mvar", np.nan) + column(table, "max_q_mvar", np.nan))]
    if not len(unlimited):
        return ()
    return (f"The ssc {listed(unlimited)} has no limit; the columns min_q_mvar and max_q_mvar would give it one.",)


def tap_controllers(net: Any) -> pd.DataFrame:
    """The rows of `net.controller` that hold a voltage with a tap."""
    controllers = in_service(net, "controller")
    return controllers[np.array([type(each).__name__ in _TAP_CONTROLLERS for each in controllers.object], bool)]


def regulators_in(net: Any, buses: pd.Index, branches: pd.DataFrame, origin: str) -> list[Regulator]:
    """The regulators of a plain net that are in service. `buses` and `branches` are the network's."""
    if not (len(net.controller) or net.get(REGULATORS)):
        return []
    try:
        recorded = list(_recorded(net.get(REGULATORS, ()), branches))
    except (TypeError, ValueError) as error:
        raise InputError(f"{origin}: its entry {REGULATORS} is damaged: {error}") from error
    recorded_branches = {each.row for each in recorded if each.kind in ON_BRANCHES}
    controlled = [each for each in _controlled_taps(net, branches, origin) if each.row not in recorded_branches]
    return [each for each in (*recorded, *controlled) if each.bus in buses]


def _recorded(records: Iterable[dict[str, Any]], branches: pd.DataFrame) -> Iterator[Regulator]:
    """The regulators in a net's entry `REGULATORS`, but for those on a branch that is out of service."""
    keys = branches[["element", "index", "winding"]].to_numpy().tolist()
    row_of_branch = {tuple(key): row for row, key in enumerate(keys)}
    for record in records:
        regulator = Regulator(**record)
        figures = np.array([getattr(regulator, name) for name in _FIGURES], float)
        if np.isnan(figures).any() or float(regulator.low) > float(regulator.high):
            raise ValueError(f"the figures of the {regulator.kind} at bus {regulator.bus} make no sense")
        row = row_of_branch.get(tuple(record.get("row", 0))) if regulator.kind in ON_BRANCHES else 0
        if row is not None:
            yield regulator._replace(row=row)


def _controlled_taps(net: Any, branches: pd.DataFrame, origin: str) -> Iterator[Regulator]:
    """A regulator for each tap that one of pandapower's controllers moves."""
    has_range = (branches.tap_fault == "") & (branches.tap_min < branches.tap_max)
    for number, controller in tap_controllers(net).object.items():
        element, indices, side = _transformers_of(controller)
        for index in indices:
            exists = element in ("trafo", "trafo3w") and index in net[element].index and f"{side}_bus" in net[element]
            if not exists:
                raise InputError(
                    f"{origin}: controller {number}: the net has no {element} {index} with the side {side!r}"
                )
            bus = int(net[element].at[index, f"{side}_bus"])
            windings = branches[has_range & (branches.element == element) & (branches["index"] == index)]
            for row, tap in windings.iterrows():
                yield Regulator(
                    kind="tap",
                    bus=bus,
                    held_bus=bus,
                    low=tap.tap_min,
                    high=tap.tap_max,
                    setting=tap.tap_ratio,
                    positions=tap.tap_positions,
                    row=row,
                    side=max(tap.tap_side, 0),
                )


def _transformers_of(controller: Any) -> tuple[str, list[int], str | None]:
    """A tap controller's table, its indices there, and the side that it holds. Older versions had other names."""
    own = vars(controller)
    element = {"2W": "trafo", "3W": "trafo3w"}.get(own.get("trafotype", ""), own.get("element", "trafo"))
    index = own.get("element_index", own.get("tid", own.get("controlled_id", -1)))
    return element, np.atleast_1d(index).tolist(), own.get("side")


def load_parts_in(net: Any, node: pd.Series, nodes: int, origin: str) -> dict[str, np.ndarray]:
    """The columns `load_vm_pu` and `LOAD_SHARES` of `Network.nodes`, from a plain net."""
    vm, parts = np.ones(nodes), np.zeros((nodes, len(LOAD_SHARES)))
    try:
        for record in (each for each in net.get(LOAD_PARTS, ()) if each["bus"] in node.index):
            at, figures = node[record["bus"]], np.array([record[name] for name in ("load_vm_pu", *LOAD_SHARES)], float)
            if not (np.isfinite(figures).all() and figures[0] > 0):
                raise ValueError(f"the figures for bus {record['bus']} make no sense")
            vm[at] = vm[at] if parts[at].any() else figures[0]
            parts[at] += figures[1:] * (vm[at] / figures[0]) ** np.array([1, 1, 2, 2])
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{origin}: its entry {LOAD_PARTS} is damaged: {error}") from error
    return {"load_vm_pu": vm, **dict(zip(LOAD_SHARES, parts.T, strict=True))}


def turn_tap(table: pd.DataFrame, element: str, rows: np.ndarray, end: str, factor: np.ndarray) -> None:
    """Put a further ideal transformer at one end of the elements at some positions of their table, in place."""
    if element != "impedance":
        table.iloc[rows, table.columns.get_loc(f"vn_{end}_kv")] *= factor
        return
    # An impedance is any two-port: its own admittance at that end is divided twice, and those across it once.
    own = table.iloc[rows]
    series = {way: (own[f"r{way}_pu"] + 1j * own[f"x{way}_pu"]).to_numpy() for way in ("ft", "tf")}
    for way, z in series.items():
        at = way[0]
        shunt = (own[f"g{at}_pu"] + 1j * own[f"b{at}_pu"]).to_numpy()
        shunt = (shunt + 1 / z) / (factor**2 if at == end[0] else 1) - 1 / (z * factor)
        changed = {
            f"r{way}_pu": (z * factor).real,
            f"x{way}_pu": (z * factor).imag,
            f"g{at}_pu": shunt.real,
            f"b{at}_pu": shunt.imag,
        }
        for name, values in changed.items():
            table.iloc[rows, table.columns.get_loc(name)] = values
