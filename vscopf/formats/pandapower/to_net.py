"""A solved study as a pandapower net."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vscopf.core.devices import ON_BRANCHES, Shunt, Tap
from vscopf.core.network import GENERATORS, LOAD_SHARES
from vscopf.core.points import Points
from vscopf.core.study import StudyData
from vscopf.formats.pandapower.from_net import full_rating
from vscopf.formats.pandapower.net_costs import add_costs
from vscopf.formats.pandapower.net_units import LIMIT_COLUMNS
from vscopf.formats.pandapower.regulators import LOAD_PARTS, REGULATORS, plain_net
from vscopf.formats.solved import nodes_at, regulators_at, shunt_mvar

_SET_POINTS = {"ext_grid": ["vm_pu"], "gen": ["p_mw", "vm_pu", "scaling"], "sgen": ["p_mw", "q_mvar", "scaling"]}


class Bank(NamedTuple):
    """The row of `net.shunt` that stands for a study's shunt."""

    row: int
    step_mvar: float = 0.0  # if it is the user's own, which moves in steps


class SolvedNet:
    """A copy of a study's own net at one operating point, with the study's limits and the user's indices and names.

    `units` and `branches` give the `element` and `index` in `net` for each row of the network's tables of those names.
    """

    def __init__(self, study: StudyData, point: Points, dispatched: bool = True) -> None:
        self.study, self.network = study, study.network
        self._dispatched = dispatched
        self.units = study.network.units[["element", "index"]].copy()
        self.branches = study.network.branches[["element", "index"]].copy()
        self._build(point)
        self._moved = _moved_units(study)
        self._banks = [self._bank(shunt) for shunt in study.shunts]
        self._dependent_loads = self._add_dependent_loads()
        self.move_to(point)

    def _build(self, point: Points) -> None:
        from pandapower import reset_results

        self.net = net = plain_net(self.network.source)
        self._own_shunts, self._stated = net.shunt.copy(), self.network.nodes
        reset_results(net)  # they were for another dispatch
        net.pop(REGULATORS, None)  # `move_to` writes those that the study has
        _set_limits(net, self.study)
        _set_names(net, self.study)
        _set_ratings(net, self.study)
        _set_other_branch_limits(net, self.study)
        _add_edited_injections(net, self.study)
        _set_costs(net, self.study, point.p[0] * self.network.base_mva)
        for tap in self.study.taps:
            _describe_changer(net, self.network.branches.loc[tap.branch], tap)
        for shunt in self.study.fixed_shunts:
            _set_shunt(net, self._bank(shunt), shunt.low)

    def _bank(self, shunt: Shunt) -> Bank:
        """The user's own bank if the study's shunt replaces it and it has the steps, else a new element."""
        if shunt.replaces:
            own = self._own_shunts
            own = own[(own.bus == shunt.bus) & own.in_service]
            every = (*self.study.shunts, *self.study.fixed_shunts)
            rivals = [other for other in every if other.bus == shunt.bus and other.replaces]
            if len(own) == len(rivals) == 1 and (step_mvar := _step_that_fits(self.net, own.iloc[0], shunt)):
                return Bank(own.index[0], step_mvar)
            self.net.shunt.loc[own.index, "in_service"] = False
        return new_bank(self.net, shunt)

    def move_to(self, point: Points) -> None:
        """Write another point's outputs, set points, taps and shunts into `net`."""
        self._set_units(point)
        self._set_taps(point.ratio[0])
        for bank, mvar in zip(self._banks, shunt_mvar(self.study, point), strict=True):
            _set_shunt(self.net, bank, mvar)
        self._set_loads(nodes_at(self.study, point))
        if regulators := regulators_at(self.study, point):
            keys = self.branches.assign(winding=self.network.branches.winding).to_numpy().tolist()
            named = (each._replace(row=keys[each.row]) if each.kind in ON_BRANCHES else each for each in regulators)
            self.net[REGULATORS] = pd.DataFrame(named).to_dict("records")

    def _add_dependent_loads(self) -> pd.DataFrame:
        """By node whose load has such parts: its `bus`, and the `load` that takes what the voltage adds, if it does."""
        from pandapower import create_loads

        has_parts = np.any([self.network.nodes[name].to_numpy() for name in LOAD_SHARES], axis=0)
        first = self.network.buses.node[has_parts[self.network.buses.node]].drop_duplicates()
        table = pd.DataFrame({"bus": first.index}, first.to_numpy())
        if len(table) and self.study.stress.dependent_loads:
            table["load"] = create_loads(self.net, table.bus.to_numpy(), 0.0, 0.0, name="vscopf")
        return table

    def _set_loads(self, nodes: pd.DataFrame) -> None:
        if not len(table := self._dependent_loads):
            self.net.pop(LOAD_PARTS, None)
            return
        self.net[LOAD_PARTS] = table[["bus"]].join(nodes[["load_vm_pu", *LOAD_SHARES]]).to_dict("records")
        if "load" in table:
            more = (nodes[["load_mw", "load_mvar"]] - self._stated[["load_mw", "load_mvar"]]).loc[table.index]
            put(self.net.load, table.load, p_mw=more.load_mw.to_numpy(), q_mvar=more.load_mvar.to_numpy())

    def _set_units(self, point: Points) -> None:
        units, base = self.network.units, self.network.base_mva
        element, index = self.units.element.to_numpy(), self.units["index"].to_numpy()
        vm = np.abs(point.voltage[0, units.node])
        solved = {"p_mw": point.p[0] * base, "q_mvar": point.q[0] * base, "vm_pu": vm, "scaling": np.ones(len(vm))}
        for table, columns in _SET_POINTS.items():
            if (rows := self._moved & (element == table)).any():
                put(self.net[table], index[rows], **{name: solved[name][rows] for name in columns})
        for end in "from", "to":
            if (rows := (units.end == end).to_numpy()).any():
                put(self.net.dcline, index[rows], **{f"vm_{end}_pu": vm[rows]})

    def _set_taps(self, ratios: np.ndarray) -> None:
        for tap, ratio in zip(self.study.taps, ratios, strict=True):
            table, index = self.net[self.branches.at[tap.branch, "element"]], self.branches.at[tap.branch, "index"]
            steps = 100 * (ratio - 1) / table.at[index, "tap_step_percent"]
            table.at[index, "tap_pos"] = round(table.at[index, "tap_neutral"] + steps, 10)


