"""Conic programs over a box, solved by Clarabel, with a lower bound that holds however well it solved them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from vscopf._util.stopping import Uninterrupted
from vscopf.engine.boxes import Box

ZERO, POSITIVE, SECOND_ORDER, SEMIDEFINITE = "zero", "positive", "second order", "semidefinite"
_FAR = 1e4  # per unit: the solver is not told of a bound beyond this, which would only hurt its scaling
_INFEASIBLE = [
    getattr(clarabel.SolverStatus, name)
    for name in ("PrimalInfeasible", "DualInfeasible", "AlmostPrimalInfeasible", "AlmostDualInfeasible")
]
_ROUNDING = 1e-13  # of the sizes of the terms in a sum


class Rows(NamedTuple):
    """Linear functions of the variables that must lie in cones of one `kind`, `size` rows to a cone."""

    kind: str
    row: np.ndarray  # this and the next two: the entries of their matrix
    column: np.ndarray
    value: np.ndarray
    constant: np.ndarray
    size: int = 1


class Quadratic(NamedTuple):
    """constant + gradient · x + curvature · x², with no curvature negative."""

    constant: float
    gradient: np.ndarray
    curvature: np.ndarray

    def plus(self, other: "Quadratic", weight: float = 1.0) -> "Quadratic":
        """With `weight` times another added."""
        return Quadratic(
            self.constant + weight * other.constant,
            self.gradient + weight * other.gradient,
            self.curvature + weight * other.curvature,
        )

    def lowest(self, box: Box) -> float:
        """Its minimum over the box, less an allowance for rounding."""
        curved = self.curvature > 0
        x = np.where(self.gradient > 0, box.low, box.high)
        x[curved] = np.clip(-self.gradient[curved] / self.curvature[curved] / 2, box.low[curved], box.high[curved])
        terms = np.append((self.gradient + self.curvature * x) * x, self.constant)
        return float(terms.sum() - _ROUNDING * np.abs(terms).sum())


class Answer(NamedTuple):
    """What a solve proved."""

    bound: float  # infinite if no point of the box satisfies the rows
    x: np.ndarray | None = None  # where it ended, unless it found no point


def linear_rows(kind: str, constant: ArrayLike, *terms: tuple[ArrayLike, np.ndarray]) -> Rows:
    """The functions constant + Σ coefficients × x[positions], for each term's coefficients and positions."""
    count = len(terms[0][1])
    coefficients = np.concatenate([np.full(count, each, dtype=float) for each, _ in terms])
    columns = np.concatenate([positions for _, positions in terms])
    return Rows(kind, np.tile(np.arange(count), len(terms)), columns, coefficients, np.full(count, constant, float))


def at_most(objective: Quadratic, ceiling: float) -> Rows:
    """objective ≤ ceiling, as a cone: (t + 1)² ≥ (t - 1)² + 4 curvature · x², where t is what the rest leaves."""
    size = max(abs(ceiling - objective.constant), np.abs(objective.gradient).max(), 1e-9)
    sloped, curved = np.flatnonzero(objective.gradient), np.flatnonzero(objective.curvature)
    slopes, left = -objective.gradient[sloped] / size, (ceiling - objective.constant) / size
    row = np.r_[np.repeat([0, 1], len(sloped)), 2 + np.arange(len(curved))]
    value = np.r_[slopes, slopes, 2 * np.sqrt(objective.curvature[curved] / size)]
    constant = np.r_[left + 1, left - 1, np.zeros(len(curved))]
    return Rows(SECOND_ORDER, row, np.r_[sloped, sloped, curved], value, constant, len(constant))


def triangle(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Clarabel's layout of a symmetric matrix: the row, column and factor of each entry that it takes."""
    columns, rows = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))


