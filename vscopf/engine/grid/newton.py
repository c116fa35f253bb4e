"""One Newton iteration of the power flow equations (10), (11), for WIDTH scenarios at once.

Every node but the slack has two equations, P and Q, and two unknowns: its angle and either its relative change of
magnitude or, where the magnitude is held, the fall in the demand on its regulators. So limits, taps and outages
change values and never the pattern. Two right-hand sides share each factorisation: the mismatch, which gives the
*correction*, and the direction of growth, which gives the *tangent* (the unknowns' change per unit of loading).
"""

import numpy as np

from vscopf.engine.grid import regulators
from vscopf.engine.grid.lanes import (
    WIDTH,
    Lanes,
    above,
    call_python,
    gated,
    inline,
    least,
    load,
    peak,
    routine,
    spread,
    store,
)
from vscopf.engine.grid.plan import HELD, KIND, TAP, Plan
from vscopf.engine.grid.work import (
    ACTIVE,
    ADVANCE,
    CORRECTION,
    DEAD,
    DEMAND,
    FASTEST,
    FREE,
    IMAG,
    LOADING,
    LOWEST,
    MAGNITUDE,
    MOVING,
    NEGATIVE_PIVOTS,
    P_FLOW,
    P_GROWTH,
    PIVOT_TROUBLE,
    Q_FLOW,
    REAL,
    RESIDUAL,
    SIZE,
    SPEED,
    TANGENT,
    WEIGHT,
    P,
    Work,
)

_DIVERGING = 0.1  # pu: such a lane drives voltages, and so pivots, to zero. Better pivots would not save it
COLLAPSED = 1e-2  # zero voltage solves the equations of a node without load, but is no operating point
PIVOT, POINT = range(2)  # why a kernel calls back into Python

Block = tuple[Lanes, Lanes, Lanes, Lanes]  # a 2×2 matrix, row by row


@inline
def _current(work: Work, entry: int, j: int) -> tuple[Lanes, Lanes]:
    """Y[i, j] V[j]."""
    g, b = load(work.y, entry, REAL), load(work.y, entry, IMAG)
    e, f = load(work.voltage, j, REAL), load(work.voltage, j, IMAG)
    return g * e - b * f, g * f + b * e


@inline
def _flows(plan: Plan, work: Work, growing: bool) -> None:
    """The power that the voltages give, and by how much that falls short of the schedule."""
    power, zero, loading = work.power, spread(0, 0), load(work.lane, 0, LOADING)
    for i in range(len(plan.order)):
        real, imag = zero, zero
        for entry in range(plan.y_start[i], plan.y_start[i + 1]):
            a, b = _current(work, entry, plan.y_column[entry])
            real, imag = real + a, imag + b
        e, f = load(work.voltage, i, REAL), load(work.voltage, i, IMAG)
        for part, flow in enumerate((e * real + f * imag, f * real - e * imag)):
            short = load(power, i, P + part) - flow
            if growing:
                short = short + loading * load(power, i, P_GROWTH + part)
                store(work.step, i, TANGENT + part, load(power, i, P_GROWTH + part))
            store(power, i, P_FLOW + part, flow)
            store(work.step, i, CORRECTION + part, short)


@routine
def mismatch(plan: Plan, work: Work, growing: bool) -> None:
    """Compute the regulators' settings, the right-hand sides, and each lane's largest mismatch."""
    regulators.follow_demand(plan, work)
    _flows(plan, work, growing)
    regulators.supply(plan, work)
    regulators.draw_loads(plan, work)
    worst = total = zero = spread(0, 0)
    for i in range(len(plan.tiny_pivot)):
        if plan.balancing[i]:
            store(work.step, i, CORRECTION, zero)
            store(work.step, i, TANGENT, zero)
        p_short, q_short = load(work.step, i, CORRECTION), load(work.step, i, CORRECTION + 1)
        worst, total = peak(peak(worst, p_short), q_short), total + p_short + q_short
    store(work.lane, 0, RESIDUAL, worst + zero * total)  # `peak` skips NaN; the sum carries it


@inline
def _block(table: np.ndarray, k: int) -> Block:
    return load(table, k, 0), load(table, k, 1), load(table, k, 2), load(table, k, 3)


@inline
def _put_block(table: np.ndarray, k: int, block: Block) -> None:
    store(table, k, 0, block[0])
    store(table, k, 1, block[1])
    store(table, k, 2, block[2])
    store(table, k, 3, block[3])


