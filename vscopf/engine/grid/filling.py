"""Putting a scenario into a lane, and reading its solution out."""

import numpy as np

from vscopf.engine.grid.lanes import inline, routine
from vscopf.engine.grid.model import Scenarios, Wiring
from vscopf.engine.grid.plan import AT, HELD, KIND, NODE, NUMBER, TAP, Plan
from vscopf.engine.grid.work import (
    ACTIVE,
    DAMAGED,
    DEAD,
    DEMAND,
    FREE,
    IMAG,
    IN_Y,
    LEAST,
    MAGNITUDE,
    MOST,
    P_FLOW,
    Q_FLOW,
    RATIO,
    REAL,
    SEGMENT_HIGH,
    SEGMENT_LOW,
    SETTING,
    P,
    Q,
    Work,
)


@inline
def own(array: np.ndarray, scenario: int) -> int:
    """The row of `array` that holds `scenario`."""
    return min(scenario, array.shape[0] - 1)


@inline
def _reset_entry(wiring: Wiring, y: np.ndarray, entry: int, lane: int) -> None:
    y[entry, REAL, lane] = wiring.y[entry].real
    y[entry, IMAG, lane] = wiring.y[entry].imag


@inline
def _add_branch(wiring: Wiring, y: np.ndarray, branch: int, corner: int, times: float, lane: int) -> None:
    entry, value = wiring.branch_entry[branch, corner], wiring.branch_y[branch, corner]
    y[entry, REAL, lane] += times * value.real
    y[entry, IMAG, lane] += times * value.imag


@inline
def behind_tap(wiring: Wiring, ratio: np.ndarray, tap: int) -> tuple[float, float]:
    """`Grid.behind_taps` for the branch of one tap, from a scenario's `ratio`."""
    return (1.0, 1 / ratio[tap]) if wiring.taps[tap, 1] else (1 / ratio[tap], 1.0)


@inline
def _among(branches: np.ndarray, count: int, branch: int) -> bool:
    """Whether `branch` is one of the first `count`."""
    found = False
    for k in range(count):
        found |= branches[k] == branch
    return found


@inline
def _unwire_lane(wiring: Wiring, work: Work, lane: int) -> None:
    """Leave nothing of the lane's last scenario in its admittances."""
    if work.lane[0, DAMAGED, lane]:
        for entry in range(len(wiring.y)):
            _reset_entry(wiring, work.y, entry, lane)
        work.lane[0, DAMAGED, lane] = 0.0
    for entry in wiring.shunt_entry:
        _reset_entry(wiring, work.y, entry, lane)
    for tap in range(len(wiring.taps)):
        for corner in range(4):
            _reset_entry(wiring, work.y, wiring.branch_entry[wiring.taps[tap, 0], corner], lane)


