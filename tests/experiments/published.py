"""Test functions, and published results of the algorithms on them.

Without constraints: Zhang and Sanderson, "JADE: Adaptive Differential Evolution With Optional External Archive", 2009,
Table IV, which gives the mean and standard deviation of 50 runs in 30 dimensions with 100 members.

With constraints: the optima in Liang et al., "Problem Definitions and Evaluation Criteria for the CEC 2006 Special
Session on Constrained Real-Parameter Optimization", 2006.
"""

import numpy as np

from vscopf.search import DE1, JADE, JDE, minimize

DIMENSIONS, MEMBERS = 30, 100
TINY = 1e-2  # a published mean below this is compared by order of magnitude


def sphere(x):
    return (x**2).sum(axis=1)


def step(x):
    return (np.floor(x + 0.5) ** 2).sum(axis=1)


def rastrigin(x):
    return (x**2 - 10 * np.cos(2 * np.pi * x) + 10).sum(axis=1)


def ackley(x):
    bowl = np.exp(-0.2 * np.sqrt((x**2).mean(axis=1)))
    ripple = np.exp(np.cos(2 * np.pi * x).mean(axis=1))
    return -20 * bowl - ripple + 20 + np.e


BOUNDS = {sphere: 100, step: 100, rastrigin: 5.12, ackley: 32}
COMPARED = {
    "JADE, no archive": JADE(MEMBERS, archive=False),
    "JADE": JADE(MEMBERS),
    "jDE": JDE(MEMBERS),
    "DE/rand/1": DE1(MEMBERS, f=0.5, cr=0.9),
}
# By function and generation: the mean and standard deviation of each algorithm above.
PUBLISHED = {
    sphere: {1500: [(1.8e-60, 8.4e-60), (1.3e-54, 9.2e-54), (2.5e-28, 3.5e-28), (9.8e-14, 8.4e-14)]},
    step: {
        100: [(2.9, 1.2), (5.6, 1.6), (1.0e3, 2.2e2), (4.7e3, 1.1e3)],
        1500: [(0, 0), (0, 0), (0, 0), (0, 0)],
    },
    rastrigin: {
        1000: [(1.0e-4, 6.0e-5), (1.4e-4, 6.5e-5), (1.5e-4, 2.0e-4), (1.8e2, 1.3e1)],
        5000: [(0, 0), (0, 0), (0, 0), (7.1e1, 2.1e1)],
    },
    ackley: {
        500: [(8.2e-10, 6.9e-10), (3.0e-9, 2.2e-9), (3.5e-4, 1.0e-4), (1.1e-1, 3.9e-2)],
        2000: [(4.4e-15, 0), (4.4e-15, 0), (4.7e-15, 9.6e-16), (9.7e-11, 5.0e-11)],
    },
}


def violations(*constraints):
    return np.maximum(np.column_stack(constraints), 0)


def g04(x):
    x1, x2, x3, x4, x5 = x.T
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    cost = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    return cost, violations(-u, u - 92, 90 - v, v - 110, 20 - w, w - 25)


def g06(x):
    x1, x2 = x.T
    cost = (x1 - 10) ** 3 + (x2 - 20) ** 3
    return cost, violations(100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81)


def g08(x):
    x1, x2 = x.T
    with np.errstate(invalid="ignore"):  # 0/0 on the bound x1 = 0, which makes a failed candidate
        cost = -(np.sin(2 * np.pi * x1) ** 3) * np.sin(2 * np.pi * x2) / (x1**3 * (x1 + x2))
    return cost, violations(x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2)


# Lower bounds, upper bounds and the optimum.
CONSTRAINED = {
    g04: ([78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.5386717834),
    g06: ([13, 0], [100, 100], -6961.8138755802),
    g08: ([0, 0], [10, 10], -0.0958250415),
}


def best_costs(function, algorithm, generations, runs):
    """The best cost at each of `generations`, (len(generations), runs). Run k has seed k."""
    upper = np.full(DIMENSIONS, BOUNDS[function])
    budget = MEMBERS * (max(generations) + 1)
    outcomes = (minimize(function, -upper, upper, algorithm, budget, seed) for seed in range(runs))
    return np.transpose([outcome.history["cost"][generations] for outcome in outcomes])


def agrees(costs, mean, deviation):
    """A tiny mean must be within a factor of 100 of our median; any other within three deviations of our mean."""
    if 0 < mean < TINY:
        return mean / 100 <= np.median(costs) <= mean * 100
    return abs(costs.mean() - mean) <= 3 * deviation


def gaps(function, algorithm, rule, runs, evaluations=20_000):
    """How far each run ends from the optimum, as a share of it; infinite if it found no feasible point."""
    lower, upper, optimum = CONSTRAINED[function]
    outcomes = (minimize(function, lower, upper, algorithm, evaluations, seed, rule) for seed in range(runs))
    return np.array([abs(outcome.cost / optimum - 1) if outcome.feasible else np.inf for outcome in outcomes])
