"""A draft as the tables of a case, vscopf's own among them."""

from collections.abc import Iterator

import numpy as np

from vscopf.formats.accounts import account_notes
from vscopf.formats.matpower import case as mp
from vscopf.formats.matpower.case import Case
from vscopf.formats.planners.draft import Branch, Bus, DcLine, Draft, sentences

_HELD = "Taps and switched shunts stay as stored in the file, except where the study makes them controls or regulators."


def case_of(draft: Draft) -> Case:
    """Of a draft that is complete."""
    buses, branches = draft.buses, draft.branches
    charging = np.array([_charging(branch) for branch in branches])
    ends = np.array([(branch.y_start, branch.y_end) for branch in branches], complex).reshape(-1, 2)
    has_dc = any(line.in_service for line in draft.dc_lines)
    names = {
        "bus_name": [bus.name for bus in buses.values()],
        "gen_name": [unit.name for unit in draft.units],
        "branch_name": [branch.name for branch in branches],
        "gen_id": [unit.file_id for unit in draft.units],
        "branch_id": [branch.file_id for branch in branches],
        "branch_part_of": [branch.part_of for branch in branches],
        "area_name": [name for name, _ in draft.areas.values()],
        "zone_name": list(draft.zones.values()),
    }
    case = Case(
        base_mva=draft.base_mva,
        bus=np.array([_bus_row(number, bus) for number, bus in buses.items()]),
        gen=np.array(_gen_rows(draft)),
        branch=np.array(list(map(_branch_row, branches, charging))).reshape(-1, mp.ANGMAX + 1),
        dcline=np.array([_dc_row(draft, line) for line in draft.dc_lines]) if has_dc else None,
        names={name: tuple(each) for name, each in names.items() if any(each)},
        notes=(*sentences(draft.notes), *account_notes(draft.findings), _HELD),
        doubts=sentences(draft.doubts),
    ).with_own(
        fixed_load=np.array([(n, *_parts(bus.fixed)) for n, bus in draft.buses.items() if bus.fixed]),
        load_share=np.array([row for n, bus in draft.buses.items() if any((row := _share_row(n, bus))[2:])]),
        load_place=np.array(list(_load_places(draft)), float),
        branch_shunt=mp.end_shunt_table(ends - 0.5j * charging[:, None]),
        current_rating=np.flatnonzero([each.by_current and any(each.ratings) for each in branches])[:, None] + 1.0,
        regulator=mp.regulator_table(draft.regulators),
        area_list=np.array([(number, export) for number, (_, export) in draft.areas.items()], float),
        zone_list=np.array(list(draft.zones), float)[:, None],
    )
    mp.checked(case, draft.origin)
    case.bus[:, [mp.GS, mp.BS]] += mp.end_shunts_by_bus(case)
    return case


def _load_places(draft: Draft) -> Iterator[tuple[int, int, int]]:
    """Each bus whose load counts in another area or zone than its own."""
    for number, bus in draft.buses.items():
        if bus.load_place != (bus.area, bus.zone):
            yield number, *bus.load_place


def _gen_rows(draft: Draft) -> list[list[float]]:
    """In a case, every unit holds a voltage if its bus has a DC line. So those that must not are given no range."""
    ends = [end for line in draft.dc_lines if line.in_service for end in (line.start, line.end)]
    beside_converters = {end.bus for end in ends if draft.buses[end.bus].kind == mp.PQ}
    holding = [*ends, *(unit for unit in draft.running if unit.bus not in beside_converters)]
    own = {unit.bus: unit.set_point for unit in holding if unit.set_point and unit.held_bus in (0, unit.bus)}
    rows = []
    for unit in draft.units:
        bus = draft.buses[unit.bus]
        p = unit.power.real
        q = unit.power.imag
        vm = own.get(unit.bus) or (bus.vm if bus.vm > 0 else unit.set_point or 1.0)
        is_fixed = unit.bus in beside_converters or (unit.set_point is None and bus.kind == mp.PV)
        q_min, q_max = (q, q) if is_fixed else (unit.q_min, unit.q_max)
        p_max = unit.p_max or 1e-9 * (unit.p_min < 0)  # or a case would take a pump for a dispatchable load
        size = unit.base_mva or draft.base_mva
        rows.append([unit.bus, p, q, q_max, q_min, vm, size, unit.in_service, p_max, unit.p_min])
    return rows


def _dc_row(draft: Draft, line: DcLine) -> list[float]:
    """An end that holds no voltage of its own starts from the stored one."""
    start, end, in_service = line
    sent, received = -start.power.real, end.power.real
    vm = [
        each.set_point if each.set_point and each.held_bus in (0, each.bus) else draft.buses[each.bus].start_vm
        for each in (start, end)
    ]
    flows = sent, received, start.power.imag, end.power.imag
    ranges = sent, sent, start.q_min, start.q_max, end.q_min, end.q_max
    return [start.bus, end.bus, in_service, *flows, *vm, *ranges, max(sent - received, 0.0), 0.0]


def _charging(branch: Branch) -> float:
    """The part of its shunts that a case's own column holds, which is the same at both ends."""
    start, end = branch.y_start.imag, branch.y_end.imag
    return start + end if start * end > 0 else 0.0


def _parts(power: complex) -> tuple[float, float]:
    return power.real, power.imag


def _share_row(number: int, bus: Bus) -> list[float]:
    return [number, bus.start_vm, *_parts(bus.constant_current), *_parts(bus.constant_impedance)]


def _bus_row(number: int, bus: Bus) -> list[float]:
    powers = *_parts(bus.load + bus.fixed), *_parts(bus.shunt)
    return [number, bus.kind, *powers, bus.area, bus.start_vm, bus.va_degree, bus.kv, bus.zone, bus.vm_max, bus.vm_min]


def _branch_row(branch: Branch, charging: float) -> list[float]:
    section, turn = (*_parts(branch.z), charging), (branch.ratio, branch.shift_degree)
    return [branch.start, branch.end, *section, *branch.ratings, *turn, branch.in_service, -360, 360]
