"""Planners' files, PSS/E RAW and CGMES, as MATPOWER cases. The optional package powerio parses them.

What a case cannot hold is warned of, and so is a power flow that departs from the voltages stored in the file.
"""

import cmath
import json
import math
import re
import warnings
from io import StringIO
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from vscopf import grid
from vscopf._util import files
from vscopf._util.errors import InputError, listed
from vscopf.io.matpower import case as mp
from vscopf.io.matpower.case import Case
from vscopf.io.matpower.case_files import MAX_CASE_MB, case_from_dict
from vscopf.io.matpower.from_case import network_from_case

Record = dict[str, Any]  # one element, as powerio serialises it

MAX_UNPACKED_MB = 1000
DEPARTURE_PU = 0.005  # between our voltages and the stored ones: just under the usual step of a tap
_TIE_PU = 1e-5  # the reactance that stands in for none
_BUS_TYPES = {"PQ": mp.PQ, "PV": mp.PV, "REF": mp.REF, "ISOLATED": mp.ISOLATED}
# powerio's findings that concern only names, ownership and bookkeeping.
_HARMLESS = re.compile(
    r"READ\.CGMES\.FIELD_UNMAPPED|(OWNER|ZONE|TRANSFER) section|FullModel|identities|OperationalLimitType|BaseFrequency"
    r"|SvVoltage|EquivalentInjection|(ControlArea\w*|Region|\d Line|EnergySchedulingType) object"
)
_SECTION_END = re.compile(r"^[ \t]*0[ \t]*(?:/.*)?$", re.MULTILINE)
_SECTIONS = (  # of revisions 32 and 33
    *("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER", "AREA", "TWO-TERMINAL DC", "VSC DC LINE"),
    *("IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER"),
    *("FACTS CONTROL DEVICE", "SWITCHED SHUNT", "GNE DEVICE", "INDUCTION MACHINE"),
)
_HELD = "Taps and switched shunts stay as stored in the file, unless the study makes them controls."


def read_raw(path: Path) -> Case:
    """The case in a PSS/E RAW file."""
    return _read(StringIO(_with_section_names(files.read_text(path, MAX_CASE_MB), path)), "psse", path)


def _with_section_names(text: str, path: Path) -> str:
    """powerio finds the sections by the comments between them, which are optional, and takes a file that is cut off."""
    if len(_SECTION_END.findall(text)) < _SECTIONS.index("SWITCHED SHUNT") + 1 and not re.search(r"(?m)^\s*Q\b", text):
        raise InputError(f"{path}: not a RAW file, or cut short: it has neither all its sections nor the closing Q")
    if re.search("BEGIN (LOAD|BRANCH) DATA", text, re.IGNORECASE):
        return text
    if not re.match(r"\s*\d[\s,]+[\d.]+[\s,]+3[23]\b", text):
        raise InputError(f"{path}: needs revision 32 or 33, or else comments such as '0 / BEGIN LOAD DATA'")
    comments = (f"0 / END OF {ended} DATA, BEGIN {begun} DATA" for ended, begun in pairwise(_SECTIONS))
    return _SECTION_END.sub(lambda end: next(comments, end[0]), text)


def read_cgmes(path: Path) -> Case:
    """The case in a zip archive of CGMES profiles."""
    return _read(files.read_archive(path, MAX_UNPACKED_MB), "cgmes", path)


def _read(content: StringIO | bytes, format: str, path: Path) -> Case:
    model, findings = _parse(content, format, path)
    try:
        case = case_from_dict(_tables(model), str(path))
    except (KeyError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"{path}: powerio's reading of it is incomplete ({error!r})") from error
    for loss in (*findings, *_simplifications(model), *_departure(case, str(path))):
        warnings.warn(f"{path}: {loss}", stacklevel=2)
    return case


