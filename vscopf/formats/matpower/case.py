"""A MATPOWER case as plain arrays: the names of their columns, and what makes one valid."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from vscopf._util.errors import InputError, counted
from vscopf.core.costs import Cost
from vscopf.core.devices import HELD, REGULATOR_KINDS, Regulator
from vscopf.formats.reading import MAX_BUS_NUMBER

BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
PC1, PC2, QC2MAX = 10, 11, 15
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = range(13)
DC_STATUS, PF, PT, QF, QT, VF, VT, DC_PMIN, DC_PMAX, QMINF, QMAXF, QMINT, QMAXT, LOSS0, LOSS1 = range(2, 17)
MODEL, STARTUP, SHUTDOWN, NCOST, COST = range(5)
PQ, PV, REF, ISOLATED = 1, 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

# vscopf's own tables. MATPOWER ignores them and still finds the same power flow, since they only say what a part of
# its figures is. A branch is given by its row, from 1.
OWN_HEADINGS = {
    "fixed_load": "bus_i Pd Qd",  # the part of a bus's load that does not grow
    "load_share": "bus_i Vm Ip Iq Yp Yq",  # the parts of constant current and impedance, as drawn at Vm
    "load_place": "bus_i area zone",  # where a bus's load counts, if that is not where the bus does
    "branch_shunt": "branch Gf Bf Gt Bt",  # per unit, behind the ratio: the part of Gs and Bs that is a branch's
    "current_rating": "branch",  # whose ratings are currents, as the MVA that they carry at 1 pu
    "regulator": " ".join(Regulator._fields),  # a word is given by its place in REGULATOR_KINDS or HELD, from 0
    "area_list": "area export",
    "zone_list": "zone",
}
NAMED = {
    "bus_name": "bus",
    "gen_name": "gen",
    "branch_name": "branch",
    "gen_id": "gen",  # this and the next are `file_id` in a `Network`
    "branch_id": "branch",
    "branch_part_of": "branch",
    "area_name": "area_list",
    "zone_name": "zone_list",
}
HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max ramp_agc ramp_10 ramp_30 "
    "ramp_q apf",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
    "gencost": "model startup shutdown n",
    "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
    **OWN_HEADINGS,
}
_MAY_BE_INFINITE = {
    "bus": [VMAX, VMIN],
    "gen": [QMAX, QMIN, PMAX, PMIN, *range(10, 21)],
    "branch": [RATE_A, RATE_B, RATE_C, ANGMIN, ANGMAX],
    "dcline": [DC_PMIN, DC_PMAX, QMINF, QMAXF, QMINT, QMAXT],
    "regulator": [Regulator._fields.index(name) for name in ("low", "high", "target_min", "target_max")],
}


@dataclass(frozen=True, eq=False)
class Case:
    """Format version 2, in MATPOWER's units and with every row of the file, in service or not."""

    base_mva: float
    bus: np.ndarray  # (buses, 13)
    gen: np.ndarray  # (generators, 10 or more)
    branch: np.ndarray  # (branches, 13)
    gencost: np.ndarray | None = None  # a row a generator; twice that with reactive costs
    dcline: np.ndarray | None = None  # (lines, 17), if any is in service
    own: dict[str, np.ndarray] = field(default_factory=dict)  # those of OWN_HEADINGS that have rows
    names: dict[str, tuple[str, ...]] = field(default_factory=dict)  # any of NAMED, with one for each row
    unmodelled: tuple[str, ...] = ()  # fields that add to MATPOWER's optimal power flow, or a fault in gencost
    notes: tuple[str, ...] = ()  # for `Network.notes`
    doubts: tuple[str, ...] = ()

    def table(self, name: str) -> np.ndarray:
        """Any of HEADINGS, without rows if the case does not have it."""
        values = self.own.get(name) if name in OWN_HEADINGS else getattr(self, name)
        return np.zeros((0, len(HEADINGS[name].split()))) if values is None else values

    def names_of(self, name: str) -> np.ndarray:
        """Any of NAMED, blank if the case does not have it."""
        return np.array(self.names.get(name) or [""] * len(self.table(NAMED[name])), dtype=object)

    def with_own(self, **tables: np.ndarray) -> "Case":
        """The case with these in place of its own tables of the same names."""
        return replace(self, own={name: rows for name, rows in (self.own | tables).items() if len(rows)})


