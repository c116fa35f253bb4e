"""All that is not convex in a `Cone`: its convex envelopes over a box, and splits that make them fit closer."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from vscopf.core.controls import SHUNT, TAP
from vscopf.engine.boxes import Box, device_box
from vscopf.solvers.bound.cone import Choices, Cone, Currents, Products, Transformers, product_range
from vscopf.solvers.bound.conic import POSITIVE, ZERO, Rows, linear_rows

_EXACT = 1e-5  # per unit: a product or a choice that is met this closely needs no branching
_ROUNDING = 1e-12


class Nonconvex(Enum):
    """What a box can be split on."""

    FACTOR = "a variable that is the factor of some `Products`, or has positions"
    CHOICE = "one of the `Choices`"
    CURRENT = "one of the `Currents`"


class Split(NamedTuple):
    """One way to split a box."""

    kind: Nonconvex
    number: int


class Envelopes:
    """The program's tables of what is not convex, each joined into one."""

    def __init__(self, program: Cone) -> None:
        self.currents = Currents(*map(np.concatenate, zip(*program.currents, strict=True)))
        self.products = Products(*map(np.concatenate, zip(*program.products, strict=True)))
        self.transformers = Transformers(*map(np.concatenate, zip(*program.transformers, strict=True)))
        none = Choices(*np.empty((3, 0, 2), int))
        self.choices = Choices(*map(np.concatenate, zip(none, *program.choices, strict=True)))

        system, at = program.system, program.positions
        self._positions: dict[int, np.ndarray] = {}  # by variable: the values that a stepped device can take, rising
        for k, tap, low, high in zip(at["tap factor"], system.study.taps, *device_box(system, TAP), strict=True):
            if tap.positions:
                self._positions[k] = tap.built / np.linspace(low, high, tap.positions)[::-1]
        for k, shunt, low, high in zip(at[SHUNT], system.study.shunts, *device_box(system, SHUNT), strict=True):
            if shunt.positions:
                self._positions[k] = np.linspace(low, high, shunt.positions)

    def hulls(self, box: Box) -> list[Rows]:
        """The convex hull of each product (McCormick 1976), transformer and choice over the box."""
        rows = []
        result, factor, other = self.products
        exact = box.low[factor] == box.high[factor]
        rows.append(linear_rows(ZERO, 0, (1, result[exact]), (-box.low[factor[exact]], other[exact])))
        result = result[~exact]
        factor = factor[~exact]
        other = other[~exact]
        for sense, a in (1, box.low[factor]), (-1, box.high[factor]):
            for both, b in zip((sense, -sense), (box.low[other], box.high[other]), strict=True):
                # (factor - a) (other - b) has the sign `both`
                rows.append(
                    linear_rows(POSITIVE, both * a * b, (both, result), (-both * a, other), (-both * b, factor))
                )

        loose = (box.low < box.high)[self.transformers.factor]
        factor, outer, across, inner = (positions[loose] for positions in self.transformers)
        low, high = box.low[factor], box.high[factor]  # (r - low) (high - r) w ≥ 0
        rows.append(linear_rows(POSITIVE, 0, (low + high, across), (-1, inner), (-low * high, outer)))

        most = self._most_broken(box)
        undecided = (most > 0).all(axis=1)
        variable, sign, edge = (field[undecided] for field in self.choices)
        weight = sign * most[undecided, ::-1] / most[undecided].max(axis=1, keepdims=True)
        constant = most[undecided].min(axis=1) + (weight * edge).sum(axis=1)
        rows.append(linear_rows(POSITIVE, constant, *zip(-weight.T, variable.T, strict=True)))
        return rows

    def current_cuts(self, box: Box, narrowed: np.ndarray) -> list[Rows]:
        """w m ≤ d² + s², with a plane below the left side and chords above the right, where d or s is `narrowed`."""
        chosen = narrowed[self.currents.drop] | narrowed[self.currents.imag]
        near, far, drop, imag, _ = (field[chosen] for field in self.currents)
        low, high = box.low[[drop, imag]], box.high[[drop, imag]]
        least = (np.clip(0, low, high) ** 2).sum(axis=0) / box.high[near]
        by_triangle = (np.sqrt(box.high[near]) + np.sqrt(box.high[far])) ** 2
        most = np.maximum(low**2, high**2).sum(axis=0) / np.maximum(box.low[near], _ROUNDING)
        most = np.where(box.low[near] > _ROUNDING, np.minimum(most, by_triangle), by_triangle)
        rows = []
        for w, m in (box.low[near], least), (box.high[near], most):
            terms = (low[0] + high[0] - 2 * w, drop), (low[1] + high[1], imag), (w - m, near), (-w, far)
            rows.append(linear_rows(POSITIVE, w * m - (low * high).sum(axis=0), *terms))
        return rows

    def _most_broken(self, box: Box) -> np.ndarray:
        """(choices, 2): the most by which each condition can fail in the box."""
        variable, sign, edge = self.choices
        return sign * (np.where(sign > 0, box.high[variable], box.low[variable]) - edge)

    def implied(self, box: Box) -> Box:
        """The box, narrowed to what the positions of steps, the choices and the products leave of it."""
        if (box.low > box.high).any():
            return box
        low, high = box = box.copy()
        for k, allowed in self._positions.items():
            inside = allowed[(allowed >= low[k] - _ROUNDING) & (allowed <= high[k] + _ROUNDING)]
            if not len(inside):
                high[k] = -np.inf
                return box
            low[k], high[k] = inside[0], inside[-1]

        variable, sign, edge = self.choices
        fails = sign * (np.where(sign > 0, low[variable], high[variable]) - edge) > _ROUNDING
        for pair, side in np.argwhere(fails[:, ::-1]):
            self._enforce(box, pair, side)

        result, factor, other = self.products
        made = product_range(Box(low[factor], high[factor]), Box(low[other], high[other]))
        low[result] = np.maximum(low[result], made.low - _ROUNDING)
        high[result] = np.minimum(high[result], made.high + _ROUNDING)
        return box

    def _enforce(self, box: Box, pair: int, side: int) -> None:
        """Narrow the box to one condition of a choice."""
        k, sign, edge = (field[pair, side] for field in self.choices)
        if sign > 0:
            box.high[k] = min(box.high[k], edge)
        else:
            box.low[k] = max(box.low[k], edge)

    def errors(self, box: Box, x: np.ndarray) -> list[Split]:
        """The ways to `split` the box that would exclude the solution `x`. The largest error comes first."""
        result, factor, other = self.products
        by_factor = np.bincount(factor, np.abs(x[result] - x[factor] * x[other]), len(x)).astype(float)
        for k, allowed in self._positions.items():
            by_factor[k] += np.abs(allowed - x[k]).min()
        by_factor[box.low == box.high] = 0
        variable, sign, edge = self.choices
        by_choice = (sign * (x[variable] - edge)).min(axis=1)
        near, far, drop, imag = (x[positions] for positions in self.currents[:4])
        by_current = self.currents.admittance * (far - near + 2 * drop - (drop**2 + imag**2) / np.maximum(near, _EXACT))
        kinds = {Nonconvex.FACTOR: by_factor, Nonconvex.CHOICE: by_choice, Nonconvex.CURRENT: by_current}
        errors = {Split(kind, int(k)): own[k] for kind, own in kinds.items() for k in np.flatnonzero(own > _EXACT)}
        return sorted(errors, key=lambda split: -errors[split])

    def involved(self, split: Split) -> list[int]:
        """The variables whose ranges decide how closely its products, or its choice, are enclosed."""
        if split.kind is Nonconvex.CHOICE:
            return self.choices.variable[split.number].tolist()
        if split.kind is Nonconvex.CURRENT:
            return [int(field[split.number]) for field in (self.currents.drop, self.currents.imag, self.currents.near)]
        others = self.products.other[self.products.factor == split.number]
        return [split.number, *np.setdiff1d(others, self.products.result).tolist()]

    def split(self, box: Box, x: np.ndarray, split: Split) -> list[Box]:
        """Two boxes that hold every point of this one. Each has a quarter of the range or more."""
        k = split.number
        if split.kind is Nonconvex.CHOICE:
            halves = [box.copy(), box.copy()]
            for side, half in enumerate(halves):
                self._enforce(half, k, side)
        else:
            if split.kind is Nonconvex.CURRENT:  # d or s, whichever lies further below its chord
                k = max(self.involved(split)[:2], key=lambda k: (x[k] - box.low[k]) * (box.high[k] - x[k]))
            quarter = (box.high[k] - box.low[k]) / 4
            below = above = np.clip(x[k], box.low[k] + quarter, box.high[k] - quarter)
            if k in self._positions:
                after = np.searchsorted(self._positions[k], below)
                below, above = self._positions[k][after - 1 : after + 1]
            halves = box.cut(k, below, above)
        return [self.implied(half) for half in halves]
