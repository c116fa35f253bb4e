"""Keys as plain values, and one set of keys laid over another."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError

_MAX_NESTING = 20
_RATINGS = {"rating", "rating_factor"}  # of [after_outage]: either takes the place of the other


def plain_keys(value: Any, where: str, depth: int = 0) -> Any:
    """A copy in lists, dicts and Python's own numbers, so that it can be compared and saved."""
    if depth > _MAX_NESTING:
        raise InputError(f"{where}: lists or tables are nested too deeply")
    if isinstance(value, pd.DataFrame):  # a list of tables, such as `loads`
        value = [row.dropna().to_dict() for _, row in value.astype(object).iterrows()]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain_keys(item, where, depth + 1) for item in value]
    if isinstance(value, Mapping):
        return {key: plain_keys(item, where, depth + 1) for key, item in value.items()}
    return value


def merged_keys(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` replace whole keys, but only the entries that they give of [limits], [after_outage] and [stress]."""
    merged = {**base, **changes}
    for table in "limits", "after_outage", "stress":
        if isinstance(base.get(table), dict) and isinstance(changes.get(table), dict):
            inherited = base[table]
            if _RATINGS & changes[table].keys():
                inherited = {key: value for key, value in inherited.items() if key not in _RATINGS}
            merged[table] = inherited | changes[table]
    if "unit_table" in changes and "units" not in changes:
        merged.pop("units", None)
    if "units" in changes and "unit_table" not in changes:
        merged.pop("unit_table", None)
    if "network" in changes and "bus_offset" not in changes:
        merged.pop("bus_offset", None)
    changed = "network" in changes or any(base.get(key) != new for key, new in changes.items() if key != "name")
    if changed and "best_known" not in changes:
        return without_best_known(merged)
    return merged


def without_best_known(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of another problem, to which the best known value does not belong."""
    return {key: value for key, value in keys.items() if key != "best_known"}


def differing_keys(first: Mapping[str, Any], second: Mapping[str, Any]) -> set[str]:
    """The keys that have different values in the two, or that only one has."""
    return {key for key in {*first, *second} if first.get(key) != second.get(key)}