def bus_rows(case: Case, numbers: np.ndarray) -> np.ndarray:
    """The rows of `case.bus` that have these bus numbers."""
    order = np.argsort(case.bus[:, BUS_I])
    return order[np.searchsorted(case.bus[order, BUS_I], numbers)]


def live_rows(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the generators and of the branches that are in service and touch no isolated bus."""
    present = case.bus[:, BUS_TYPE] != ISOLATED
    running = (case.gen[:, GEN_STATUS] > 0) & present[bus_rows(case, case.gen[:, GEN_BUS])]
    closed = (case.branch[:, BR_STATUS] != 0) & present[bus_rows(case, case.branch[:, [F_BUS, T_BUS]])].all(axis=1)
    return running, closed


def dc_terminals(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `dcline` in service, and their ends as rows like those of `gen`: from ends first, then to ends."""
    lines = np.zeros((0, LOSS1 + 1)) if case.dcline is None else case.dcline
    connected = (case.bus[bus_rows(case, lines[:, [F_BUS, T_BUS]]), BUS_TYPE] != ISOLATED).all(axis=1)
    rows = np.flatnonzero((lines[:, DC_STATUS] > 0) & connected)
    lines, ends = lines[rows], np.zeros((2, len(rows), PMIN + 1))
    for end, columns in zip(ends, ([F_BUS, QF, QMAXF, QMINF, VF], [T_BUS, QT, QMAXT, QMINT, VT]), strict=True):
        end[:, [GEN_BUS, QG, QMAX, QMIN, VG]] = lines[:, columns]
    loss = lines[:, LOSS0] + lines[:, LOSS1] * lines[:, PF]  # as in MATPOWER, Pt is a result
    ends[:, :, PG] = -lines[:, PF], lines[:, PF] - loss
    return rows, np.concatenate(ends)


def fixed_load(case: Case) -> np.ndarray:
    """(buses, 2): the MW and MVAr of each bus's load that do not grow."""
    fixed = np.zeros((len(case.bus), 2))
    table = case.table("fixed_load")
    np.add.at(fixed, bus_rows(case, table[:, BUS_I]), table[:, 1:])
    return fixed


def load_places(case: Case) -> np.ndarray:
    """(buses, 2): the area and the zone in which each bus's load counts."""
    places, table = case.bus[:, [BUS_AREA, ZONE]], case.table("load_place")
    places[bus_rows(case, table[:, BUS_I])] = table[:, 1:]
    return places.astype(int)


def end_shunts(case: Case) -> np.ndarray:
    """(branches, 2) complex, per unit: what each has at its ends besides its charging. One that is out has none."""
    table, shunts = case.table("branch_shunt"), np.zeros((len(case.branch), 2), complex)
    np.add.at(shunts, table[:, 0].astype(int) - 1, table[:, 1::2] + 1j * table[:, 2::2])
    return shunts * live_rows(case)[1][:, None]


def end_shunts_by_bus(case: Case) -> np.ndarray:
    """(buses, 2): the part of Gs and Bs that those make up."""
    behind_ratio = np.c_[turns_ratio(case.branch) ** 2, np.ones(len(case.branch))]
    total = np.zeros(len(case.bus), complex)
    np.add.at(total, bus_rows(case, case.branch[:, [F_BUS, T_BUS]]), end_shunts(case) / behind_ratio * case.base_mva)
    return np.c_[total.real, total.imag]


def bus_shunts(case: Case) -> np.ndarray:
    """(buses, 2): the rest of Gs and Bs, which is the bus's own."""
    of_branches = end_shunts_by_bus(case)
    rest = case.bus[:, [GS, BS]] - of_branches
    return np.where(np.abs(rest) <= 1e-12 * np.abs(of_branches), 0.0, rest)


def end_shunt_table(shunts: np.ndarray) -> np.ndarray:
    """`branch_shunt`, from what `end_shunts` gives."""
    rows = np.flatnonzero(shunts.any(axis=1))
    return np.c_[rows + 1, np.ascontiguousarray(shunts[rows]).view(float)]


def rates_current(case: Case) -> np.ndarray:
    """Mask of the branches whose ratings are currents."""
    return np.isin(np.arange(len(case.branch)) + 1, case.table("current_rating"))


def regulators(case: Case) -> list[Regulator]:
    """The rows of that table."""
    found = []
    for each in map(Regulator._make, case.table("regulator").tolist()):
        whole: dict[str, Any] = {
            name: int(getattr(each, name)) for name in ("bus", "held_bus", "positions", "row", "side")
        }
        kind, holds = REGULATOR_KINDS[int(each.kind)], HELD[int(each.holds)]
        found.append(each._replace(kind=kind, holds=holds, enabled=bool(each.enabled), **whole))
    return found


def regulator_table(rows: Sequence[Regulator]) -> np.ndarray:
    """The inverse of `regulators`."""
    coded = [
        each._asdict() | {"kind": REGULATOR_KINDS.index(each.kind), "holds": HELD.index(each.holds)} for each in rows
    ]
    return np.array([list(each.values()) for each in coded], float).reshape(-1, len(Regulator._fields))


def holders(case: Case) -> np.ndarray:
    """Mask of the live units that may hold a voltage: no dispatchable load, unless a reference bus has nothing else."""
    running, at = live_rows(case)[0], bus_rows(case, case.gen[:, GEN_BUS])
    generators = running & np.isnan(q_per_p(case.gen))
    return generators | (running & (case.bus[at, BUS_TYPE] == REF) & ~np.isin(at, at[generators]))


def bus_roles(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Each bus row's type and voltage set point as MATPOWER's `runpf` takes them.

    A bus with no live unit is PQ; without a reference bus, the first PV bus becomes it; of several live units on a
    bus, the last sets the voltage. The end of a DC line holds a bus that no unit holds. Any other keeps its own Vm.
    Unlike in `runpf`, only the units in `holders` count.
    """
    gen = case.gen[holders(case)][::-1]
    rows, last = np.unique(bus_rows(case, gen[:, GEN_BUS]), return_index=True)
    kind = np.where(case.bus[:, BUS_TYPE] == ISOLATED, ISOLATED, PQ)
    kind[rows] = case.bus[rows, BUS_TYPE]
    if not (kind == REF).any():
        kind[np.flatnonzero(kind == PV)[:1]] = REF
    set_point = case.bus[:, VM].copy()
    set_point[rows] = np.where(kind[rows] == PQ, set_point[rows], gen[last, VG])
    terminals = dc_terminals(case)[1]
    at = bus_rows(case, terminals[:, GEN_BUS])
    alone = kind[at] == PQ
    kind[at[alone]], set_point[at[alone]] = PV, terminals[alone, VG]
    return kind, set_point


def slacks(case: Case) -> np.ndarray:
    """Mask of the units that balance the power: the first on each reference bus."""
    at = bus_rows(case, case.gen[:, GEN_BUS])
    candidates = np.flatnonzero(holders(case) & (bus_roles(case)[0][at] == REF))
    return np.isin(np.arange(len(at)), candidates[np.unique(at[candidates], return_index=True)[1]])


def cost_of(case: Case, row: int) -> Cost | None:
    """The curve in a row of `gencost`."""
    if case.gencost is None:
        return None
    terms, values = int(case.gencost[row, NCOST]), case.gencost[row, COST:].tolist()
    if case.gencost[row, MODEL] == POLYNOMIAL:
        return Cost(polynomial=tuple(reversed(values[:terms])) or (0.0,))
    return Cost(points=tuple(zip(values[: 2 * terms : 2], values[1 : 2 * terms : 2], strict=True)))


def angle_limits(branch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In degrees, infinite for none. The format says "none" by ±360, or by two zeros."""
    low, high = branch[:, ANGMIN], branch[:, ANGMAX]
    unlimited = (low == 0) & (high == 0)
    return np.where(unlimited | (low <= -360), -np.inf, low), np.where(unlimited | (high >= 360), np.inf, high)


def turns_ratio(branch: np.ndarray) -> np.ndarray:
    """The format writes 0 for a line's ratio of 1."""
    return np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP])


