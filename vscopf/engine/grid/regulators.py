"""What regulators and voltage-dependent loads add to a Newton iteration: see `model.Regulators`.

The terms are derivatives of what leaves a node, less what is supplied to it, by a node's second unknown.
"""

from vscopf.engine.grid.lanes import Lanes, above, gated, inline, least, load, spread, store
from vscopf.engine.grid.plan import (
    ACROSS_ENTRY,
    BACK_ENTRY,
    CURRENT,
    HELD,
    KIND,
    NODE,
    OTHER,
    OWN_ENTRY,
    POWER,
    TAP,
    TERMS,
    Plan,
)
from vscopf.engine.grid.work import (
    ACROSS,
    BACK,
    CORRECTION,
    DEAD,
    DEMAND,
    FREE,
    GROWS,
    IMAG,
    IN_Y,
    LEAST,
    LOADING,
    MAGNITUDE,
    MOST,
    OWN,
    RATIO,
    REAL,
    SEGMENT_HIGH,
    SEGMENT_LOW,
    SETTING,
    TANGENT,
    WEIGHT,
    Work,
)

# In the Jacobian alone, a remote regulator also acts on its held node directly, by this much. So the pivot is not zero
# if an outage or another regulator is in its way, and one that has no effect at all runs to its limit.
TRACE_OF_EFFECT = 1e-7


@inline
def _add(table: Lanes, row: int, field: int, value: Lanes) -> None:
    store(table, row, field, load(table, row, field) + value)


@inline
def follow_demand(plan: Plan, work: Work) -> None:
    """Find each regulator's setting and how fast that moves, and turn the taps."""
    table = work.regulator
    for k in range(len(table)):
        held, weight = plan.regulators[k, HELD], load(table, k, WEIGHT)
        low, high, segment_low = load(table, k, LEAST), load(table, k, MOST), load(work.power, held, SEGMENT_LOW)
        past_most = above(load(work.power, held, SEGMENT_HIGH), high)
        moving = (1.0 - above(low, segment_low)) * (1.0 - past_most)
        limit = least(high, 0.0 - least(0.0 - low, 0.0 - segment_low))
        store(table, k, SETTING, weight * (gated(moving, load(work.power, held, DEMAND)) + gated(1.0 - moving, limit)))
        holding = 1.0 - load(work.voltage, held, FREE)
        store(work.term, TERMS * k, 1, weight * moving * holding)
        if plan.regulators[k, KIND] != POWER or plan.regulators[k, NODE] != held:
            store(work.term, TERMS * k + 2, 1, TRACE_OF_EFFECT * holding)
        if plan.regulators[k, KIND] == TAP:
            _turn_tap(plan, work, k)


@inline
def _branch_term(work: Work, k: int, field: int, i: int, j: int) -> tuple[Lanes, Lanes]:
    """V[i] conj(y V[j]), for one of a tap's admittances."""
    g, b = load(work.regulator, k, field), load(work.regulator, k, field + 1)
    e, f = load(work.voltage, j, REAL), load(work.voltage, j, IMAG)
    real, imag = g * e - b * f, g * f + b * e
    e, f = load(work.voltage, i, REAL), load(work.voltage, i, IMAG)
    return e * real + f * imag, f * real - e * imag


@inline
def _turn_tap(plan: Plan, work: Work, k: int) -> None:
    """Put its ratio into the admittances. Its end sees the node's voltage times `share`."""
    table, node, other = work.regulator, plan.regulators[k, NODE], plan.regulators[k, OTHER]
    before, share = load(table, k, IN_Y), 1.0 / (load(table, k, RATIO) + load(table, k, SETTING))
    store(table, k, IN_Y, share)
    change, gain = share - before, load(work.term, TERMS * k, 1) * share * share
    own, across = _branch_term(work, k, OWN, node, node), _branch_term(work, k, ACROSS, node, other)
    back = _branch_term(work, k, BACK, other, node)
    for part in range(2):
        _add(work.y, plan.regulators[k, OWN_ENTRY], part, change * (share + before) * load(table, k, OWN + part))
        _add(work.y, plan.regulators[k, ACROSS_ENTRY], part, change * load(table, k, ACROSS + part))
        _add(work.y, plan.regulators[k, BACK_ENTRY], part, change * load(table, k, BACK + part))
        store(work.term, TERMS * k, part, gain * (2.0 * share * own[part] + across[part]))
        store(work.term, TERMS * k + 1, part, gain * back[part])


@inline
def supply(plan: Plan, work: Work) -> None:
    """Add each regulator's reactive power to its node."""
    for k in range(len(work.regulator)):
        kind, node, q = plan.regulators[k, KIND], plan.regulators[k, NODE], load(work.regulator, k, SETTING)
        if kind == TAP:
            continue
        if kind != POWER:
            magnitude = load(work.voltage, node, MAGNITUDE)
            factor = magnitude if kind == CURRENT else magnitude * magnitude
            q = q * factor
            store(work.term, TERMS * k, 1, load(work.term, TERMS * k, 1) * factor)
            store(work.term, TERMS * k + 1, 1, spread(0, 0) - spread(0, kind) * q * load(work.voltage, node, FREE))
        _add(work.step, node, CORRECTION + 1, q)


@inline
def draw_loads(plan: Plan, work: Work) -> None:
    """Take each dependent load from its node."""
    for k, node in enumerate(plan.loads):
        v, live = load(work.voltage, node, MAGNITUDE), 1.0 - load(work.power, node, DEAD)
        grows = load(work.load, k, GROWS) * live
        size = live + load(work.lane, 0, LOADING) * grows
        for part in range(2):
            current, impedance = load(work.load, k, 3 * part + 1) * v, load(work.load, k, 3 * part + 2) * v * v
            drawn = load(work.load, k, 3 * part) + current + impedance
            _add(work.step, node, CORRECTION + part, 0.0 - size * drawn)
            _add(work.step, node, TANGENT + part, 0.0 - grows * drawn)
            slope = size * (current + 2.0 * impedance) * load(work.voltage, node, FREE)
            store(work.term, TERMS * len(work.regulator) + k, part, slope)
