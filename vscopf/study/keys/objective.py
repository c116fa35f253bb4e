"""From what a user gives as `objective` to an `Objective`."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import cast

import numpy as np

from vscopf._util.errors import InputError, suggest
from vscopf.core.points import Points
from vscopf.core.study import StudyData
from vscopf.core.terms import OWN, TERMS, Objective

ObjectiveSpec = str | Mapping[str, float] | Callable[[Points], np.ndarray]  # what a user may pass as `objective`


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
        term = str(written).strip().lower()
        if term not in TERMS:
            raise InputError(f"{where}: the term {written!r} is not known; {suggest(term, TERMS)}")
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


def defined_terms(study: StudyData) -> list[str]:
    """The terms for which the study has the data."""
    units = study.network.units
    return [name for name, term in TERMS.items() if not term.needs or units[term.needs].notna().any()]


def objective_of(study: StudyData) -> Objective:
    """The study's own."""
    return Objective({study.objective: 1.0} if isinstance(study.objective, str) else dict(study.objective))
