"""The benchmark with wind and sun, and Pareto fronts beside NSGA-II."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from experiments.fronts import OPTIMA, beaten_by, nsga2, with_solar

import vscopf
from benchmarks.common import race, table, timed

SEEDS, EVALUATIONS = range(1, 6), 100_000
FRONTS: list[tuple[str, list[str], dict[str, Any]]] = [
    ("ieee30-classic", ["cost", "emission"], {}),
    ("ieee30-classic", ["cost", "emission"], {"min_margin": 1.35}),
    ("ieee30-classic", ["cost", "margin"], {}),
    ("ieee30-case2", ["cost", "emission"], {}),
    ("ieee30-case6", ["cost", "emission"], {}),
    ("ieee30-wind-solar", ["cost", "emission"], {}),
    ("ieee30-paper", ["cost", "losses"], {}),
]


def optima() -> Iterator[tuple]:
    for name, known in OPTIMA.items():
        for capped, optimum in zip((False, True), known, strict=True):
            results = [vscopf.solve(with_solar(name, capped), seed=seed, bound=True) for seed in SEEDS]
            furthest = max(abs(result.cost / optimum - 1) for result in results)
            yield name, "yes" if capped else "no", optimum, f"{furthest:.0e}", f"{max(r.gap for r in results):.4%}"


def fronts() -> Iterator[tuple]:
    for name, terms, keys in FRONTS:
        study = vscopf.load_study(name, **keys)
        front, seconds = timed(partial(vscopf.pareto, study, terms))
        theirs = nsga2(study, terms, EVALUATIONS)
        label = f"{name}{f', margin {study.min_margin:g}' * bool(keys)}"
        scores = f"{beaten_by(front, theirs):.4%}", f"{front.igd(theirs):.4f}"
        yield label, ", ".join(terms), len(front), f"{seconds:.0f} s", *scores


def main() -> None:
    table("Wind and sun", ("study", "solar capped", "optimum", "furthest of five seeds", "proven gap"), optima())
    header = "study", "terms", "rows", "time", "most that NSGA-II betters a row", "its IGD"
    table("Pareto fronts", header, fronts())
    study = vscopf.load_study("ieee30-classic")
    front, ten = race(partial(vscopf.pareto, study), lambda: [vscopf.solve(study) for _ in range(10)], rounds=3)
    print(f"\nThe first of those fronts takes as long as {10 * front / ten:.1f} single solves.")
