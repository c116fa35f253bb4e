"""What a search found, and the record it keeps on the way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vscopf._util.errors import InputError

from .population import Population


@dataclass(frozen=True, eq=False)
class Outcome:
    """The cheapest feasible point evaluated, or else the least violating one.

    If every candidate failed, `cost` and `violation` are infinite. `history` has a row a generation, from the first
    population on: `evaluations` so far; `x`, `cost` and `violation` of the best point so far; the `population` size
    (PS) and the members `updated` (NP) in that generation; and whatever the algorithm reports after it.
    """

    x: np.ndarray
    cost: float
    feasible: bool
    violation: float
    evaluations: int
    history: dict[str, np.ndarray] = field(repr=False)


class Record:
    """Keeps the best point apart from the population, where the penalty may let an infeasible trial replace it."""

    def __init__(self) -> None:
        self.best: dict[str, Any] = {}
        self.rows: list[dict[str, Any]] = []

    def add(self, batch: Population, evaluations: int, population: int, report: dict[str, float]) -> None:
        i = np.lexsort((batch.cost, batch.violation))[0]
        if not self.best or (batch.violation[i], batch.cost[i]) < (self.best["violation"], self.best["cost"]):
            self.best = {"cost": float(batch.cost[i]), "violation": float(batch.violation[i]), "x": batch.x[i].copy()}
        row = {"evaluations": evaluations, **self.best, "population": population, "updated": len(batch)}
        if not row.keys().isdisjoint(report):
            raise InputError(f"report must not use the history's own names: {sorted(row.keys() & report)}")
        row |= report
        if self.rows and row.keys() != self.rows[0].keys():
            raise InputError(f"report must keep the same names, but changed {sorted(row.keys() ^ self.rows[0])}")
        self.rows.append(row)

    def outcome(self) -> Outcome:
        last = self.rows[-1]
        history = {name: np.array([row[name] for row in self.rows]) for name in last}
        feasible = last["violation"] == 0
        return Outcome(last["x"].copy(), last["cost"], feasible, last["violation"], last["evaluations"], history)
