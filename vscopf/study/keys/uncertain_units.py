"""The keys of a study's [[units]] that make one a wind farm or a solar plant."""

from dataclasses import replace
from typing import Any

import numpy as np

from vscopf._util.errors import InputError
from vscopf.core.costs import Cost
from vscopf.core.uncertainty import Uncertainty
from vscopf.study.keys.fields import Fields

_PRICES = ("shortfall_cost", "surplus_cost")
UNCERTAIN_KEYS = ("wind", "solar", *_PRICES)


def set_uncertainty(unit: dict[str, Any], entry: Fields) -> None:
    """Add it to the unit's cost, if the entry has one. The unit's limits are the entry's already."""
    if "wind" not in entry and "solar" not in entry:
        for key in (key for key in _PRICES if key in entry):
            entry.refuse(key, "needs the key wind or solar, which says how uncertain the unit is")
        return
    if "wind" in entry and "solar" in entry:
        entry.refuse("solar", "cannot be given as well as wind")
    from vscopf.study.keys.wind_and_sun import read_resource

    resource = read_resource(entry)
    if not any(key in entry for key in _PRICES):
        raise InputError(f"{entry.where}: give shortfall_cost or surplus_cost, or its uncertainty would cost nothing")
    if "p_min_mw" not in entry:
        unit["p_min_mw"] = max(unit["p_min_mw"], 0.0)
    uncertainty = Uncertainty(resource, unit["p_max_mw"], *(entry.number(key, 0, least=0) for key in _PRICES))
    unit["cost"] = replace(unit["cost"] or Cost(), uncertainty=uncertainty)
    fit_rating(unit, entry.where, rerate=False)


def fit_rating(unit: dict[str, Any], where: str, rerate: bool) -> None:
    """Raise unless an uncertain unit is scheduled from 0 to its rating. To `rerate`, that follows its p_max_mw."""
    if not (uncertainty := unit["cost"] and unit["cost"].uncertainty):
        return
    if rerate or unit["p_max_mw"] > uncertainty.rating_mw:
        unit["cost"] = replace(unit["cost"], uncertainty=replace(uncertainty, rating_mw=unit["p_max_mw"]))
    if not 0 < (rating := unit["cost"].uncertainty.rating_mw) < np.inf:
        raise InputError(f"{where}: p_max_mw = {rating:g} must be positive and finite, since it is the unit's rating")
    key = "p_min_mw" if unit["controllable"] or unit["slack"] else "p_mw"
    if not 0 <= unit[key] <= rating:
        raise InputError(f"{where}: {key} = {unit[key]:g} must be from 0 to the unit's rating of {rating:g} MW")