@inline
def _times(m: Block, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    return m[0] * x + m[1] * y, m[2] * x + m[3] * y


@inline
def _less(x: Lanes, y: Lanes, m: Block, u: Lanes, v: Lanes) -> tuple[Lanes, Lanes]:
    """(x, y) - m (u, v)."""
    return x - m[0] * u - m[1] * v, y - m[2] * u - m[3] * v


@inline
def _subtract_step(step: np.ndarray, i: int, m: Block, k: int, side: int) -> None:
    x, y = _less(load(step, i, side), load(step, i, side + 1), m, load(step, k, side), load(step, k, side + 1))
    store(step, i, side, x)
    store(step, i, side + 1, y)


@inline
def _scale_step(step: np.ndarray, i: int, m: Block, side: int) -> None:
    x, y = _times(m, load(step, i, side), load(step, i, side + 1))
    store(step, i, side, x)
    store(step, i, side + 1, y)


@inline
def _assemble_row(plan: Plan, work: Work, i: int, diagonal: int, slots: int) -> None:
    """Row i of the Jacobian. With s = V[i] conj(Y[i, j] V[j]), dS/dangle[j] = -js and dS/dlog|V[j]| = s."""
    zero = spread(0, 0)
    for slot in range(slots):
        _put_block(work.row, slot, (zero, zero, zero, zero))
    e, f = load(work.voltage, i, REAL), load(work.voltage, i, IMAG)
    for entry in range(plan.y_start[i], plan.y_start[i + 1]):
        j = plan.y_column[entry]
        real, imag = _current(work, entry, j)
        p, q, free = e * real + f * imag, f * real - e * imag, load(work.voltage, j, FREE)
        _put_block(work.row, plan.y_slot[entry], (q, p * free, zero - p, q * free))
    p, q, free = load(work.power, i, P_FLOW), load(work.power, i, Q_FLOW), load(work.voltage, i, FREE)
    a, b, c, d = _block(work.row, diagonal)
    dead = load(work.power, i, DEAD)  # a dead node's row is empty, and this makes it the identity's
    _put_block(work.row, diagonal, (a - q + dead, b + p * free, c + p, d + q * free + dead))
    for k in range(plan.term_start[i], plan.term_start[i + 1]):
        term, slot = plan.terms[k, 0], plan.terms[k, 1]
        store(work.row, slot, 1, load(work.row, slot, 1) + load(work.term, term, 0))
        store(work.row, slot, 3, load(work.row, slot, 3) + load(work.term, term, 1))
    if plan.balancing[i]:  # its equation for P gives way to one that keeps its angle
        for slot in range(slots):
            store(work.row, slot, 0, 1.0 if slot == diagonal else 0.0)
            store(work.row, slot, 1, zero)


@inline
def _eliminate(plan: Plan, work: Work, growing: bool) -> None:
    """Assemble, factorise and substitute forwards, a row at a time so that the row stays in cache."""
    row, step, zero = work.row, work.step, spread(0, 0)
    negatives, trouble, update = zero, zero, 0
    for i in range(len(plan.tiny_pivot)):
        first, diagonal = np.int64(plan.lower_start[i]), np.int64(plan.lower_start[i + 1] - plan.lower_start[i])
        right, width = np.int64(plan.upper_start[i]), np.int64(plan.upper_start[i + 1] - plan.upper_start[i])
        _assemble_row(plan, work, i, diagonal, diagonal + 1 + width)
        for slot in range(diagonal):
            k, factor = plan.lower_column[first + slot], _block(row, slot)
            for entry in range(plan.upper_start[k], plan.upper_start[k + 1]):
                target = plan.update_slot[update]
                old, upper = _block(row, target), _block(work.upper, entry)
                a, c = _less(old[0], old[2], factor, upper[0], upper[2])
                b, d = _less(old[1], old[3], factor, upper[1], upper[3])
                _put_block(row, target, (a, b, c, d))
                update += 1
            _subtract_step(step, i, factor, k, CORRECTION)
            if growing:
                _subtract_step(step, i, factor, k, TANGENT)

        a, b, c, d = _block(row, diagonal)
        scale = 1.0 / (a * d - b * c)
        negatives, trouble = negatives + above(0, scale), peak(trouble, scale * plan.tiny_pivot[i])
        inverse = (d * scale, (zero - b) * scale, (zero - c) * scale, a * scale)
        for k in range(width):
            old = _block(row, diagonal + 1 + k)
            a, c = _times(inverse, old[0], old[2])
            b, d = _times(inverse, old[1], old[3])
            _put_block(work.upper, right + k, (a, b, c, d))
        _scale_step(step, i, inverse, CORRECTION)
        if growing:
            _scale_step(step, i, inverse, TANGENT)
    store(work.lane, 0, NEGATIVE_PIVOTS, negatives)
    store(work.lane, 0, PIVOT_TROUBLE, trouble)


@inline
def lowest(work: Work, lane: int) -> float:
    """A lane's lowest voltage magnitude."""
    found = np.inf
    for i in range(len(work.voltage)):
        found = min(found, work.voltage[i, MAGNITUDE, lane])
    return found


@routine
def _solve_with_pivoting(plan: Plan, work: Work, growing: bool, lane: int) -> None:
    """Have Python redo one lane. It needs the right-hand sides again, so the other lanes' solutions step aside."""
    for i in range(len(plan.tiny_pivot)):
        for field in range(4):
            store(work.solved, i, field, load(work.step, i, field))
    mismatch(plan, work, growing)
    call_python(work.callback, PIVOT, lane)
    for i in range(len(plan.tiny_pivot)):
        for field in range(4):
            store(work.step, i, field, load(work.solved, i, field))


@routine
def solve(plan: Plan, work: Work, growing: bool) -> None:
    """Replace the right-hand sides by the correction and, if `growing`, the tangent."""
    _eliminate(plan, work, growing)
    for i in range(len(plan.tiny_pivot) - 1, -1, -1):
        for entry in range(plan.upper_start[i], plan.upper_start[i + 1]):
            block, k = _block(work.upper, entry), plan.upper_column[entry]
            _subtract_step(work.step, i, block, k, CORRECTION)
            if growing:
                _subtract_step(work.step, i, block, k, TANGENT)
    for lane in range(WIDTH):
        if work.lane[0, ACTIVE, lane] and work.lane[0, PIVOT_TROUBLE, lane] > 1 and lowest(work, lane) > _DIVERGING:
            _solve_with_pivoting(plan, work, growing, lane)


@routine
def find_fastest(plan: Plan, work: Work) -> None:
    """Find each lane's SPEED, FASTEST and LOWEST."""
    speed, fastest, low = spread(0, 0), spread(0, 0), spread(0, np.inf)
    for i in range(len(plan.tiny_pivot)):
        turn, rise = load(work.step, i, TANGENT), load(work.step, i, TANGENT + 1) * load(work.voltage, i, FREE)
        turning = peak(speed, turn)
        faster = peak(turning, rise)
        fastest = peak(fastest, above(faster, speed) * (2 * i + above(faster, turning)))  # later nodes are higher
        speed, low = faster, least(low, load(work.voltage, i, MAGNITUDE))
    store(work.lane, 0, SPEED, speed)
    store(work.lane, 0, FASTEST, fastest)
    store(work.lane, 0, LOWEST, low)


@routine
def add_advance(plan: Plan, work: Work) -> None:
    """Make a change of loading by ADVANCE part of each lane's correction, and find its SIZE."""
    step, advance = work.step, load(work.lane, 0, ADVANCE)
    size, total = spread(0, 0), spread(0, 0)
    for i in range(len(plan.tiny_pivot)):
        angle = load(step, i, CORRECTION) + advance * load(step, i, TANGENT)
        second = load(step, i, CORRECTION + 1) + advance * load(step, i, TANGENT + 1)
        store(step, i, CORRECTION, angle)
        store(step, i, CORRECTION + 1, second)
        size, total = peak(peak(size, angle), second * load(work.voltage, i, FREE)), total + angle + second
    for k in range(len(work.regulator)):
        if plan.regulators[k, KIND] == TAP:  # a ratio counts as the voltage behind it would
            held = plan.regulators[k, HELD]
            change = load(work.regulator, k, WEIGHT) * load(step, held, CORRECTION + 1)
            size = peak(size, change * (1.0 - load(work.voltage, held, FREE)))
    store(work.lane, 0, SIZE, size + 0.0 * total)  # `peak` skips NaN; the sum carries it
    store(work.lane, 0, LOADING, load(work.lane, 0, LOADING) + advance)


@routine
def move(plan: Plan, work: Work, growing: bool) -> None:
    """In each MOVING lane, add the correction, and the tangent times ADVANCE."""
    voltage, step = work.voltage, work.step
    moving, advance = load(work.lane, 0, MOVING), load(work.lane, 0, ADVANCE)
    for i in range(len(plan.tiny_pivot)):
        angle, rise = load(step, i, CORRECTION), load(step, i, CORRECTION + 1)
        if growing:
            angle, rise = angle + advance * load(step, i, TANGENT), rise + advance * load(step, i, TANGENT + 1)
        half = 0.5 * gated(moving, moving * angle)
        stretch = 1.0 + gated(moving * load(voltage, i, FREE), moving * rise)
        # (1 + jt) / (1 - jt) has size exactly 1 and turns by 2t to second order, which is all Newton needs.
        scale = stretch / (1.0 + half * half)
        cos, sin = (1.0 - half * half) * scale, 2.0 * half * scale
        e, f = load(voltage, i, REAL), load(voltage, i, IMAG)
        store(voltage, i, REAL, e * cos - f * sin)
        store(voltage, i, IMAG, e * sin + f * cos)
        store(voltage, i, MAGNITUDE, load(voltage, i, MAGNITUDE) * stretch)
    for i in plan.held:
        fall = load(step, i, CORRECTION + 1)
        if growing:
            fall = fall + advance * load(step, i, TANGENT + 1)
        fall = gated(moving * (1.0 - load(voltage, i, FREE)), moving * fall)
        store(work.power, i, DEMAND, load(work.power, i, DEMAND) - fall)
    if growing:
        store(work.lane, 0, LOADING, load(work.lane, 0, LOADING) + gated(moving, advance))
