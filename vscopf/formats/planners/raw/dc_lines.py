"""A RAW file's DC lines, each at the flow that it is scheduled for. In kV, kA, ohms and MW."""

import math
from typing import NamedTuple

import numpy as np

from vscopf.core.devices import OF_A_CONVERTER, Regulator
from vscopf.formats.planners.draft import DcLine, Draft, Unit, Unstated
from vscopf.formats.planners.raw.buses import bus_in, held_bus_in, is_live
from vscopf.formats.planners.raw.records import RawRecord

_BY_CURRENT = 2  # MDC, where SETVL is in A rather than MW
_SETS_DC_VOLTAGE, _SETS_POWER = 1, 2  # a VSC converter's TYPE
_HOLDS_AC_VOLTAGE = 1  # its MODE; else it keeps a power factor
_BRIDGE = 3 * math.sqrt(2) / math.pi  # a bridge's DC voltage with no delay and no load, over its AC voltage
_ROUNDS, _SAME_KV = 100, 1e-9  # in the search for the DC voltage
_LOW_VOLTAGE = 0.7  # of its set point: down to here a converter's limit on current is followed
_AS_A_STATCOM = (
    "The reactive limit of the converter at bus {} falls with the voltage, by its rated current. It counts as a "
    "STATCOM beside a fixed draw, which together give slightly less than it could, down to 70% of its set point."
)


def add_line_commutated(draft: Draft, record: RawRecord) -> None:
    """The scheduled voltage holds at RCOMP from the inverter. A positive SETVL is the power at the rectifier."""
    buses = [bus_in(draft, converter, "IP") for converter in record.parts]
    ends = [Unit.fixed(bus, 0j) for bus in buses]
    if record.MDC and record.SETVL:
        if record.VSCHD <= 0:
            record.refuse("VSCHD", "the DC voltage must be positive")
        bridges = [
            _Bridges(converter, draft.buses[bus].start_vm, sense)
            for converter, bus, sense in zip(record.parts, buses, (1, -1), strict=True)
        ]
        current, voltages = _attainable(draft, record, bridges)
        for k, converter in enumerate(record.parts):
            ends[k] = Unit.fixed(buses[k], -bridges[k].drawn(voltages[k], current))
            if converter.XCAP:  # its capacitor changes the commutation
                draft.unstated.append(Unstated(buses[k], converter=ends[k]))
    draft.dc_lines.append(DcLine(ends[0], ends[1], bool(record.MDC)))


def _attainable(draft: Draft, record: RawRecord, bridges: list["_Bridges"]) -> tuple[float, np.ndarray]:
    """The current, and the DC voltage at each end. The scheduled voltage gives way if a converter cannot reach it.

    If that is the rectifier, the inverter takes over the current, less its margin DELTI.
    """
    voltage, share = record.VSCHD, 1.0
    for _ in range(_ROUNDS):
        current = share * _ordered_current(record, voltage)
        voltages = voltage + current * (np.array([record.RDC, 0.0]) - record.RCOMP)
        beyond = voltages - [each.highest_voltage(current) for each in bridges]
        if beyond.max() < _SAME_KV:
            break
        voltage -= beyond.max()
        share = 1 - record.DELTI if beyond[0] >= beyond[1] else share
        if voltage <= 0:
            record.refuse("VSCHD", "its converters can reach no DC voltage within their taps and angles")
    if voltage < record.VSCHD:
        draft.note(
            "The converters of the DC line {} cannot reach its scheduled voltage, so that falls.", repr(record.NAME)
        )
    return current, voltages


def _ordered_current(record: RawRecord, voltage: float) -> float:
    if record.MDC == _BY_CURRENT:
        return abs(record.SETVL) / 1000
    resistance = (record.RDC if record.SETVL > 0 else 0.0) - record.RCOMP
    return _current(record, abs(record.SETVL), voltage, resistance)


def _current(record: RawRecord, power: float, voltage: float, resistance: float) -> float:
    """The solution of power = (voltage + resistance × current) × current."""
    if (discriminant := voltage**2 + 4 * resistance * power) < 0:
        record.refuse("RDC", f"the line cannot carry {abs(power):g} MW at {voltage:g} kV")
    return 2 * power / (voltage + math.sqrt(discriminant))


