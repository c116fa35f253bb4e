"""Where the slack does what no plant could: it passes its limits, at today's load or along a curve."""

import numpy as np
import pandas as pd

from vscopf.core.limits import BINDING
from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.engine.grid import Curve
from vscopf.engine.injections import plants, running_units
from vscopf.engine.supplied import supplied
from vscopf.engine.system import System

_COLUMNS = ["bus", "unit", "limit", "loading", "furthest"]


def no_excess() -> pd.DataFrame:
    """`Margin.slack_excess`, for a slack that keeps its limits."""
    return pd.DataFrame(np.empty((0, len(_COLUMNS))), columns=_COLUMNS)


def slack_excess(system: System, point: Points, case: Outage, curve: Curve) -> pd.DataFrame:
    """A row for each limit that is passed on the upper branch. Its `loading` is interpolated between two points."""
    grid, upper = system.grids.after(case), slice(curve.upper_points)
    loading = curve.loading[upper]
    power = np.zeros((len(loading), grid.nodes), complex)
    power[:, grid.reference] = curve.reference_power[upper]
    output = supplied(system, point, case, loading, curve.magnitude[upper], power)

    units, base = system.units, system.base_mva
    generators = running_units(system, case) & ~system.network.is_load
    least = np.where(units.dispatchable, units.p_min, units.p)
    p_min, p_max = (system.network.at_nodes(np.where(generators, each, 0.0)) for each in (least, units.capacity))
    _, q_min, q_max = plants(system, case)
    limits = [("MW", output.real, -1, p_min), ("MW", output.real, 1, p_max)]
    limits += [("MVAr", output.imag, -1, q_min), ("MVAr", output.imag, 1, q_max)] if system.q_limits else []

    rows = []
    for node in np.flatnonzero(grid.reference):
        bus = int(system.network.units.bus[units.node == node].iloc[0])
        for unit, values, sense, limit in limits:
            excess = sense * (values[:, node] - limit[node])
            if (excess > BINDING).any() and (unit == "MW" or grid.slack[node]):
                first = int((excess > BINDING).argmax())
                at = (
                    np.interp(0, excess[first - 1 : first + 1], loading[first - 1 : first + 1]) if first else loading[0]
                )
                rows.append((bus, unit, limit[node] * base, at, values[excess.argmax(), node] * base))
    return pd.DataFrame(rows, columns=_COLUMNS) if rows else no_excess()
