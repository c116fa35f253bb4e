"""Random studies in which the margin binds, and the bounds that are proven for them."""

from typing import Any, NamedTuple

import numpy as np

import vscopf
from vscopf._util.budget import Budget
from vscopf.solvers.bound.method import margin_ceiling, prove
from vscopf.solvers.hybrid.method import hybrid
from vscopf.solvers.screening import Screen

EVALUATIONS = 20  # for each search
ROUNDING = 1e-8  # of a verified point's objective, relatively: its power flow is no more exact
OBJECTIVES = (
    "cost",
    "cost",
    "cost",
    "losses",
    "emission",
    {"cost": 1, "voltage_deviation": 2000},
    {"cost": 2, "losses": 40, "emission": 500},
    {"cost": 1, "l_index": 1000},
    {"cost": 1, "margin": 100},
)


def random_network(rng: np.random.Generator) -> dict[str, Any]:
    """A ring of three plants and two loads with a chord, and a third load on a spur, as a PYPOWER case."""
    u = rng.uniform
    loads = [(0, 0)] * 3 + [(u(30, 60), u(-15, 25)), (u(20, 50), u(-15, 25)), (u(3, 15), u(0, 5))]
    bus = [[k + 1, (3, 2, 2, 1, 1, 1)[k], p, q, 0, 0, 1, 1, 0, 110, 1, 1.08, 0.92] for k, (p, q) in enumerate(loads)]
    q_limits = [(-80, 150), (-u(0, 25), u(10, 50)), (-u(0, 25), u(10, 50))]
    gen = [[k + 1, 40, 0, high, low, 1, 100, 1, u(90, 150), u(0, 10)] for k, (low, high) in enumerate(q_limits)]
    if rng.random() < 0.2:  # a dispatchable load
        gen.append([5, -10, -3, 0, -6, 1, 100, 1, 0, -20])
    branch = []
    for k, (near, far) in enumerate([(1, 4), (4, 2), (2, 5), (5, 3), (3, 1), (4, 5), (5, 6)]):
        x, is_transformer = u(0.08, 0.3), k in (1, 5)
        rating, angle = rng.choice([0, 0, u(70, 120)]), rng.choice([360, 360, 20])
        charging, shift = (0, rng.choice([0, u(-4, 4)])) if is_transformer else (u(0, 0.15), 0)
        branch.append([near, far, x * u(0, 0.3), x, charging, rating, 0, 0, is_transformer, shift, 1, -angle, angle])
    gencost = [[2, 0, 0, 3, u(0.01, 0.1), u(10, 30), 0] for _ in gen]
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    return {"version": "2", "baseMVA": 100.0} | {name: np.array(rows, float) for name, rows in tables.items()}


def random_study(seed: int) -> vscopf.Study:
    """With taps and reactive limits, and some of every other feature. It asks for no margin yet."""
    rng = np.random.default_rng(seed)
    network, u = random_network(rng), rng.uniform
    units: list[dict[str, Any]] = []
    for row in network["gen"][:3]:
        emission = [0.04, -5e-4, u(-5e-7, 7e-6), u(-5e-5, 1e-3), u(0.01, 0.04)]
        unit = {"bus": int(row[0]), "unit": 1, "emission": emission}
        edge, dear = u(25, 60), [u(0, 80), u(10, 30), 0.05]
        fuels = [{"from_mw": row[9], "to_mw": edge, "cost": [0, 15, 0.05]}]
        fuels.append({"from_mw": edge, "to_mw": row[8], "cost": dear})
        rough = [{"valve_e": u(5, 50), "valve_f": u(0.05, 0.2)}, {"zones_mw": [[edge, edge + 10]]}, {"fuels": fuels}]
        units.append(unit | [*rough, *[{}] * 7][rng.integers(10)])
    if len(network["gen"]) > 3:
        units.append({"bus": 5, "emission": [0, 0, 0, 0, 0]})

    def positions() -> dict[str, int]:
        return {"positions": int(rng.integers(3, 10))} if rng.random() < 0.5 else {}

    settings = {
        "objective": OBJECTIVES[seed % len(OBJECTIVES)],
        "reactive_controls": rng.choice(["voltage", "q"]).item(),
        "taps": [{"branch": name, "min": 0.92, "max": 1.08} | positions() for name in ("4-2", "4-5")],
        "shunts": [{"bus": 6, "min_mvar": -5, "max_mvar": 10} | positions()] * (rng.random() < 0.4),
    }
    if rng.random() < 0.15:
        settings["growth"] = [{"bus": 5, "load_mw": 60, "load_mvar": u(-10, 30)}, {"bus": 3, "generation_mw": 20}]
    if rng.random() < 0.5:
        settings["outages"] = [["all"], ["units"], ["all", "units", "splits"]][rng.integers(3)]
        after = [{}, {"vm_min": 0.88, "vm_max": 1.1}, {"vm_min": 0.85, "rating_factor": 1.3}][rng.integers(3)]
        settings["after_outage"] = after | {"pickup": rng.choice(["slack", "headroom"]).item()}
    return vscopf.load_study(network, units=units, min_margin=0, name=f"random {seed}", **settings)


class Trial(NamedTuple):
    """What was proven for a study whose margin binds."""

    study: vscopf.Study
    cost: float  # of a point that pandapower verified
    bound: float
    widest: float  # the largest margin that the engine found at a feasible point
    ceiling: float

    @property
    def valid(self) -> bool:
        return self.bound <= self.cost + ROUNDING * abs(self.cost) and self.ceiling >= self.widest * (1 - ROUNDING)


def searched(study: vscopf.Study, objective: str | None = None) -> tuple[float, float]:
    """The objective and the margin of the hybrid's best point, without the slow check by pandapower; else NaN."""
    screen = Screen(vscopf.Problem(study, objective))
    hybrid(screen, Budget(None), EVALUATIONS, seed=1)
    best = screen.incumbent
    return (best.cost, best.problem.margin(best.x).item()) if best.feasible else (np.nan, np.nan)


def trial(seed: int, seconds: float | None) -> Trial | None:
    """Ask for a margin between that of the best point and the largest. None if no such margin was found to bind."""
    study = random_study(seed)
    (free_cost, least), (_, widest) = searched(study), searched(study, "margin")
    if not 0 <= least < widest - 0.01:
        return None
    study = vscopf.load_study(
        study, min_margin=least + np.random.default_rng(seed).uniform(0.3, 0.98) * (widest - least)
    )
    found, problem = vscopf.solve(study, evaluations=EVALUATIONS, progress=False), vscopf.Problem(study)
    if not found.feasible or not found.cost > free_cost:
        return None
    # A bound never exceeds the cost that it is told of, so telling it the true one would test nothing.
    bound = prove(problem, Budget(seconds), found.point, found.cost + 0.003 * abs(found.cost))
    ceiling = margin_ceiling(problem, Budget(seconds and seconds / 3), (study.min_margin + widest) / 2)
    return Trial(study, found.cost, bound.value, widest, ceiling)
