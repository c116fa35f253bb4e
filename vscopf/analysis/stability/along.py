"""The MW that are drawn along a curve."""

import numpy as np

from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.engine import cases
from vscopf.engine.injections import Numbers, injections, live_nodes, load_growth, running_units
from vscopf.engine.system import System


def drawn_mw(
    system: System, point: Points, case: Outage, loading: float, magnitude: np.ndarray | None
) -> tuple[float, float]:
    """At a loading and its voltages, by default the engine's: the whole load, and what the growing loads have added."""
    load_mw, growth_mw, _ = totals(system, point, case)
    more = loading * growth_mw if growth_mw else 0.0
    if not (len(system.loads.dependent.node) and np.isfinite(loading)):
        return load_mw + more, more
    if magnitude is None:
        magnitude = np.abs(cases.states(system, point, [case], loading).voltage[0])
    live, grows = live_nodes(system, case)[system.loads.dependent.node], system.loads.dependent_growth[0]
    today = cases.states(system, point, [case])  # an outage alone changes what the loads draw
    start = np.abs((today if today.converged[0] else point).voltage[0])
    before, after = (system.loads.dependent.drawn(each).real * system.base_mva for each in (start, magnitude))
    after = after * (1 + loading / system.loading_scale * grows)
    counted_in = live & (grows > 0)
    return load_mw + more + after[live].sum(), more + (after - before)[counted_in].sum()


def totals(system: System, point: Points, case: Outage) -> tuple[float, float, float]:
    """In MW: the load, its growth at λ = 1, and the most of it that the running generators could serve."""
    given = injections(Numbers(system), case, point.p, point.q)
    capacity = (
        system.units.capacity[running_units(system, case) & system.network.is_generator].sum() - given.fixed.sum()
    )
    totals = given.load.sum(), load_growth(system, case, given)[0].sum() / system.loading_scale, capacity
    load_mw, growth_mw, capacity_mw = (float(each * system.base_mva) for each in totals)
    return load_mw, growth_mw, capacity_mw
