"""The Python side of a kernel call: its memory, its threads, and the pivoted solve it falls back on."""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from vscopf.engine.grid import newton
from vscopf.engine.grid.lanes import WIDTH, table
from vscopf.engine.grid.model import Grid, power_derivatives
from vscopf.engine.grid.plan import AT, KIND, NUMBER, TAP, TERMS
from vscopf.engine.grid.work import (
    CORRECTION,
    DEAD,
    FREE,
    GROWS,
    IMAG,
    LANE_FIELDS,
    NEGATIVE_PIVOTS,
    OWN,
    POWER_FIELDS,
    REAL,
    REGULATOR_FIELDS,
    TANGENT,
    WEIGHT,
    Work,
)

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
_Run = Callable[["Workspace", int, int], None]
_POOL = ThreadPoolExecutor(thread_name_prefix="vscopf")  # it starts threads only when they are first needed
_WORTH_A_THREAD = 50_000  # nodes × Newton iterations: about a millisecond, below which waking a thread gains nothing


class Workspace:
    """One thread's tables for one grid."""

    def __init__(self, grid: Grid) -> None:
        self.plan = plan = grid.plan
        self.watcher: Callable[[int], None] | None = None  # called with the lane of each POINT
        self.error: BaseException | None = None
        self._callback = _Callback(self._called)
        widest = (np.diff(plan.lower_start) + 1 + np.diff(plan.upper_start)).max(initial=0)  # row; one slot is spare
        self.work = Work(
            y=table(len(plan.y_column), 2),
            voltage=table(grid.nodes, 4),
            power=table(grid.nodes, POWER_FIELDS),
            regulator=table(len(plan.regulators), REGULATOR_FIELDS),
            load=table(len(plan.loads), GROWS + 1),
            term=table(TERMS * len(plan.regulators) + len(plan.loads), 2),
            step=table(grid.nodes, 4),
            solved=table(grid.nodes, 4),
            upper=table(len(plan.upper_column), 4),
            row=table(int(widest) + 1, 4),
            lane=table(1, LANE_FIELDS),
            callback=ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
        )
        self.work.y[:, REAL], self.work.y[:, IMAG] = grid.wiring.y.real[:, None], grid.wiring.y.imag[:, None]
        self.work.load[:, :GROWS] = np.c_[grid.loads.coefficients.real, grid.loads.coefficients.imag][..., None]
        self.work.regulator[:, WEIGHT] = grid.regulators.weight[plan.regulators[:, NUMBER], None]
        is_tap = plan.regulators[:, KIND] == TAP
        branch, side = grid.taps[plan.regulators[is_tap, AT]].T
        from_its_side = np.where(side[:, None], grid.admittance[branch, :0:-1], grid.admittance[branch, :3])
        self.work.regulator[is_tap, OWN:] = np.array(from_its_side, complex, order="C").view(float)[..., None]

    def _called(self, reason: int, lane: int) -> None:
        try:
            if reason == newton.PIVOT:
                self._solve_with_pivoting(lane)
            elif self.watcher:
                self.watcher(lane)
        except BaseException as error:  # it cannot cross the kernel, so `in_threads` raises it afterwards
            self.error = error

    def _solve_with_pivoting(self, lane: int) -> None:
        """Redo `newton.solve` for a lane whose fixed pivots failed."""
        plan, work, size = self.plan, self.work, len(self.plan.tiny_pivot)
        y = sp.csr_array((work.y[:, REAL, lane] + 1j * work.y[:, IMAG, lane], plan.y_column, plan.y_start))
        v = work.voltage[:, REAL, lane] + 1j * work.voltage[:, IMAG, lane]
        free = work.voltage[:size, FREE, lane]
        terms = sp.csr_array(sp.diags_array(v) @ (y @ sp.diags_array(v)).conj())
        by_angle, by_magnitude = (matrix[:size, :size] for matrix in power_derivatives(terms))
        by_angle += sp.diags_array(work.power[:size, DEAD, lane])
        added = work.term[plan.terms[:, 0], 0, lane] + 1j * work.term[plan.terms[:, 0], 1, lane]
        by_second = sp.csr_array((added, plan.terms[:, 2].copy(), plan.term_start), (size, size))
        by_second += by_magnitude @ sp.diags_array(free) + sp.diags_array(1j * work.power[:size, DEAD, lane])
        has_p = 1.0 - plan.balancing  # a balancing node keeps its angle instead
        p_by_angle = sp.diags_array(has_p) @ by_angle.real + sp.diags_array(1 - has_p)
        p_by_second = sp.diags_array(has_p) @ by_second.real
        jacobian = sp.block_array([[p_by_angle, p_by_second], [by_angle.imag, by_second.imag]], format="csc")

        try:
            factors = splu(jacobian)
        except RuntimeError:  # singular: NaN makes the kernel give this step up
            work.solved[:, :, lane] = np.nan
            return
        for side in CORRECTION, TANGENT:
            right = work.step[:size, side : side + 2, lane].T.ravel()
            work.solved[:size, side : side + 2, lane] = factors.solve(right).reshape(2, size).T
        sign = np.prod(np.sign(factors.U.diagonal())) * _parity(factors.perm_r) * _parity(factors.perm_c)
        work.lane[0, NEGATIVE_PIVOTS, lane] = sign < 0  # with other pivots, only odd or even carries over


def _parity(permutation: np.ndarray) -> int:
    size = len(permutation)
    cycles, _ = connected_components(sp.csr_array((np.ones(size), permutation, np.arange(size + 1))), directed=False)
    return -1 if (size - cycles) % 2 else 1


def in_threads(grid: Grid, scenarios: int, iterations: int, run: _Run) -> None:
    """Call `run(workspace, first, stop)` on shares of the scenarios, each of which takes about `iterations`."""
    blocks = -(-scenarios // WIDTH)
    worthwhile = scenarios * iterations * grid.nodes // _WORTH_A_THREAD
    threads = min(grid.threads, blocks, worthwhile)
    if threads < 2:
        _work_through(grid, [(0, scenarios)], run)
        return

    # Several shares a thread even out unequal curves and unequal cores; too small a share leaves lanes idle.
    shares = max(threads, min(8 * threads, blocks // 4))
    edges = [WIDTH * (blocks * k // shares) for k in range(shares)]
    waiting = list(pairwise([*edges, scenarios]))
    others = [_POOL.submit(_work_through, grid, waiting, run) for _ in range(threads - 1)]
    try:
        _work_through(grid, waiting, run)
    finally:
        waiting.clear()
    for other in others:
        if not other.cancel():  # one that never started, as after a fork, has nothing left to do
            other.result()


def _work_through(grid: Grid, waiting: list[tuple[int, int]], run: _Run) -> None:
    """Take shares from `waiting` until none is left. Other threads may pop from the same lists meanwhile."""
    try:
        workspace = grid.spare_workspaces.pop()
    except IndexError:
        workspace = Workspace(grid)
    while waiting:
        try:
            first, stop = waiting.pop()
        except IndexError:
            break
        run(workspace, first, stop)
        if workspace.error:
            raise workspace.error
    workspace.watcher = None
    grid.spare_workspaces.append(workspace)
