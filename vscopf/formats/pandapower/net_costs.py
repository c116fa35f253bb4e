"""Cost curves, written into a pandapower net."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from vscopf.core.costs import Cost


def add_costs(net: Any, elements: Iterable[str], indices: Iterable[int], costs: Iterable[Cost | None]) -> None:
    """These units' costs, as far as pandapower can hold them: quadratics and piecewise-linear curves."""
    import pandapower as pp

    quadratics = []
    for element, index, cost in zip(elements, indices, costs, strict=True):
        if cost is not None and cost.points:
            mw, money = np.array(cost.points).T
            segments = np.c_[mw[:-1], mw[1:], np.diff(money) / np.diff(mw)]
            pp.create_pwl_cost(net, index, element, segments.tolist(), check=False)
        elif cost is not None and not any(cost.polynomial[3:]):
            quadratics.append((index, element, *(*cost.polynomial, 0.0, 0.0)[:3]))
    if quadratics:
        units, tables, constant, linear, square = map(list, zip(*quadratics, strict=True))
        pp.create_poly_costs(net, units, tables, linear, cp0_eur=constant, cp2_eur_per_mw2=square, check=False)
