"""pandapower's JSON into tables and objects, by an allow-list.

pandapower has an allow-list of its own, but imports the module that a file names before it checks. Here its decoder
never runs: a name in the file only selects among the builders below.
"""

import ast
import json
import re
from collections import Counter
from collections.abc import Iterator
from enum import Enum
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError

MAX_DEPTH = 50
_DTYPE = re.compile(r"(u?int|U?Int)(8|16|32|64)|[fF]loat(32|64)|bool|boolean|string|category")
_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_BOOLEANS = {True: True, False: False, "true": True, "false": False}


class ForeignObject(InputError):
    """An object whose class is not on the allow-list."""


def parse(text: str) -> Any:
    """Plain JSON values."""
    return json.loads(text, object_pairs_hook=_without_duplicates)


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        raise InputError(f"duplicate key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r}")
    return table


def is_object(value: Any) -> bool:
    """Whether a JSON value stands for an instance of some class."""
    return isinstance(value, dict) and "_module" in value and "_class" in value


def content(value: dict[str, Any]) -> Any:
    """What an instance holds, for the classes that pandapower stores as JSON inside a JSON string."""
    inner = value.get("_object", {key: item for key, item in value.items() if key not in ("_module", "_class")})
    try:
        return parse(inner) if isinstance(inner, str) else inner
    except json.JSONDecodeError as error:
        raise InputError(f"a {value['_class']} must hold JSON data, not {inner[:60]!r} ({error.msg})") from error


class Decoder:
    """Builds values, and notes in `left_out` the table rows that it skips."""

    def __init__(self) -> None:
        self.left_out: list[str] = []

    def decode(self, value: Any, where: str, depth: int = 0) -> Any:
        """A JSON value with its objects built. `where` is the entry of the net that holds it."""
        if not isinstance(value, list | dict):
            return value
        if depth > MAX_DEPTH:
            raise InputError(f"{where} is nested more than {MAX_DEPTH} levels deep")
        if isinstance(value, list):
            return [self.decode(item, where, depth + 1) for item in value]
        if is_object(value):
            return self._object(value, where, depth + 1)
        return {key: self.decode(item, where, depth + 1) for key, item in value.items()}

    def _object(self, value: dict[str, Any], where: str, depth: int) -> Any:
        module, name = str(value["_module"]), str(value["_class"])
        package = module.partition(".")[0]
        if package == "pandas" and name in ("DataFrame", "Series"):
            return self._stored_table(value, where, depth)
        inner = value.get("_object")
        if package == "pandas" and name.endswith("Index"):
            return pd.Index(self.decode(list(inner or ()), where, depth))
        if package == "numpy" and name == "array":
            dtype = str(value.get("dtype"))
            return np.array(self.decode(inner, where, depth), dtype if _DTYPE.fullmatch(dtype) else object)
        if package == "numpy" and name in ("bool", "bool_"):
            return _BOOLEANS[value["_object"]]
        if package == "numpy" and _DTYPE.fullmatch(name):
            return np.dtype(name).type(inner)
        if package in ("builtins", "numpy") and name in ("complex", "complex128"):
            return complex(str(inner))
        if package == "builtins" and name in _COLLECTIONS:
            return _COLLECTIONS[name](self.decode(inner, where, depth))
        if package == "shapely":
            return self.decode(inner, where, depth)  # coordinates, as pandapower gives them without shapely
        if package == "pandapower" and name in _pandapower_classes():
            return self._instance(_pandapower_classes()[name], value, where, depth)
        raise ForeignObject(f"{where} holds a {module[:80]}.{name[:80]}, which is not a class that vscopf loads")

    def _instance(self, kind: Any, value: dict[str, Any], where: str, depth: int) -> Any:
        """A controller, characteristic or data source. Its attributes are set; none of its code runs."""
        from pandapower.control import SplineCharacteristic

        if issubclass(kind, Enum):
            return kind(value["_object"])
        state = {key: item for key, item in content(value).items() if key != "net"}  # old files repeat the net here
        for key in state:
            if key.startswith("__") or callable(getattr(kind, key, None)):
                raise ForeignObject(f"{where} holds a {kind.__name__} that replaces its method {key[:80]}")
        instance = object.__new__(kind)
        vars(instance).update({key: self.decode(item, where, depth) for key, item in state.items()})
        if issubclass(kind, SplineCharacteristic):
            instance._interpolator = None
        return instance

    def _stored_table(self, value: dict[str, Any], where: str, depth: int) -> pd.DataFrame | pd.Series:
        stored, dtypes = content(value), value.get("dtype", {})
        is_split = value.get("orient") == "split"
        if value["_class"] == "Series":
            index, data = (stored["index"], stored["data"]) if is_split else (list(stored), list(stored.values()))
            table = self.table(index, [0], [[item] for item in data], {0: dtypes}, where, depth)[0]
            table.name = stored.get("name") if is_split else None
        elif is_split:
            table = self.table(stored["index"], stored["columns"], stored["data"], dtypes, where, depth)
        else:
            table = self.table_by_columns(stored, dtypes, where, depth)
        for axis, word in (("index", "index"), ("columns", "column"))[: table.ndim]:
            labels = getattr(table, axis)
            if value.get(f"is_multi{word}") and len(labels):
                tuples = [ast.literal_eval(label) for label in labels]
                setattr(table, axis, pd.MultiIndex.from_tuples(tuples, names=value.get(f"{word}_names")))
            else:
                labels.name = value.get(f"{word}_name")
        return table

    def table_by_columns(self, stored: dict[str, Any], dtypes: Any, where: str, depth: int = 0) -> pd.DataFrame:
        """A table from {column: {row: cell}}."""
        labels: dict[str, Any] = next(iter(stored.values()), {})
        if any(column.keys() != labels.keys() for column in stored.values()):
            raise InputError(f"the columns of {where} do not have the same rows")
        rows = [[column[label] for column in stored.values()] for label in labels]
        index = [int(label) if label.isdecimal() else label for label in labels]
        return self.table(index, list(stored), rows, dtypes, where, depth)

    def table(
        self, index: list[Any], columns: list[Any], rows: list[list[Any]], dtypes: Any, where: str, depth: int = 0
    ) -> pd.DataFrame:
        """A table from rows of JSON values. A row whose `object` is foreign (a user's controller) is skipped."""
        if len(rows) != len(index) or any(not isinstance(row, list) or len(row) != len(columns) for row in rows):
            raise InputError(f"the rows of {where} do not match its index and columns")
        if len(set(columns)) < len(columns):
            raise InputError(f"{where} has the column {Counter(columns).most_common(1)[0][0]!r} twice")
        labels, cells = [], []
        for label, row in zip(index, rows, strict=True):
            try:
                cells.append(self.decode(row, where, depth + 1))
                labels.append(label)
            except ForeignObject as error:
                if "object" not in columns:
                    raise
                self.left_out.append(f"{error} (row {label})")
        grid = pd.DataFrame(cells, columns=columns, dtype=object)
        grid.index = pd.Index(labels, dtype=None if labels else np.int64)
        typed = {name: _typed(grid[name], dtypes.get(name), f"{where}.{name}").array for name in columns}
        return pd.DataFrame(typed, index=grid.index)


