"""The regulators' rules, tested on pandapower's solution of a case."""

import numpy as np

from vscopf.check.runpp_model import RunppSolution
from vscopf.core.limits import TOLERANCE
from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.engine.regulators.regulation import IDLE
from vscopf.engine.system import System
from vscopf.report.verdict import Fault, of_regulator


def broken_rules(system: System, point: Points, case: Outage, setting: np.ndarray, theirs: RunppSolution) -> list[str]:
    """The first regulator to break each rule, in words.

    `setting` is what pandapower was given, by regulator. For a plant, pandapower's own figures count instead.
    """
    regulation = system.regulation
    held = regulation.held(case)
    before = system.control.settings(point)[0]
    ours = [setting, regulation.low, regulation.high]
    setting, low, high = np.where(regulation.is_plant, theirs.plants[:, regulation.node], ours)
    acting = (held != IDLE) & ~np.isnan(setting)

    room_up, room_down = np.where(
        regulation.sense > 0, [high - setting, setting - low], [setting - low, high - setting]
    )
    can_raise = acting & (room_up > TOLERANCE)
    can_lower = acting & (room_down > TOLERANCE)
    rise = (np.abs(theirs.voltage) - np.abs(point.voltage[0]))[held]

    # One demand must explain all the settings at a node. It is no more than that of any that could still rise.
    weight = system.grids.after(case).regulators.weight
    demand = np.where(regulation.is_fast, setting, setting - before) / weight
    allowance = TOLERANCE / np.abs(weight)
    most = np.full(system.grid.nodes, np.inf)
    np.minimum.at(most, held[can_raise], (demand + allowance)[can_raise])

    breaking = {
        Fault.PAST_ITS_LIMIT: acting & (np.minimum(room_up, room_down) < -TOLERANCE),
        Fault.OFF_ITS_SET_POINT: (can_raise & (rise < -TOLERANCE)) | (can_lower & (rise > TOLERANCE)),
        Fault.NOT_ITS_SHARE: can_lower & (demand - allowance > most[held]),
        Fault.MOVED_WHEN_IDLE: (held == IDLE) & ~regulation.is_fast & (np.abs(setting - before) > TOLERANCE),
    }
    return [of_regulator(fault, regulation, int(broken.argmax())) for fault, broken in breaking.items() if broken.any()]
