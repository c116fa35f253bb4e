"""What the records of a RAW file mean."""

import math
from collections import defaultdict
from itertools import pairwise, takewhile
from pathlib import Path

import networkx as nx

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf.core.devices import Regulator
from vscopf.formats.matpower import case as mp
from vscopf.formats.matpower.case import Case
from vscopf.formats.matpower.case_files import MAX_CASE_MB
from vscopf.formats.planners.draft import Branch, Bus, Draft, Unit, Unstated
from vscopf.formats.planners.raw import dc_lines, transformers
from vscopf.formats.planners.raw.buses import bus_in, file_id, held_bus_in, is_live
from vscopf.formats.planners.raw.records import RawRecord, parse
from vscopf.formats.planners.raw.unused import raw_findings
from vscopf.formats.planners.stored import checked_case
from vscopf.formats.reading import MAX_BUS_NUMBER, MAX_BUSES

_FIXED, _CONTINUOUS, _PLANT_OUTPUT = 0, 2, 3  # of a switched shunt's MODSW; from the last on, it holds another device
_RANGE_BY_FACTOR, _OUTPUT_BY_FACTOR, _INFEED = 2, 3, 4  # of a unit's WMOD
_BYPASSED, _CONSTANT_IMPEDANCE = 2, 3  # of a FACTS device's MODE
_BY_A_POWER_FACTOR = (
    "The reactive limits at bus {} are those of a power factor at the stored output, wherever that moves."
)


def read_raw(path: Path) -> Case:
    """The case in a PSS/E RAW file."""
    raw = parse(files.read_text(path, MAX_CASE_MB), str(path))
    draft, records = Draft(str(path), raw.header.SBASE), raw.records
    if not records["bus"]:
        raise InputError(f"{path}: it has 0 buses; expected 1 to {MAX_BUSES:,}")
    if raw.first_missing:
        draft.doubt(f"the file ends before its {raw.first_missing} data and without a Q, so it may be cut short")
    if not raw.header.REV:
        draft.note("The file states no revision. By its bus records it is read as {}.", raw.revision)

    # The order of these decides what the branches and the DC lines are called.
    for section, add in ("bus", _bus), ("load", _load), ("fixed shunt", _fixed_shunt), ("generator", _generator):
        for record in records[section]:
            add(draft, record)
    draft.branches += [_line(draft, record, raw.header.NXFRAT > 0) for record in records["branch"]]
    transformers.add_all(draft, raw)
    for section, add in (
        ("switching device", _switch),
        ("two-terminal DC line", dc_lines.add_line_commutated),
        ("VSC DC line", dc_lines.add_voltage_source),
        ("multi-terminal DC line", dc_lines.add_multi_terminal),
        ("FACTS device", _facts),
        ("induction machine", _induction_machine),
        ("switched shunt", _switched_shunt),
        ("substation", _substation),
    ):
        for record in records[section]:
            add(draft, record)
    _group_sections(draft, records["multi-section line"])
    for record in records["GNE device"]:
        draft.doubt("the GNE device {} is left out", repr(record.NAME))
    draft.areas = {area.I: (area.ARNAME, area.PDES) for area in records["area"]}
    draft.zones = {zone.I: zone.ZONAME for zone in records["zone"]}
    draft.findings += raw_findings(raw)
    return checked_case(draft)


def _bus(draft: Draft, record: RawRecord) -> None:
    if record.I in draft.buses:
        record.refuse("I", "an earlier bus has the same number")
    if not 0 < record.I <= MAX_BUS_NUMBER:
        record.refuse("I", f"expected 1 to {MAX_BUS_NUMBER:,}")
    for name in "BASKV", "VM":
        if getattr(record, name) < 0:
            record.refuse(name, "it cannot be negative")
    bus = Bus(record.NAME, record.BASKV, record.VM, record.VA, record.IDE, area=record.AREA, zone=record.ZONE)
    if record.NVHI:
        bus.vm_min, bus.vm_max = record.NVLO, record.NVHI
    bus.shunt, draft.buses[record.I] = complex(record.GL, record.BL), bus


