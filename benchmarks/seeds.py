"""The hybrid on the bundled studies over many seeds, verification included."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import vscopf
from benchmarks.common import table, timed


def rows() -> Iterator[tuple]:
    names = ["ieee30-paper", "ieee30-stressed", *(f"ieee30-case{number}" for number in range(1, 11))]
    vscopf.solve("ieee30-classic")  # loads the libraries
    for study in map(vscopf.load_study, names):
        results, times = zip(*(timed(partial(vscopf.solve, study, seed=seed)) for seed in range(1, 6)), strict=True)
        costs = np.array([result.cost for result in results])
        figures = f"{costs.min():.6f}", f"{costs.max():.6f}", f"{max(times):.1f} s"
        yield study.name, f"{np.isfinite(costs).sum()} of {len(costs)}", *figures


def main() -> None:
    table("The hybrid on the bundled studies", ("study", "feasible seeds", "best", "worst", "slowest"), rows())