def q_per_p(gen: np.ndarray) -> np.ndarray:
    """The ratio Q/P that MATPOWER's optimal power flow holds for a dispatchable load; NaN for any other row."""
    load = (gen[:, PMIN] < 0) & (gen[:, PMAX] == 0)
    tied = load & ((gen[:, QMIN] == 0) | (gen[:, QMAX] == 0)) & np.isfinite(gen[:, [PMIN, QMIN, QMAX]]).all(axis=1)
    ratio = np.full(len(gen), np.nan)
    ratio[tied] = (gen[tied, QMIN] + gen[tied, QMAX]) / gen[tied, PMIN]
    return ratio


def same_problem(first: Case, second: Case) -> bool:
    """Whether they differ only by rounding, and in what decides no power flow, limit or cost."""
    tables = ("bus", "gen", "branch", "gencost", "dcline", "fixed_load", "branch_shunt", "current_rating")
    pairs = ((first.table(name), second.table(name)) for name in tables)
    return first.base_mva == second.base_mva and all(
        a.shape == b.shape and np.allclose(a, b, 1e-9, 1e-12) for a, b in pairs
    )


def _refuse(case: Case, table: str, column: int, bad: np.ndarray, reason: str) -> None:
    for row in np.flatnonzero(bad)[:1]:
        heading = dict(enumerate(HEADINGS[table].split())).get(column, f"column {column + 1}")
        raise InputError(f"{table} row {row + 1}: {heading} is {case.table(table)[row, column]:.12g}; {reason}")


