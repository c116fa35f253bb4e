"""A RAW file's DC lines, each at the flow that it is scheduled for. In kV, kA, ohms and MW."""

import math

from vscopf.formats.planners.draft import DcLine, Draft, Unit, Unstated
from vscopf.formats.planners.raw.buses import bus_in, held_bus_in, is_live
from vscopf.formats.planners.raw.records import RawRecord

_BY_CURRENT = 2  # MDC, where SETVL is in A rather than MW
_SETS_DC_VOLTAGE, _SETS_POWER = 1, 2  # a VSC converter's TYPE
_HOLDS_AC_VOLTAGE = 1  # its MODE; else it keeps a power factor
_BRIDGE = 3 * math.sqrt(2) / math.pi  # a bridge's DC voltage with no delay and no load, over its AC voltage


def add_line_commutated(draft: Draft, record: RawRecord) -> None:
    """The scheduled voltage holds at RCOMP from the inverter. A positive SETVL is the power at the rectifier."""
    buses = [bus_in(draft, converter, "IP") for converter in record.parts]
    ends = [Unit.fixed(bus, 0j) for bus in buses]
    if record.MDC and record.SETVL:
        if record.VSCHD <= 0:
            record.refuse("VSCHD", "the DC voltage must be positive")
        resistance = (record.RDC if record.SETVL > 0 else 0.0) - record.RCOMP
        by_current = record.MDC == _BY_CURRENT
        current = (
            abs(record.SETVL) / 1000 if by_current else _current(record, abs(record.SETVL), record.VSCHD, resistance)
        )
        at_inverter = record.VSCHD - current * record.RCOMP
        voltages = at_inverter + current * record.RDC, at_inverter
        for k, (converter, sense) in enumerate(zip(record.parts, (1, -1), strict=True)):
            drawn = _drawn(converter, draft.buses[buses[k]].start_vm, voltages[k], current, sense)
            ends[k] = Unit.fixed(buses[k], -drawn)
            if converter.XCAP:  # its capacitor changes the commutation
                draft.unstated.append(Unstated(buses[k], converter=ends[k]))
    draft.dc_lines.append(DcLine(ends[0], ends[1], bool(record.MDC)))


def _current(record: RawRecord, power: float, voltage: float, resistance: float) -> float:
    """The solution of power = (voltage + resistance × current) × current."""
    if (discriminant := voltage**2 + 4 * resistance * power) < 0:
        record.refuse("RDC", f"the line cannot carry {abs(power):g} MW at {voltage:g} kV")
    return 2 * power / (voltage + math.sqrt(discriminant))


def _drawn(converter: RawRecord, vm: float, dc_voltage: float, current: float, sense: int) -> complex:
    """By a rectifier (+1) or an inverter (-1). If the stored tap puts the angle out of range, the tap moves."""
    for name in "NB", "EBAS", "TR", "TAP":
        if getattr(converter, name) <= 0:
            converter.refuse(name, "it must be positive")
    drop = 3 / math.pi * abs(converter.XC) * current
    at_valves = dc_voltage / converter.NB + sense * 2 * converter.RC * current
    no_load = _BRIDGE * vm * converter.EBAS * converter.TR / converter.TAP
    angle = math.degrees(math.acos(min(max((at_valves + drop) / no_load, -1), 1)))
    angle = math.radians(min(max(min(angle, converter.ANMX), converter.ANMN, 0.01), 89))
    if at_valves <= 0:
        converter.refuse("RC", "the line's scheduled voltage is all lost in resistance")
    # The end of the overlap, and from it the power factor of the fundamental: Kimbark, Direct Current Transmission.
    end = math.acos(math.cos(angle) * (at_valves - drop) / (at_valves + drop))
    spread = math.cos(2 * angle) - math.cos(2 * end)
    q_per_p = (
        (2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)) / spread if spread > 1e-9 else math.tan(angle)
    )
    return converter.NB * at_valves * current * complex(sense, q_per_p)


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
    if converter.MODE != _HOLDS_AC_VOLTAGE:
        if not 0 < abs(converter.ACSET) <= 1:
            converter.refuse("ACSET", "a power factor is between -1 and 1, and is not 0")
        return Unit.fixed(bus, complex(p, p * math.tan(math.acos(converter.ACSET))))
    if converter.ACSET <= 0:
        converter.refuse("ACSET", "a voltage set point must be positive")
    unit = Unit(
        bus, complex(p), converter.MINQ, converter.MAXQ, converter.ACSET, held_bus_in(draft, converter, "REMOT")
    )
    draft.unstated.append(Unstated(bus, converter=unit))
    return unit


def add_multi_terminal(draft: Draft, record: RawRecord) -> None:
    """Its DC network is not solved."""
    for converter in record.parts[: record.NCONV] if record.MDC else ():
        if is_live(draft, bus := bus_in(draft, converter, "IB")):
            draft.unstated.append(Unstated(bus, active=True))
            sentence = (
                "the multi-terminal DC converter at bus {} is a fixed load, of what the stored solution leaves over"
            )
            draft.doubt(sentence, bus)
