"""Several stressed cases of one net as the islands of a single net, since most of `runpp`'s time is setting up."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vscopf.check.stress import NetUnderStress, Stressed
from vscopf.formats.pandapower.blanks import plain_rows
from vscopf.formats.pandapower.regulators import turn_tap

_PASSIVE = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward")
_BUS_COLUMNS = frozenset(("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"))
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}  # by a switch's `et`


class SideBySide:
    """`net` has a copy of the branches and shunts for each case, with all that injects power as plain elements.

    Each plant holds the magnitude of `voltage`, (cases, buses), and each slack its angle too.
    """

    def __init__(self, stress: NetUnderStress, cases: Sequence[Stressed], voltage: np.ndarray) -> None:
        self._one, self._count = stress.net, len(cases)
        self.net = net = copy.copy(stress.net)
        for element, table in stress.net.items():
            if isinstance(table, pd.DataFrame) and len(table) and (element == "bus" or _BUS_COLUMNS & set(table)):
                net[element] = self._repeated(element) if element in _PASSIVE else table.iloc[:0]
        for element in "ward", "xward":  # their constant power is among the loads
            if len(net[element]):
                net[element] = net[element].assign(ps_mw=0.0, qs_mvar=0.0)
        self._switch_out(cases)

        power, live = np.array([case.power for case in cases]), np.array([case.area >= 0 for case in cases])
        self._slack = np.array([np.isin(np.arange(power.shape[1]), stress.units.bus[case.slack]) for case in cases])
        self._held = np.array([case.held for case in cases]) & ~self._slack
        self._fill("load", live, p_mw=-power.real, q_mvar=-power.imag)
        self._fill("gen", self._held, vm_pu=np.abs(voltage))
        self._fill("ext_grid", self._slack, vm_pu=np.abs(voltage), va_degree=np.angle(voltage, deg=True))

    def labels(self, element: str, index: Any) -> np.ndarray:
        """(cases, rows): what some rows of the original net are called in each copy."""
        table = self._one[element]
        if self._count == 1:
            return np.asarray(index)[None]
        return table.index.get_indexer(index) + len(table) * np.arange(self._count)[:, None]

    def turn(self, element: str, index: np.ndarray, end: str, factor: np.ndarray) -> None:
        """Multiply the ratio at one end of some elements by `factor`, (cases, elements)."""
        table = self.net[element] = self.net[element].copy()
        turn_tap(table, element, table.index.get_indexer(self.labels(element, index).ravel()), end, factor.ravel())

    def supplied(self) -> np.ndarray:
        """(cases, buses) complex, after `runpp`: what the plants and the slacks add to the cases' `power`."""
        added = np.zeros(self._held.shape, complex)
        gen = self.net.res_gen
        ext_grid = self.net.res_ext_grid
        added[self._held] = 1j * gen.q_mvar.to_numpy()
        added[self._slack] = ext_grid.p_mw.to_numpy() + 1j * ext_grid.q_mvar.to_numpy()
        return added

    def _repeated(self, element: str) -> pd.DataFrame:
        table = self._one[element]
        if self._count == 1:
            return table
        links = {name: self.labels("bus", table[name]).ravel() for name in _BUS_COLUMNS.intersection(table.columns)}
        if element == "switch":
            ends = [self.labels(kind, table.element) * (table.et == et).to_numpy() for et, kind in _SWITCHED.items()]
            links["element"] = np.sum(ends, axis=0).ravel()
        return table.take(np.tile(np.arange(len(table)), self._count)).reset_index(drop=True).assign(**links)

    def _switch_out(self, cases: Sequence[Stressed]) -> None:
        out: dict[str, list[int]] = {}
        for k, case in enumerate(cases):
            for element, index in case.switched_out:
                if element in _PASSIVE:
                    out.setdefault(element, []).append(self.labels(element, [index])[k, 0])
        for element, labels in out.items():
            table, state = self.net[element], "closed" if element == "switch" else "in_service"
            self.net[element] = table.assign(**{state: table[state] & ~table.index.isin(labels)})

    def _fill(self, element: str, where: np.ndarray, **columns: np.ndarray) -> None:
        """One plain element at each of the buses for which `where` is true."""
        rows, buses = plain_rows(element, where.sum()), self.net.bus.index[where.ravel()]
        self.net[element] = rows.assign(bus=buses, **{name: each[where] for name, each in columns.items()})