def _parse(content: StringIO | bytes, format: str, path: Path) -> tuple[Record, list[str]]:
    """The network's records, and what powerio says that it dropped or changed."""
    try:
        import powerio
    except ImportError:
        raise InputError(f'{path}: RAW and CGMES files need powerio: pip install "powerio>=0.11.6,<0.12"') from None
    try:
        parsed = powerio.parse(content, format=format, name=path.name)
        merged = powerio.PioModule.from_value(parsed.value.merge_buses().network) if parsed.value.n_switches else parsed
        model = json.loads(powerio.serialize(merged).text or "")["value"]["data"]
    except (powerio.PowerIOError, ValueError) as error:
        raise InputError(f"{path}: powerio cannot read it: {str(error)[:500]}") from error

    messages = [each.message for each in parsed.diagnostics if not _HARMLESS.search(f"{each.code} {each.message}")]
    findings = [f"powerio: {message.partition(': preserved')[0][:300]}" for message in dict.fromkeys(messages)]
    if len(findings) > 10:
        findings[10:] = [f"powerio has {len(findings) - 10} more findings; powerio.parse(path).diagnostics has all"]
    if joined := parsed.value.n_buses - len(model["buses"]):
        findings.append(f"{joined} buses are merged into others across closed switches")
    return model, findings


def _tables(model: Record) -> dict[str, Any]:
    buses, branches, shunts = {bus["id"]: bus for bus in model["buses"]}, [*model["branches"]], [*model["shunts"]]
    for transformer in model["transformers_3w"]:
        transformer = transformer.get("value", transformer)  # it is wrapped if one winding is out
        star = max(buses) + 1
        branches += _windings(transformer, star)
        buses[star] = _star_bus(transformer, branches[-3:], buses)
        iron = complex(transformer["mag_g"], transformer["mag_b"]) * model["base_mva"]
        shunts.append({"bus": star, "g": iron.real, "b": iron.imag})

    load, shunt = dict.fromkeys(buses, 0j), dict.fromkeys(buses, 0j)
    for each in _in_service(model["loads"]):
        load[each["bus"]] += _drawn(each, buses[each["bus"]]["vm"])
    for each in _in_service(shunts):
        shunt[each["bus"]] += complex(each["g"], each["b"])
    for each in _in_service(branches):
        for end, admittance in zip(("from", "to"), _end_shunts(each), strict=True):
            shunt[each[end]] += admittance * model["base_mva"]

    notes = [_HELD]
    if uneven := [f"{each['from']}-{each['to']}" for each in _in_service(branches) if any(_end_shunts(each))]:
        notes.append(f"The end shunts or iron losses of {listed(uneven)} count at the buses, and stay after an outage.")
    return {
        "version": "2",
        "baseMVA": model["base_mva"],
        "bus": [_bus_row(bus, load[number], shunt[number]) for number, bus in buses.items()],
        "gen": _gen_rows(model["generators"], buses),
        "branch": [_branch_row(branch) for branch in branches],
        "dcline": [_dc_row(line, buses) for line in model["hvdc"]],
        "bus_name": [(bus.get("name") or "").strip() for bus in buses.values()],
        "vscopf_notes": notes,
    }


def _in_service(records: list[Record]) -> list[Record]:
    return [record for record in records if record.get("in_service", True)]


def _numbers(record: Record, keys: str) -> list[float]:
    return [float(record[key]) for key in keys.split()]  # an infinite limit comes as text


def _star_bus(transformer: Record, windings: list[Record], buses: dict[int, Record]) -> Record:
    """The bus inside a three-winding transformer, without voltage limits. Its voltage follows from the stored ones."""
    current = admittance = 0j
    for winding in _in_service(windings):
        bus = buses[winding["from"]]
        behind_tap = cmath.rect(bus["vm"] / winding["tap"], math.radians(bus["va"] - winding["shift"]))
        current, admittance = current + behind_tap / _impedance(winding), admittance + 1 / _impedance(winding)
    vm, angle = cmath.polar(current / admittance if admittance else 1)
    name = f"star point of {transformer.get('name') or transformer['uid']}"
    unlimited = {"kind": "PQ", "area": 1, "zone": 1, "base_kv": 0, "vmin": 0, "vmax": 2}
    return unlimited | {"id": windings[0]["to"], "name": name, "vm": vm, "va": math.degrees(angle)}