def _typed(column: pd.Series, dtype: Any, where: str) -> pd.Series:
    """The column in its stated type. Casting alone would turn 1.5 into 1, and the text "false" into True."""
    dtype = str(dtype)
    if dtype in ("object", "str"):
        return column
    if dtype.startswith("datetime64"):
        return pd.to_datetime(column, unit="ms" if pd.api.types.infer_dtype(column) == "integer" else None)
    if not _DTYPE.fullmatch(dtype):
        return column.infer_objects()
    try:
        return _cast(column, dtype)
    except (ValueError, TypeError, KeyError, OverflowError):
        while len(column) > 1:
            half = column.iloc[: len(column) // 2]
            try:
                _cast(half, dtype)
                column = column.iloc[len(half) :]
            except (ValueError, TypeError, KeyError, OverflowError):
                column = half
        cell = "an empty cell" if column.iloc[0] is None else repr(column.iloc[0])[:60]
        raise InputError(f"{where} at index {column.index[0]}: {cell} is not a value of type {dtype}") from None


def _cast(column: pd.Series, dtype: str) -> pd.Series:
    if dtype.startswith("bool"):
        flags = _BOOLEANS | ({None: None} if dtype == "boolean" else {})
        return pd.Series([flags[cell.lower() if isinstance(cell, str) else cell] for cell in column], dtype=dtype)
    typed = column.astype(dtype)
    if "int" in dtype.lower() and not np.array_equal(typed.astype(float), column.astype(float), equal_nan=True):
        raise ValueError
    return typed


@cache
def _pandapower_classes() -> dict[str, type]:
    """pandapower's controllers, characteristics, data sources and their enumerations, by name: modules have moved."""
    import pandapower.control
    import pandapower.timeseries  # noqa: F401
    from pandapower.io_utils import JSONSerializableClass

    def descendants(kind: Any) -> Iterator[type]:
        for child in kind.__subclasses__():
            yield child
            yield from descendants(child)

    # Not the output writer, which holds functions and a path to write to.
    homes = ("pandapower.control.", "pandapower.timeseries.data_source")
    kinds = (*descendants(JSONSerializableClass), *descendants(Enum))
    return {kind.__name__: kind for kind in kinds if kind.__module__.startswith(homes)}
