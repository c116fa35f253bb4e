"""What a study minimises: a weighted sum of named terms. `formulation.objectives` has their equations."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import cast

import numpy as np

from vscopf._util.errors import InputError, suggest
from vscopf.core.points import Points

OWN = "own"  # the term that a user's function computes
LABELS = {
    "cost": ("Cost per hour", ""),
    "losses": ("Losses", "MW"),
    "emission": ("Emission", "t/h"),
    "voltage_deviation": ("Voltage deviation", "pu"),
    "l_index": ("L-index", ""),
    "margin": ("Negative of the margin", ""),
}
MARGIN = "margin"
MAXIMISED = (MARGIN,)  # these count with a minus sign in an objective, and a limit on one is a lower limit
TERM_KEYS = {term: f"{'min' if term in MAXIMISED else 'max'}_{term}" for term in LABELS}  # of a study, to limit each

OwnObjective = Callable[[Points], np.ndarray]
ObjectiveSpec = str | Mapping[str, float] | OwnObjective  # what a user may pass as `objective`


@dataclass(frozen=True)
class Objective:
    """The weight of each term."""

    weights: dict[str, float]
    function: OwnObjective | None = field(default=None, compare=False, repr=False)  # not kept in a result

    @property
    def signed(self) -> dict[str, float]:
        """The factor of each term in the sum that is minimised."""
        return {term: -weight if term in MAXIMISED else weight for term, weight in self.weights.items()}

    @property
    def single(self) -> str:
        """The term, if the objective is just that one term; else ''."""
        (term, weight), *others = self.weights.items()
        return term if weight == 1 and not others else ""

    @property
    def name(self) -> str:
        """Such as 'losses' or 'cost + 100 l_index'."""
        text = ""
        for term, weight in self.weights.items():
            text += " - " if term in MAXIMISED else " + "
            text += term if weight == 1 else f"{weight:g} {term}"
        return text.removeprefix(" + ").strip()

    @property
    def unit(self) -> str:
        """Of its value; empty for money, for a pure number, and for a weighted sum."""
        return LABELS.get(self.single, ("", ""))[1]

    @property
    def label(self) -> str:
        """For an axis."""
        if self.single not in LABELS:
            return "Objective" if OWN in self.weights else self.name
        words = LABELS[self.single][0]
        return f"{words} ({self.unit})" if self.unit else words


def parse_objective(given: object, where: str = "objective") -> Objective:
    """From a term's name, a table of weights, text such as 'cost=1,l_index=100', or a function of `Points`."""
    if callable(given):
        return Objective({OWN: 1.0}, given)
    if not isinstance(given, str | Mapping):
        raise InputError(f"{where} = {given!r:.80} must be a name such as 'losses', or a table of weights")
    pairs = _pairs(given) if isinstance(given, str) else list(given.items())

    weights: dict[str, float] = {}
    for term, (_, weight) in zip(term_names([written for written, _ in pairs], where), pairs, strict=True):
        if isinstance(weight, bool) or not isinstance(weight, Real) or not -1e300 < cast(float, weight) < 1e300:
            raise InputError(f"{where}: the weight {term} = {weight!r:.80} must be a finite number")
        if float(weight) < 0:
            raise InputError(f"{where}: the weight {term} = {weight} cannot be negative; margin is maximised as it is")
        weights[term] = float(weight)
    if not math.fsum(weights.values()):
        raise InputError(f"{where} = {given!r:.80} needs a term with a positive weight")
    return Objective({term: weight for term, weight in weights.items() if weight})


def term_names(given: object, where: str) -> list[str]:
    """From a list, or from text with commas. Each must be known, and come once."""
    if not isinstance(given, Iterable):
        raise InputError(f"{where} = {given!r:.80} must be a list of terms, such as ['cost', 'emission']")
    terms: list[str] = []
    for written in given.split(",") if isinstance(given, str) else given:
        if (term := str(written).strip().lower()) not in LABELS:
            raise InputError(f"{where}: the term {written!r} is not known; {suggest(term, LABELS)}")
        if term in terms:
            raise InputError(f"{where}: the term {term!r} is given twice")
        terms.append(term)
    return terms


def _pairs(text: str) -> list[tuple[str, object]]:
    pairs: list[tuple[str, object]] = []
    for item in text.split(","):
        term, equals, weight = item.partition("=")
        try:
            pairs.append((term, float(weight) if equals else 1.0))
        except ValueError:
            pairs.append((term, weight))
    return pairs
