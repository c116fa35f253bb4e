"""What each stage of the hybrid and of the lower bound buys: every study is solved with each switched off in turn.

`python -m benchmarks.stages STUDY ...` does the same for studies of your own.
"""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from experiments.bounds import random_study

import vscopf
from benchmarks.common import stock, table
from benchmarks.quality import rough_118
from vscopf._util.budget import Budget
from vscopf.solvers.bound.method import prove
from vscopf.study.sources import bundled_studies

HYBRID, BOUND = "vscopf.solvers.hybrid", "vscopf.solvers.bound"
BOUND_WORK = 1e6  # about five seconds


def nothing(*_: Any, **__: Any) -> bool:
    return False


# What to replace, and by what, to switch a stage off.
HYBRID_STAGES = {
    "the quick bound": (f"{HYBRID}.stages.Stages.prove", nothing),
    "multistart": (f"{HYBRID}.stages.Stages.multistart", nothing),
    "evolution": (f"{HYBRID}.stages.Stages.evolve", nothing),
    "branching on pieces": (f"{HYBRID}.stages.Stages.branch_on_pieces", nothing),
    "exchanges": (f"{HYBRID}.stages.Stages.exchange", nothing),
    "branching on steps": (f"{HYBRID}.stages.Stages.branch_on_steps", nothing),
}
SECURING_STAGES = {
    "monitoring only close flows": (f"{HYBRID}.securing._CLOSE_FLOW", np.inf),
    "monitoring only close voltages": (f"{HYBRID}.securing._CLOSE", np.inf),
    "giving up idle copies": (f"{HYBRID}.securing._IDLE", np.inf),
    "elastic mode": (f"{HYBRID}.securing.Securing._solve_elastic", lambda self, *given: self.solve(*given)),
}
BOUND_STAGES = {
    "splitting outputs first": (f"{BOUND}.tree.Tree.split_outputs", nothing),
    "cliques": (f"{BOUND}.relaxation._MOST_FOR_CLIQUES", 0),
    "narrowing the root": (f"{BOUND}.tree.Tree.narrow_root", nothing),
    "the choice of tree": (f"{BOUND}.method._WORTH_CLIQUES", -np.inf),
    "splitting the network": (f"{BOUND}.tree.Tree._split_network", nothing),
    "the tree": (f"{BOUND}.tree.Tree.step", nothing),
}


def rows(runs: Mapping[str, Callable[[], float]], stages: Mapping[str, tuple], shown: str) -> Iterator[tuple]:
    """A row for each run with all stages, and for each stage without which its figure or its time clearly changes."""
    for name, run in runs.items():
        whole, whole_seconds = measured(run)
        yield name, "", format(whole, shown), f"{whole_seconds:.1f} s"
        for stage, replacement in stages.items():
            figure, seconds = measured(run, replacement)
            slower = seconds > 1.3 * whole_seconds + 0.1
            if slower or format(figure, shown) != format(whole, shown):
                yield "", stage, format(figure, shown), f"{seconds:.1f} s"


def measured(run: Callable[[], float], replacement: tuple | None = None) -> tuple[float, float]:
    with patch(*replacement) if replacement else nullcontext():
        start = time.process_time()
        return run(), time.process_time() - start


def cost(study: vscopf.Study) -> float:
    """Of the answer, or else of the study without the outages that are in the way."""
    result = vscopf.solve(study)
    return result.cost if result.feasible else result.diagnosis.cost_with_skip


def gap(result: vscopf.Result) -> float:
    with patch(f"{BOUND}.tree._WORK", BOUND_WORK):
        bound = prove(vscopf.Problem(result.study), Budget(None), result.point, result.cost)
    return (result.cost - bound.value) / abs(result.cost)


def report(studies: list[vscopf.Study]) -> None:
    vscopf.solve("ieee30-classic")  # loads the libraries
    runs = {study.name: partial(cost, study) for study in studies}
    table("The hybrid", ("study", "without", "cost", "time"), rows(runs, HYBRID_STAGES, ".7g"))
    runs = {result.study.name: partial(gap, result) for result in map(vscopf.solve, studies) if result.feasible}
    table("The lower bound", ("study", "without", "gap", "time"), rows(runs, BOUND_STAGES, ".3%"))


def main() -> None:
    report([*map(vscopf.load_study, bundled_studies()), rough_118(), random_study(66), random_study(112)])
    secure = {name: partial(cost, stock(name, secure=True)) for name in ("case30", "case39", "case118")}
    table("`solve --secure`", ("study", "without", "cost", "time"), rows(secure, SECURING_STAGES, ".7g"))


if __name__ == "__main__":
    report([*map(vscopf.load_study, sys.argv[1:])]) if sys.argv[1:] else main()
