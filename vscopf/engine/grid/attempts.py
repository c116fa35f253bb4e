"""Running the tracer, and what is tried where a curve does not start, starts on a lower branch, stalls or dips."""

from collections.abc import Callable

import numpy as np

from vscopf.engine.grid.lanes import WIDTH
from vscopf.engine.grid.model import Grid, Growth, Scenarios, count
from vscopf.engine.grid.tracer import loop, track
from vscopf.engine.grid.tracer.corrector import LOW_VOLTAGE
from vscopf.engine.grid.tracer.track import LANE_STATE, Ends, Method, Track, new_track
from vscopf.engine.grid.workspace import Workspace, in_threads

# Where today's load has no solution, the curve is picked up at the first of these loadings that has one.
_LIGHTER = (-0.1, -0.2, -0.3, -0.5, -0.75, -0.9, -0.99, -0.9999)
SHORT_STEP = 0.03  # radians or relative voltage: a plotted curve then looks smooth
_FROM_ABOVE = 1.5  # per unit: a first guess that is nearer to the upper solution than to the lower
PAST_A_DIP = 1e-4  # of the loading
_OVERRUN = 1e-6  # per unit, of a regulator's limit
# About how many Newton iterations a curve takes. They only decide whether further threads are worth waking.
_NEAR_TARGET, _TO_A_NEAR_TARGET, _TO_THE_NOSE = 0.5, 6, 20
Recorder = Callable[[Track, int, bool], None]  # given a point's lane, and whether it is the first of its curve


