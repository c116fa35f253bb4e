"""A pypowsybl network's tables as rows, and the numbers that its buses get."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from vscopf.core.devices import Regulator
from vscopf.formats.planners.draft import Bus, Draft
from vscopf.formats.planners.powsybl.cgmes import Inventory

BY_A_CURVE = "The reactive limits at bus {} are those of a capability curve at the stored output, wherever that moves."
UNLIMITED = 1e9  # PowSyBl writes no limit as the largest float


def given(value: float, otherwise: float) -> float:
    """PowSyBl writes NaN for what a file does not state."""
    return otherwise if math.isnan(value) else value


class Model:
    """`numbers` has a bus's number by its identifier. Those of a CGMES model's nodes are known from the start."""

    def __init__(self, network: Any, draft: Draft, inventory: Inventory) -> None:
        self.network = network
        self.draft = draft
        self.inventory = inventory
        self.numbers = {key: number for number, key in enumerate(inventory.of_class("TopologicalNode"), 1)}
        self._last = 0
        # A regulator names its bus by the group that closed switches make of it.
        self._one_of = {row.bus_id: row.Index for row in self.rows("bus_breaker_view_buses")}

    @cached_property
    def _name_counts(self) -> Counter[str]:
        tables = (
            "generators",
            "batteries",
            "lines",
            "boundary_lines",
            "2_windings_transformers",
            "3_windings_transformers",
        )
        return Counter(
            name for table in tables for name in getattr(self.network, f"get_{table}")(attributes=["name"]).name
        )

    def file_id(self, row: Any) -> str:
        """An element's identifier. Those of CGMES are not meant for people, so a name that is unique stands in."""
        return row.name if self.inventory.classes and row.name and self._name_counts[row.name] == 1 else row.Index

    def rows(self, table: str) -> list[Any]:
        """Named tuples. A property of CGMES, such as `CGMES.mode`, is an attribute such as `CGMES_mode`."""
        frame = getattr(self.network, f"get_{table}")(all_attributes=True)
        return list(frame.rename(columns=lambda name: name.replace(".", "_")).itertuples())

    def connected(self, table: str) -> list[Any]:
        """The rows of the injections that are in service."""
        return [row for row in self.rows(table) if row.connected]

    def in_order(self, rows: Sequence[Any], keys: Sequence[str]) -> Iterator[tuple[str, Any]]:
        """Each row with its identifier: first those of `keys`, with None for one that has no row, and then the rest."""
        by_key = {row.Index: row for row in rows}
        return ((key, by_key.get(key)) for key in dict.fromkeys([*keys, *by_key]))

    def new_number(self) -> int:
        """One after the last."""
        self._last = (self._last or max(self.numbers.values(), default=0)) + 1
        return self._last

    def add_bus(self, key: str, bus: Bus) -> int:
        """It returns the bus's number."""
        number = self.numbers[key] = self.numbers.get(key) or self.new_number()
        self.draft.buses[number] = bus
        return number

    def number(self, key: str) -> int:
        """Of a bus. An element that is in no bus is out of service, so any will do for it."""
        return self.numbers[key] if key else next(iter(self.draft.buses))

    def bus(self, key: str) -> Bus:
        """The draft's record of it."""
        return self.draft.buses[self.number(key)]

    def regulator(self, kind: str, bus: int, row: Any, enabled: bool) -> Regulator:
        """Of a shunt or a tap changer, whose target has a dead band."""
        held = self.number(self._one_of[row.regulating_bus_id]) if row.regulating_bus_id else 0
        kv = self.draft.buses[held or bus].kv
        target, half = given(row.target_v, 0.0) / kv, given(row.target_deadband, 0.0) / kv / 2
        if row.regulation_mode == "REACTIVE_POWER":
            target, half = given(row.regulation_value, 0.0), half * kv
            return Regulator(kind, bus, 0, target - half, target + half, enabled=enabled, holds="reactive flow")
        return Regulator(kind, bus, held, max(target - half, 0.0), target + half, enabled=enabled)