def minimise(
    objective: Quadratic, rows: Sequence[Rows], box: Box, told: np.ndarray, should_stop: Callable[[], bool]
) -> Answer:
    """The least of `objective` where `rows` hold in the finite `box`. The solver sees only the ranges in `told`.

    For any multipliers z in the dual cones, objective - z · rows is nowhere above the objective where the rows hold.
    That function is a sum over the variables, so its minimum over the box is exact, and it is the bound.
    """
    rows = [each for each in rows if len(each.constant)]
    every = [*rows, *_range_rows(box, told)]
    starts = np.cumsum([0, *(len(each.constant) for each in every)])
    row = np.concatenate([each.row + start for each, start in zip(every, starts, strict=False)])
    column, value = np.concatenate([each.column for each in every]), np.concatenate([each.value for each in every])
    matrix = sp.csc_matrix((value, (row, column)), shape=(starts[-1], len(box.low)))
    constant = np.concatenate([each.constant for each in every])

    scale = max(np.abs(objective.gradient).max(), objective.curvature.max(), 1e-9)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.chordal_decomposition_enable = False
    if any(each.kind == SEMIDEFINITE for each in rows):  # with the defaults these stall at about four digits
        settings.static_regularization_constant, settings.iterative_refinement_enable = 1e-6, False
    curved = np.flatnonzero(objective.curvature)
    hessian = sp.csc_matrix((2 * objective.curvature[curved] / scale, (curved, curved)), shape=(len(box.low),) * 2)
    cones = [cone for each in every for cone in _cones(each)]
    solver = clarabel.DefaultSolver(hessian, objective.gradient / scale, -matrix, constant, cones, settings)
    solver.set_termination_callback(lambda _: should_stop())
    try:
        with Uninterrupted():
            found = solver.solve()
    except BaseException as error:  # Clarabel panics if its iterates overflow. That class cannot be imported
        if type(error).__name__ != "PanicException":
            raise
        return Answer(-np.inf)

    x = np.array(found.x)
    given = np.array(found.z)
    z = np.zeros(len(constant))
    if not np.isfinite(given).all():
        return Answer(-np.inf)
    for each, start, end in zip(rows, starts, starts[1:], strict=False):
        z[start:end] = scale * _in_dual_cones(each, given[start:end])
    charge = Quadratic(-z @ constant, -(matrix.T @ z), np.zeros(len(x)))
    if charge.lowest(box) > _ROUNDING * (np.abs(z) @ np.abs(constant)):
        return Answer(np.inf)
    has_point = found.status not in _INFEASIBLE and np.isfinite(x).all()
    return Answer(objective.plus(charge).lowest(box), np.clip(x, *box) if has_point else None)


def _range_rows(box: Box, told: np.ndarray) -> list[Rows]:
    fixed = box.low == box.high
    at = np.flatnonzero(fixed)
    above, below = (np.flatnonzero(told & ~fixed & (np.abs(side) < _FAR)) for side in box)
    rows = [
        linear_rows(ZERO, -box.low[at], (1, at)),
        linear_rows(POSITIVE, -box.low[above], (1, above)),
        linear_rows(POSITIVE, box.high[below], (-1, below)),
    ]
    return [each for each in rows if len(each.constant)]


def _order(rows: Rows) -> int:
    return int(np.sqrt(2 * rows.size))


def _cones(rows: Rows) -> list[object]:
    count = len(rows.constant) // rows.size
    if rows.kind == SECOND_ORDER:
        return [clarabel.SecondOrderConeT(rows.size)] * count
    if rows.kind == SEMIDEFINITE:
        return [clarabel.PSDTriangleConeT(_order(rows))] * count
    return [clarabel.ZeroConeT(count) if rows.kind == ZERO else clarabel.NonnegativeConeT(count)]


def _in_dual_cones(rows: Rows, z: np.ndarray) -> np.ndarray:
    """The multipliers of `rows`, raised where rounding or a failed solve has left them outside their cones."""
    if rows.kind == POSITIVE:
        return np.maximum(z, 0)
    by_cone = z.reshape(-1, rows.size).copy()
    if rows.kind == SECOND_ORDER:
        by_cone[:, 0] = np.maximum(by_cone[:, 0], np.linalg.norm(by_cone[:, 1:], axis=1))
    if rows.kind == SEMIDEFINITE:
        i, j, factor = triangle(_order(rows))
        matrices = np.zeros((len(by_cone), _order(rows), _order(rows)))
        matrices[:, j, i] = by_cone / factor
        by_cone[:, i == j] -= np.minimum(np.linalg.eigvalsh(matrices)[:, :1], 0)
    return by_cone.ravel()
