"""PowSyBl's buses and what stands on them, as a draft. Its figures are in kV, MW and siemens.

Where a file has both a schedule and a solution, the outputs and loads are the schedule's. The positions of taps and
shunts are the solution's, since vscopf does not move them by itself.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from vscopf._util.errors import InputError
from vscopf.core.devices import Regulator
from vscopf.formats.matpower import case as mp
from vscopf.formats.planners.draft import HOLDS_ANOTHER_BUS, NO_LIMIT, Bus, DcLine, Draft, Unit, Unstated
from vscopf.formats.planners.powsybl.branches import Branches
from vscopf.formats.planners.powsybl.cgmes import Inventory
from vscopf.formats.planners.powsybl.model import BY_A_CURVE, UNLIMITED, Model, given
from vscopf.formats.planners.powsybl.unused import powsybl_findings
from vscopf.formats.reading import MAX_BUSES

_UNIT_CLASSES = ("SynchronousMachine", "ExternalNetworkInjection")  # in the order in which CGMES units are numbered
_OFF_SCHEDULE_MVA = 0.5
_STOPPED = "The unit {} is at 0 MW, below its least output, so it counts as stopped and holds no voltage."
_NOT_MODELLED = ("DC_LINE", "LINE_COMMUTATED_CONVERTER", "VOLTAGE_SOURCE_CONVERTER")  # the parts of a DC grid


class Adapter:
    """`inventory` is empty unless the network came from CGMES."""

    def __init__(self, network: Any, draft: Draft, inventory: Inventory) -> None:
        network.apply_solved_tap_position_and_section_count_values()
        self.model = Model(network, draft, inventory)
        self.draft = draft
        self.inventory = inventory
        self._unit_rows: dict[str, Unit] = {}
        self._fictitious: list[int] = []  # the buses with such a load

    def translate(self) -> None:
        """Fill the draft."""
        self._buses()
        self._areas()
        self._units()
        self._loads()
        self._batteries()
        self._shunts()
        self._compensators()
        Branches(self.model).add_all()
        self._dc_lines()
        self._slacks()
        self._doubt_other_powers()
        self.draft.findings += powsybl_findings(self.model)
        kinds = self.model.network.get_identifiables().type
        for key in kinds.index[kinds.isin(_NOT_MODELLED)]:
            self.draft.doubt("a DC grid is left out, with its {}", repr(key))

    def _buses(self) -> None:
        """CGMES numbers them as its files list them. Another format's own numbers are kept, if it has any."""
        model, rows = self.model, self.model.rows("bus_breaker_view_buses")
        if not 0 < len(rows) <= MAX_BUSES:
            raise InputError(f"{self.draft.origin}: it has {len(rows):,} buses; expected 1 to {MAX_BUSES:,}")
        if not model.numbers and all(re.fullmatch(r"B[1-9]\d{0,7}", row.Index) for row in rows):
            model.numbers.update({row.Index: int(row.Index[1:]) for row in rows})
        levels = {row.Index: row for row in model.rows("voltage_levels")}
        for row in sorted(rows, key=lambda row: model.numbers.get(row.Index, math.inf)):
            level = levels[row.voltage_level_id]
            bus = Bus(row.name or row.Index, level.nominal_v, row.v_mag / level.nominal_v, given(row.v_angle, 0.0))
            bus.vm_min = given(level.low_voltage_limit / bus.kv, bus.vm_min)
            bus.vm_max = given(level.high_voltage_limit / bus.kv, bus.vm_max)
            bus.fixed = complex(given(row.fictitious_p0, 0.0), given(row.fictitious_q0, 0.0))
            model.add_bus(row.Index, bus)

    def _areas(self) -> None:
        """Areas are the file's own where they have buses, and else its regions or countries. Zones are subregions."""
        network, draft = self.model.network, self.draft
        stations, areas = network.get_substations(all_attributes=True), network.get_areas()
        station = network.get_voltage_levels().substation_id
        own = {level: key for key, level in network.get_areas_voltage_levels().voltage_level_id.items()}
        region = own or station.map(stations.get("CGMES.regionName", stations.country)).fillna("").to_dict()
        subregion = station.map(stations.geo_tags).fillna("").to_dict()
        area_numbers, zone_numbers = (_numbered(each.values()) for each in (region, subregion))
        for row in self.model.rows("bus_breaker_view_buses"):
            bus, level = self.model.bus(row.Index), row.voltage_level_id
            bus.area, bus.zone = area_numbers.get(region.get(level, ""), 1), zone_numbers.get(subregion[level], 1)
        exports = -areas.interchange_target.fillna(0.0)
        draft.areas = {k: (areas.name.get(key) or key, exports.get(key, 0.0)) for key, k in area_numbers.items() if key}
        draft.zones = {k: name for name, k in zone_numbers.items() if name}

    def _note_solution(self, row: Any, scheduled: complex) -> None:
        """Keep what an element injects in the solution beyond its schedule."""
        stored = _stored(row)
        beyond = complex(given(stored.real - scheduled.real, 0.0), given(stored.imag - scheduled.imag, 0.0))
        self.model.bus(row.bus_breaker_bus_id).unscheduled += beyond

    def _unit(self, row: Any, p: float) -> Unit:
        """A generator or a voltage-source converter."""
        model = self.model
        limits = self._reactive_limits(row)
        unit = Unit(model.number(row.bus_breaker_bus_id), complex(p, given(row.target_q, 0.0)), *limits)
        if row.voltage_regulator_on and _is_stopped(row):
            self.draft.note(_STOPPED, repr(row.name or row.Index))
        elif row.voltage_regulator_on:
            unit.held_bus = model.number(row.regulated_bus_breaker_bus_id or row.bus_breaker_bus_id)
            unit.set_point = row.target_v / self.draft.buses[unit.held_bus].kv
            unit.power = complex(p, given(-row.q, 0.0))
        if row.connected:
            self._note_solution(row, unit.power)
        return unit

    def _reactive_limits(self, row: Any) -> tuple[float, float]:
        if row.connected and row.reactive_limits_kind == "CURVE":
            self.draft.note(BY_A_CURVE, self.model.number(row.bus_breaker_bus_id))
        return _within(row.min_q_at_target_p, -NO_LIMIT), _within(row.max_q_at_target_p, NO_LIMIT)

    def _units(self) -> None:
        model, draft = self.model, self.draft
        shares = model.network.get_extensions("coordinatedReactiveControl").q_percent
        at_its_bus: dict[str, float] = defaultdict(float)  # a plant's share is the sum of its units'
        for row in model.connected("generators"):
            at_its_bus[row.bus_breaker_bus_id] += shares.get(row.Index, 0.0)
        for key, row in model.in_order(model.rows("generators"), self.inventory.of_class(*_UNIT_CLASSES)):
            if row is None:  # it keeps its number
                draft.units.append(Unit(next(iter(draft.buses)), 0j, 0.0, 0.0, in_service=False))
            elif self.inventory.classes.get(key) == "EquivalentInjection" and not row.voltage_regulator_on:
                model.bus(row.bus_breaker_bus_id).load -= self._unit(row, row.target_p).power * row.connected
            else:
                unit = self._unit_rows[key] = self._unit(row, row.target_p)
                unit.p_min, unit.p_max = _within(row.min_p, -NO_LIMIT), _within(row.max_p, NO_LIMIT)
                unit.name, unit.file_id = row.name or key, model.file_id(row)
                unit.base_mva = given(row.rated_s, 0.0)
                unit.in_service = row.connected
                unit.share_percent = shares.get(key, 0.0) and at_its_bus[row.bus_breaker_bus_id]
                draft.add_unit(unit)

    def _loads(self) -> None:
        for row in self.model.connected("loads"):
            bus, load = self.model.bus(row.bus_breaker_bus_id), complex(given(row.p0, 0.0), given(row.q0, 0.0))
            if row.fictitious:  # what the solution leaves over at a bus
                bus.fixed += load
                if abs(load) > _OFF_SCHEDULE_MVA:
                    self._fictitious.append(self.model.number(row.bus_breaker_bus_id))
                continue
            parts = self._load_parts(row, load, bus.start_vm)
            if abs(_stored(row) + load) < abs(_stored(row) + parts.sum()):  # it was solved as a constant load
                parts = self._load_parts(row, load, 1.0)
            self._note_solution(row, -parts.sum())
            bus.load += parts.sum()
            bus.constant_current += parts[1]
            bus.constant_impedance += parts[2]

    def _load_parts(self, row: Any, nominal: complex, vm: float) -> np.ndarray:
        """Of constant power, current and impedance: the MVA that a load draws at `vm`, and at 1 pu in all `nominal`."""
        p, q = (self.inventory.load_parts(row.Index, power, vm) for power in "pq")
        return nominal.real * p + 1j * nominal.imag * q

    def _batteries(self) -> None:
        """Their power does not grow with the load. One that holds a voltage is also a unit, of 0 MW."""
        for row in self.model.connected("batteries"):
            number, bus = self.model.number(row.bus_breaker_bus_id), self.model.bus(row.bus_breaker_bus_id)
            power = complex(row.target_p, row.target_q)
            if _holds_voltage(row):
                unit = Unit(number, 1j * given(-row.q, 0.0), *self._reactive_limits(row), row.local_target_v / bus.kv)
                if row.regulated_element_id not in ("", row.Index):
                    unit.set_point = bus.start_vm
                    self.draft.doubt(HOLDS_ANOTHER_BUS, number)
                unit.name, power = row.name or row.Index, complex(row.target_p)
                unit.file_id = self.model.file_id(row)
                self.draft.add_unit(unit)
                self._note_solution(row, power + unit.power)
            else:
                self._note_solution(row, power)
            bus.fixed -= power

    def _shunts(self) -> None:
        network = self.model.network
        linear, stepped = (
            network.get_linear_shunt_compensator_sections(),
            network.get_non_linear_shunt_compensator_sections(),
        )
        for row in self.model.connected("shunt_compensators"):
            number, bus = self.model.number(row.bus_breaker_bus_id), self.model.bus(row.bus_breaker_bus_id)
            bus.shunt += complex(given(row.g, 0.0), row.b) * bus.kv**2
            if row.Index in linear.index:
                steps = [linear.b_per_section[row.Index]] * row.max_section_count
            else:
                steps = [after - before for before, after in pairwise([0.0, *stepped.b[row.Index].sort_index()])]
            bank = self.model.regulator("shunt", number, row, row.regulating)
            self.draft.add_bank(bank._replace(setting=row.b * bus.kv**2), (round(b * bus.kv**2, 9) for b in steps))

    def _compensators(self) -> None:
        draft = self.draft
        for row in self.model.connected("static_var_compensators"):
            number, bus = self.model.number(row.bus_breaker_bus_id), self.model.bus(row.bus_breaker_bus_id)
            held = self.model.number(row.regulated_bus_breaker_bus_id or row.bus_breaker_bus_id)
            holds = _holds_voltage(row)
            target, stored = given(row.target_v / draft.buses[held].kv, 0.0), _stored(row).imag
            svc = Regulator(
                "svc", number, held, target, target, row.b_min * bus.kv**2, row.b_max * bus.kv**2, enabled=holds
            )
            if not holds:
                bus.fixed += 1j * given(row.target_q, 0.0) * row.regulating
                self._note_solution(row, -1j * given(row.target_q, 0.0) * row.regulating)
            elif math.isnan(stored):
                draft.unstated.append(Unstated(number, regulator=len(draft.regulators)))
            draft.add_compensator(svc._replace(setting=given(stored, 0.0) / bus.start_vm**2 * holds))

    def _dc_lines(self) -> None:
        """The scheduled power is what the rectifier draws."""
        model = self.model
        stations = {row.Index: row for kind in ("lcc", "vsc") for row in model.rows(f"{kind}_converter_stations")}
        by_angle = model.network.get_extensions("hvdcAngleDroopActivePowerControl").enabled
        for line in model.rows("hvdc_lines"):
            ends = [stations[line.converter_station1_id], stations[line.converter_station2_id]]
            rectifier, inverter = ends if line.converters_mode.startswith("SIDE_1_RECTIFIER") else ends[::-1]
            in_service = rectifier.connected and inverter.connected
            sent = line.target_p * (1 - rectifier.loss_factor / 100)
            received = (sent - line.r * (sent / line.nominal_v) ** 2) * (1 - inverter.loss_factor / 100)
            start, end = self._converter(rectifier, -line.target_p), self._converter(inverter, received)
            self.draft.dc_lines.append(DcLine(start, end, in_service))
            if in_service and by_angle.get(line.Index):
                self.draft.doubt(
                    "the DC line {} keeps its scheduled flow, and does not follow the angle", repr(line.Index)
                )
            if not in_service and any(end.connected and getattr(end, "voltage_regulator_on", False) for end in ends):
                self.draft.doubt(
                    "the DC line {} is open at one end, and its other end holds no voltage", repr(line.Index)
                )

    def _converter(self, row: Any, p: float) -> Unit:
        if hasattr(row, "power_factor"):
            drawn = given(-_stored(row).imag, abs(p) * math.tan(math.acos(abs(row.power_factor))))
            self._note_solution(row, complex(p, -drawn))
            return Unit.fixed(self.model.number(row.bus_breaker_bus_id), complex(p, -drawn))
        unit = self._unit(row, p)
        return unit if unit.set_point else Unit.fixed(unit.bus, unit.power)

    def _marked_slacks(self) -> Iterator[int]:
        """The buses that the file names, the best first."""
        network, model = self.model.network, self.model
        references = self.inventory.properties["TopologicalIsland.AngleRefTopologicalNode"].values()
        yield from (model.numbers.get(key, 0) for key in references)
        priorities = network.get_extensions("referencePriorities").priority
        yield from (
            self._unit_rows[key].bus for key in priorities[priorities > 0].sort_values().index if key in self._unit_rows
        )
        marked = set(network.get_extensions("slackTerminal").bus_id)
        yield from (model.number(row.Index) for row in model.rows("bus_breaker_view_buses") if row.bus_id in marked)

    def _slacks(self) -> None:
        """One in each island for which the file names a bus with a unit, and in any case one in the largest."""
        draft = self.draft
        island = draft.islands()
        largest = max(island.values(), key=len)
        by_size = sorted(draft.running, key=lambda unit: (not unit.set_point, -unit.p_max))
        with_units, taken = {unit.bus for unit in by_size if unit.set_point}, []
        for number in self._marked_slacks():
            if number in with_units and island[number] not in taken:
                draft.buses[number].kind = mp.REF
                taken.append(island[number])
        if largest not in taken and (unit := next((each for each in by_size if each.bus in largest), None)):
            draft.buses[unit.bus].kind = mp.REF
            draft.note(
                "The file names no slack with a unit that holds a voltage, so the largest is taken, at bus {}.",
                unit.bus,
            )

    def _doubt_other_powers(self) -> None:
        """A slack's are whatever is needed."""
        for number, bus in self.draft.buses.items():
            if bus.kind != mp.REF and abs(bus.unscheduled) > _OFF_SCHEDULE_MVA:
                self.draft.doubt(
                    "the stored solution has other powers than the schedule at bus {}; the schedule is used", number
                )
            if bus.kind != mp.REF and number in self._fictitious:
                self.draft.doubt(
                    "a fictitious load at bus {}, such as a solution's mismatch, is kept as a fixed load", number
                )


def _holds_voltage(row: Any) -> bool:
    """A slope, by which the target falls with the reactive output, is not modelled."""
    return bool(row.regulating) and row.regulation_mode in ("VOLTAGE", "VOLTAGE_PER_REACTIVE_POWER")


def _is_stopped(row: Any) -> bool:
    """As in PowSyBl's own power flow, unless the stored solution shows that it runs."""
    is_generator = hasattr(row, "condenser") and not row.condenser
    has_regulated = given(row.q, 0.0) and not math.isclose(-row.q, row.target_q, abs_tol=_OFF_SCHEDULE_MVA)
    return is_generator and row.target_p == 0 < row.min_p and not has_regulated


def _stored(row: Any) -> complex:
    """What an element injects in the solution, or NaN. Some programs write zeros where they have no solution."""
    return complex(math.nan, math.nan) if row.p == row.q == 0 else -complex(row.p, row.q)


def _within(limit: float, otherwise: float) -> float:
    return limit if abs(limit) < UNLIMITED else otherwise


def _numbered(names: Any) -> dict[str, int]:
    return {name: number for number, name in enumerate(dict.fromkeys(names), 1)}
