"""A study's loads, shunts and regulators at one operating point, as every export needs them."""

import numpy as np
import pandas as pd

from vscopf.core.devices import Regulator
from vscopf.core.network import LOAD_SHARES
from vscopf.core.points import Points
from vscopf.core.study import StudyData
from vscopf.engine.regulators.regulation import BANK, FAST, STATCOM, TAP_CHANGER, is_meant_to_act


def shunt_mvar(study: StudyData, point: Points) -> np.ndarray:
    """By shunt of the study: the size of a plain shunt that generates as much. A STATCOM's current is not one."""
    magnitude = np.abs(point.voltage[0, [shunt.node for shunt in study.shunts]])
    of_current = np.array([shunt.kind == STATCOM for shunt in study.shunts], bool)
    return point.susceptance[0] * study.network.base_mva / np.where(of_current, magnitude, 1)


def nodes_at(study: StudyData, point: Points) -> pd.DataFrame:
    """`Network.nodes`, with each load stated as it is drawn at the point."""
    nodes = study.network.nodes
    if not study.stress.dependent_loads:
        return nodes
    vm, polynomials = np.abs(point.voltage[0]), study.network.load_polynomials()
    parts = polynomials * vm[:, None] ** np.arange(3)
    load = nodes.load_mw + 1j * nodes.load_mvar + parts.sum(axis=1)
    shares = dict(zip(LOAD_SHARES, np.ascontiguousarray(parts[:, 1:]).view(float).T, strict=True))
    return nodes.assign(load_mw=np.real(load), load_mvar=np.imag(load), load_vm_pu=vm, **shares)


def regulators_at(study: StudyData, point: Points) -> list[Regulator]:
    """The network's, each with its setting at the point, and with the voltage there as its set point."""
    network, found = study.network, []
    taps = {tap.branch: (tap, ratio) for tap, ratio in zip(study.taps, point.ratio[0], strict=True)}
    regulators, added = network.listed_regulators(), dict[tuple[int, str], float]()
    for shunt, mvar in zip(study.shunts, shunt_mvar(study, point), strict=True):
        added[shunt.bus, shunt.kind] = added.get((shunt.bus, shunt.kind), 0.0) + mvar
    for bus in {shunt.bus for shunt in (*study.shunts, *study.fixed_shunts) if shunt.replaces}:
        added[bus, BANK] = added.get((bus, BANK), 0.0) - sum(
            each.setting for each in regulators if each[:2] == (BANK, bus)
        )
    for each in regulators:
        place, changes = (each.bus, each.kind), {}
        if each.kind in FAST and is_meant_to_act(each, network):
            vm = abs(point.voltage[0, network.buses.node[each.held_bus]])
            changes = {"target_min": vm, "target_max": vm}
            if place in added:  # the first of its kind on the bus stands for all
                changes["setting"], added[place] = added[place], 0.0
        elif each.kind == TAP_CHANGER and each.row in taps:
            tap, ratio = taps[each.row]
            changes = {"setting": ratio, "side": tap.side, "low": tap.low, "high": tap.high, "positions": tap.positions}
        elif each.kind == BANK and place in added:
            changes = {"setting": np.clip(each.setting + added[place], each.low, each.high)}
            added[place] -= changes["setting"] - each.setting
        found.append(each._replace(**changes))
    return found
