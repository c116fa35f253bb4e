"""The continuation power flow. Each lane follows its own curve, and takes the next scenario when that ends.

A round is one Newton iteration in every lane, then one decision a lane. The `predictor` moves along the tangent. The
`corrector` returns to the curve with one quantity held, the *continuation parameter*, which is one of these:

- the voltage or angle that moves fastest, which carries the step round the nose;
- an event function (see `events`), which lands the step exactly on that event;
- the loading, where the target or several events lie within the step. Devices then switch as Newton converges.

The loading rises as long as the Jacobian's determinant keeps its sign, so an event that changes the sign is a
limit-induced bifurcation. A step of the third kind could hide a fold, if a device then left its limit and rescued the
curve. The *fold test* rules that out: it puts such devices back on their limits, and the pivots must keep their signs.

A curve ends at a nose, at such a bifurcation, at a floor, at its target, or stalled after too many steps.
Throughout this folder, `t` is the thread's `Track`, and `s` is one lane's state.
"""

import numpy as np

from vscopf.engine.grid import filling, newton
from vscopf.engine.grid.lanes import WIDTH, call_python, inline, kernel, store
from vscopf.engine.grid.model import Growth, Scenarios, Wiring
from vscopf.engine.grid.plan import Plan
from vscopf.engine.grid.tracer import corrector, events, predictor, track
from vscopf.engine.grid.tracer.corrector import ACCEPT, GO_ON, REJECT
from vscopf.engine.grid.tracer.track import FOLD_TEST, START, TO_LOADING, LaneState, Track
from vscopf.engine.grid.work import ACTIVE, ADVANCE, LOADING, MOVING, NEGATIVE_PIVOTS


@kernel("the continuation power flow")
def trace(
    plan: Plan,
    wiring: Wiring,
    scenarios: Scenarios,
    growth: Growth,
    t: Track,
    states: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Trace scenarios `first` to `stop`."""
    work, waiting = t.work, first
    store(work.lane, 0, ACTIVE, 0)
    while True:
        running = 0
        for lane in range(WIDTH):
            if not work.lane[0, ACTIVE, lane] and waiting < stop:
                filling.fill_lane(plan, wiring, work, scenarios, waiting, lane)
                track.fill_growth(t, plan, growth, waiting, lane)
                _begin(t, states[lane], lane, waiting)
                waiting += 1
            running += work.lane[0, ACTIVE, lane] != 0
        if not running:
            return

        newton.mismatch(plan, work, True)
        newton.solve(plan, work, True)
        newton.find_fastest(plan, work)
        for lane in range(WIDTH):
            active = work.lane[0, ACTIVE, lane]
            work.lane[0, ADVANCE, lane] = corrector.advance(t, states[lane], lane) if active else 0.0
        newton.add_advance(plan, work)

        store(work.lane, 0, MOVING, 0)
        for lane in range(WIDTH):
            s = states[lane]
            if work.lane[0, ACTIVE, lane]:
                on_upper_branch = s.stop < 0
                # A lane that goes on to the lower branch only sets up its move here, so its point is still the end.
                outcome = _act_on_iteration(t, s, lane)
                if outcome == ACCEPT and t.method.every_point:
                    acting = scenarios.acting[filling.own(scenarios.acting, s.scenario)]
                    events.report(plan, work, t.devices, acting, lane, t.bound)
                    call_python(work.callback, newton.POINT, lane)
                if outcome != GO_ON and work.lane[0, ACTIVE, lane]:
                    predictor.predict(t, s, lane)
                if on_upper_branch and s.stop >= 0 and s.stop != track.NO_SOLUTION:
                    track.deliver(t, plan, scenarios, s.scenario, lane)
        newton.move(plan, work, True)


@inline
def _begin(t: Track, s: LaneState, lane: int, scenario: int) -> None:
    t.work.lane[0, LOADING, lane] = s.loading = t.method.start
    s.scenario, s.phase, s.stop, s.direction = scenario, START, -1, 1.0
    s.slot = s.steps = s.iterations = s.switches = 0
    s.max_length = s.length = t.method.max_length
    s.to_nose = s.size = np.inf


@inline
def _act_on_iteration(t: Track, s: LaneState, lane: int) -> int:
    """It returns what that comes to. If the step is over, the lane is then at the last point accepted."""
    outcome = corrector.correct(t, s, lane)
    # A new point goes into the spare slot, so that the last one accepted is still there if the fold test fails.
    if outcome == REJECT or s.phase == FOLD_TEST:
        track.restore(t, lane, s.slot if outcome == REJECT else 1 - s.slot)
    elif outcome == ACCEPT:
        track.save(t, lane, 1 - s.slot)
        if s.phase == TO_LOADING and events.undo_releases(t.work, t.devices, lane, s.slot):
            s.phase = FOLD_TEST
            return GO_ON

    if outcome == ACCEPT:
        _accept(t, s, lane)
    elif outcome == REJECT:
        predictor.shorten(s)
    return outcome


@inline
def _accept(t: Track, s: LaneState, lane: int) -> None:
    """Make the lane's point the last one accepted."""
    predictor.lengthen(t, s, lane)
    s.slot, s.loading, s.negatives = 1 - s.slot, track.read(t, LOADING, lane), int(track.read(t, NEGATIVE_PIVOTS, lane))
    if s.phase in (START, TO_LOADING, FOLD_TEST) and track.at_target(t, lane):
        track.conclude(t, s, lane, track.REACHED, t.method.target)