def trace_all(
    grid: Grid,
    scenarios: Scenarios,
    growth: Growth,
    method: Method,
    weakness: bool = False,
    point: bool = False,
    record: Recorder | None = None,
) -> Ends:
    """Trace every scenario, and try again where the first attempt fails.

    A curve that does not start is picked up at lighter loads, and then from a flat start and with care. One that
    stalls is traced again with care: in short steps, each solved in full, with every event located.
    """
    scenarios = grid.checked(scenarios)
    growth = grid.checked_growth(growth)
    first = min(method.target, 0.0)
    # A tap that reaches its limit can rescue a curve that has folded, so a step over several events could hide that.
    method = method._replace(every_event=True) if grid.is_tap.any() else method
    if first < 0 or method.tolerance < grid.rounding:
        method = method._replace(start=first, tolerance=max(method.tolerance, grid.rounding))
    is_afloat = not grid.slack.any()  # every regulator can then run out
    point = point or is_afloat
    ends = _attempt(grid, scenarios, growth, method, weakness, point, record)

    def retry(failed: Callable[[], np.ndarray], guesses: Scenarios, method: Method, starts: list[float]) -> None:
        for start in starts:
            if len(rows := np.flatnonzero(failed())):
                some = guesses.take(rows), growth.take(rows)
                again = _attempt(grid, *some, method._replace(start=start), weakness, point, record)
                better = (again.margin > ends.margin[rows]) | ((again.stop < track.STALLED) & (again.margin > -1))
                _overwrite(ends, rows, again, better)

    if np.count_nonzero((ends.stop >= track.STALLED) | (ends.margin == -1)):
        lighter = [start for start in _LIGHTER if start < first]
        careful = method._replace(max_length=SHORT_STEP, every_event=True, careful=True, every_point=True)
        retry(lambda: ends.margin == -1, scenarios, method, lighter)
        if (ends.stop == track.NO_SOLUTION).any():
            flat = grid.checked(grid.flat_start(scenarios))
            retry(lambda: ends.stop == track.NO_SOLUTION, flat, careful, [first, *lighter])
        retry(lambda: ends.stop == track.STALLED, scenarios, careful, [first, *lighter[:3]])
    if is_afloat:
        for row in np.flatnonzero(_is_a_dip(ends, scenarios)).tolist():
            _go_on_after_a_dip(grid, scenarios, growth, method, ends, row, record)
    if weakness:
        fastest = ends.weakness.max(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            ends.weakness[:] = np.where((fastest > 0) & (fastest < np.inf), ends.weakness / fastest, 0.0)
    return ends


def _is_a_dip(ends: Ends, scenarios: Scenarios) -> np.ndarray:
    """By scenario: whether its curve has folded with no voltage held, but with a regulator on its lower limit.

    All the voltages then only sink until that one takes hold again, and the curve may go on.
    """
    holds = scenarios.acting & (ends.bound == 0)
    has_folded = np.isin(ends.stop, (track.NOSE, track.LIMIT_INDUCED))
    return has_folded & ~holds.any(axis=1) & (ends.bound < 0).any(axis=1)


def _go_on_after_a_dip(
    grid: Grid, scenarios: Scenarios, growth: Growth, method: Method, ends: Ends, row: int, record: Recorder | None
) -> None:
    """Start just beyond the fold, without those lower limits. The curve counts if it starts and ends within them."""
    scenario, own = scenarios.take([row]), growth.take([row])
    holding = own._replace(low=np.where((ends.bound[row] < 0) & (own.low < own.high), -np.inf, own.low))
    beyond = method._replace(start=min(ends.margin[row] + PAST_A_DIP, method.target))

    def is_within(found: Ends) -> bool:
        return found.margin[0] > -1 and (found.setting >= own.low - _OVERRUN)[scenario.acting].all()

    first = _attempt(grid, scenario, holding, beyond._replace(target=beyond.start), False, True, None)
    again = _attempt(grid, scenario, holding, beyond, ends.weakness.size > 0, True, None)
    if is_within(first) and is_within(again):
        _overwrite(ends, np.array([row]), again)
        if record:
            _attempt(grid, scenario, holding, beyond, False, True, record)


def _attempt(
    grid: Grid,
    scenarios: Scenarios,
    growth: Growth,
    method: Method,
    weakness: bool,
    point: bool,
    record: Recorder | None,
) -> Ends:
    """One attempt at each curve. A start that may be on a lower branch is solved again, from above its low voltages."""
    ends = _run(grid, scenarios, growth, method, weakness, point, record)
    if len(rows := np.flatnonzero(ends.stop == track.DOUBTFUL)):
        some, growth, method = scenarios.take(rows), growth.take(rows), method._replace(wary=False)
        found = _run(grid, some, growth, method._replace(target=method.start), False, True, None).voltage
        is_low = (found != 0) & (np.abs(found) < LOW_VOLTAGE) & ~grid.held(some.acting)
        from_above = grid.checked(some._replace(magnitude=np.where(is_low, _FROM_ABOVE, some.magnitude)))
        _overwrite(ends, rows, _run(grid, from_above, growth, method, weakness, point, record))
    return ends


def _overwrite(ends: Ends, rows: np.ndarray, others: Ends, chosen: np.ndarray | slice = slice(None)) -> None:
    for whole, part in zip(ends, others, strict=True):
        whole[rows[chosen]] = part[chosen]


def _run(
    grid: Grid,
    scenarios: Scenarios,
    growth: Growth,
    method: Method,
    weakness: bool,
    point: bool,
    record: Recorder | None,
) -> Ends:
    total = count(*scenarios, *growth)
    shape, by_regulator = (total, grid.nodes * point), (total, len(grid.terminals) * point)
    ends = Ends(
        margin=np.empty(total),
        stop=np.empty(total, np.int64),
        culprit=np.zeros(total, np.int64),
        weakness=np.zeros((total, grid.nodes if weakness else 0)),
        voltage=np.zeros(shape, complex),
        power=np.zeros(shape, complex),
        setting=np.zeros(by_regulator),
        bound=np.zeros(by_regulator, np.int8),
    )

    def run(workspace: Workspace, first: int, stop: int) -> None:
        t = new_track(grid, workspace.work, growth, method, ends)
        lanes = np.zeros(WIDTH, LANE_STATE)
        if record:
            workspace.watcher = lambda lane: record(t, lane, lanes[lane]["phase"] == track.START)
        loop.trace(grid.plan, grid.wiring, scenarios, growth, t, lanes, first, stop)

    in_threads(grid, total, _TO_THE_NOSE if method.target > _NEAR_TARGET else _TO_A_NEAR_TARGET, run)
    return ends