class _Bridges:
    """Those of a rectifier, whose `sense` is 1, or of an inverter, whose is -1. `vm` is their bus's stored voltage."""

    def __init__(self, converter: RawRecord, vm: float, sense: int) -> None:
        for name in "NB", "EBAS", "TR", "TAP":
            if getattr(converter, name) <= 0:
                converter.refuse(name, "it must be positive")
        self._converter = converter
        self._sense = sense
        self._least_angle = min(max(converter.ANMN, 0.01), 89)
        self._largest_angle = min(max(converter.ANMX, self._least_angle), 89)
        taps = [each for each in (converter.TMN, converter.TAP, converter.TMX) if each > 0]
        at_tap_1 = _BRIDGE * vm * converter.EBAS * converter.TR
        self._no_load = at_tap_1 / converter.TAP  # the voltage of one bridge, at the stored tap
        self._no_load_range = at_tap_1 / max(taps), at_tap_1 / min(taps)

    def _drops(self, current: float) -> tuple[float, float]:
        """Of one bridge: by commutation, and from the valves to the line."""
        return 3 / math.pi * abs(self._converter.XC) * current, self._sense * 2 * self._converter.RC * current

    def highest_voltage(self, current: float) -> float:
        """At the least angle and the end of the tap's range. A capacitor lets it go higher, by an unknown amount."""
        if self._converter.XCAP:
            return math.inf
        at_valves = self._no_load_range[1] * math.cos(math.radians(self._least_angle))
        return self._converter.NB * (at_valves - sum(self._drops(current)))

    def drawn(self, dc_voltage: float, current: float) -> complex:
        """In MVA. If the stored tap puts the angle out of range, the tap moves as far as it can."""
        drop, in_resistance = self._drops(current)
        at_valves = dc_voltage / self._converter.NB + in_resistance
        if at_valves <= 0:
            self._converter.refuse("RC", "the line's scheduled voltage is all lost in resistance")
        in_range = (at_valves + drop) / np.cos(np.radians([self._least_angle, self._largest_angle]))
        no_load = np.clip(np.clip(self._no_load, *in_range), *self._no_load_range)
        angle = max(math.acos(min((at_valves + drop) / no_load, 1)), math.radians(self._least_angle))

        # The end of the overlap, and from it the power factor of the fundamental: Kimbark, Direct Current Transmission.
        end = math.acos(math.cos(angle) * (at_valves - drop) / (at_valves + drop))
        spread = math.cos(2 * angle) - math.cos(2 * end)
        q_per_p = math.tan(angle)
        if spread > 1e-9:
            q_per_p = (2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)) / spread
        return self._converter.NB * at_valves * current * complex(self._sense, q_per_p)


def add_voltage_source(draft: Draft, record: RawRecord) -> None:
    """One converter feeds DCSET MW into its bus, and the other holds DCSET kV."""
    buses = [bus_in(draft, converter, "IBUS") for converter in record.parts]
    kinds, power = [converter.TYPE for converter in record.parts], [0.0, 0.0]
    if in_service := bool(record.MDC and all(kinds)):
        if sorted(kinds) != [_SETS_DC_VOLTAGE, _SETS_POWER]:
            record.parts[1].refuse("TYPE", "one converter must set the DC voltage (1), and the other the power (2)")
        k = kinds.index(_SETS_POWER)
        feeding = record.parts[k]
        holding = record.parts[1 - k]
        current = 0.0
        if holding.DCSET <= 0:
            holding.refuse("DCSET", "the DC voltage must be positive")
        for _ in range(5):  # the losses depend a little on the current
            current = _current(record, feeding.DCSET + _loss(feeding, current), holding.DCSET, -record.RDC)
        power[k], power[1 - k] = feeding.DCSET, -holding.DCSET * current - _loss(holding, current)
    start, end = (_vsc_end(draft, *each, in_service) for each in zip(record.parts, buses, power, strict=True))
    draft.dc_lines.append(DcLine(start, end, in_service))


