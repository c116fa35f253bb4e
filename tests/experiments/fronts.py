"""The optima of the benchmark with wind and sun, and NSGA-II as a rival for Pareto fronts."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize

import vscopf

# By a separate IPOPT model, for the solar plant as the benchmark has it and capped at its rating.
OPTIMA = {"ieee30-wind-solar": (782.277496, 778.473661), "ieee30-wind-solar-tax": (811.000717, 807.196882)}


def with_solar(name: str, capped: bool) -> vscopf.Study:
    units = copy.deepcopy(vscopf.load_study(name).settings["units"])
    units[-1]["solar"]["capped"] = capped
    return vscopf.load_study(name, units=units)


def nsga2(study: vscopf.Study, terms: list[str], evaluations: int, seed: int = 1) -> pd.DataFrame:
    """Every feasible point that it evaluates."""
    problem, seen, rng = vscopf.Problem(study), [], np.random.default_rng(seed)

    class Dispatch(PymooProblem):
        def _evaluate(self, x: np.ndarray, out: dict, *_: Any, **__: Any) -> None:
            scores = problem.evaluate(problem.repair(x, rng))
            values = problem.terms(scores, terms)
            seen.append(values[scores.violation == 0])
            out["F"], out["G"] = values.to_numpy() * signs(terms), scores.violation

    dispatch = Dispatch(n_var=len(problem.lower), n_obj=2, n_ieq_constr=1, xl=problem.lower, xu=problem.upper)
    minimize(dispatch, NSGA2(100), ("n_eval", evaluations), seed=seed)
    return pd.concat(seen)


def signs(terms: list[str]) -> np.ndarray:
    return np.where(np.equal(terms, "margin"), -1, 1)


def beaten_by(front: vscopf.ParetoFront, points: pd.DataFrame) -> float:
    """The largest share of one term by which a point betters a row, while it is no worse in the other."""
    ours, theirs = (each[front.terms].to_numpy() * signs(front.terms) for each in (front, points))
    gain = (ours[:, None] - theirs) / np.abs(ours[:, None])
    return float(np.where(gain.min(axis=2) >= 0, gain.max(axis=2), 0).max(initial=0))