def _load(draft: Draft, record: RawRecord) -> None:
    """YQ is negative for an inductive load."""
    bus = draft.buses[bus_in(draft, record, "I")]
    if record.STATUS:
        current, impedance = (
            complex(record.IP, record.IQ) * bus.start_vm,
            complex(record.YP, -record.YQ) * bus.start_vm**2,
        )
        distributed = complex(record.DGENP, record.DGENQ) if record.DGENF else 0
        drawn = complex(record.PL, record.QL) + current + impedance - distributed
        bus.load += drawn
        bus.load_places.append((record.AREA or bus.area, record.ZONE or bus.zone, abs(drawn)))
        bus.constant_current += current
        bus.constant_impedance += impedance


def _fixed_shunt(draft: Draft, record: RawRecord) -> None:
    draft.buses[bus_in(draft, record, "I")].shunt += complex(record.GL, record.BL) * record.STATUS


def _generator(draft: Draft, record: RawRecord) -> None:
    bus = bus_in(draft, record, "I")
    unit = Unit(bus, complex(record.PG, record.QG), record.QB, record.QT, record.VS, name=record.ID)
    unit.file_id = file_id([bus], record.ID)
    unit.p_min = record.PB
    unit.p_max = record.PT
    unit.base_mva = record.MBASE
    unit.in_service = bool(record.STAT)
    if draft.buses[bus].kind == mp.PV:  # a slack holds its own
        unit.held_bus, unit.share_percent = held_bus_in(draft, record, "IREG"), record.RMPCT
    if record.WMOD in (_RANGE_BY_FACTOR, _OUTPUT_BY_FACTOR):
        if not 0 < abs(record.WPF) <= 1:
            record.refuse("WPF", "a power factor is between -1 and 1, and is not 0")
        q = math.copysign(record.PG * math.tan(math.acos(abs(record.WPF))), record.PG * record.WPF)
        unit.q_min, unit.q_max = (q, q) if record.WMOD == _OUTPUT_BY_FACTOR else (-abs(q), abs(q))
        if unit.in_service:
            draft.note(_BY_A_POWER_FACTOR, bus)
    elif record.WMOD == _INFEED:
        unit.q_min = unit.q_max = record.QG
    if unit.in_service and draft.buses[bus].kind in (mp.PV, mp.REF) and record.VS <= 0:
        record.refuse("VS", "a voltage set point must be positive")
    draft.units.append(unit)
    if unit.in_service and draft.buses[bus].kind == mp.PQ:
        sentence = "{} is in service on a bus of type 1. It injects its stored output here; some programs leave it out"
        draft.doubt(sentence, f"gen {len(draft.units)} (bus {bus})")


def _line(draft: Draft, record: RawRecord, by_current: bool) -> Branch:
    start = bus_in(draft, record, "I")
    end = bus_in(draft, record, "J")
    charging = 0.5j * record.B
    shunts = complex(record.GI, record.BI) + charging, complex(record.GJ, record.BJ) + charging
    line = Branch(start, end, complex(record.R, record.X), *shunts, name=record.NAME or record.CKT)
    line.ratings = transformers.ratings_in(record)
    line.by_current = by_current
    line.file_id = file_id([start, end], record.CKT)
    line.in_service = bool(record.ST)
    return line


def _group_sections(draft: Draft, lines: list[RawRecord]) -> None:
    """A multi-section line is the chain of branches through its dummy buses. Each of those has two branches."""
    between = defaultdict(list)
    for branch in draft.branches:
        between[frozenset((branch.start, branch.end))].append(branch)
    for record in lines:
        ends = bus_in(draft, record, "I"), bus_in(draft, record, "J")
        dummies = [bus_in(draft, record, name) for k in range(1, 10) if getattr(record, name := f"DUM{k}")]
        sections = [between[frozenset(pair)] for pair in pairwise([ends[0], *dummies, ends[1]])]
        name = file_id(ends, record.ID)
        if any(len(branches) != 1 for branches in sections):
            draft.note("The multi-section line {} is no single chain of branches, so each goes out alone.", name)
            continue
        for (branch,) in sections:
            branch.part_of = name


