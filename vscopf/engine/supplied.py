"""What the plants supply at a point of a curve, from the net injections that the kernels report. Per unit."""

import numpy as np

from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.engine.injections import Numbers, added, injections, live_nodes, load_growth
from vscopf.engine.system import System


def supplied(
    system: System, point: Points, case: Outage, loading: np.ndarray, magnitude: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """(rows, nodes) complex: the P of each node's generators, and the Q of its regulators.

    Each row has a `loading`, and by node the `magnitude` and the net injection `power` there.
    """
    algebra, loads = Numbers(system), system.loads
    given = injections(algebra, case, point.p, point.q, loads.by_voltage(np.abs(point.voltage)))
    grown = loading[:, None] / system.loading_scale
    load_p = given.load + given.fixed + grown * load_growth(system, case, given)[0]
    scheduled_q = given.q + grown * added(algebra, case, given, 1.0).q
    found = power + load_p - 1j * scheduled_q
    found[:, loads.dependent.node] += loads.dependent.drawn(magnitude) * (1 + grown * loads.dependent_growth)
    return found * live_nodes(system, case)
