"""Small random grids that have every awkward feature at once, for sweeps and for property tests."""

from typing import Any

import numpy as np

RING = [(1, 4), (4, 2), (2, 5), (5, 3), (3, 1), (4, 5), (1, 5)]
SPURS = [(5, 6), (4, 7)]  # bus 6 has a unit, and bus 7 has none


def random_grid(rng: np.random.Generator) -> dict[str, Any]:
    """A PYPOWER case: a ring with two spurs, whose bus 2 has two units.

    It may have a second unit beside the slack, dispatchable loads, DC lines, and an island that a DC line feeds.
    """
    u = rng.uniform
    loads = {1: 0, 2: u(0, 15), 3: u(0, 15), 4: u(40, 70), 5: u(30, 60), 6: u(0, 25), 7: u(5, 20)}
    kinds = {1: 3, 2: 2, 3: 2, 6: 2}
    units, ends = [1, 2, 2, 3, 6, *[1] * (rng.random() < 0.3)], RING + SPURS
    dc_ends = [rng.choice(7, 2, replace=False) + 1 for _ in range(rng.integers(3))]
    if rng.random() < 0.3:
        loads, kinds = loads | {8: 0, 9: u(20, 40), 10: 0}, kinds | {8: 3, 10: 2}
        units, ends, dc_ends = [*units, 8, 10], [*ends, (8, 9), (9, 10), (8, 10)], [*dc_ends, (rng.integers(4, 8), 9)]

    bus = [[k, kinds.get(k, 1), p, p * u(0.1, 0.5), 0, 0, 1, 1, 0, 110, 1, 1.08, 0.92] for k, p in loads.items()]
    gen = [[k, u(15, 35), 0, u(15, 60), -u(10, 30), 1.02, 100, 1, u(50, 110), u(0, 10)] for k in units]
    costs = [[2, 0, 0, 3, u(0.02, 0.1), u(10, 30), 0] for _ in gen]
    for k in rng.choice([2, 3, 4, 6, 7], rng.integers(3), replace=False):
        p = u(5, 20)
        q = p * rng.choice([0, u(-0.2, 0.5)])
        gen.append([k, -p, -q, max(-q, 0), min(-q, 0), 1, 100, 1, 0, -p])
        costs.append([2, 0, 0, 3, u(0.02, 0.1), u(20, 60), 0])
    branch = []
    for near, far in ends:
        x, rating = u(0.08, 0.25), rng.choice([0, u(50, 90)])
        branch.append([near, far, x * u(0, 0.3), x, u(0, 0.03), rating, 0, 0, 0, 0, 1, -360, 360])
    dcline = []
    for near, far in dc_ends:
        p, q = u(-10, 20), rng.choice([0, u(3, 10)])
        dcline.append([near, far, 1, p, 0, 0, 0, 1.02, 1.02, p, p, -q, q, -q, q, u(0, 0.5), 0])
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": costs, "dcline": dcline}
    return {"version": "2", "baseMVA": 100.0} | {name: np.array(rows, float) for name, rows in tables.items() if rows}


def random_keys(rng: np.random.Generator, grid: dict[str, Any]) -> dict[str, Any]:
    """Study keys for such a grid: single outages of every kind, some groups, either pickup, and perhaps `growth`."""
    generators = [f"gen {row + 1}" for row in np.flatnonzero(grid["gen"][:, 8] > 0)]
    dc_lines = [f"dcline {row + 1}" for row in range(len(grid.get("dcline", ())))]
    elements = [*(f"branch {row + 1}" for row in range(len(grid["branch"]))), *generators, *dc_lines]
    groups = [" + ".join(rng.choice(elements, rng.integers(2, 4), replace=False)) for _ in range(4)]
    keys = {"outages": [*elements, *groups], "after_outage": {"pickup": rng.choice(["slack", "headroom"]).item()}}
    if rng.random() < 0.5:
        u = rng.uniform
        growth = [{"bus": bus, "load_mw": u(10, 60), "load_mvar": u(0, 20)} for bus in (4, 5, 7)]
        keys["growth"] = growth + [{"bus": bus, "generation_mw": u(0, 40)} for bus in (1, 2, 3, 6)]
    return keys