def put(table: pd.DataFrame, rows: Any, **columns: Any) -> None:
    """Set some rows of some columns, which are made or widened as needed."""
    at = table.index.get_indexer(np.atleast_1d(rows))
    for name, values in columns.items():
        kind, blank = {"f": (float, np.nan), "b": (bool, False)}.get(np.asarray(values).dtype.kind, (object, None))
        whole = np.full(len(table), blank, kind)
        if name in table:
            known = table[name].notna().to_numpy()
            whole[known] = table[name].to_numpy()[known]
        whole[at] = values
        table[name] = whole


def _describe_changer(net: Any, branch: pd.Series, tap: Tap) -> None:
    """Keep the transformer's own tap changer if the study uses its range; else put the study's in its place."""
    changer: dict[str, Any] = {"tap_changer_type": "Ratio", "tap_pos": 0.0}
    own_range = np.allclose([tap.low, tap.high], [branch.tap_min, branch.tap_max], rtol=0, atol=1e-12)
    if not (own_range and tap.positions in (0, branch.tap_positions)):
        stepped = tap.positions and tap.low < tap.high
        step = (tap.high - tap.low) / (tap.positions - 1) if stepped else 0.01
        changer["tap_neutral"], changer["tap_step_percent"] = 0.0, round(100 * step, 12)
        changer["tap_min"], changer["tap_max"] = round((tap.low - 1) / step, 10), round((tap.high - 1) / step, 10)
    if not branch.winding:
        changer["tap_side"] = ("hv", "lv")[tap.side]
    put(net[branch.element], branch["index"], **changer)


def new_bank(net: Any, shunt: Shunt) -> Bank:
    from pandapower import create_shunt

    return Bank(create_shunt(net, shunt.bus, 0.0, name="vscopf"))


def _step_that_fits(net: Any, bank: pd.Series, shunt: Shunt) -> float:
    """The MVAr of one step of the user's bank if it can take every size that `shunt` has, else 0."""
    step_mvar = -bank.q_mvar * (net.bus.vn_kv[shunt.bus] / bank.vn_kv) ** 2
    if bank.p_mw or not step_mvar or (shunt.low < shunt.high and not shunt.positions):
        return 0.0
    steps = np.linspace(shunt.low, shunt.high, shunt.positions or 1) / step_mvar
    return step_mvar if np.allclose(steps, steps.round().clip(0, bank.max_step), rtol=0, atol=1e-9) else 0.0


def _set_shunt(net: Any, bank: Bank, mvar: float) -> None:
    if bank.step_mvar:
        net.shunt.at[bank.row, "step"] = round(mvar / bank.step_mvar)
    else:
        net.shunt.at[bank.row, "q_mvar"] = -mvar


def _set_limits(net: Any, study: StudyData) -> None:
    network = study.network
    for element, own in network.units[network.units.element.isin(GENERATORS)].groupby("element"):
        limits = {name: own[ours].where(np.isfinite(own[ours])).to_numpy() for ours, name in LIMIT_COLUMNS.items()}
        put(net[element], own["index"], controllable=own.controllable.to_numpy(bool), **limits)
    if network.is_load.any():
        put(net.sgen, network.units["index"][network.is_load], q_per_p=network.units.q_per_p[network.is_load])
    for end, own in network.units[network.units.element == "dcline"].groupby("end"):
        limits = {
            f"{side}_q_{end}_mvar": own[f"q_{side}_mvar"].replace([-np.inf, np.inf], np.nan) for side in ("min", "max")
        }
        put(net.dcline, own["index"], **limits)
    nodes = network.nodes.loc[network.buses.node]
    put(net.bus, network.buses.index, min_vm_pu=nodes.vm_min.to_numpy(), max_vm_pu=nodes.vm_max.to_numpy())


