"""A network while it is being read: plain records, which `tables` makes into a case. Powers are complex, in MVA."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

import networkx as nx
import numpy as np

from vscopf._util.errors import InputError, listed
from vscopf.core.devices import ON_BRANCHES, Regulator
from vscopf.formats.accounts import Finding
from vscopf.formats.matpower import case as mp
from vscopf.formats.reading import DEFAULT_VOLTAGE_LIMITS

TIE_PU = 1e-5  # the reactance that stands in for none
NO_LIMIT = 9999.0  # MW or MVAr: PSS/E's word for it, which also keeps a control's range finite
HOLDS_ANOTHER_BUS = "the unit at bus {} regulates another bus, and holds its own voltage instead"
_DIVIDED_LOAD = "The loads at bus {} are in several areas or zones. In a transfer, all count in those of the largest."
_HOLDS_NO_VOLTAGE = "Not modelled: a regulator of a flow or of another device. So {} stays as stored."
_STAR_VOLTAGES = (0.0, 2.0)


@dataclass
class Bus:
    """With all that stands on it but its units. `vm` is NaN if the file stores no voltage."""

    name: str
    kv: float
    vm: float = np.nan
    va_degree: float = 0.0
    kind: int = mp.PQ
    vm_min: float = DEFAULT_VOLTAGE_LIMITS[0]
    vm_max: float = DEFAULT_VOLTAGE_LIMITS[1]
    area: int = 1
    zone: int = 1
    load: complex = 0j  # at the stored voltage, as are the next two, which are parts of it
    constant_current: complex = 0j
    constant_impedance: complex = 0j
    fixed: complex = 0j  # drawn too, but does not grow
    shunt: complex = 0j  # G + jB, at 1 pu
    unscheduled: complex = 0j  # what the stored solution injects beyond the file's own schedule
    load_places: list[tuple[int, int, float]] = field(default_factory=list)  # each load's own area and zone, and MVA

    @property
    def start_vm(self) -> float:
        """The stored voltage, or else 1 pu."""
        return self.vm if self.vm > 0 else 1.0

    @property
    def load_place(self) -> tuple[int, int]:
        """The area and the zone in which its load counts: those of the largest."""
        area, zone, _ = max(self.load_places, key=lambda place: place[2], default=(self.area, self.zone, 0))
        return area, zone


@dataclass
class Unit:
    """A generator, or the end of a DC line. Without a `set_point` it holds no voltage."""

    bus: int
    power: complex  # injected
    q_min: float
    q_max: float
    set_point: float | None = None
    held_bus: int = 0  # if that is not its own
    share_percent: float = 0.0
    p_min: float = 0.0
    p_max: float = 0.0
    base_mva: float = 0.0
    name: str = ""
    in_service: bool = True
    file_id: str = ""

    @classmethod
    def fixed(cls, bus: int, power: complex) -> "Unit":
        """With no reactive range."""
        return cls(bus, power, power.imag, power.imag)


@dataclass
class Branch:
    """A π section in per unit, behind a ratio at its start. A line has the ratio 0."""

    start: int
    end: int
    z: complex
    y_start: complex = 0j
    y_end: complex = 0j
    ratio: float = 0.0
    shift_degree: float = 0.0
    ratings: Sequence[float] = (0.0, 0.0, 0.0)  # normal and emergency, in MVA; 0 for none
    by_current: bool = False
    name: str = ""
    in_service: bool = True
    file_id: str = ""
    part_of: str = ""


class DcLine(NamedTuple):
    """Its two converters."""

    start: Unit
    end: Unit
    in_service: bool


class Unstated(NamedTuple):
    """A device whose reactive power, and perhaps `active` power, only the stored solution can tell."""

    bus: int
    active: bool = False
    regulator: int | None = None  # its place in `Draft.regulators`, if it then counts as a shunt
    converter: Unit | None = None  # or the end of a DC line that it is


def sentences(places: dict[str, list[object]]) -> tuple[str, ...]:
    """A draft's notes or doubts, in words."""
    return tuple(sentence.replace("{}", listed(dict.fromkeys(at))) for sentence, at in places.items())