@inline
def _wire_lane(wiring: Wiring, work: Work, scenarios: Scenarios, scenario: int, lane: int) -> None:
    """Set a lane's shunts and taps, and take out its branches."""
    y, outage = work.y, scenarios.outage[own(scenarios.outage, scenario)]
    for shunt, entry in enumerate(wiring.shunt_entry):
        y[entry, IMAG, lane] += scenarios.susceptance[own(scenarios.susceptance, scenario), shunt]
    for tap in range(len(wiring.taps)):
        branch = wiring.taps[tap, 0]
        if not _among(outage, len(outage), branch):
            factor = behind_tap(wiring, scenarios.ratio[own(scenarios.ratio, scenario)], tap)
            for corner in range(4):
                _add_branch(wiring, y, branch, corner, factor[corner // 2] * factor[corner % 2] - 1, lane)
    for k, branch in enumerate(outage):
        if branch >= 0 and not _among(outage, k, branch):
            work.lane[0, DAMAGED, lane] = 1.0
            for corner in range(4):
                _add_branch(wiring, y, branch, corner, -1.0, lane)


@inline
def _freeze(plan: Plan, work: Work, i: int, lane: int) -> None:
    """Make node i dead: held at 1 pu, with nothing attached and nothing to supply."""
    for entry in range(plan.y_start[i], plan.y_start[i + 1]):
        work.y[entry, REAL, lane] = work.y[entry, IMAG, lane] = 0.0
    work.voltage[i, REAL, lane] = work.voltage[i, MAGNITUDE, lane] = 1.0
    work.voltage[i, IMAG, lane] = work.voltage[i, FREE, lane] = 0.0
    work.power[i, P, lane] = work.power[i, Q, lane] = 0.0
    work.power[i, DEAD, lane] = work.lane[0, DAMAGED, lane] = 1.0


@inline
def _fill_regulators(plan: Plan, work: Work, scenarios: Scenarios, scenario: int, lane: int) -> None:
    """Those that act hold their nodes, without limits."""
    acting, table = scenarios.acting[own(scenarios.acting, scenario)], work.regulator
    for k in range(len(table)):
        node, held = plan.regulators[k, NODE], plan.regulators[k, HELD]
        table[k, LEAST, lane] = table[k, MOST, lane] = work.power[held, DEMAND, lane] = 0.0
        work.power[held, SEGMENT_LOW, lane], work.power[held, SEGMENT_HIGH, lane] = -np.inf, np.inf
        if acting[plan.regulators[k, NUMBER]] and not (work.power[node, DEAD, lane] or work.power[held, DEAD, lane]):
            table[k, LEAST, lane], table[k, MOST, lane], work.voltage[held, FREE, lane] = -np.inf, np.inf, 0.0
        if plan.regulators[k, KIND] == TAP:
            table[k, RATIO, lane] = scenarios.ratio[own(scenarios.ratio, scenario), plan.regulators[k, AT]]
            table[k, IN_Y, lane] = 1 / table[k, RATIO, lane]


@routine
def fill_lane(plan: Plan, wiring: Wiring, work: Work, scenarios: Scenarios, scenario: int, lane: int) -> None:
    """Put a scenario into a lane."""
    _unwire_lane(wiring, work, lane)
    _wire_lane(wiring, work, scenarios, scenario, lane)
    dead = scenarios.dead[own(scenarios.dead, scenario)]
    power = scenarios.power[own(scenarios.power, scenario)]
    magnitude = scenarios.magnitude[own(scenarios.magnitude, scenario)]
    phase = scenarios.phase[own(scenarios.phase, scenario)]
    for i, node in enumerate(plan.order):
        work.voltage[i, REAL, lane] = magnitude[node] * phase[node].real
        work.voltage[i, IMAG, lane] = magnitude[node] * phase[node].imag
        work.voltage[i, MAGNITUDE, lane] = magnitude[node]
        work.voltage[i, FREE, lane] = 1.0
        work.power[i, P, lane] = power[node].real
        work.power[i, Q, lane] = power[node].imag
        work.power[i, DEAD, lane] = 0.0
        if len(dead) and dead[node]:
            _freeze(plan, work, i, lane)
    _fill_regulators(plan, work, scenarios, scenario, lane)
    work.lane[0, ACTIVE, lane] = 1.0


@inline
def read_lane(plan: Plan, work: Work, lane: int, voltage: np.ndarray, power: np.ndarray, setting: np.ndarray) -> None:
    """Copy a lane's voltages, net injections and settings into rows in the caller's order. Dead nodes get 0."""
    for k in range(len(work.regulator)):
        setting[plan.regulators[k, NUMBER]] = work.regulator[k, SETTING, lane]
    for i, node in enumerate(plan.order):
        live = 1.0 - work.power[i, DEAD, lane]
        voltage[node] = complex(live * work.voltage[i, REAL, lane], work.voltage[i, IMAG, lane])
        power[node] = complex(work.power[i, P_FLOW, lane], work.power[i, Q_FLOW, lane])