def _refuse_non_numbers(case: Case, table: str) -> None:
    values = case.table(table)
    bad = np.isnan(values) | (np.isinf(values) & ~np.isin(np.arange(values.shape[1]), _MAY_BE_INFINITE.get(table, [])))
    for column in np.flatnonzero(bad.any(axis=0)).tolist():
        _refuse(case, table, column, bad[:, column], "expected a number")


def checked(case: Case, origin: str) -> Case:
    """Refuse the first value that the format forbids or that no power flow could use.

    A margin needs no costs, so faulty ones are only dropped, with the reason in `unmodelled`.
    """
    try:
        _check_network(case)
        _check_own_tables(case)
    except InputError as fault:
        raise InputError(f"{origin}: {fault}") from None
    try:
        _check_costs(case)
    except InputError as fault:
        return replace(case, gencost=None, unmodelled=(*case.unmodelled, f"faulty costs ({fault})"))
    return case


def _check_network(case: Case) -> None:
    refuse = partial(_refuse, case)
    bus = case.bus
    gen = case.gen
    branch = case.branch
    for table in "bus", "gen", "branch":
        _refuse_non_numbers(case, table)
    numbers = bus[:, BUS_I]
    improper = (numbers % 1 != 0) | (numbers < 0) | (numbers > MAX_BUS_NUMBER)
    refuse("bus", BUS_I, improper, f"expected a whole number from 0 to {MAX_BUS_NUMBER:,}")
    repeated = ~np.isin(np.arange(len(bus)), np.unique(numbers, return_index=True)[1])
    refuse("bus", BUS_I, repeated, "an earlier row has the same number")
    unknown = ~np.isin(bus[:, BUS_TYPE], (PQ, PV, REF, ISOLATED))
    refuse("bus", BUS_TYPE, unknown, "expected 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)")
    refuse("bus", BASE_KV, bus[:, BASE_KV] < 0, "it cannot be negative")
    for table, column in ("gen", GEN_BUS), ("branch", F_BUS), ("branch", T_BUS):
        refuse(table, column, ~np.isin(getattr(case, table)[:, column], numbers), "there is no such bus")

    running, closed = live_rows(case)
    regulating = running & (bus[bus_rows(case, gen[:, GEN_BUS]), BUS_TYPE] != PQ)
    refuse("gen", VG, regulating & (gen[:, VG] <= 0), "a voltage set point must be positive")
    refuse("branch", BR_STATUS, ~np.isin(branch[:, BR_STATUS], (0, 1)), "expected 1 (in service) or 0")
    shorted = closed & ~branch[:, [BR_R, BR_X]].any(axis=1)
    refuse("branch", BR_X, shorted, "so is r, and a branch in service needs an impedance")
    refuse("branch", T_BUS, closed & (branch[:, F_BUS] == branch[:, T_BUS]), "the branch starts at the same bus")
    for column in RATE_A, TAP:
        refuse("branch", column, branch[:, column] < 0, "it cannot be negative")
    if case.dcline is not None:
        _refuse_non_numbers(case, "dcline")
        for end, set_point in (F_BUS, VF), (T_BUS, VT):
            refuse("dcline", end, ~np.isin(case.dcline[:, end], numbers), "there is no such bus")
            unset = (case.dcline[:, DC_STATUS] > 0) & (case.dcline[:, set_point] <= 0)
            refuse("dcline", set_point, unset, "a voltage set point must be positive")
        refuse("dcline", LOSS0, case.dcline[:, LOSS0] < 0, "it cannot be negative")
        refuse("dcline", LOSS1, np.abs(case.dcline[:, LOSS1]) >= 1, "it is a fraction of the flow")