@dataclass
class Draft:
    """Units, branches and DC lines are called by their place in these lists, from 1."""

    origin: str
    base_mva: float
    buses: dict[int, Bus] = field(default_factory=dict)
    units: list[Unit] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    dc_lines: list[DcLine] = field(default_factory=list)
    regulators: list[Regulator] = field(default_factory=list)
    switches: list[tuple[int, int]] = field(default_factory=list)  # the buses of each that is closed
    stars: list[int] = field(default_factory=list)
    unstated: list[Unstated] = field(default_factory=list)
    areas: dict[int, tuple[str, float]] = field(default_factory=dict)  # the name, and the MW to export
    zones: dict[int, str] = field(default_factory=dict)
    notes: dict[str, list[object]] = field(default_factory=dict)  # by sentence, the places to list at its {}
    doubts: dict[str, list[object]] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)  # the fields that are set and not modelled

    def note(self, sentence: str, place: object = "") -> None:
        """How something was understood."""
        self.notes.setdefault(sentence, []).append(place)

    def doubt(self, sentence: str, place: object = "") -> None:
        """Where the network may not be the user's."""
        self.doubts.setdefault(sentence, []).append(place)

    def add_unit(self, unit: Unit) -> None:
        """For a format whose buses have no type."""
        self.units.append(unit)
        if unit.in_service and unit.set_point:
            self.buses[unit.bus].kind = mp.PV

    def add_star(self, name: str, beside: int, number: int) -> None:
        """The bus inside a three-winding transformer."""
        low, high = _STAR_VOLTAGES
        area, zone = self.buses[beside].area, self.buses[beside].zone
        self.buses[number] = Bus(f"star point of {name}", 0.0, vm_min=low, vm_max=high, area=area, zone=zone)
        self.stars.append(number)

    def add_bank(self, bank: Regulator, steps_mvar: Iterable[float]) -> None:
        """A switched shunt with these steps, which come on in their order until they make up its `setting`."""
        left = bank.setting
        for size, same in groupby(step for step in steps_mvar if step):
            count = len(list(same))
            low, high = sorted((0.0, count * size))
            setting = min(max(left, low), high)
            self.regulators.append(bank._replace(low=low, high=high, setting=setting, positions=count + 1))
            left -= setting

    def add_compensator(self, device: Regulator) -> None:
        """An SVC or a STATCOM. Its `setting` counts as a shunt, which is all that MATPOWER sees of it."""
        self.regulators.append(device)
        self.buses[device.bus].shunt += 1j * device.setting

    def complete(self) -> None:
        """Once everything is read: join the buses at closed switches, and settle the slack and the set points."""
        self._join_buses()
        for branch in self.branches:
            self._mend(branch)
        self._provide_slacks()
        self._list_remote_plants()
        self._note_divided_loads()
        self._note_other_regulators()

    @property
    def running(self) -> list[Unit]:
        """The generators in service."""
        return [unit for unit in self.units if unit.in_service and self.buses[unit.bus].kind != mp.ISOLATED]

    def islands(self) -> dict[int, set[int]]:
        """By bus, all those that it is connected to."""
        graph = nx.Graph([*self.switches, *((each.start, each.end) for each in self.branches if each.in_service)])
        graph.add_nodes_from(self.buses)
        return {number: island for island in nx.connected_components(graph) for number in island}

    def _join_buses(self) -> None:
        """Each group goes by the number of its slack, or else of a bus that holds its voltage, or else the lowest."""
        closed = [pair for pair in self.switches if all(self.buses[end].kind != mp.ISOLATED for end in pair)]
        into: dict[int, int] = {}
        for group in nx.connected_components(nx.Graph(closed)):
            kept, *others = sorted(group, key=lambda number: (-self.buses[number].kind, number))
            into |= dict.fromkeys(others, kept)
        if not into:
            return
        for number, kept in into.items():
            bus, gone = self.buses[kept], self.buses.pop(number)
            for name in (
                "load",
                "constant_current",
                "constant_impedance",
                "fixed",
                "shunt",
                "unscheduled",
                "load_places",
            ):
                setattr(bus, name, getattr(bus, name) + getattr(gone, name))
            bus.vm_min, bus.vm_max = max(bus.vm_min, gone.vm_min), min(bus.vm_max, gone.vm_max)

        def moved(number: int) -> int:
            return into.get(number, number)

        for unit in *self.units, *(end for line in self.dc_lines for end in line[:2]):
            unit.bus, unit.held_bus = moved(unit.bus), moved(unit.held_bus)
        for branch in self.branches:
            branch.start, branch.end = moved(branch.start), moved(branch.end)
        self.regulators = [
            each._replace(bus=moved(each.bus), held_bus=moved(each.held_bus)) for each in self.regulators
        ]
        self.unstated = [each._replace(bus=moved(each.bus)) for each in self.unstated]
        for number, kept in into.items():
            self.note("Closed switches join bus {}; the second number stands for both.", f"{number} to {kept}")

    def _mend(self, branch: Branch) -> None:
        """A case has no branch without impedance, and none from a bus to itself."""
        if abs(branch.z) < 1e-12:
            branch.z = TIE_PU * 1j
        if branch.start == branch.end and branch.in_service:
            turn = (branch.ratio or 1.0) * np.exp(1j * np.radians(branch.shift_degree))
            to_ground = abs(1 / turn - 1) ** 2 / branch.z + branch.y_start / abs(turn) ** 2 + branch.y_end
            self.buses[branch.start].shunt += to_ground * self.base_mva
            branch.in_service = False
            self.note("A branch starts and ends at bus {}, so it counts as a shunt there.", branch.start)

    def _provide_slacks(self) -> None:
        slacks = [number for number, bus in self.buses.items() if bus.kind == mp.REF]
        with_units = dict.fromkeys(unit.bus for unit in self.running)
        for number in (number for number in slacks if number not in with_units):
            unit = Unit(number, 0j, -NO_LIMIT, NO_LIMIT, self.buses[number].start_vm, name="added as the slack")
            self.units.append(replace(unit, p_min=-NO_LIMIT, p_max=NO_LIMIT))
            self.note(
                "A slack bus has no unit in service, so one is added: {}.", f"gen {len(self.units)} at bus {number}"
            )
        if not slacks:
            holding = [number for number, bus in self.buses.items() if bus.kind == mp.PV and number in with_units]
            if not holding:
                fault = "it has no slack bus, and no unit in service that holds a voltage"
                raise InputError(f"{self.origin}: {'; '.join((fault, *sentences(self.doubts)))}")
            self.buses[holding[0]].kind = mp.REF
            self.note("The file has no slack bus, so bus {} is taken.", holding[0])

    def _note_divided_loads(self) -> None:
        for number, bus in self.buses.items():
            if len({(area, zone) for area, zone, mva in bus.load_places if mva}) > 1:
                self.note(_DIVIDED_LOAD, number)

    def _note_other_regulators(self) -> None:
        for each in self.regulators:
            branch = self.branches[each.row - 1] if each.kind in ON_BRANCHES else None
            if each.enabled and each.holds != "voltage" and (not branch or branch.in_service):
                place = f"branch {each.row} ({branch.start}-{branch.end})" if branch else f"bus {each.bus}"
                self.note(_HOLDS_NO_VOLTAGE, f"the {each.kind} at {place}")

    def _list_remote_plants(self) -> None:
        """A plant that holds another bus is listed as a regulator. To MATPOWER it holds its own, as stored."""
        regulating = [unit for unit in self.running if unit.set_point and self.buses[unit.bus].kind != mp.PQ]
        from_afar = {unit.held_bus for unit in regulating if unit.held_bus not in (0, unit.bus)}
        rows = {id(unit): row for row, unit in enumerate(self.units, 1)}
        for unit in regulating:
            held, target = unit.held_bus or unit.bus, unit.set_point or 0.0
            if held in from_afar:
                plant = Regulator("plant", unit.bus, held, target, target, unit.q_min, unit.q_max, unit.power.imag)
                self.regulators.append(plant._replace(share_percent=unit.share_percent, row=rows[id(unit)]))
        converters = [end for line in self.dc_lines if line.in_service for end in line[:2] if end.set_point]
        for unit in (each for each in converters if each.held_bus not in (0, each.bus)):
            self.doubt(HOLDS_ANOTHER_BUS, unit.bus)