def _loss(converter: RawRecord, current: float) -> float:
    return max(converter.ALOSS + converter.BLOSS * 1000 * abs(current), converter.MINLOSS) / 1000


def _vsc_end(draft: Draft, converter: RawRecord, bus: int, p: float, in_service: bool) -> Unit:
    if not in_service:
        return Unit.fixed(bus, 0j)
    rating = _Rating(converter, p, draft.buses[bus].kv)
    vm = draft.buses[bus].start_vm
    if rating.mva(vm) < abs(p):
        draft.doubt("the converter at bus {} keeps its scheduled power, though that is beyond its rating", bus)
    if converter.MODE != _HOLDS_AC_VOLTAGE:
        if not 0 < abs(converter.ACSET) <= 1:
            converter.refuse("ACSET", "a power factor is between -1 and 1, and is not 0")
        q = p * math.tan(math.acos(converter.ACSET))
        return Unit.fixed(bus, complex(p, np.clip(q, -rating.room(vm), rating.room(vm))))
    if converter.ACSET <= 0:
        converter.refuse("ACSET", "a voltage set point must be positive")

    held = held_bus_in(draft, converter, "REMOT")
    vm = converter.ACSET if held in (0, bus) else vm
    unit = Unit(bus, complex(p), *rating.limits(vm), converter.ACSET, held)
    low_vm = max(_LOW_VOLTAGE * vm, rating.voltage_without_room)
    if low_vm < vm and rating.limits(low_vm)[1] < unit.q_max:
        return _limited_by_current(draft, unit, vm, (unit.q_max - rating.limits(low_vm)[1]) / (vm - low_vm))
    draft.unstated.append(Unstated(bus, converter=unit))
    return unit


class _Rating(NamedTuple):
    """What a converter's SMAX and IMAX leave for reactive power, beside `p` MW. Either is no limit if it is 0."""

    converter: RawRecord
    p: float
    kv: float

    @property
    def _mva_of_current(self) -> float:
        return math.sqrt(3) * self.kv * abs(self.converter.IMAX) / 1000 or math.inf

    @property
    def voltage_without_room(self) -> float:
        return abs(self.p) / self._mva_of_current

    def mva(self, vm: float) -> float:
        return min(abs(self.converter.SMAX) or math.inf, self._mva_of_current * vm)

    def room(self, vm: float) -> float:
        return math.sqrt(max(self.mva(vm) ** 2 - self.p**2, 0))

    def limits(self, vm: float) -> tuple[float, float]:
        low, high = np.clip([self.converter.MINQ, self.converter.MAXQ], -self.room(vm), self.room(vm)).tolist()
        return low, high


def _limited_by_current(draft: Draft, unit: Unit, vm: float, slope: float) -> Unit:
    """A fixed draw and a STATCOM, whose sum has the unit's limits at `vm`. The upper one falls by `slope` MVAr per pu.

    That is a chord of the true limit, which is concave in the voltage, and so lies on its safe side.
    """
    fixed = unit.q_max - slope * vm
    target = unit.set_point or vm
    statcom = Regulator(
        "statcom", unit.bus, unit.held_bus or unit.bus, target, target, (unit.q_min - fixed) / vm, slope
    )
    draft.unstated.append(Unstated(unit.bus, regulator=len(draft.regulators)))
    draft.add_compensator(statcom._replace(side=OF_A_CONVERTER))
    draft.note(_AS_A_STATCOM, unit.bus)
    return Unit.fixed(unit.bus, complex(unit.power.real, fixed))


def add_multi_terminal(draft: Draft, record: RawRecord) -> None:
    """Its DC network is not solved."""
    for converter in record.parts[: record.NCONV] if record.MDC else ():
        if is_live(draft, bus := bus_in(draft, converter, "IB")):
            draft.unstated.append(Unstated(bus, active=True))
            sentence = (
                "the multi-terminal DC converter at bus {} is a fixed load, of what the stored solution leaves over"
            )
            draft.doubt(sentence, bus)