def _check_own_tables(case: Case) -> None:
    buses, branches = case.bus[:, BUS_I], np.arange(len(case.branch)) + 1
    column = Regulator._fields.index
    for table in case.own:
        _refuse_non_numbers(case, table)
    for table, at, allowed, what in (
        ("fixed_load", BUS_I, buses, "bus"),
        ("load_share", BUS_I, buses, "bus"),
        ("load_place", BUS_I, buses, "bus"),
        ("branch_shunt", 0, branches, "branch"),
        ("current_rating", 0, branches, "branch"),
        ("regulator", column("kind"), range(len(REGULATOR_KINDS)), "kind"),
        ("regulator", column("holds"), range(len(HELD)), "quantity"),
        ("regulator", column("side"), (0, 1), "side"),
        ("regulator", column("bus"), buses, "bus"),
    ):
        _refuse(case, table, at, ~np.isin(case.table(table)[:, at], allowed), f"there is no such {what}")
    for name, names in case.names.items():
        if len(names) != (rows := len(case.table(NAMED[name]))):
            raise InputError(f"{name} has {len(names)} names for {counted(rows, name.partition('_')[0])}")


def _check_costs(case: Case) -> None:
    refuse = partial(_refuse, case)
    cost = case.gencost
    units = len(case.gen)
    if cost is None:
        return
    if len(cost) not in (units, 2 * units):
        raise InputError(f"gencost has {len(cost)} rows for {units} generators; expected one or two each")
    _refuse_non_numbers(case, "gencost")
    piecewise, terms = cost[:, MODEL] == PIECEWISE, cost[:, NCOST]
    refuse("gencost", MODEL, ~piecewise & (cost[:, MODEL] != POLYNOMIAL), "expected 1 (piecewise) or 2 (polynomial)")
    refuse("gencost", NCOST, (terms % 1 != 0) | (terms < 0), "expected a count")
    refuse("gencost", NCOST, piecewise & (terms < 2), "a piecewise-linear cost needs two points")
    room = cost.shape[1] - COST
    refuse("gencost", NCOST, terms > room / (1 + piecewise), f"only {room} values follow it")
    outputs = cost[:, COST::2]
    backward = (outputs[:, 1:] <= outputs[:, :-1]) & (np.arange(1, outputs.shape[1]) < (terms * piecewise)[:, None])
    for point in np.flatnonzero(backward.any(axis=0)).tolist():
        refuse("gencost", COST + 2 * (point + 1), backward[:, point], "the points' outputs must increase")
