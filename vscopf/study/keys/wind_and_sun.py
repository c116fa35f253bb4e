"""The power that wind and sun make available, W, as two kinds of `Resource`. Nothing is sampled.

At a schedule s, the expected shortfall E[(s - W)⁺] is the integral from 0 to s of the chance that W is lower. The model
is that of Biswas, Suganthan and Amaratunga (2017).

A `share` is a schedule over the unit's rating. `ops` is numpy for arrays, or casadi for symbols.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from vscopf.study.keys.fields import Fields

_SHAPES, _SIGMAS, _MUS = (0.1, 100.0), (1e-3, 5.0), (-10.0, 15.0)  # far wider than any site's
_NEVER = 60.0  # exp(-60) is nothing beside 1
_TINY = 1e-30  # in place of 0, where a power or a logarithm would have no derivative


@dataclass(frozen=True)
class Wind:
    """A Weibull wind speed, in m/s. The power rises linearly from `cut_in` to `rated`, and stops at `cut_out`."""

    scale: float
    shape: float
    cut_in: float
    rated: float
    cut_out: float
    capped = True

    def _speed(self, share: Any, ops: Any = np) -> Any:
        return ops.fmax(share * (self.rated - self.cut_in) + self.cut_in, _TINY)

    def _exponent(self, speed: Any, ops: Any = np) -> Any:
        """The chance of a higher speed is exp(-this)."""
        return (ops.fmin(speed, self._fastest) / self.scale) ** self.shape

    @property
    def _fastest(self) -> float:
        return self.scale * _NEVER ** (1 / self.shape)

    def _mean_up_to(self, speed: Any, ops: Any = np) -> Any:
        """E[min(wind speed, this)]. It is an incomplete gamma function, which CasADi lacks, so its series is summed."""
        x = self._exponent(speed, ops)
        series = 1.0
        largest = self._exponent(self.rated)
        for n in range(int(largest + 9 * math.sqrt(largest)) + 14, 0, -1):  # later terms are below rounding
            series = 1 + x * series / (n + 1 / self.shape)
        return ops.fmin(speed, self._fastest) * ops.exp(-x) * series

    def chance_below(self, share: np.ndarray) -> np.ndarray:
        """The chance that W is less, for a share from 0 to 1."""
        return 1 - np.exp(-self._exponent(self._speed(share))) + np.exp(-self._exponent(self.cut_out))

    def shortfall(self, share: Any, ops: Any = np) -> Any:
        """The expected shortfall, for a share from 0 to 1."""
        used = (self._mean_up_to(self._speed(share, ops), ops) - self._at_cut_in) / (self.rated - self.cut_in)
        return share * (1 + math.exp(-self._exponent(self.cut_out))) - used

    @cached_property
    def _at_cut_in(self) -> float:
        return float(self._mean_up_to(self._speed(0.0)))

    @cached_property
    def mean(self) -> float:
        """E[W], over the rating."""
        return 1 - float(self.shortfall(1.0))


@dataclass(frozen=True)
class Solar:
    """A lognormal irradiance G, in W/m². The power goes with G² up to `knee`, and then with G / `standard`."""

    mu: float
    sigma: float
    standard: float
    knee: float
    capped: bool = True  # at the rating

    def _irradiance(self, share: Any, ops: Any = np) -> Any:
        linear = ops.fmax(share * self.standard, _TINY)
        return ops.fmax(linear, ops.sqrt(linear * self.knee))

    def _moment(self, power: int, irradiance: Any, ops: Any = np) -> Any:
        """E[G to that power, where G is below `irradiance`]."""
        z = (ops.log(irradiance) - self.mu - power * self.sigma**2) / (self.sigma * math.sqrt(2))
        normal = (special.erfc(-z) if ops is np else 1 + ops.erf(z)) / 2
        return normal * math.exp(power * self.mu + (power * self.sigma) ** 2 / 2)

    def _mean_below(self, irradiance: Any, ops: Any = np) -> Any:
        """E[W, where G is below `irradiance`], over the rating."""
        dim, bright = ops.fmin(irradiance, self.knee), ops.fmax(irradiance, self.knee)
        above_knee = self._moment(1, bright, ops) - self._moment(1, self.knee)
        return (self._moment(2, dim, ops) / self.knee + above_knee) / self.standard

    def chance_below(self, share: np.ndarray) -> np.ndarray:
        """The chance that W is less, for a share from 0 to 1."""
        return self._moment(0, self._irradiance(share))

    def shortfall(self, share: Any, ops: Any = np) -> Any:
        """The expected shortfall, for a share from 0; and if it is capped, up to 1."""
        irradiance = self._irradiance(share, ops)
        return share * self._moment(0, irradiance, ops) - self._mean_below(irradiance, ops)

    @cached_property
    def mean(self) -> float:
        """E[W], over the rating."""
        return float(1 - self.shortfall(1.0) if self.capped else self._mean_below(np.inf))


def read_resource(entry: Fields) -> Wind | Solar:
    """Of an entry of [[units]] that has one of the keys wind and solar."""
    return _wind(_table(entry, "wind", Wind)) if "wind" in entry else _solar(_table(entry, "solar", Solar))


def _table(entry: Fields, key: str, kind: type) -> Fields:
    return Fields(entry.table[key], f"{entry.where}: {key}", [each.name for each in fields(kind)])


def _positive(table: Fields, key: str) -> float:
    return table.number(key) if table.number(key) > 0 else table.refuse(key, "must be positive")


def _within(table: Fields, key: str, ends: tuple[float, float], meaning: str) -> float:
    if not ends[0] <= table.number(key) <= ends[1]:
        table.refuse(key, f"must be from {ends[0]:g} to {ends[1]:g}; it is {meaning}")
    return table.number(key)


def _wind(table: Fields) -> Wind:
    speeds = table.number("cut_in", least=0), table.number("rated"), table.number("cut_out", finite=False)
    wind = Wind(_positive(table, "scale"), _within(table, "shape", _SHAPES, "Weibull's k, usually near 2"), *speeds)
    if wind.cut_in >= wind.rated:
        table.refuse("cut_in", f"must be below rated = {wind.rated:g}")
    if wind.cut_out < wind.rated:
        table.refuse("cut_out", f"must be at least rated = {wind.rated:g}")
    return wind


def _solar(table: Fields) -> Solar:
    mu = _within(table, "mu", _MUS, "the mean of the irradiance's natural logarithm")
    sigma = _within(table, "sigma", _SIGMAS, "the standard deviation of the irradiance's natural logarithm")
    standard, knee = _positive(table, "standard"), _positive(table, "knee")
    if knee > standard:
        table.refuse("knee", f"must be at most standard = {standard:g}")
    return Solar(mu, sigma, standard, knee, table.get("capped", bool, "true or false", True))