def _windings(transformer: Record, star: int) -> list[Record]:
    """A branch from each of its buses to its star point. The file gives the impedance between each pair."""
    branches = []
    z12, z23, z31 = (complex(pair["r"], pair["x"]) for pair in transformer["z"])
    legs = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
    closed = transformer["extras"].get("winding_in_service", [True] * 3)
    for winding, z, is_closed in zip(transformer["windings"], legs, closed, strict=True):
        leg = {"from": winding["bus"], "to": star, "r": z.real, "x": z.imag, "b": 0, "angmin": -360, "angmax": 360}
        branches.append(winding | leg | {"in_service": transformer["in_service"] and is_closed})
    return branches


def _drawn(load: Record, vm: float) -> complex:
    """What a load draws at its bus's stored voltage."""
    parts = load["voltage_model"] or {}
    if parts.get("kind") != "zip":
        return complex(load["p"], load["q"])
    kinds = enumerate(("power", "current", "impedance"))
    return sum(complex(parts[f"p_constant_{kind}"], parts[f"q_constant_{kind}"]) * vm**power for power, kind in kinds)


def _end_shunts(branch: Record) -> tuple[complex, complex]:
    """What a branch has at its from and to buses besides the even charging that a case holds, per unit."""
    if not (ends := branch.get("charging")):
        return 0j, 0j
    even = 0.5j * _charging(branch)
    at_start, at_end = complex(ends["g_fr"], ends["b_fr"]) - even, complex(ends["g_to"], ends["b_to"]) - even
    return at_start / (branch["tap"] or 1) ** 2, at_end


def _charging(branch: Record) -> float:
    ends = branch.get("charging")
    if not ends:
        return branch["b"]
    return ends["b_fr"] + ends["b_to"] if ends["b_fr"] * ends["b_to"] > 0 else 0.0


def _bus_row(bus: Record, load: complex, shunt: complex) -> list[float]:
    drawn = [load.real, load.imag, shunt.real, shunt.imag]
    return [bus["id"], _BUS_TYPES[bus["kind"].upper()], *drawn, *_numbers(bus, "area vm va base_kv zone vmax vmin")]


def _is_remote(unit: Record) -> bool:
    return unit.get("regulated_bus") not in (None, unit["bus"])


def _gen_rows(units: list[Record], buses: dict[int, Record]) -> list[list[float]]:
    """A plant that regulates another bus holds its own at the stored voltage."""
    regulating = [unit for unit in _in_service(units) if unit["voltage_regulation_on"] and not _is_remote(unit)]
    set_point = {unit["bus"]: unit["vg"] for unit in regulating}
    rows = []
    for unit in units:
        bus = buses[unit["bus"]]
        unit = unit | {"vg": set_point.get(bus["id"], bus["vm"])}
        if not unit["voltage_regulation_on"] and bus["kind"] == "PV":
            unit |= {"qmin": unit["qg"], "qmax": unit["qg"]}
        rows.append(_numbers(unit, "bus pg qg qmax qmin vg mbase in_service pmax pmin"))
    return rows


def _is_tie(branch: Record) -> bool:
    return abs(complex(branch["r"], branch["x"])) < 1e-12


def _impedance(branch: Record) -> complex:
    return _TIE_PU * 1j if _is_tie(branch) else complex(branch["r"], branch["x"])


def _branch_row(branch: Record) -> list[float]:
    branch = branch | {"b": _charging(branch), "x": _impedance(branch).imag}
    return _numbers(branch, "from to r x b rate_a rate_b rate_c tap shift in_service angmin angmax")


