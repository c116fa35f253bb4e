"""Outages made by editing a PYPOWER case, and a margin from a solver that shares nothing with vscopf's."""

import numpy as np
from pypower.makeYbus import makeYbus
from scipy.optimize import root

TABLES = {"branch": 10, "gen": 7, "dcline": 2}  # the column of each one's status


def parts_of(buses, branches):
    part = {number: frozenset([number]) for number in buses[:, 0]}
    for near, far in branches[branches[:, 10] > 0, :2]:
        part |= dict.fromkeys(joined := part[near] | part[far], joined)
    return part


def edited(network, outage, output, pickup, growth=None):
    """The case without the elements, with its unsupplied buses isolated, a slack chosen and the outputs changed.

    Also gives the growth that is left, the generation and load lost, and the buses of the new slacks.
    """
    new = {name: np.array(network.get(name, np.zeros((0, 17)))) for name in ("bus", *TABLES)}
    buses, gens, links = new["bus"], new["gen"], new["dcline"]
    gens[:, 1], is_load, demand = output, gens[:, 8] == 0, dict(buses[:, [0, 2]])
    for number, p_min in gens[is_load][:, [0, 9]]:
        demand[number] -= p_min
    slack = np.zeros(len(gens), bool)
    slack[[np.flatnonzero(gens[:, 0] == number)[0] for number in buses[buses[:, 1] == 3, 0]]] = True
    islands, heirs = set(parts_of(buses, new["branch"]).values()), []
    for element, number in map(str.split, outage.split(" + ")):
        new[element][int(number) - 1, TABLES[element]] = 0

    part, buses[buses[:, 1] == 3, 1] = parts_of(buses, new["branch"]), 2
    for island in islands:
        able = np.flatnonzero((gens[:, 7] > 0) & ~is_load & np.isin(gens[:, 0], list(island)))
        main = max((part[number] for number in gens[able, 0]), key=lambda own: sum(map(demand.get, own)))
        able = able[np.isin(gens[able, 0], list(main))]
        if not slack[able].any():
            heirs.append(gens[able[gens[able, 8].argmax()], 0])
        buses[buses[:, 0] == (gens[able[slack[able]][0], 0] if slack[able].any() else heirs[-1]), 1] = 3
        buses[np.isin(buses[:, 0], list(island - main)), 1] = 4
    live = buses[buses[:, 1] != 4, 0]
    gens[:, 7] *= np.isin(gens[:, 0], live)
    links[:, 2] *= np.isin(links[:, :2], live).all(axis=1)
    lost, dead = gens[:, 7] == 0, buses[:, 1] == 4
    totals = gens[lost & ~is_load, 1].sum(), buses[dead, 2].sum() - gens[lost & is_load, 1].sum()

    for island in map(list, islands if pickup == "headroom" else ()):
        own, out = np.isin(gens[:, 0], island), links[links[:, 2] == 0]
        missing = gens[own & lost, 1].sum() - buses[dead & np.isin(buses[:, 0], island), 2].sum()
        missing += (out[:, 3] - out[:, 15]) @ np.isin(out[:, 1], island) - out[:, 3] @ np.isin(out[:, 0], island)
        room = np.maximum(gens[:, 8] - gens[:, 1] if missing > 0 else gens[:, 1] - gens[:, 9], 0) * (
            own & ~lost & ~is_load
        )
        gens[:, 1] += room * np.clip(missing / (room.sum() or 1), -1, 1)

    plants = gens[~lost & ~is_load, 0]
    left = [each for each in growth or () if each["bus"] in (plants if "generation_mw" in each else live)]
    return network | new, left if growth else None, totals, heirs


def margin_by_halving(network, limited_slack=False):
    """Raise the load in ever smaller steps while SciPy finds a power flow in which each plant obeys its limits.

    For one island without DC lines. The slack's reactive limits count only if `limited_slack`.
    """
    buses = network["bus"][network["bus"][:, 1] != 4].copy()
    gens, row = network["gen"][network["gen"][:, 7] > 0], {number: k for k, number in enumerate(buses[:, 0])}
    branches = np.array([each for each in network["branch"] if each[10] and each[0] in row and each[1] in row])
    branches[:, :2], buses[:, 0] = np.vectorize(row.get)(branches[:, :2]), np.arange(len(buses))
    y, size = makeYbus(100.0, buses, branches)[0].toarray(), len(buses)
    at, slack = np.array([row[number] for number in gens[:, 0]]), buses[:, 1] == 3
    p, q_max, q_min = (np.bincount(at, gens[:, column], size) / 100 for column in (1, 3, 4))
    set_point, load = np.ones(size), (buses[:, 2] + 1j * buses[:, 3]) / 100
    set_point[at] = gens[:, 5]
    if not limited_slack:
        q_min[slack], q_max[slack] = -np.inf, np.inf

    def mismatch(x, loading):
        v = x[size:] * np.exp(1j * x[:size])
        needed = v * (y @ v).conj() - (1 + loading) * (p - load)
        # Zero if the plant is at its set point within its limits, or on a limit and on the right side of it.
        rule = needed.imag - np.clip(needed.imag - 5 * (x[size:] - set_point), q_min, q_max)
        return np.r_[np.where(slack, x[:size], needed.real), rule]

    x, loading, step = np.r_[np.zeros(size), set_point], -0.05, 0.05
    while step > 1e-6 and loading < 20:
        found = root(mismatch, x, (loading + step,), tol=1e-12)
        if np.abs(found.fun).max() < 1e-9 and (loading < 0 or np.abs(found.x - x).max() < 0.15):
            x, loading, step = found.x, loading + step, min(1.5 * step, 0.05)
        else:
            step /= 2
    return loading
