"""The core step of each of lessons 2 to 9: a stand-in for the reader's own, and a test of theirs."""

from collections.abc import Callable, Iterator
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator, default_rng

Function = Callable[..., Any]


def newton_step(u: np.ndarray, mismatch: Function, jacobian: Function) -> np.ndarray:
    return u - np.linalg.solve(jacobian(u), mismatch(u))


def correct(h: Function, predicted: np.ndarray, t: np.ndarray) -> np.ndarray | None:
    z = predicted
    for _ in range(7):
        error = np.r_[h(z), t @ (z - predicted)]
        if np.abs(error).max() < 1e-10:
            return z
        slopes = np.transpose([(h(z + nudge) - h(z - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(z))])
        z = z - np.linalg.solve(np.vstack([slopes, t]), error)
    return None


def penalty(f: np.ndarray, v: np.ndarray) -> np.ndarray:
    share = np.mean(v == 0)
    return np.hypot(f, v) + (1 - share) * v + share * f * (v > 0) if share else v


def crossover(x: np.ndarray, v: np.ndarray, rate: float, rng: Generator) -> np.ndarray:
    from_mutant = rng.random(x.shape) <= rate
    from_mutant[np.arange(len(x)), rng.integers(x.shape[1], size=len(x))] = True
    return np.where(from_mutant, v, x)


def adapt(mu_f: float, mu_cr: float, f: np.ndarray, cr: np.ndarray, won: np.ndarray) -> tuple[float, float]:
    if not won.any():
        return mu_f, mu_cr
    return 0.9 * mu_f + 0.1 * (f[won] ** 2).sum() / f[won].sum(), 0.9 * mu_cr + 0.1 * cr[won].mean()


def grow(x: np.ndarray, cost: np.ndarray, wanted: int, first: int) -> tuple[np.ndarray, np.ndarray]:
    best = np.argsort(cost)[: min(max(wanted - len(x), 0), ceil(first / 20))]
    return np.vstack([x, x[best]]), np.r_[cost, cost[best]]


def inherit(values: np.ndarray, low: float, high: float, rng: Generator) -> np.ndarray:
    return np.where(rng.random(len(values)) < 0.1, rng.uniform(low, high, len(values)), values)


def shrink(x: np.ndarray, cost: np.ndarray, first: int, used: int, budget: int) -> tuple[np.ndarray, np.ndarray]:
    kept = np.argsort(cost)[: int(first - (first - 4) * used / budget + 0.5)]
    return x[kept], cost[kept]


# Each test yields, for one trial after another, what is wanted in words and whether the answer gave it.
Findings = Iterator[tuple[str, Any]]


def _same(given: Any, wanted: Any) -> bool:
    return np.shape(given) == np.shape(wanted) and np.allclose(given, wanted, rtol=0, atol=1e-7)


def _same_members(given: Any, wanted: tuple[np.ndarray, np.ndarray]) -> bool:
    """In any order, each with its own cost."""
    ours, theirs = (sorted(map(tuple, np.column_stack(each))) for each in (wanted, given))
    return _same(theirs, ours)


def _test_newton_step(answer: Function) -> Findings:
    matrix, root = np.array([[2.0, 1.0], [-3.0, 4.0]]), np.array([1.0, -2.0])
    found = answer(np.array([5.0, 3.0]), lambda u: matrix @ (u - root), lambda _: matrix)
    yield "On linear equations, one step must land on the solution.", _same(found, root)
    found = answer(np.array([1.0]), lambda u: u**2 - 2, lambda u: np.diag(2 * u))
    yield "For u² = 2, one step from 1 must give 1.5.", _same(found, [1.5])


def _test_correct(answer: Function) -> Findings:
    def circle(z: np.ndarray) -> np.ndarray:
        return np.array([z @ z - 1])

    found = answer(circle, np.array([1.0, 0.28]), np.array([0.0, 1.0]))
    yield "On a unit circle, with the tangent (0, 1), (1, 0.28) must go to (0.96, 0.28).", _same(found, [0.96, 0.28])
    found = answer(circle, np.array([0.9, 0.28]), np.array([0.0, 1.0]))
    yield "It must get there from inside the circle too, where the error is negative.", _same(found, [0.96, 0.28])
    found = answer(circle, np.array([1.0, 1.3]), np.array([0.0, 1.0]))
    yield "From (1, 1.3) it cannot reach that circle, and must return None.", found is None


def _test_penalty(answer: Function) -> Findings:
    f = np.array([0.2, 1.0, 0.0, 0.6])
    for feasible, v in {"one": [0, 0.3, 0.1, 1], "none": [0.4, 0.3, 0.1, 1], "each": [0.0] * 4}.items():
        holds = _same(answer(f, np.array(v)), penalty(f, np.array(v)))
        yield f"It must follow (22) to (26) when {feasible} of four members is feasible.", holds


def _test_crossover(answer: Function) -> Findings:
    x = default_rng(0).random((4000, 5))
    none, some = (answer(x, x + 1, rate, default_rng(1)) for rate in (0.0, 0.25))
    yield "Each variable must come from the parent or from its mutant.", _same(np.abs(some - x - 0.5), 0 * x + 0.5)
    yield (
        "With CR = 0, each trial must take exactly one variable from its mutant.",
        ((none != x).sum(axis=1) == 1).all(),
    )
    yield "That variable must be drawn anew for each trial.", (np.abs((none != x).mean(axis=0) - 0.2) < 0.04).all()
    taken = (some != x).sum(axis=1)
    holds = abs(taken.mean() - 2) < 0.08 and abs(taken.var() - 0.75) < 0.1
    yield "Each other variable must come from the mutant with the probability CR, by a draw of its own.", holds


def _test_adapt(answer: Function) -> Findings:
    given = 0.4, 0.7, np.array([0.2, 0.6, 0.9, 0.3]), np.array([0.1, 0.8, 0.5, 0.95])
    some, none = np.array([True, False, True, True]), np.zeros(4, bool)
    f, cr = answer(*given, some)
    wanted_f, wanted_cr = adapt(*given, some)
    yield "μF must move a tenth of the way to the Lehmer mean of the winners' F.", _same(f, wanted_f)
    yield "μCR must move a tenth of the way to the plain mean of the winners' CR.", _same(cr, wanted_cr)
    yield "If no trial won, both must stay as they are.", _same(answer(*given, none), given[:2])


def _members(count: int) -> tuple[np.ndarray, np.ndarray]:
    return default_rng(0).random((count, 2)), default_rng(1).random(count)


def _test_grow(answer: Function) -> Findings:
    for size, wanted, added in (50, 63, 3), (62, 63, 1), (62, 60, 0), (80, 90, 3):
        holds = _same_members(answer(*_members(size), wanted, 50), grow(*_members(size), wanted, 50))
        yield f"With {size} members, NP = {wanted} and a first size of 50, it must copy the best {added}.", holds


def _test_inherit(answer: Function) -> Findings:
    old = np.linspace(0.0, 0.1, 20_000)
    fresh = (new := answer(old, 0.4, 0.8, default_rng(0)))[new != old]
    yield "A tenth of the values must change, each by a draw of its own.", abs(len(fresh) / len(old) - 0.1) < 0.01
    holds = np.allclose(np.percentile(fresh, [0, 25, 75, 100]), [0.4, 0.5, 0.7, 0.8], atol=0.02)
    yield "The new values must be uniform from `low` to `high`.", holds


def _test_shrink(answer: Function) -> Findings:
    for size, used, left in (100, 0, 100), (90, 305, 71), (70, 690, 34), (9, 1000, 4):
        holds = _same_members(answer(*_members(size), 100, used, 1000), shrink(*_members(size), 100, used, 1000))
        yield f"From a first size of 100, after {used} of 1000 evaluations, the best {left} must stay.", holds


class CoreStep(NamedTuple):
    """One that the reader writes."""

    stand_in: Function
    test: Callable[[Function], Findings]


CORE_STEPS = {
    "newton_step": CoreStep(newton_step, _test_newton_step),
    "correct": CoreStep(correct, _test_correct),
    "penalty": CoreStep(penalty, _test_penalty),
    "crossover": CoreStep(crossover, _test_crossover),
    "adapt": CoreStep(adapt, _test_adapt),
    "grow": CoreStep(grow, _test_grow),
    "inherit": CoreStep(inherit, _test_inherit),
    "shrink": CoreStep(shrink, _test_shrink),
}
