"""PowSyBl's lines, transformers and switches, as a draft's branches.

Each has a ratio ρ and an angle α at its first side, then its shunt, then its impedance, in the second side's ohms.
"""

import math
from collections import Counter, defaultdict
from functools import cached_property
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vscopf.core.devices import Regulator
from vscopf.formats.planners.draft import NO_LIMIT, Branch, Bus, Unit
from vscopf.formats.planners.powsybl.model import BY_A_CURVE, UNLIMITED, Model, given

_LINE_CLASSES = ("ACLineSegment", "SeriesCompensator", "EquivalentBranch")  # as CGMES branches are numbered
_WITHOUT_EXTENSIONS = {"iidm.export.xml.included.extensions": ""}
_SIDES = ("ONE", "TWO", "THREE")
_PERMANENT = -1  # a limit's acceptable duration
_IN_MW = "The limit in MW on {} is taken as one in MVA, which is on the safe side."
_OF_BOTH_TYPES = (
    "{} has limits on current and on power. The tightest limits its current, which is the stricter below 1 pu."
)
_EVEN = 0.02  # of a step: by which a tap's positions may be off an even spacing


class Branches:
    """Adds them in the order that gives them their names: lines, transformers of two windings, then of three."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.draft = model.draft
        network = model.network
        self._limits = defaultdict(list)
        for row in network.get_loading_limits().reset_index().itertuples():
            self._limits[row.element_id].append(row)
        self._changers = {
            kind: {(row.Index, row.side): row for row in model.rows(f"{kind}_tap_changers")}
            for kind in ("ratio", "phase")
        }
        self._steps = {kind: defaultdict(dict) for kind in self._changers}  # type: dict[str, dict[tuple, dict]]
        for kind, steps in self._steps.items():
            for row in model.rows(f"{kind}_tap_changer_steps"):
                steps[row.Index[0], row.side][row.Index[1]] = row
        self._generation = {row.Index: row for row in model.rows("boundary_lines_generation")}
        self._boundaries: dict[str, int] = {}  # the bus of each tie line, or of a boundary line without a partner

    def add_all(self) -> None:
        """A CGMES branch that PowSyBl does not have still keeps its number."""
        model, inventory = self.model, self.model.inventory
        ends = Counter(inventory.properties["PowerTransformerEnd.PowerTransformer"].values())
        two, three = (sorted(key for key in ends if ends[key] == count) for count in (2, 3))
        numbered = dict.fromkeys([*inventory.of_class(*_LINE_CLASSES), *two, *three])
        switches = [row for row in model.rows("switches") if row.bus_breaker_bus1_id and row.bus_breaker_bus2_id]
        tables = (
            (self._line, model.rows("lines")),
            (self._boundary_line, model.rows("boundary_lines")),
            (self._two_windings, model.rows("2_windings_transformers")),
            (self._three_windings, model.rows("3_windings_transformers")),
            (self._tie, [row for row in switches if row.Index in numbered]),
        )
        adders = {row.Index: add for add, rows in tables for row in rows}
        for key, row in model.in_order([row for _, rows in tables for row in rows], list(numbered)):
            if row is not None:
                adders[key](row)
            else:
                anywhere = model.number("")
                self.draft.branches += [
                    Branch(anywhere, anywhere, 0j, in_service=False) for _ in range(3 if ends[key] == 3 else 1)
                ]
        closed = (row for row in switches if not row.open and row.Index not in numbered)
        self.draft.switches += [self._ends(row) for row in closed]

    def _ends(self, row: Any) -> tuple[int, int]:
        return self.model.number(row.bus_breaker_bus1_id), self.model.number(row.bus_breaker_bus2_id)

    def _add(self, row: Any, branch: Branch, connected: tuple[bool, bool], end_kv: float = 0.0, side: str = "") -> None:
        """`branch` is still in ohms and siemens, and its ratio is ρ, or 0 for a line."""
        draft = self.draft
        start_kv, end_kv = draft.buses[branch.start].kv, end_kv or draft.buses[branch.end].kv
        ohms = end_kv**2 / draft.base_mva
        branch.z = branch.z / ohms
        branch.y_start = branch.y_start * ohms
        branch.y_end = branch.y_end * ohms
        if branch.ratio or start_kv != end_kv:
            branch.ratio = end_kv / start_kv / (branch.ratio or 1.0)
        branch.name, branch.file_id = row.name or row.Index, self.model.file_id(row)
        branch.in_service = all(connected)
        self._rate(
            branch, [each for each in self._limits[row.Index] if side in ("", each.side)], start_kv, end_kv * (not side)
        )
        draft.branches.append(branch)
        if any(connected) and not all(connected):  # open at one end, it still draws its charging at the other
            near, far = (branch.y_start, branch.y_end) if connected[0] else (branch.y_end, branch.y_start)
            seen = (near + far / (1 + branch.z * far)) / ((branch.ratio or 1.0) ** 2 if connected[0] else 1.0)
            draft.buses[branch.start if connected[0] else branch.end].shunt += seen * draft.base_mva

    def _rate(self, branch: Branch, limits: list[Any], start_kv: float, end_kv: float) -> None:
        """Each rating is the tightest over both ends and every type of limit."""
        mva: dict[tuple[str, str], dict[float, float]] = defaultdict(dict)
        for each in (each for each in limits if 0 < each.value < UNLIMITED):
            kv = end_kv if each.side == "TWO" and end_kv else start_kv
            per_unit = math.sqrt(3) * kv / 1000 if each.type == "CURRENT" else 1.0
            mva[each.type, each.side][each.acceptable_duration] = each.value * per_unit
        if not mva:
            return
        ratings = np.array([_ratings(by_duration) for by_duration in mva.values()])
        has_temporary = any(by_duration.keys() - {_PERMANENT} for by_duration in mva.values())
        tightest = ratings.min(axis=0) * [1, has_temporary, has_temporary]
        branch.ratings = np.nan_to_num(tightest, posinf=0.0).tolist()

        types = {kind for kind, _ in mva}
        branch.by_current = "CURRENT" in types
        if "ACTIVE_POWER" in types:
            self.draft.note(_IN_MW, repr(branch.name))
        if branch.by_current and len(types) > 1:
            self.draft.note(_OF_BOTH_TYPES, repr(branch.name))

    def _line(self, row: Any) -> None:
        line = Branch(*self._ends(row), complex(row.r, row.x), complex(row.g1, row.b1), complex(row.g2, row.b2))
        self._add(row, line, (row.connected1, row.connected2))

    def _tie(self, row: Any) -> None:
        """A line without impedance, which PowSyBl has made a switch."""
        self._add(row, Branch(*self._ends(row), 0j), (not row.open,) * 2)

    def _boundary_line(self, row: Any) -> None:
        """It ends at a bus that it shares with its partner, or that has what the grid beyond it draws."""
        start, shunt = self.model.number(row.bus_breaker_bus_id), complex(row.g, row.b)
        if not (end := self._boundaries.get(key := row.tie_line_id or row.Index, 0)):
            end = self._boundaries[key] = self._boundary_bus(row, self.draft.buses[start])
        at_end = shunt / 2 if self.model.inventory.classes.get(row.Index) in _LINE_CLASSES else 0j
        line = Branch(start, end, complex(row.r, row.x), shunt - at_end, at_end)
        self._add(row, line, (row.connected, row.connected))

    def _boundary_bus(self, row: Any, beside: Bus) -> int:
        node = getattr(row, "CGMES_TopologicalNode_Boundary", "")
        kv, angle = self.model.inventory.voltages.get(node, (row.boundary_v_mag, row.boundary_v_angle))
        bus = Bus(row.pairing_key or f"end of {row.name or row.Index}", beside.kv, kv / beside.kv, given(angle, 0.0))
        bus.vm_min, bus.vm_max, bus.area, bus.zone = beside.vm_min, beside.vm_max, beside.area, beside.zone
        is_new = node and self.model.numbers.get(node) not in self.draft.buses
        number = self.model.add_bus(node if is_new else f"end of {row.Index}", bus)
        if row.connected and not row.paired:
            bus.load = complex(given(row.p0, 0.0), given(row.q0, 0.0))
            if source := self._generation.get(row.Index):
                power = complex(given(source.target_p, 0.0), given(source.target_q, 0.0))
                if source.voltage_regulator_on:
                    limits = self._boundary_limits(row.Index, power.real, number)
                    unit = Unit(number, power, *limits, source.target_v / bus.kv, name=bus.name, file_id=bus.name)
                    unit.p_min = unit.p_max = power.real
                    self.draft.add_unit(unit)
                else:
                    bus.load -= power
        return number

    @cached_property
    def _boundary_elements(self) -> dict[str, ElementTree.Element]:
        """No table has a boundary line's reactive limits, so they are taken from PowSyBl's XML of the network."""
        root = ElementTree.fromstring(self.model.network.save_to_string("XIIDM", _WITHOUT_EXTENSIONS))
        return {each.attrib["id"]: each for each in root.iterfind(".//{*}boundaryLine")}

    def _boundary_limits(self, key: str, p: float, bus: int) -> tuple[float, float]:
        element = self._boundary_elements[key]
        points = element.findall("{*}reactiveCapabilityCurve/{*}point")
        if points:
            self.draft.note(BY_A_CURVE, bus)
        points = points or element.findall("{*}minMaxReactiveLimits")
        if not points:
            return -NO_LIMIT, NO_LIMIT
        at, low, high = np.transpose(
            sorted([float(each.get(name, 0)) for name in ("p", "minQ", "maxQ")] for each in points)
        )
        return max(float(np.interp(p, at, low)), -NO_LIMIT), min(float(np.interp(p, at, high)), NO_LIMIT)

    def _two_windings(self, row: Any) -> None:
        self._add(row, self._winding(row, "", *self._ends(row)), (row.connected1, row.connected2))
        self._add_changers(row.Index, "")

    def _three_windings(self, row: Any) -> None:
        buses, star = (
            [self.model.number(getattr(row, f"bus_breaker_bus{k}_id")) for k in "123"],
            self.model.new_number(),
        )
        self.draft.add_star(row.name or row.Index, buses[0], star)
        for k, bus, side in zip("123", buses, _SIDES, strict=True):
            self._add(row, self._winding(row, k, bus, star), (getattr(row, f"connected{k}"),) * 2, row.rated_u0, side)
            self._add_changers(row.Index, side)

    def _winding(self, row: Any, k: str, start: int, end: int) -> Branch:
        r, x, g, b = (getattr(row, f"{name}{k}_at_current_tap") for name in "rxgb")
        return Branch(
            start, end, complex(r, x), complex(g, b), 0j, getattr(row, f"rho{k}"), 0.0 - getattr(row, f"alpha{k}")
        )

    def _add_changers(self, key: str, side: str) -> None:
        """Those of the branch last added."""
        draft, branch = self.draft, self.draft.branches[-1]
        if (row := self._changers["ratio"].get((key, side))) and row.step_count > 1:
            steps = self._steps["ratio"][key, side]
            rho = np.array([steps[position].rho for position in sorted(steps)])
            # PowSyBl moves every changer to the first side. One that stands on the second has even steps in ρ.
            choices = (branch.ratio * steps[row.tap].rho / rho, branch.ratio), (rho, steps[row.tap].rho)
            at = int(_unevenness(rho) < _unevenness(1 / rho))
            ratios, setting = choices[at]
            tap = self.model.regulator("tap", branch.start, row, row.regulating)
            tap = tap._replace(low=ratios.min(), high=ratios.max(), setting=setting, positions=len(rho), side=at)
            draft.regulators.append(tap._replace(row=len(draft.branches)))
            if _unevenness(ratios) > _EVEN:
                draft.note("As a control, the tap of branch {} has even steps, unlike the file's.", len(draft.branches))
        if row := self._changers["phase"].get((key, side)):
            steps, target = self._steps["phase"][key, side], given(row.regulation_value, 0.0)
            angles, half = (
                [branch.shift_degree + steps[row.tap].alpha - each.alpha for each in steps.values()],
                given(row.target_deadband, 0.0) / 2,
            )
            shifter = Regulator(
                "phase shifter",
                branch.start,
                0,
                target - half,
                target + half,
                min(angles),
                max(angles),
                branch.shift_degree,
                len(steps),
            )
            holds = "active flow" if row.regulation_mode == "ACTIVE_POWER_CONTROL" else "current"
            draft.regulators.append(shifter._replace(enabled=row.regulating, holds=holds, row=len(draft.branches)))


def _ratings(by_duration: dict[float, float]) -> tuple[float, float, float]:
    """The permanent limit, and the temporary ones that may last longest and shortest. Without those it holds always."""
    permanent = by_duration.get(_PERMANENT, math.inf)
    temporary = [value for seconds, value in sorted(by_duration.items()) if seconds != _PERMANENT] or [permanent]
    return permanent, temporary[-1], temporary[0]


def _unevenness(values: np.ndarray) -> float:
    """How far they are from evenly spaced, in steps."""
    even = np.linspace(values[0], values[-1], len(values))
    return float(np.abs(values - even).max() / max(abs(even[1] - even[0]), 1e-12))