def _set_names(net: Any, study: StudyData) -> None:
    new, old = study.network, study.as_read
    if (renamed := new.buses.name != old.buses.name).any():
        put(net.bus, new.buses.index[renamed], name=new.buses.name[renamed].to_numpy(object))
    for table, as_read in (new.units, old.units), (new.branches, old.branches):
        for heading, chosen in ("name", table.name != as_read.name), ("file_id", table.file_id != ""):
            for element, rows in table[chosen].groupby("element") if chosen.any() else ():
                put(net[element], rows["index"], **{heading: rows[heading].to_numpy(object)})


def _set_ratings(net: Any, study: StudyData) -> None:
    new, old = study.network.branches, study.as_read.branches
    changed = new[(new.rating_mva != old.rating_mva) | (new.rated_vm_from.isna() != old.rated_vm_from.isna())]
    for (element, winding), rows in changed.groupby(["element", "winding"]):
        if element in ("line", "trafo", "trafo3w", "impedance"):
            # A transformer's sn_mva is also the base of its impedance, so its percentage takes the rating.
            scaled = "max_i_ka" if element == "line" else "max_loading_percent"
            table = net[element]
            index = rows["index"]
            rating = rows.rating_mva.replace(np.inf, 1e9).to_numpy()
            by_power = rows.rated_vm_from.isna().to_numpy()
            put(table, index, loading_by_power=by_power, **{"max_loading_percent": 100.0, scaled: 100.0})
            put(table, index, **{scaled: 100 * rating / full_rating(net, element, table.loc[index], winding)})


def _set_other_branch_limits(net: Any, study: StudyData) -> None:
    """Write the edited limits that vscopf reads from extra columns of the same names."""
    branches = study.network.branches
    for name in "rating_b_mva", "rating_c_mva", "angle_min_degree", "angle_max_degree":
        for row, value in branches[name][branches[name] != study.unedited.branches[name]].items():
            put(net[branches.element[row]], branches["index"][row], **{name: value if np.isfinite(value) else np.nan})


def _add_edited_injections(net: Any, study: StudyData) -> None:
    """What the study's keys and edits add to a bus becomes a new element. An edited angle goes to its external grid."""
    import pandapower as pp

    network, of_load = study.network, ["load_mw", "load_mvar"]
    first = network.buses.node.drop_duplicates()
    more = (network.nodes[of_load] - study.as_read.nodes[of_load]).loc[first].set_axis(first.index)
    if len(more := more[more.any(axis=1)]):
        pp.create_loads(net, more.index.to_numpy(), more.load_mw.to_numpy(), more.load_mvar.to_numpy(), name="vscopf")

    columns = ["fixed_mw", "fixed_mvar", "shunt_mw", "shunt_mvar", "va_degree"]
    edited = (network.nodes[columns] - study.unedited.nodes[columns]).fillna(0)
    for by in edited[edited.any(axis=1)].itertuples():
        buses = network.buses.index[network.buses.node == by.Index]
        if by.fixed_mw or by.fixed_mvar:
            pp.create_storage(net, buses[0], p_mw=by.fixed_mw, q_mvar=by.fixed_mvar, max_e_mwh=np.inf, name="vscopf")
        if by.shunt_mw or by.shunt_mvar:
            pp.create_shunt(net, buses[0], p_mw=by.shunt_mw, q_mvar=-by.shunt_mvar, name="vscopf")
        if by.va_degree:
            net.ext_grid.loc[net.ext_grid.bus.isin(buses), "va_degree"] = network.nodes.va_degree[by.Index]


def _moved_units(study: StudyData) -> np.ndarray:
    """(units,) bool: those that are dispatched, or whose output or set point has been edited."""
    new, old = study.network, study.as_read
    output = (new.units.p_mw != old.units.p_mw) | (new.units.q_mvar != old.units.q_mvar)
    set_point = (new.nodes.vm_pu != old.nodes.vm_pu).to_numpy()[new.units.node]
    return (new.units.controllable | new.units.slack | output | set_point).to_numpy()


def _set_costs(net: Any, study: StudyData, p_mw: np.ndarray) -> None:
    units = study.network.units.assign(p_mw=p_mw)
    changed = units[[new != old for new, old in zip(units.cost, study.as_read.units.cost, strict=True)]]
    replaced = set(zip(changed.element, changed["index"], strict=True))
    for table in ("poly_cost", "pwl_cost"):
        kept = [key not in replaced for key in zip(net[table].et, net[table].element, strict=True)]
        net[table] = net[table].loc[kept]
    costs = [cost and cost.burning(mw) for cost, mw in zip(changed.cost, changed.p_mw, strict=True)]
    add_costs(net, changed.element, changed["index"], costs)
