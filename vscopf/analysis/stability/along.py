"""Figures along a curve: the MW that are drawn, and where a voltage and a flow first pass their limits."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from vscopf.core import quantities
from vscopf.core.limits import TOLERANCE, LimitSet, limit_sets
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.core.quantities import When
from vscopf.engine import cases
from vscopf.engine.injections import Numbers, injections, live_nodes, load_growth, running_units
from vscopf.engine.system import System

_MOST_POINTS = 30  # of the curve, at which a limit is looked for
_SHORT_OF_THE_END = 1e-6  # of the margin: at the very end a power flow need not converge


def first_limits(system: System, point: Points, case: Outage, loadings: np.ndarray) -> pd.DataFrame:
    """`loading` and `at`, for "voltage" and "flow". After an outage its own limits count, if the study has them.

    `loadings` are those of the curve's upper branch.
    """
    sets, rows = limit_sets(system.study), {}
    loadings = np.unique(loadings[loadings > 0]) * (1 - _SHORT_OF_THE_END)
    trials = [0.0, *loadings[:: -max(1, len(loadings) // _MOST_POINTS)][::-1]] if len(loadings) else []
    for name, quantity in ("voltage", quantities.voltage), ("flow", quantities.flow):
        after = sets[When.AFTER_OUTAGE].own[quantity]
        limit = after if case != INTACT and len(after.rows) else sets[When.TODAY].own[quantity]
        rows[name] = _first(system, point, case, LimitSet(system.study, [limit], When.LOADED), trials)
    return pd.DataFrame.from_dict(rows, "index", columns=["loading", "at"]).rename_axis("limit")


def _first(system: System, point: Points, case: Outage, limits: LimitSet, trials: list[float]) -> tuple[float, str]:
    def excess(loading: float) -> np.ndarray:
        values = limits.measure(cases.states(system, point, [case], loading))
        return np.nan_to_num(limits.excess(values)[0] - TOLERANCE, nan=-1.0)

    for k, loading in enumerate(trials if len(limits) else ()):
        if excess(loading).max() > 0:
            first = brentq(lambda each: excess(each).max(), trials[k - 1], loading, xtol=1e-8) if k else 0.0
            limit, place = limits.places[excess(first).argmax()]
            return first, str(limit.at[place])
    return np.nan, ""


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
