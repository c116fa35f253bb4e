"""Where the slack does what no plant could: it passes its limits, at today's load or along a curve."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from vscopf.core.limits import BINDING
from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.engine.grid import Curve
from vscopf.engine.injections import plants, running_units
from vscopf.engine.supplied import supplied
from vscopf.engine.system import System

_COLUMNS = ["bus", "unit", "limit", "loading", "furthest", "outage"]


def excess_table(rows: Sequence[tuple] = ()) -> pd.DataFrame:
    """`Margin.slack_excess`."""
    return pd.DataFrame(rows or np.empty((0, len(_COLUMNS))), columns=_COLUMNS)


def slack_excess(system: System, point: Points, case: Outage, curve: Curve) -> pd.DataFrame:
    """A row for each limit that is passed on the upper branch."""
    grid, upper = system.grids.after(case), slice(curve.upper_points)
    power = np.zeros((curve.upper_points, grid.nodes), complex)
    power[:, grid.reference] = curve.reference_power[upper]
    return excess_table(list(passed_limits(system, point, case, curve.loading[upper], curve.magnitude[upper], power)))


def passed_limits(
    system: System, point: Points, case: Outage, loading: np.ndarray, magnitude: np.ndarray, power: np.ndarray
) -> Iterator[tuple]:
    """Rows of the table, from some points of a curve, as `supplied` takes them. Between those it interpolates."""
    grid, units, base = system.grids.after(case), system.units, system.base_mva
    output = supplied(system, point, case, loading, magnitude, power)
    generators = running_units(system, case) & ~system.network.is_load
    least = np.where(units.dispatchable, units.p_min, units.p)
    p_min, p_max = (system.network.at_nodes(np.where(generators, each, 0.0)) for each in (least, units.capacity))
    _, q_min, q_max = plants(system, case)
    limits = [("MW", output.real, -1, p_min), ("MW", output.real, 1, p_max)]
    limits += [("MVAr", output.imag, -1, q_min), ("MVAr", output.imag, 1, q_max)] if system.q_limits else []

    for node in np.flatnonzero(grid.reference):
        for unit, values, sense, limit in limits:
            excess = sense * (values[:, node] - limit[node])
            if (excess > BINDING).any() and (unit == "MW" or grid.slack[node]):
                bus = int(system.network.units.bus.iat[(units.node == node).argmax()])
                first = int((excess > BINDING).argmax())
                around = slice(max(first - 1, 0), first + 1)
                at = np.interp(0, excess[around], loading[around])
                yield bus, unit, limit[node] * base, at, values[excess.argmax(), node] * base, case.name
