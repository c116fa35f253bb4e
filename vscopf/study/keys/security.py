"""A study's keys about outages: `outages`, `skip`, `secure` and [after_outage]."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vscopf.core.network import Network
from vscopf.core.outages import ALL, SPLITS, UNITS, Group, Outage
from vscopf.core.study import AfterOutage
from vscopf.study.keys.fields import Fields

SECURITY_KEYS = ("outages", "skip", "secure", "after_outage")
_AFTER_KEYS = ("rating_factor", "rating", "vm_min", "vm_max", "pickup", "min_margin")
# What `secure` stands for, where the study does not say otherwise.
_SECURE_OUTAGES = (ALL, UNITS, SPLITS)
_SECURE_AFTER = {"vm_min": 0.9, "vm_max": 1.1, "pickup": "headroom"}
Renaming = Callable[[list[Group]], list[Group]]
_NAMES = 'a list of names such as ["1-2", "gen 3"]'


def _expected(key: str) -> str:
    return _NAMES if key == "out_of_service" else f'"all" or {_NAMES}'


def _is_secure(fields: Fields) -> bool:
    return fields.get("secure", bool, "true or false", False)


def read_outages(fields: Fields, network: Network, rename: Renaming = list) -> tuple[Outage, ...]:
    """The outages that the study lists. `rename` is applied to the groups of each key first."""
    wanted = groups_of(fields, "outages", _SECURE_OUTAGES if _is_secure(fields) else ())
    skip = groups_of(fields, "skip")
    if not (wanted or skip):
        return ()
    from vscopf.study.keys.outages import find_outages

    return find_outages(network, rename(wanted), rename(skip), fields.where)


def groups_of(fields: Fields, key: str, default: tuple[str, ...] = ()) -> list[Group]:
    """The entries of a key that lists elements."""
    listed = fields.get(key, (str, list, tuple), _expected(key), default)
    return [_group(entry, fields, key) for entry in ([listed] if isinstance(listed, str) else listed)]


def _group(entry: Any, fields: Fields, key: str) -> Group:
    """One name, names joined by +, a list of names, or a table with `name` and `elements`."""
    name = ""
    if isinstance(entry, Mapping):
        table = Fields(entry, f"{fields.where}: {key}", ("name", "elements"))
        name, entry = table.get("name", str, "text", ""), table.get("elements", (list, tuple), "a list of names")
    if isinstance(entry, str):
        entry = [element.strip() for element in entry.split("+")]
    if not (isinstance(entry, list | tuple) and entry and all(isinstance(element, str) for element in entry)):
        fields.refuse(key, f"must be {_expected(key)}")
    return Group(entry, name)


def read_after_outage(fields: Fields, network: Network) -> tuple[AfterOutage, np.ndarray | float]:
    """The limits that apply after an outage and who makes up lost power; and `Study.rating_factor`."""
    given = Fields(fields.table.get("after_outage", {}), f"{fields.where}: after_outage", _AFTER_KEYS)
    after = Fields({**_SECURE_AFTER, **given.table}, given.where, _AFTER_KEYS) if _is_secure(fields) else given
    low, high = after.number("vm_min", -np.inf), after.number("vm_max", np.inf)
    for key, value in ("vm_min", low), ("vm_max", high):
        if key in after and not 0 <= value <= 2:
            after.refuse(key, "must be from 0 to 2; it is in per unit")
    if low >= high:
        after.refuse("vm_min" if "vm_min" in given else "vm_max", f"leaves no room between {low:g} and {high:g}")
    rating_mva, rating, factor = _ratings(after, network, _is_secure(fields))
    margin = after.number("min_margin", least=0) if "min_margin" in after else None
    return AfterOutage(rating_mva, rating, low, high, after.choice("pickup", "slack", "headroom"), margin), factor


def _ratings(after: Fields, network: Network, secure: bool) -> tuple[np.ndarray | None, str, np.ndarray | float]:
    """Each branch's rating after an outage, words for it, and its multiple of the normal one where it follows that."""
    normal = network.branches.rating_mva.to_numpy(copy=True)
    if "rating_factor" in after:
        factor = after.number("rating_factor")
        if "rating" in after:
            after.refuse("rating_factor", "cannot be given as well as rating")
        if factor <= 0:
            after.refuse("rating_factor", "must be positive")
        if np.isinf(normal).all():
            after.refuse("rating_factor", f"has nothing to multiply: no branch of {network.origin} has a rating")
        return factor * normal, f"{factor:g} times the normal rating", factor
    if "rating" not in after and not secure:
        return None, "", 0.0

    column = after.choice("rating", "b", "c")
    emergency = network.branches[f"rating_{column}_mva"].to_numpy()
    if np.isfinite(emergency).any():
        return (
            np.where(np.isfinite(emergency), emergency, normal),
            f"rating {column.upper()}",
            1.0 * np.isinf(emergency),
        )
    if "rating" in after:
        after.refuse("rating", f"is empty: no branch of {network.origin} has one; give rating_factor instead")
    return (normal, "the normal rating", 1.0) if np.isfinite(normal).any() else (None, "", 0.0)