def _switch(draft: Draft, record: RawRecord) -> None:
    if record.STAT:
        draft.switches.append((bus_in(draft, record, "I"), bus_in(draft, record, "J")))


def _switched_shunt(draft: Draft, record: RawRecord) -> None:
    bus = bus_in(draft, record, "I")
    if not (record.STAT and is_live(draft, bus)):
        return
    blocks = [[getattr(record, f"{name}{k}") for name in "SNB"] for k in range(1, 9)]
    blocks = list(takewhile(lambda block: all(block[1:]), blocks))  # the first that is empty ends them
    steps = [mvar for in_service, count, mvar in blocks for _ in range(count) if in_service]
    held, holds = (
        held_bus_in(draft, record, "SWREM") or bus,
        "voltage" if record.MODSW < _PLANT_OUTPUT else "another device",
    )
    bank = Regulator("shunt", bus, held, record.VSWLO, record.VSWHI, setting=record.BINIT, holds=holds)
    bank = bank._replace(share_percent=record.RMPCT, enabled=record.MODSW != _FIXED)
    if record.MODSW == _CONTINUOUS:
        low, high = (sum(mvar for mvar in steps if sign * mvar > 0) for sign in (-1, 1))
        draft.add_compensator(bank._replace(kind="svc", low=low, high=high))
    else:
        draft.buses[bus].shunt += 1j * record.BINIT
        draft.add_bank(bank, steps)


def _facts(draft: Draft, record: RawRecord) -> None:
    """Its shunt part is a STATCOM. Its series part, if it has one, is an impedance or moves a fixed power."""
    bus, end = bus_in(draft, record, "I"), record.J and bus_in(draft, record, "J")
    if not (record.MODE and is_live(draft, bus)):
        return
    if end and record.MODE in (_BYPASSED, _CONSTANT_IMPEDANCE):
        z = complex(record.SET1, record.SET2) * (record.MODE == _CONSTANT_IMPEDANCE)
        draft.branches.append(Branch(bus, end, z, name=record.NAME))
    elif end:
        draft.buses[bus].fixed += record.PDES
        draft.buses[end].fixed -= complex(record.PDES, record.QDES)
        draft.unstated += [Unstated(bus, active=True), Unstated(end, active=True)]
        draft.doubt("the series FACTS device {} is a fixed load at each end, of its stored power", repr(record.NAME))
    if record.SHMX:
        held, size = held_bus_in(draft, record, "REMOT") or bus, abs(record.SHMX)
        draft.unstated.insert(0, Unstated(bus, regulator=len(draft.regulators)))
        statcom = Regulator("statcom", bus, held, record.VSET, record.VSET, -size, size, share_percent=record.RMPCT)
        draft.add_compensator(statcom)


def _induction_machine(draft: Draft, record: RawRecord) -> None:
    bus = bus_in(draft, record, "I")
    if record.STAT and is_live(draft, bus):
        draft.buses[bus].fixed += record.PSET
        draft.unstated.append(Unstated(bus, active=True))
        draft.doubt("the induction machine at bus {} is a fixed load, of its stored power", bus)


def _substation(draft: Draft, record: RawRecord) -> None:
    """The buses already say what is joined. Switches that were opened without splitting a bus would change that."""
    switches: nx.Graph = nx.Graph()
    connected: dict[int, set[int]] = {}  # by bus, the nodes that have equipment
    for part in record.parts:
        if part.kind == "node switch":
            if part.STATUS:
                switches.add_edge(part.NI, part.NJ)
        elif part.kind == "terminal":
            connected.setdefault(part.I, set()).add(part.NI)
    sections = list(nx.connected_components(switches))
    for bus, nodes in connected.items():
        if len(nodes) > 1 and not any(nodes <= section for section in sections):
            draft.doubt("open switches in its substation split bus {}, which is taken as whole", bus)
