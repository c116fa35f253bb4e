"""Functions to practise on, and pictures of a search in two dimensions.

Each function maps (candidates, variables) to (candidates,). Search it from -5 to 5: it is 0 where every variable is 2.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import vscopf
from vscopf.search import Algorithm, Search, minimize

Landscape = Callable[[np.ndarray], np.ndarray]
_EDGE, _LOWEST = 5.0, 2.0
_MOMENTS = (0, 0.15, 0.4, 1)  # shares of the budget


def bowl(x: np.ndarray) -> np.ndarray:
    """Smooth, with one minimum."""
    return ((x - _LOWEST) ** 2).sum(axis=1)


def ripples(x: np.ndarray) -> np.ndarray:
    """A bowl with a valve point every 2 along each variable. Each variable can be optimised by itself."""
    return 0.15 * bowl(x) + 1.5 * np.abs(np.sin(np.pi * (x - _LOWEST) / 2)).sum(axis=1)


def valley(x: np.ndarray) -> np.ndarray:
    """A narrow valley along the diagonal, in which only moves of all the variables together gain much."""
    return 0.1 * bowl(x) + 10 * (np.diff(x, axis=1) ** 2).sum(axis=1)


def contours(axes: Any, function: Landscape) -> None:
    """Shade a function of two variables, darker where it is lower, and mark its minimum."""
    line = np.linspace(-_EDGE, _EDGE, 101)
    height = function(np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)).reshape(len(line), -1)
    levels = np.unique(np.quantile(height, [0, 0.03, 0.1, 0.25, 0.45, 0.7, 1]))
    axes.contourf(line, line, height, levels, colors=["0.62", "0.7", "0.78", "0.85", "0.92", "0.98"])
    axes.plot(_LOWEST, _LOWEST, "+", color="black", markersize=11, markeredgewidth=0.8)
    axes.set(xticks=[-4, 0, 4], yticks=[-4, 0, 4], xlabel="$x_1$", aspect="equal")
    if axes.get_subplotspec().is_first_col():
        axes.set_ylabel("$x_2$")


def snapshots(function: Landscape, algorithm: Algorithm, seed: int, evaluations: int = 1000) -> Any:
    """A figure of the population at four moments of a search in two variables."""
    states = []

    def record(search: Search) -> None:
        states.append((search.used, search.population.x.copy(), search.population.cost.min()))

    minimize(function, [-_EDGE] * 2, [_EDGE] * 2, algorithm, evaluations, seed, callback=record)
    figure, panels = vscopf.plot.new_figure(1, len(_MOMENTS), width=6.2, height=2.2, sharey=True)
    for axes, share in zip(panels, _MOMENTS, strict=True):
        used, x, best = next(state for state in states if state[0] >= share * evaluations)
        contours(axes, function)
        axes.plot(*x.T, "o", color=vscopf.plot.COLOURS[1], markersize=3, markeredgecolor="white", markeredgewidth=0.3)
        axes.set_title(f"{used} evaluations\n{len(x)} members\nbest {best:.2g}", fontsize=7)
    return figure
