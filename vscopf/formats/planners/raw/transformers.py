"""A RAW file's transformers. Each winding has an ideal ratio at its bus, and the impedances lie between those."""

import math

import numpy as np

from vscopf.core.devices import Regulator
from vscopf.formats.planners.draft import Branch, Draft
from vscopf.formats.planners.raw.buses import bus_in, file_id, held_bus_in
from vscopf.formats.planners.raw.records import RawFile, RawRecord

_IN_KV, _OF_NOMINAL = 2, 3  # CW: the unit of a ratio, if not per unit of its bus's base voltage
_SYSTEM_BASE, _AS_LOSSES = 1, 3  # CZ: the unit of an impedance, if not per unit on the winding's own MVA
_WINDING_OUT = {4: 0, 2: 1, 3: 2}  # by STAT
_PAIRS = ("12", "23", "31")
_HOLDS = {1: "voltage", 2: "reactive flow", 3: "active flow", 4: "another device", 5: "active flow"}  # by COD
_SHIFTING = (3, 5)
_RATIOS = (0.5, 1.5)  # PSS/E takes a correction table that reaches beyond these to be by angle


def ratings_in(record: RawRecord) -> tuple[float, float, float]:
    """The first three, which stand for the normal rating and two for emergencies."""
    if record.RATEA < 0:
        record.refuse("RATEA", "it cannot be negative")
    return record.RATEA, record.RATEB, record.RATEC


def add_all(draft: Draft, raw: RawFile) -> None:
    """Those of two windings, and then three branches and a star point for each of the others."""
    last_bus = max(draft.buses)
    for record in sorted(raw.records["transformer"], key=lambda record: bool(record.K)):
        transformer = _Transformer(draft, raw, record)
        if record.K:
            last_bus += 1
            transformer.add_three_windings(last_bus)
        else:
            transformer.add_two_windings()


