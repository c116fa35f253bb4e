"""Cost against time beside SciPy's and pymoo's differential evolution, all scoring through `Problem.evaluate`."""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pymoo.core.problem
import pymoo.optimize
from pymoo.algorithms.soo.nonconvex.de import DE
from scipy.optimize import differential_evolution

import vscopf
from benchmarks.common import stock, table, timed

SHARES = (0.1, 1.0, 3.0)  # of the time that the hybrid takes
MEMBERS = 64


def rough_118() -> vscopf.Study:
    """case118 with six valve arches and two zones on each unit of 150 MW or more, stepped taps, and a margin of 1.8.

    The cheapest smooth dispatch has a margin of 1.44, so the requirement binds.
    """
    network = stock("case118").network
    units = [
        {
            "bus": unit.bus,
            "valve_e": unit.p_max_mw / 2,
            "valve_f": 6 * np.pi / unit.p_max_mw,
            "zones_mw": unit.p_max_mw * np.array([[0.3, 0.4], [0.6, 0.7]]),
        }
        for unit in network.units[network.units.p_max_mw >= 150].itertuples()
    ]
    transformers = network.branches["index"][network.branches.tap_fault == ""]
    taps = [{"branch": f"branch {row}", "min": 0.9, "max": 1.1, "positions": 17} for row in transformers]
    return stock("case118", units=units, taps=taps, min_margin=1.8)


class Scorer:
    """Gives a peer zone repair and batch scoring, notes its best feasible cost, and stops it on time."""

    def __init__(self, problem: vscopf.Problem, seconds: float) -> None:
        self.problem, self.seconds, self.start = problem, seconds, time.perf_counter()
        self.rng = np.random.default_rng(0)
        self.found: list[tuple[float, float]] = []

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (elapsed := time.perf_counter() - self.start) > self.seconds:
            raise TimeoutError
        cost, violation, *_ = self.problem.evaluate(self.problem.repair(x, self.rng))
        self.found.append((elapsed, cost[violation == 0].min(initial=np.inf)))
        return np.minimum(cost, 1e9), np.minimum(violation, 1e3)

    def best(self, seconds: float) -> float:
        return min((cost for elapsed, cost in self.found if elapsed <= seconds), default=np.inf)


def scipy_de(score: Scorer) -> None:
    def feasibility_first(x: np.ndarray) -> np.ndarray:  # SciPy's own constraints would score each candidate twice
        cost, violation = score(x.T)
        return np.where(violation > 0, 1e9 * (1 + violation), cost)

    lower, upper = score.problem.lower, score.problem.upper
    first = np.random.default_rng(1).uniform(lower, upper, (MEMBERS, len(lower)))
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0, "maxiter": 10**9}
    differential_evolution(feasibility_first, np.c_[lower, upper], init=first, seed=1, **options)


def pymoo_de(score: Scorer) -> None:
    class Wrapped(pymoo.core.problem.Problem):
        def _evaluate(self, x: np.ndarray, out: dict, *_: Any, **__: Any) -> None:
            out["F"], out["G"] = score(x)

    lower, upper = score.problem.lower, score.problem.upper
    wrapped = Wrapped(n_var=len(lower), n_obj=1, n_ieq_constr=1, xl=lower, xu=upper)
    pymoo.optimize.minimize(wrapped, DE(pop_size=MEMBERS), ("n_gen", 10**9), seed=1)


def shown(cost: float) -> str:
    return f"{cost:.2f}" if np.isfinite(cost) else "none feasible"


def rows(study: vscopf.Study) -> Iterator[tuple]:
    result, seconds = timed(partial(vscopf.solve, study))
    early = vscopf.solve(study, time_limit=SHARES[0] * seconds)
    yield study.name, f"{seconds:.1f} s", "hybrid", shown(early.cost), shown(result.cost), ""
    peers: dict[str, Callable[[Scorer], None]] = {"SciPy": scipy_de, "pymoo": pymoo_de}
    for name, peer in peers.items():
        score = Scorer(vscopf.Problem(study), SHARES[-1] * seconds)
        with contextlib.suppress(TimeoutError):
            peer(score)
        yield "", "", name, *(shown(score.best(share * seconds)) for share in SHARES)


def main() -> None:
    vscopf.solve("ieee30-classic")  # loads the libraries
    studies = [vscopf.load_study("ieee30-paper"), vscopf.load_study("ieee30-stressed"), rough_118()]
    header = ("study", "T", "search", *(f"cost at {share:g} T" for share in SHARES))
    table("Best feasible cost in the time T that the hybrid takes", header, (row for s in studies for row in rows(s)))
