"""Where the slack passes its limits in the cases that are not the worst."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from vscopf.analysis.stability.slack import excess_table, passed_limits
from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.engine import cases, grid
from vscopf.engine.system import System


def excess_in_cases(system: System, point: Points, margins: Mapping[Outage, float], furthest: float) -> pd.DataFrame:
    """`Margin.slack_excess`, from two points of each case that has a margin: today's load, and `furthest`."""
    loadings = np.array([0.0, furthest] if 0 < furthest < np.inf else [0.0])
    rows: list[tuple] = []
    for batch in cases.batches(system, point, [case for case in system.study.cases if margins.get(case, -1) >= 0]):
        on, conditions = system.grids.after(batch[0]), cases.conditions(system, point, batch)
        states = [grid.states(on, *conditions, loading / system.loading_scale) for loading in loadings]
        magnitudes = np.abs(np.stack([each.voltage for each in states], axis=1))
        powers = np.stack([each.power for each in states], axis=1)
        for case, magnitude, power in zip(batch, magnitudes, powers, strict=True):
            found = np.isfinite(power).all(axis=1)
            rows += passed_limits(system, point, case, loadings[found], magnitude[found], power[found])
    return excess_table(rows)