class _Transformer:
    """One record, in per unit of the system's MVA and of its buses' base voltages."""

    def __init__(self, draft: Draft, raw: RawFile, record: RawRecord) -> None:
        self.draft = draft
        self.raw = raw
        self.record = record
        self.impedances, *self.windings = record.parts
        self.buses = [bus_in(draft, record, name) for name in "IJK"[: len(self.windings)]]
        self.ratios = [self._ratio(k, "WINDV", 1.0) for k in range(len(self.windings))]

    def add_two_windings(self) -> None:
        """The second ratio is moved across the impedance."""
        z = self._impedance("12") * self._correction(0) * self.ratios[1] ** 2
        self._add_winding(0, self.buses[1], z, self.ratios[1], bool(self.record.STAT))

    def add_three_windings(self, star: int) -> None:
        """The file gives the impedance between each pair."""
        pairs, factors = np.array([self._impedance(pair) for pair in _PAIRS]), [self._correction(k) for k in range(3)]
        if self.record.ZCOD:
            pairs, factors = pairs * factors, [1.0] * 3
        legs = (pairs.sum() / 2 - np.roll(pairs, -1)) * factors
        self.draft.add_star(self.record.NAME or "-".join(map(str, self.buses)), self.buses[0], star)
        for k, z in enumerate(legs):
            self._add_winding(k, star, z, 1.0, self.record.STAT != 0 and _WINDING_OUT.get(self.record.STAT) != k)

    def _add_winding(self, k: int, end: int, z: complex, far_ratio: float, in_service: bool) -> None:
        winding, ratio = self.windings[k], self.ratios[k] / far_ratio
        magnetising = self._magnetising() * ratio**2 if k == 0 else 0j  # the file has it at the bus
        branch = Branch(self.buses[k], end, z, magnetising, 0j, ratio, winding.ANG, ratings_in(winding))
        branch.by_current, branch.in_service = self.raw.header.XFRRAT > 0, in_service
        branch.name = self.record.NAME or self.record.CKT
        branch.file_id = file_id(self.buses, self.record.CKT)
        self.draft.branches.append(branch)
        if not (code := abs(winding.COD)):
            return
        if code in _SHIFTING:
            kind = "phase shifter"
            setting = winding.ANG
            ends = np.nan_to_num([winding.RMI, winding.RMA])
        else:
            kind, setting = "tap", ratio
            ends = np.array([self._ratio(k, "RMI", 0.9), self._ratio(k, "RMA", 1.1)]) / far_ratio
        held, positions = held_bus_in(self.draft, winding, "CONT"), winding.NTP * (kind == "tap" and winding.NTP > 1)
        changer = Regulator(
            kind, self.buses[k], held, winding.VMI, winding.VMA, min(ends), max(ends), setting, positions
        )
        changer = changer._replace(enabled=winding.COD > 0, holds=_HOLDS[code], row=len(self.draft.branches))
        self.draft.regulators.append(changer)

    def _nominal(self, k: int) -> float:
        """A winding's nominal voltage, per unit of its bus's base."""
        nominal, kv = self.windings[k].NOMV, self.draft.buses[self.buses[k]].kv
        return nominal / kv if nominal > 0 and kv else 1.0

    def _ratio(self, k: int, name: str, default: float) -> float:
        winding, kv = self.windings[k], self.draft.buses[self.buses[k]].kv
        value = getattr(winding, name) or math.nan  # MATPOWER writes 0 for the default
        if value < 0:
            winding.refuse(name, "a ratio must be positive")
        if self.record.CW != _IN_KV:
            return (default if math.isnan(value) else value) * (
                self._nominal(k) if self.record.CW == _OF_NOMINAL else 1
            )
        if not kv:
            self.record.refuse("CW", f"its ratios are in kV, but bus {self.buses[k]} has no base voltage")
        return default if math.isnan(value) else value / kv

    def _own_mva(self, pair: str) -> float:
        mva = getattr(self.impedances, f"SBASE{pair}")
        return mva if mva > 0 else self.draft.base_mva

    def _impedance(self, pair: str) -> complex:
        r = getattr(self.impedances, f"R{pair}")
        x = getattr(self.impedances, f"X{pair}")
        mva = self._own_mva(pair)
        if math.isnan(x):
            self.impedances.refuse(f"X{pair}", "a transformer of three windings needs it")
        if self.record.CZ == _AS_LOSSES:  # in W, with the size of the impedance
            r /= 1e6 * mva
            if abs(x) < r:
                self.impedances.refuse(f"X{pair}", f"with CZ = 3 it is |Z|, but the load loss alone makes R = {r:.4g}")
            x = math.copysign(math.sqrt(x**2 - r**2), x)
        return complex(r, x) * (1 if self.record.CZ <= _SYSTEM_BASE else self.draft.base_mva / mva)

    def _magnetising(self) -> complex:
        record, base = self.record, self.draft.base_mva
        if record.CM <= 1:
            return complex(record.MAG1, record.MAG2)
        g, size = record.MAG1 / 1e6 / base, record.MAG2 * self._own_mva("12") / base  # from W, and the exciting current
        return complex(g, -math.sqrt(max(size**2 - g**2, 0))) / self._nominal(0) ** 2

    def _correction(self, k: int) -> complex:
        """The factor on a winding's impedance at its stored ratio or angle."""
        winding = self.windings[k]
        if not winding.TAB:
            return 1.0
        if not (points := self.raw.corrections.get(winding.TAB)):
            self.draft.doubt("the impedance correction table {} is not in the file, so it is not applied", winding.TAB)
            return 1.0
        at, factors = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        by_angle = abs(winding.COD) in _SHIFTING or not _RATIOS[0] <= at[0] <= at[-1] <= _RATIOS[1]
        ratio = self.ratios[k] / (self._nominal(k) if self.record.CW in (_IN_KV, _OF_NOMINAL) else 1)
        return complex(np.interp(winding.ANG if by_angle else ratio, at, factors))
