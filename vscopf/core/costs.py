"""Fuel cost (3) and prohibited zones (4). Power is in MW here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from vscopf.core.uncertainty import Uncertainty

Range = tuple[float, float]
_ROUNDING_MW = 1e-9


class Fuel(NamedTuple):
    """A range of a unit's output with a cost curve of its own."""

    from_mw: float
    to_mw: float
    cost: "Cost"


@dataclass(frozen=True)
class Cost:
    """A polynomial, plus a piecewise-linear curve, plus the valve-point ripple |e sin(f (origin - P))|.

    A unit with several fuels has only `fuels`. Its cost may jump where they meet, and the cheaper applies there.
    Wind and sun add their `uncertainty` to any of these.
    """

    polynomial: tuple[float, ...] = (0.0,)  # constant term first
    points: tuple[Range, ...] = ()  # (MW, cost), rising in MW; the end segments go on beyond them
    valve_e: float = 0.0
    valve_f: float = 0.0  # radians per MW
    valve_origin: float = 0.0  # MW
    fuels: tuple[Fuel, ...] = ()  # adjoining, rising in MW; the end fuels go on beyond them
    uncertainty: Uncertainty | None = None

    def __call__(self, p_mw: np.ndarray) -> np.ndarray:
        if self.uncertainty:
            return self.own(p_mw) + self.uncertainty(p_mw)
        return self.own(p_mw)

    def own(self, p_mw: np.ndarray) -> np.ndarray:
        """The cost without the `uncertainty`."""
        if self.fuels:
            return self._by_fuel(p_mw).min(axis=0)
        return polyval(p_mw, self.polynomial) + self.piecewise(p_mw) + self.ripple(p_mw)

    def parts(self, p_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An uncertain unit's own cost, and those of its expected shortfall and surplus."""
        assert self.uncertainty
        shortfall = self.uncertainty.shortfall_cost * self.uncertainty.shortfall_mw(p_mw)
        return self.own(p_mw), shortfall, self.uncertainty.surplus_cost * self.uncertainty.surplus_mw(p_mw)

    def burning(self, p_mw: float) -> "Cost":
        """The curve that applies at this output: one fuel's, or else this one."""
        return self.fuels[self._by_fuel(np.array(p_mw)).argmin()].cost if self.fuels else self

    def fuel_ranges(self) -> list[Fuel]:
        """The fuels, with the outer ends at infinity. A unit with a single curve has one."""
        costs = [fuel.cost for fuel in self.fuels] or [self]
        changes = [fuel.from_mw for fuel in self.fuels[1:]]
        return list(map(Fuel, [-np.inf, *changes], [*changes, np.inf], costs))

    def _by_fuel(self, p_mw: np.ndarray) -> np.ndarray:
        """(fuels, ...): each fuel's cost, infinite outside its range."""
        rows = []
        for start, end, cost in self.fuel_ranges():
            outside = (p_mw < start - _ROUNDING_MW) | (p_mw > end + _ROUNDING_MW)
            rows.append(np.where(outside, np.inf, cost(p_mw)))
        return np.array(rows)

    def ripple(self, p_mw: np.ndarray) -> np.ndarray:
        """The valve-point term alone."""
        return np.abs(self.valve_e * np.sin(self.valve_f * (self.valve_origin - p_mw)))

    def piecewise(self, p_mw: np.ndarray) -> np.ndarray:
        """The piecewise-linear term alone."""
        if not self.points:
            return np.zeros_like(p_mw, dtype=float)
        x, y = np.array(self.points).T
        segment = np.clip(np.searchsorted(x, p_mw) - 1, 0, len(x) - 2)
        return y[segment] + (np.diff(y) / np.diff(x))[segment] * (p_mw - x[segment])

    def kinks(self, low: float, high: float) -> np.ndarray:
        """The outputs strictly between `low` and `high` at which the slope or the cost jumps, in order."""
        kinks = np.array([x for x, _ in self.points[1:-1]])
        if self.fuels:
            for start, end, cost in self.fuel_ranges():
                kinks = np.union1d(kinks, [start, *cost.kinks(max(start, low), min(end, high))])
        if self.valve_e and self.valve_f:
            period = np.pi / abs(self.valve_f)
            first = np.ceil((low - self.valve_origin) / period)
            last = np.floor((high - self.valve_origin) / period)
            kinks = np.union1d(kinks, self.valve_origin + period * np.arange(first, last + 1))
        return kinks[(kinks > low + _ROUNDING_MW) & (kinks < high - _ROUNDING_MW)]


class FuelBill:
    """The total cost (2) of several units, for a batch of outputs."""

    def __init__(self, costs: Sequence[Cost]) -> None:
        self._polynomial = np.zeros((max(len(cost.polynomial) for cost in costs), len(costs)))
        for unit, cost in enumerate(costs):
            self._polynomial[: len(cost.polynomial), unit] = cost.polynomial
        self._e, self._f, self._origin = np.array([(c.valve_e, c.valve_f, c.valve_origin) for c in costs]).T
        self._one_by_one = [(unit, c) for unit, c in enumerate(costs) if c.points or c.fuels or c.uncertainty]

    def __call__(self, p_mw: np.ndarray) -> np.ndarray:
        """(candidates, units) to (candidates,)."""
        each = polyval(p_mw, self._polynomial, tensor=False)
        if self._e.any():
            each += np.abs(self._e * np.sin(self._f * (self._origin - p_mw)))
        for unit, cost in self._one_by_one:
            each[:, unit] = cost(p_mw[:, unit])
        return each.sum(axis=1)


def allowed_ranges(low: float, high: float, zones: Sequence[Range]) -> list[Range]:
    """What sorted, disjoint zones leave of [low, high]. Edges are allowed, so a range may be a single point."""
    edges = [low, *(edge for zone in zones for edge in zone), high]
    return list(zip(edges[::2], edges[1::2], strict=True))


class Zones:
    """Several units' prohibited zones, for a batch of outputs of shape (candidates, units)."""

    def __init__(self, low: np.ndarray, high: np.ndarray, zones: Sequence[Sequence[Range]]) -> None:
        rows = []
        for unit, own in enumerate(zones):
            ranges = allowed_ranges(low[unit], high[unit], own)
            rows += [(unit, *below, *above) for below, above in zip(ranges, ranges[1:], strict=False)]
        owner, self._floor, self.start, self.end, self._ceiling = np.array(rows).reshape(-1, 5).T
        self.unit = owner.astype(int)  # of each zone

    def depth(self, p: np.ndarray) -> np.ndarray:
        """(candidates, zones): the distance to the zone's nearer edge, positive inside it."""
        p = p[:, self.unit]
        return np.minimum(p - self.start, self.end - p)

    def repair(self, p: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(27), (28): redraw an output inside a zone uniformly from the allowed range on its nearer side."""
        row, zone = np.nonzero(self.depth(p) > 0)
        inside = p[row, self.unit[zone]]
        start, end = self.start[zone], self.end[zone]
        down = inside - start < end - inside
        low = np.where(down, self._floor[zone], end)
        high = np.where(down, start, self._ceiling[zone])
        repaired = p.copy()
        repaired[row, self.unit[zone]] = np.minimum(low + rng.random(len(row)) * (high - low), high)
        return repaired
