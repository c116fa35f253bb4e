"""The regulators' rules, tested on pandapower's solution of a case."""

import numpy as np

from vscopf.check.runpp_model import Testimony
from vscopf.core.limits import TOLERANCE
from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.engine.regulators.regulation import IDLE
from vscopf.engine.system import System


def broken_rules(system: System, point: Points, case: Outage, setting: np.ndarray, theirs: Testimony) -> list[str]:
    """In words. `setting` is what pandapower was given, by regulator. Of a plant, its own figures count."""
    regulation, held, before = system.regulation, system.regulation.held(case), system.settings(point)[0]
    ours = [setting, regulation.low, regulation.high]
    setting, low, high = np.where(regulation.is_plant, theirs.plants[:, regulation.node], ours)
    acting = (held != IDLE) & ~np.isnan(setting)
    up, down = np.where(regulation.sense > 0, [high - setting, setting - low], [setting - low, high - setting])
    can_raise, can_lower = acting & (up > TOLERANCE), acting & (down > TOLERANCE)
    rise = (np.abs(theirs.voltage) - np.abs(point.voltage[0]))[held]

    # One demand must explain all the settings at a node. It is no more than that of any that could still rise.
    weight = system.grid_after(case).regulators.weight
    demand, give = (setting - before * ~regulation.is_fast) / weight, TOLERANCE / np.abs(weight)
    most = np.full(system.grid.nodes, np.inf)
    np.minimum.at(most, held[can_raise], (demand + give)[can_raise])
    breaking = {
        "passes its {limit}": acting & (np.minimum(up, down) < -TOLERANCE),
        "is off its set point with {room} to spare": (can_raise & (rise < -TOLERANCE))
        | (can_lower & (rise > TOLERANCE)),
        "does not take its share": can_lower & (demand - give > most[held]),
        "has moved without a voltage to hold": (held == IDLE)
        & ~regulation.is_fast
        & (np.abs(setting - before) > TOLERANCE),
    }
    faults = []
    for words, broken in breaking.items():
        for k in np.flatnonzero(broken)[:1]:
            of_plant = "a generator " + words.format(limit="reactive limit", room="reactive power")
            faults.append(
                of_plant
                if regulation.is_plant[k]
                else f"the {regulation.label(k)} " + words.format(limit="limit", room="range")
            )
    return faults
