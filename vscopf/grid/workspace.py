"""The Python side of a kernel call: its memory, its threads, and the pivoted solve it falls back on."""

import ctypes
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from vscopf.grid import newton
from vscopf.grid.lanes import WIDTH, table
from vscopf.grid.model import Grid
from vscopf.grid.newton import DEAD, FREE, IMAG, REAL, Work

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
_POOL = ThreadPoolExecutor(thread_name_prefix="vscopf")  # it starts threads only when they are first needed
_WORTH_A_THREAD = 50_000  # nodes × Newton iterations: about a millisecond, below which waking a thread gains nothing


class Workspace:
    """One thread's tables for one grid."""

    def __init__(self, grid: Grid) -> None:
        self.plan = plan = grid.plan
        self.watcher: Callable[[int, int], None] | None = None
        self.error: BaseException | None = None
        self._callback = _Callback(self._called)
        self.work = Work(
            y=table(len(plan.y_column), 2),
            voltage=table(grid.nodes, 4),
            power=table(grid.nodes, 9),
            step=table(grid.nodes, 4),
            upper=table(len(plan.upper_column), 4),
            row=table(int(plan.y_slot.max()) + 1, 4),
            lane=table(1, 8),
            callback=ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
        )
        self.work.y[:, REAL], self.work.y[:, IMAG] = grid.wiring.y.real[:, None], grid.wiring.y.imag[:, None]

    def _called(self, reason: int, lane: int) -> None:
        try:
            if reason == newton.PIVOT:
                self._solve_with_pivoting(lane)
            elif self.watcher:
                self.watcher(reason, lane)
        except BaseException as error:  # it cannot cross the kernel, so `in_threads` raises it afterwards
            self.error = error

    def _solve_with_pivoting(self, lane: int) -> None:
        """Redo `newton.solve` for a lane whose fixed pivots failed."""
        plan, work, size = self.plan, self.work, len(self.plan.tiny_pivot)
        y = sp.csr_array((work.y[:, REAL, lane] + 1j * work.y[:, IMAG, lane], plan.y_column, plan.y_start))
        v = work.voltage[:, REAL, lane] + 1j * work.voltage[:, IMAG, lane]
        free = work.voltage[:size, FREE, lane]
        terms = (sp.diags_array(v) @ (y @ sp.diags_array(v)).conj()).tocsr()
        flow = terms.sum(axis=1)[:size]
        by_angle = 1j * (sp.diags_array(flow) - terms[:size, :size]) + sp.diags_array(work.power[:size, DEAD, lane])
        by_second = (sp.diags_array(flow) + terms[:size, :size]) @ sp.diags_array(free) + sp.diags_array(1j - 1j * free)
        jacobian = sp.block_array([[by_angle.real, by_second.real], [by_angle.imag, by_second.imag]], format="csc")

        p, q, p_growth, q_growth, q_limited = work.power[:size, : newton.P_FLOW, lane].T
        loading = work.lane[0, newton.LOADING, lane]
        short = np.r_[p + loading * p_growth - flow.real, free * (q + loading * q_growth + q_limited - flow.imag)]
        try:
            factors = splu(jacobian)
        except RuntimeError:  # singular: NaN makes the kernel give this step up
            work.step[:, :, lane] = np.nan
            return
        for side, right in (newton.CORRECTION, short), (newton.TANGENT, np.r_[p_growth, q_growth]):
            work.step[:size, side : side + 2, lane] = factors.solve(right).reshape(2, size).T
        sign = np.prod(np.sign(factors.U.diagonal())) * _parity(factors.perm_r) * _parity(factors.perm_c)
        work.lane[0, newton.DETERMINANT_SIGN, lane] = sign


def _parity(permutation: np.ndarray) -> int:
    size = len(permutation)
    cycles, _ = connected_components(sp.csr_array((np.ones(size), permutation, np.arange(size + 1))), directed=False)
    return -1 if (size - cycles) % 2 else 1


def in_threads(grid: Grid, scenarios: int, iterations: int, run: Callable[[Workspace, int, int], None]) -> None:
    """Call `run(workspace, first, stop)` on shares of the scenarios, each of which takes about `iterations`."""
    blocks = -(-scenarios // WIDTH)
    threads = max(1, min(grid.threads, blocks, scenarios * iterations * grid.nodes // _WORTH_A_THREAD))
    # Several shares a thread even out unequal curves and unequal cores; too small a share leaves lanes idle.
    shares = 1 if threads == 1 else max(threads, min(8 * threads, blocks // 4))
    waiting = deque(pairwise(min(scenarios, WIDTH * (blocks * k // shares)) for k in range(shares + 1)))

    def work() -> None:
        try:
            workspace = grid.spare_workspaces.pop()
        except IndexError:
            workspace = Workspace(grid)
        while True:
            try:
                first, stop = waiting.popleft()
            except IndexError:
                break
            run(workspace, first, stop)
            if workspace.error:
                raise workspace.error
        workspace.watcher = None
        grid.spare_workspaces.append(workspace)

    others = [_POOL.submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        waiting.clear()
    for other in others:
        if not other.cancel():  # one that never started, as after a fork, has nothing left to do
            other.result()
