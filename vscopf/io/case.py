"""A MATPOWER case as plain arrays, and the names of their columns."""

from dataclasses import dataclass

import numpy as np

MAX_BUSES = 200_000

BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = range(13)
MODEL, STARTUP, SHUTDOWN, NCOST, COST = range(5)
PQ, PV, REF, ISOLATED = 1, 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2


@dataclass(frozen=True, eq=False)
class Case:
    """Format version 2, in MATPOWER's units and with every row of the file, in service or not."""

    base_mva: float
    bus: np.ndarray  # (buses, 13)
    gen: np.ndarray  # (generators, 10 or more)
    branch: np.ndarray  # (branches, 13)
    gencost: np.ndarray | None = None  # a row a generator; twice that with reactive costs
    bus_names: tuple[str, ...] | None = None
