"""A solved study as a pandapower net."""

import copy
from functools import lru_cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from vscopf.io.matpower.case import Case
from vscopf.io.matpower.to_case import solved_case
from vscopf.io.pandapower.case_to_net import case_to_net
from vscopf.io.pandapower.from_net import full_rating
from vscopf.model.points import Points
from vscopf.model.study import Shunt, Study, Tap

_SET_POINTS = {"ext_grid": ["vm_pu"], "gen": ["p_mw", "vm_pu", "scaling"], "sgen": ["p_mw", "q_mvar", "scaling"]}
_UNIT_LIMITS = {"min_p_mw": "p_min_mw", "max_p_mw": "p_max_mw", "min_q_mvar": "q_min_mvar", "max_q_mvar": "q_max_mvar"}


def solved_net(study: Study, point: Points) -> Any:
    """A new net at one operating point, with the study's limits. The user's own indices and names are kept."""
    if isinstance(study.network.source, Case):
        return case_to_net(solved_case(study, point))
    net = copy.deepcopy(_study_net(study))
    _set_units(net, study, point)
    for tap, ratio in zip(study.taps, point.ratio[0], strict=True):
        _set_tap(net, study.network.branches.loc[tap.branch], tap, ratio)
    sizes = [*(point.susceptance[0] * study.network.base_mva), *(shunt.low for shunt in study.fixed_shunts)]
    _set_shunts(net, list(zip((*study.shunts, *study.fixed_shunts), sizes, strict=True)))
    return net


@lru_cache(maxsize=1)  # a comparison checks many points of one study
def _study_net(study: Study) -> Any:
    net = copy.deepcopy(study.network.source)
    pp.reset_results(net)  # they were for another dispatch
    _set_limits(net, study)
    _set_costs(net, study)
    return net


def _put(table: pd.DataFrame, rows: Any, **columns: Any) -> None:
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


def _set_units(net: Any, study: Study, point: Points) -> None:
    units, base = study.network.units, study.network.base_mva
    solved = {"p_mw": point.p[0] * base, "q_mvar": point.q[0] * base, "vm_pu": np.abs(point.voltage[0, units.node])}
    solved["scaling"], moved = np.ones(len(units)), units.controllable | units.slack
    for element, columns in _SET_POINTS.items():
        if len(rows := np.flatnonzero(moved & (units.element == element))):
            _put(net[element], units["index"].to_numpy()[rows], **{name: solved[name][rows] for name in columns})


def _set_tap(net: Any, branch: pd.Series, tap: Tap, ratio: float) -> None:
    """Move the transformer's own tap changer if the study uses its range; else describe the study's."""
    table, index = net[branch.element], branch["index"]
    changer: dict[str, Any] = {"tap_changer_type": "Ratio"}
    own = np.allclose([tap.low, tap.high], [branch.tap_min, branch.tap_max], rtol=0, atol=1e-12)
    if own and tap.positions in (0, branch.tap_positions):
        neutral, step = table.tap_neutral[index], table.tap_step_percent[index] / 100
    else:
        neutral, step = (
            0.0,
            (tap.high - tap.low) / (tap.positions - 1) if tap.positions and tap.low < tap.high else 0.01,
        )
        ends = {"tap_min": round((tap.low - 1) / step, 10), "tap_max": round((tap.high - 1) / step, 10)}
        changer |= {"tap_neutral": neutral, "tap_step_percent": round(100 * step, 12), **ends}
    if not branch.winding:
        changer["tap_side"] = ("hv", "lv")[tap.side]
    _put(table, index, tap_pos=float(round(neutral + (ratio - 1) / step, 10)), **changer)


def _set_shunts(net: Any, shunts: list[tuple[Shunt, float]]) -> None:
    added = []
    for shunt, mvar in shunts:
        own = net.shunt[(net.shunt.bus == shunt.bus) & net.shunt.in_service] if shunt.replaces else net.shunt[:0]
        if len(own) == 1 and own.p_mw.iloc[0] == 0 and own.q_mvar.iloc[0] != 0:
            bank = own.iloc[0]
            step = -mvar / bank.q_mvar / (net.bus.vn_kv[shunt.bus] / bank.vn_kv) ** 2
            alone = sum(other.bus == shunt.bus and other.replaces for other, _ in shunts) == 1
            if alone and abs(step - round(step)) < 1e-9 and 0 <= round(step) <= bank.max_step:
                net.shunt.loc[own.index, "step"] = round(step)  # the user's bank can do it
                continue
        if len(own):
            net.shunt.loc[own.index, "in_service"] = False
        added.append((shunt.bus, -mvar))
    if added:
        buses, q_mvar = zip(*added, strict=True)
        pp.create_shunts(net, list(buses), list(q_mvar), vn_kv=net.bus.vn_kv[list(buses)].to_numpy(), name="vscopf")


def _set_limits(net: Any, study: Study) -> None:
    network = study.network
    for element, own in network.units[network.units.element != "xward"].groupby("element"):
        limits = {name: own[ours].where(np.isfinite(own[ours])).to_numpy() for name, ours in _UNIT_LIMITS.items()}
        _put(net[element], own["index"], controllable=own.controllable.to_numpy(bool), **limits)
    nodes = network.nodes.loc[network.buses.node]
    _put(net.bus, network.buses.index, min_vm_pu=nodes.vm_min.to_numpy(), max_vm_pu=nodes.vm_max.to_numpy())
    new, old = network.branches, study.as_read.branches
    changed = new[(new.rating_mva != old.rating_mva) | (new.rated_vm_from.isna() != old.rated_vm_from.isna())]
    for (element, winding), rows in changed.groupby(["element", "winding"]):
        index, rating = rows["index"], rows.rating_mva.where(np.isfinite(rows.rating_mva), 1e9).to_numpy()
        _put(net[element], index, loading_by_power=True)
        if element == "line":
            _put(net.line, index, max_i_ka=1.0, max_loading_percent=100.0)
            _put(net.line, index, max_i_ka=rating / full_rating(net, element, net.line.loc[index], ""))
        elif element in ("trafo", "trafo3w", "impedance"):  # their sn_mva is also the impedance's base
            _put(net[element], index, max_loading_percent=100.0)
            percent = 100 * rating / full_rating(net, element, net[element].loc[index], winding)
            _put(net[element], index, max_loading_percent=percent)


def _set_costs(net: Any, study: Study) -> None:
    """The study's costs, as far as pandapower can hold them: quadratics and piecewise-linear curves."""
    units, quadratics = study.network.units, []
    changed = units[[new != old for new, old in zip(units.cost, study.as_read.units.cost, strict=True)]]
    replaced = set(zip(changed.element, changed["index"], strict=True))
    for table in ("poly_cost", "pwl_cost"):
        net[table] = net[table].loc[
            [key not in replaced for key in zip(net[table].et, net[table].element, strict=True)]
        ]
    for element, index, cost in zip(changed.element, changed["index"], changed.cost, strict=True):
        if cost.fuels:
            continue
        if cost.points:
            x, y = np.array(cost.points).T
            pp.create_pwl_cost(net, index, element, np.stack([x[:-1], x[1:], np.diff(y) / np.diff(x)], 1).tolist())
        elif len(cost.polynomial) <= 3:
            quadratics.append((index, element, *(*cost.polynomial, 0.0, 0.0)[:3]))
    if quadratics:
        indices, elements, c0, c1, c2 = map(list, zip(*quadratics, strict=True))
        pp.create_poly_costs(net, indices, elements, c1, cp0_eur=c0, cp2_eur_per_mw2=c2, check=False)
