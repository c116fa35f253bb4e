"""The lower bound: the gaps that it proves where a margin binds, and its validity on random studies."""

from collections.abc import Iterator
from functools import partial
from itertools import count, islice

import numpy as np
from experiments.bounds import trial

import vscopf
from benchmarks.common import stock, table, timed
from vscopf._util.budget import Budget
from vscopf.solvers.bound.method import prove

STUDIES, SECONDS = 200, 0.45  # the second is for each proof


def validity() -> Iterator[tuple]:
    trials = list(islice(filter(None, (trial(seed, SECONDS) for seed in count())), STUDIES))
    groups = {
        "all": trials,
        "with outages": [each for each in trials if each.study.outages],
        "with limits after outages": [each for each in trials if each.study.after_outage.limited],
        "with an objective other than cost": [each for each in trials if each.study.objective != "cost"],
    }
    for name, group in groups.items():
        gaps = [(each.cost - each.bound) / abs(each.cost) for each in group]
        wrong = ", ".join(each.study.name for each in group if not each.valid)
        yield name, len(group), wrong or "none", f"{min(gaps):.1e}", f"{np.median(gaps):.3%}"


def gaps() -> Iterator[tuple]:
    secure = {"outages": "all", "after_outage": {"rating_factor": 1.4, "vm_min": 0.9, "vm_max": 1.1}}
    studies = {
        "ieee30-paper": vscopf.load_study("ieee30-paper"),
        "ieee30-paper, 0.60 after any outage": vscopf.load_study("ieee30-paper", min_margin=0.6, outages="all"),
        "ieee30-stressed at 1.30": vscopf.load_study("ieee30-stressed", min_margin=1.3),
        "ieee30-stressed": vscopf.load_study("ieee30-stressed"),
        "ieee30-stressed at 1.50": vscopf.load_study("ieee30-stressed", min_margin=1.5),
        "case39 at 0.33": stock("case39", min_margin=0.33),
        "case39, limits after any outage": stock("case39", min_margin=0, **secure),
    }
    for name, study in studies.items():
        found = vscopf.solve(study, progress=False)
        bound, seconds = timed(partial(prove, vscopf.Problem(study), Budget(30), found.point, found.cost))
        shares = (f"{1 - value / found.cost:.4%}" for value in (bound.root, bound.value))
        yield name, f"{found.cost:.2f}", *shares, bound.relaxations, f"{seconds:.1f} s"


def main() -> None:
    header = ("study", "best point", "first relaxation's gap", "proven gap", "relaxations", "time")
    table("The bound within 30 s", header, gaps())
    header = ("studies", "number", "with a wrong bound or ceiling", "least gap", "median gap")
    table("The bound on random studies whose margin binds", header, validity())
