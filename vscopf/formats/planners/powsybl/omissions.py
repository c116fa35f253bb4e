"""What PowSyBl leaves out of a file without a word. It is filled in where that is simple, and else doubted."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from itertools import chain, takewhile
from typing import Any

import networkx as nx
import numpy as np

from vscopf._util.errors import InputError
from vscopf.core.devices import Regulator
from vscopf.formats.planners.draft import Draft, Unit
from vscopf.formats.planners.powsybl.cgmes import Inventory, number

# Equipment that carries no power of its own, or that PowSyBl folds into buses, boundary lines and DC lines.
_FOLDED_CLASSES = re.compile(r"BusbarSection|Junction|EquivalentInjection|.*(Breaker|Disconnector|Switch|Jumper|Fuse)")
_CHANGER_CLASSES = re.compile(r"RatioTapChanger|PhaseTapChanger(Linear|Symmetrical|Asymmetrical|Tabular)")
_LEFT_OUT = "the {} {{}} is left out, since PowSyBl does not import it"
_DGS_IMPORTED = {"ElmSym", "ElmGenstat", "ElmAsm", "ElmXnet", "ElmLod", "ElmLodmv", "ElmShnt", "ElmCoup", "ElmVsc"}
_DGS_IMPORTED |= {"ElmLne", "ElmTow", "ElmZpu", "ElmTr2", "ElmTr3"}
_VOLTAGE_MODE = "RegulatingControlModeKind.voltage"
_CDF_HOLDS = {2: "voltage", 3: "reactive flow"}  # by the type of a branch whose tap moves


def doubt_cgmes(network: Any, draft: Draft, inventory: Inventory) -> None:
    """PowSyBl passes over a kind of object that it does not know, and over any record that lacks a required field."""
    stated, aliases = inventory.properties, network.get_aliases()
    owner = dict(zip(aliases.alias, aliases.index, strict=True)) | {
        key: key for key in network.get_identifiables().index
    }
    changers = [key for key, kind in inventory.classes.items() if _CHANGER_CLASSES.fullmatch(kind)]
    for key in dict.fromkeys([*stated["Terminal.ConductingEquipment"].values(), *changers]):
        if key not in owner and not _FOLDED_CLASSES.fullmatch(kind := inventory.classes.get(key, "equipment")):
            draft.doubt(_LEFT_OUT.format(kind), repr(inventory.name(key)))

    imported = [network.get_loads().p0, -network.get_generators().target_p]
    imported += [network.get_ratio_tap_changers().tap, network.get_phase_tap_changers().tap]
    taken = defaultdict(set)  # by element: its MW, or the positions of its taps
    for key, value in chain.from_iterable(each.items() for each in imported):
        taken[key].add(value)
    schedule = stated["EnergyConsumer.p"] | stated["RotatingMachine.p"] | stated["TapChanger.step"]
    for key, text in schedule.items():
        if (values := taken.get(owner.get(key, ""))) and not any(np.isclose(number(text), list(values))):
            draft.doubt("PowSyBl does not take the scheduled power or tap of {}", repr(inventory.name(key)))
    for key, regulates in network.get_generators().voltage_regulator_on.items():
        control = stated["RegulatingCondEq.RegulatingControl"].get(key, "")
        flags = stated["RegulatingCondEq.controlEnabled"].get(key), stated["RegulatingControl.enabled"].get(control)
        if (
            flags == ("true", "true")
            and stated["RegulatingControl.mode"].get(control) == _VOLTAGE_MODE
            and not regulates
        ):
            draft.doubt("PowSyBl does not take the voltage control of {}", repr(inventory.name(key)))
    if not schedule:
        draft.doubt("the archive has no SSH profile, which gives the loads and the outputs")


def complete_cdf(draft: Draft, text: str) -> None:
    """Areas, zones, generation on a load bus, ratings and tap ranges. The columns are counted as in the format."""

    def section(heading: str) -> list[str]:
        lines = text[text.upper().find(heading) :].split("\n")[1:]
        return [line for line in takewhile(lambda line: not line.lstrip().startswith("-9"), lines) if line.strip()]

    def field(line: str, first: int, last: int) -> float:
        return float(np.nan_to_num(number(line[first - 1 : last]), posinf=0, neginf=0))

    with_units = {unit.bus for unit in draft.units}
    for line in section("BUS DATA FOLLOW"):
        if bus := draft.buses.get(at := int(field(line, 1, 4))):
            bus.area, bus.zone = int(field(line, 19, 20)), int(field(line, 21, 23))
            if (power := complex(field(line, 59, 67), field(line, 68, 75))) and at not in with_units:
                draft.add_unit(replace(Unit.fixed(at, power), p_min=power.real, p_max=power.real))

    rows = defaultdict(list)  # by ends, and whether it is a line
    for row, branch in enumerate(draft.branches, 1):
        rows[branch.start, branch.end, branch.name.startswith("L")].append(row)
    for line in section("BRANCH DATA FOLLOW"):
        ends = (int(field(line, 1, 4)), int(field(line, 6, 9)))
        kind = int(field(line, 19, 19))
        ratio = field(line, 77, 82)
        if not (same := rows[*ends, not (kind or ratio)] or rows[*ends, bool(kind or ratio)]):
            draft.doubt(_LEFT_OUT.format("branch"), "-".join(map(str, ends)))
            continue
        branch = draft.branches[(row := same.pop(0)) - 1]
        branch.ratings = [max(field(line, first, first + 4), 0.0) for first in (51, 57, 63)]
        low = field(line, 91, 97)
        high = field(line, 98, 104)
        step = field(line, 105, 111)
        if kind in _CDF_HOLDS and low < high:
            tap = Regulator(
                "tap", ends[0], int(field(line, 69, 72)), field(line, 113, 119), field(line, 120, 126), low, high
            )
            positions = round((high - low) / step) + 1 if step > 0 else 0
            draft.regulators.append(
                tap._replace(setting=branch.ratio, positions=positions, holds=_CDF_HOLDS[kind], row=row)
            )


def dgs_objects(text: str, origin: str) -> dict[str, dict[str, str]]:
    """By ID, each object's fields and its `kind`. PowSyBl never returns from a folder that lies within itself."""
    objects: dict[str, dict[str, str]] = defaultdict(dict)
    for table in text.split("$$")[1:]:
        (kind, *headings), *rows = ([cell.strip() for cell in line.split(";")] for line in table.split("\n"))
        names = [heading.partition("(")[0] for heading in headings]
        objects |= {cells[0]: dict(zip(names, cells, strict=False), kind=kind) for cells in rows}
    folders = nx.DiGraph((number(key), number(each.get("fold_id", ""))) for key, each in objects.items())
    for cycle in nx.simple_cycles(folders.subgraph(filter(math.isfinite, folders))):
        raise InputError(f"{origin}: object {cycle[0]:.0f}: its fold_id leads back to the object itself")
    return objects


