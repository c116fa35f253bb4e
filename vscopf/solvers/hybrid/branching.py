"""Branch and bound on local optima. Their values order and prune the boxes, but prove nothing."""

import heapq
from collections.abc import Callable
from itertools import count

from vscopf.engine.boxes import Box
from vscopf.solvers.hybrid.ipopt import Solution


def branch_and_bound(
    top: Solution,
    box: Box,
    solve: Callable[[Box, Solution], Solution | None],
    split: Callable[[Box, Solution], list[Box]],
    is_promising: Callable[[float], bool],
    should_stop: Callable[[], bool],
) -> Solution | None:
    """Split boxes and solve their halves, until none is promising. If stopped early, returns the one it was at.

    After a split it dives into the better half, so as to reach a usable point soon. When that line ends, it takes the
    waiting box with the lowest value.
    """
    order = count()  # breaks ties
    waiting: list[tuple[float, int, Box, Solution]] = []
    solution = top
    while not should_stop():
        halves = split(box, solution) if is_promising(solution.value) else []
        solved = [(half, solve(half, solution)) for half in halves]
        children = sorted((found.value, next(order), half, found) for half, found in solved if found)
        for child in children[1:]:
            heapq.heappush(waiting, child)
        if not children and not waiting:
            return None
        _, _, box, solution = children[0] if children else heapq.heappop(waiting)
    return solution
