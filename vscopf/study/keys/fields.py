"""Typed access to one table of a study file, with errors that name the file, the key and the value."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np

from vscopf._util.errors import InputError, suggest


class Fields:
    """A table whose keys must all be among `known`."""

    def __init__(self, table: Any, where: str, known: Iterable[str]) -> None:
        if not isinstance(table, Mapping):
            raise InputError(f"{where}: expected a table of keys and values, not {_brief(table)}")
        self.table, self.where = table, where
        for key in table:
            if key not in known:
                raise InputError(f"{where}: unknown key {key!r}; {suggest(str(key), known)}")

    def __contains__(self, key: str) -> bool:
        return self.table.get(key) is not None

    def refuse(self, key: str, problem: str) -> NoReturn:
        """Raise about the value of `key`."""
        if key not in self:
            raise InputError(f"{self.where}: {key} is missing")
        raise InputError(f"{self.where}: {key} = {_brief(self.table[key])} {problem}")

    def get(self, key: str, kind: Any, expected: str, default: Any = None) -> Any:
        """A value of type `kind`. Without a default the key is required."""
        value = self.table[key] if key in self else default
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            self.refuse(key, f"must be {expected}")
        return value

    def number(self, key: str, default: float | None = None, least: float = -math.inf, finite: bool = True) -> float:
        """A number of at least `least`."""
        value = self.get(key, Real, "a number", default)
        if not _fits(value) or math.isnan(value) or (finite and key in self and math.isinf(value)):
            self.refuse(key, "must be a finite number" if finite else "must be a number")
        if value < least:
            self.refuse(key, f"must be at least {least:g}")
        return float(value)

    def integer(self, key: str, default: int | None = None, least: int = 0, most: int = 10**9) -> int:
        """A whole number, within bounds if given."""
        value = self.get(key, Integral, "a whole number", default)
        if key in self and not least <= value <= most:
            self.refuse(key, f"must be between {least} and {most}")
        return int(value)

    def choice(self, key: str, *choices: str) -> str:
        """One of `choices`, by default the first."""
        value = self.get(key, str, "text", choices[0]).strip().lower()
        if value not in choices:
            self.refuse(key, f"is not known; {suggest(value, choices)}")
        return value

    def numbers(self, key: str, width: int = 0) -> np.ndarray:
        """A list of finite numbers, or of lists of `width` of them."""
        rows = self.get(key, (list, tuple), "a list")
        if width and not all(isinstance(row, list | tuple) and len(row) == width for row in rows):
            self.refuse(key, f"must be a list of lists of {width} numbers each")
        flat = [value for row in rows for value in row] if width else rows
        if not all(isinstance(v, Real) and not isinstance(v, bool) and _fits(v) and math.isfinite(v) for v in flat):
            self.refuse(key, "must hold only finite numbers")
        return np.array(flat, dtype=float).reshape((-1, width) if width else -1)

    def tables(self, key: str, known: Iterable[str]) -> list["Fields"]:
        """The entries of a list of tables, such as [[units]]."""
        entries = self.get(key, (list, tuple), f"a list of tables, written [[{key}]]", [])
        return [Fields(entry, f"{self.where}: {key} entry {k}", known) for k, entry in enumerate(entries, 1)]


def _fits(value: Any) -> bool:
    return not isinstance(value, int) or abs(value) < 10**300


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."