def complete_dgs(draft: Draft, objects: dict[str, dict[str, str]]) -> None:
    """Ratings, machines and transformers in parallel, and a doubt for each kind of object that is not imported."""
    branches, units = {each.name: each for each in draft.branches}, {each.name: each for each in draft.units}
    connected = [each.get("obj_id") for each in objects.values() if each["kind"] == "StaCubic"]
    for each in [objects[key] for key in dict.fromkeys(connected) if key and key in objects]:
        kind = each["kind"]
        name = each.get("loc_name", "")
        its_type = objects[each.get("typ_id", "")]
        if kind not in _DGS_IMPORTED:
            draft.doubt(_LEFT_OUT.format(kind), repr(name))
        elif _figure(each, "scale0") != 1:
            draft.doubt("the scaling factor of {} is not applied", repr(name))
        if kind == "ElmLne" and (line := branches.get(name)):
            ka = _figure(its_type, "sline", 0) * _figure(each, "nlnum") * _figure(each, "fline")
            line.ratings, line.by_current = (math.sqrt(3) * ka * draft.buses[line.start].kv, 0, 0), True
        elif kind == "ElmTr2" and (transformer := branches.get(name)):
            count = _figure(each, "ntnum") or 1
            transformer.z, transformer.y_start = transformer.z / count, transformer.y_start * count
            transformer.ratings = _figure(its_type, "strn", 0) * count * _figure(each, "ratfac"), 0, 0
        elif unit := units.get(name):
            if not each.keys() & {"Pmax_uc", "P_max"}:  # PowSyBl then takes the present output
                unit.p_max = max(unit.p_max, _figure(its_type, "sgn", 0) * _figure(its_type, "cosn"))
            if (count := _figure(each, "ngnum") or 1) != 1:
                draft.note("The unit {} stands for several machines in parallel.", repr(name))
                for figure in "power", "p_min", "p_max", "q_min", "q_max", "base_mva":
                    setattr(unit, figure, getattr(unit, figure) * count)


def _figure(record: dict[str, str], name: str, otherwise: float = 1.0) -> float:
    value = number(record.get(name, "").replace(",", "."))
    return value if 0 <= value < math.inf else otherwise
