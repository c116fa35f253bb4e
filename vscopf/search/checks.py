"""Checks of the arguments a user passes."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from vscopf._util.errors import InputError

T = TypeVar("T")
Seed = int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None


def check_range(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low} to {high}, not {value!r}")


def look_up(kind: str, name: object, known: Mapping[str, T]) -> T:
    if not isinstance(name, str) or name not in known:
        raise InputError(f"unknown {kind} {name!r}: choose from {', '.join(known)}")
    return known[name]


def as_floats(name: str, value: Any) -> np.ndarray:
    """A copy of `value` as an array of floats."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def as_bounds(lower: ArrayLike, upper: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    low, high = as_floats("lower", lower), as_floats("upper", upper)
    if low.ndim != 1 or low.shape != high.shape or not low.size:
        raise InputError(f"lower and upper must each hold one bound a variable, not shapes {low.shape}, {high.shape}")
    bad = ~(np.isfinite(low) & np.isfinite(high) & (low <= high))
    if bad.any():
        j = bad.argmax()
        raise InputError(f"bounds must be finite with lower <= upper, but variable {j} has {low[j]} and {high[j]}")
    return low, high


def as_batch(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """A copy of the candidates that the user's function `name` returned."""
    x = as_floats(f"the result of {name}", value)
    if x.shape != shape:
        raise InputError(f"{name} must return shape {shape}, not {x.shape}")
    if not np.isfinite(x).all():
        raise InputError(f"{name} returned a value that is not finite")
    return x


def as_generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed {seed!r} cannot start a random generator: {error}") from None