def _dc_row(line: Record, buses: dict[int, Record]) -> list[float]:
    """Each end gets the file's own flow. One without a reactive range has no set point, so it gets the stored one."""
    line = line | {"loss0": max(line["pf"] - line["pt"], 0), "loss1": 0}
    for end, letter in ("from", "f"), ("to", "t"):
        if line[f"qmin{letter}"] == line[f"qmax{letter}"]:
            line[f"v{letter}"] = buses[line[end]]["vm"]
    return _numbers(line, "from to in_service pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1")


def _simplifications(model: Record) -> list[str]:
    """What powerio read, and a case holds only in part or not at all."""

    def buses(table: str, test: Any = bool) -> list[str]:
        rows = filter(test, _in_service(model.get(table, [])))
        return [f"{row['from']}-{row['to']}" if "from" in row else str(row["bus"]) for row in rows]

    def varies(load: Record) -> bool:
        kind = (load["voltage_model"] or {}).get("kind", "zip")
        return kind not in ("zip", "constant_power") or _drawn(load, 1) != _drawn(load, 2)

    details = (model.get("detailed_connectivity") or {}).get("component_metadata", [])
    wind = [each["component"]["local_id"] for each in details if each["properties"].get("psse_wmod") in ("2", "3")]
    found = {
        "the load at bus {} depends on voltage, and is taken as constant at its stored value": buses("loads", varies),
        "the unit at bus {} regulates another bus, and holds its own voltage instead": buses("generators", _is_remote),
        "the wind unit {} has the reactive limits QT and QB, not those of its power factor": wind,
        "the static var compensator at bus {} is left out": buses("static_var_compensators"),
        "the storage at bus {} is left out": buses("storage"),
        f"branch {{}} has no impedance, and gets x = {_TIE_PU:g} pu": buses("branches", _is_tie),
        "the impedance correction of transformer {} is left out": buses(
            "branches", lambda branch: "impedance_correction" in branch["extras"]
        ),
        "the converters of DC line {} draw no reactive power, as powerio gives none": buses(
            "hvdc", lambda line: not any(line[key] for key in ("qminf", "qmaxf", "qmint", "qmaxt"))
        ),
    }
    return [sentence.format(listed(dict.fromkeys(where))) for sentence, where in found.items() if where]


def _departure(case: Case, origin: str) -> list[str]:
    """A sentence if our power flow is not the file's. A plant on a reactive limit keeps its output, not its voltage."""
    network = network_from_case(case, origin)
    nodes, units, base = network.nodes, network.units, network.base_mva
    stored = case.bus[mp.bus_rows(case, network.buses.index.to_numpy())]
    has_room = (units.q_mvar > units.q_min_mvar + 0.01) & (units.q_mvar < units.q_max_mvar - 0.01)
    held = network.slack | np.isin(nodes.index, units.node[units.regulates & has_room])
    power = -(nodes.load_mw + nodes.fixed_mw + 1j * nodes.load_mvar).to_numpy()
    np.add.at(power, units.node, units.p_mw + units.scheduled_mw + 1j * units.q_mvar)

    shunt, none = (nodes.shunt_mw + 1j * nodes.shunt_mvar).to_numpy() / base, np.zeros((1, 0))
    model = grid.Grid(network.ends, network.admittance, shunt, network.slack, np.zeros((0, 2), int), np.zeros(0, int))
    start = nodes.vm_pu.to_numpy()[None], np.exp(1j * np.radians(nodes.va_degree.to_numpy()))[None]
    flow = grid.power_flow(model, grid.Scenarios(power[None] / base, *start, held[None], none, none))
    advice = "either the file was not saved solved, or something in it was not read"
    if not flow.converged[0]:
        return [f"our power flow does not converge from the stored voltages; {advice}"]
    gap = np.abs(np.abs(flow.voltage[0]) - stored[:, mp.VM])
    if gap.max() < DEPARTURE_PU:
        return []
    where = f"{gap.max():.2g} pu at bus {nodes.label[gap.argmax()]}"
    return [f"our power flow departs from the stored voltages by {where}; {advice}"]
