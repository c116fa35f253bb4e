"""Random studies with regulators and transfers, and their sensitivities beside central differences."""

from typing import Any

import numpy as np

import vscopf
from experiments.bounds import ROUNDING, random_study, searched
from vscopf._util.budget import Budget
from vscopf.solvers.bound.method import prove

SECONDS = 0.45  # for each proof
AGREES = 2e-3  # of the largest derivative in a table


def regulated_study(seed: int) -> vscopf.Study:
    """One of `random_study`, with some of every kind of regulator and stress."""
    rng, study = np.random.default_rng([seed, 1]), random_study(seed)
    u = rng.uniform

    def some(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    def plant(bus: int, holds: int) -> dict[str, Any]:
        return {"kind": "plant", "bus": bus, "holds": holds, "vm_pu": 0.99, "share_percent": some(0, u(10, 90))}

    compensator = {"kind": some("svc", "statcom"), "min_mvar": -u(0, 15), "max_mvar": u(3, 25), "vm_pu": 0.99}
    regulators = some([], [plant(2, 4)], [plant(3, 5)], [plant(2, 5), plant(3, 5)], [plant(2, 4), plant(3, 5)])
    regulators += some([], [compensator | {"bus": some(4, 5, 6)}], [compensator | {"bus": 6, "holds": 5}])
    regulators += some([], [{"kind": "tap", "branch": some("5-6", "6-5"), "holds": 6, "min": 0.9, "max": 1.1}])
    regulators += some([], [], [{"kind": "tap", "branch": "4-5", "holds": some(4, 5), "min": 0.92, "max": 1.08}])
    regulators += some([], [], [{"kind": "shunt", "bus": some(4, 6), "min_mvar": -5, "max_mvar": 10}])
    stress = {"regulate": ["taps", "shunts"]} | some({}, {}, {"vm_min": u(0.8, 0.9)})
    stress |= some({}, {}, {"loads": "voltage-dependent", "vm_min": u(0.75, 0.9)})
    if study.growth is None and rng.random() < 0.5:
        stress |= {"sink": some("all", [4], [5, 6]), "source": some("all", "slack", [2, 3], [1, 3])}
        stress["share"] = some("output", "headroom")
    loads = [{"current_percent": u(0, 40), "impedance_percent": u(0, 40), "impedance_q_percent": u(0, 60)}]
    return vscopf.load_study(study, regulators=regulators, stress=stress, loads=loads * ("loads" in stress))


def sensitivity_error(study: vscopf.Study) -> float:
    """Of the margin as given, against central differences: the largest, as a share of its table's largest figure."""
    found, worst = vscopf.margin(study), 0.0
    study = vscopf.load_study(
        study, outages=[found.worst.rpartition("(")[2].removesuffix(")")] * (found.worst != "intact")
    )
    held = study.regulation.held()[study.regulation.is_plant]
    for derivatives, name, column, rows, step in (
        (found.sensitivity.per_mvar, "nodes", "shunt_mvar", range(6), 0.003),
        (found.generator_sensitivity.per_mw[:3], "units", "p_mw", range(3), 0.003),
        (found.generator_sensitivity.per_vm_pu[:3], "nodes", "vm_pu", held, 1e-5),
        (found.sensitivity.per_load_mw, "nodes", "load_mw", range(6), 0.003),
    ):
        for derivative, row in zip(derivatives, rows, strict=True):
            margins = []
            for change in step, -step:
                changed = vscopf.load_study(study)
                getattr(changed.network, name).loc[row, column] += change
                margins.append(vscopf.margin(changed).margin)
            error = abs((margins[0] - margins[1]) / (2 * step) - derivative)
            worst = max(worst, error / (derivatives.abs().max() + 1e-7 / step))
    return worst


def trial(seed: int) -> dict[str, Any] | None:
    """Ask for a margin between that of the best point and the largest. None if there is no room between them."""
    study = regulated_study(seed)
    (free_cost, least), (_, widest) = searched(study), searched(study, "margin")
    if not 0 <= least < widest - 0.01:
        return None
    required = least + np.random.default_rng(seed).uniform(0.3, 0.9) * (widest - least)
    after = {"min_margin": 0.9 * required} if seed % 3 == 0 and study.outages else None
    binding = vscopf.load_study(study, min_margin=required, after_outage=after)
    found = vscopf.solve(binding, evaluations=500, progress=False)
    # A bound never exceeds the cost that it is told of, so telling it the true one would test nothing.
    cost = found.cost + 0.003 * abs(found.cost) if found.feasible else np.inf
    bound = prove(vscopf.Problem(binding), Budget(SECONDS), found.point, cost).value
    return {
        "solved and verified": found.feasible and not found.notes,
        "by IPOPT, with prices": bool(found.prices),
        "with a margin that raised the cost": found.cost > free_cost,
        "with a valid bound": bound <= found.cost + ROUNDING * abs(found.cost),
        "with sensitivities that agree": sensitivity_error(study) < AGREES,
        "seed": seed,
    }
