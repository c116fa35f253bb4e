"""The hybrid on the bundled studies over many seeds, verification included, and the bound that can be proven."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import vscopf
from benchmarks.common import table, timed

# Biswas, Suganthan, Mallipeddi and Amaratunga (2018).
VALVES = ((18, 0.037), (16, 0.038), (14, 0.04), (12, 0.045), (13, 0.042), (13.5, 0.041))


def rows() -> Iterator[tuple]:
    classic = vscopf.load_study("ieee30-classic")
    pairs = zip(classic.settings["units"], VALVES, strict=True)
    rippled = [unit | {"valve_e": e, "valve_f": f} for unit, (e, f) in pairs]
    studies = {
        "ieee30-paper": (vscopf.load_study("ieee30-paper"), 30),
        "ieee30-stressed": (vscopf.load_study("ieee30-stressed"), 30),
        "ieee30-paper, 0.60 after any outage": (vscopf.load_study("ieee30-paper", min_margin=0.6, outages="all"), 5),
        "ieee30-classic": (classic, 1),
        "ieee30-classic with valve points": (vscopf.load_study(classic, units=rippled), 5),
        "ieee30-classic, losses in MW": (vscopf.load_study(classic, objective="losses"), 1),
    }
    vscopf.solve(classic)  # loads the libraries
    for name, (study, seeds) in studies.items():
        results, times = zip(*(timed(partial(vscopf.solve, study, seed=k + 1)) for k in range(seeds)), strict=True)
        costs, bound = np.array([result.cost for result in results]), vscopf.lower_bound(study).value
        figures = f"{costs.min():.4f}", f"{costs.max():.4f}", f"{max(times):.1f} s"
        yield name, f"{np.isfinite(costs).sum()} of {seeds}", *figures, f"{bound:.4f}", f"{1 - bound / costs.min():.3%}"


def main() -> None:
    header = ("study", "feasible seeds", "best", "worst", "slowest", "lower bound", "proven gap")
    table("The hybrid on the bundled studies", header, rows())
