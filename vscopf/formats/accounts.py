"""A reader's account of every field of its format, and the notes on those that are set and not modelled.

Each reader has a file `fields.toml`, with a table for each kind of record. Its keys are:

    used          the fields that vscopf reads
    harmless      those that change no steady state
    named         those that are not modelled, of an element that the reader names in a doubt or refuses
    not_modelled  the rest. Each entry has `fields`, words for `what` they say, and the values that mean `unset`,
                  which are by default 0 and false

A field is written as it is called, or with ? for any character and * for any text. One that is in no list is unknown.
"""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from vscopf._util.errors import listed

_QUIET = ("used", "harmless", "named")
_MOST_ELEMENTS = 5


class Finding(NamedTuple):
    """Some elements in which a field is set."""

    what: str  # in words, or "" if the field is unknown
    field: str
    elements: list[str]


class Account:
    """The lists in the `fields.toml` beside a reader's module."""

    def __init__(self, module_file: str) -> None:
        self.tables: dict[str, Any] = tomllib.loads(Path(module_file).with_name("fields.toml").read_text("utf-8"))

    def fields(self, table: str, kind: str) -> list[str]:
        """Those of one of the lists, such as "used"."""
        given = self.tables.get(table, {})
        if kind == "not_modelled":
            return [name for entry in given.get(kind, ()) for name in entry["fields"].split()]
        return given.get(kind, "").split()

    def to_examine(self, table: str, fields: Iterable[str]) -> list[str]:
        """Those of these fields that get a note if they are set."""
        quiet = [pattern for kind in _QUIET for pattern in self.fields(table, kind)]
        loud = self.fields(table, "not_modelled")
        return [name for name in fields if name in loud or not any(fnmatchcase(name, each) for each in quiet)]

    def findings(self, table: str, rows: pd.DataFrame) -> Iterator[Finding]:
        """`rows` are the table's elements in service, indexed by what a note calls them."""
        entries = self.tables.get(table, {}).get("not_modelled", ())
        entry_of = {name: entry for entry in entries for name in entry["fields"].split()}
        rows = rows.rename(columns=str)
        for name in self.to_examine(table, rows.columns.unique()):
            entry = entry_of.get(name, {})
            is_set = rows[[name]].map(_is_set, entry=entry).any(axis=1)
            if is_set.any():
                yield Finding(entry.get("what", ""), name, rows.index[is_set].tolist())


def _is_set(value: Any, entry: Mapping[str, Any]) -> bool:
    if not pd.api.types.is_scalar(value):
        return True
    if pd.isna(value) or value == "":
        return False
    if isinstance(value, Real) and abs(value) <= entry.get("negligible", -1):
        return False
    return value not in entry.get("unset", [0])


def account_notes(findings: Iterable[Finding]) -> tuple[str, ...]:
    """A sentence for each thing that is not modelled, and one for all the unknown fields."""
    by_words: dict[str, list[Finding]] = {}
    for finding in findings:
        by_words.setdefault(finding.what, []).append(finding)
    notes = []
    for what, found in by_words.items():
        fields = listed(dict.fromkeys(each.field for each in found), 20)
        elements = listed(dict.fromkeys(name for each in found for name in each.elements), _MOST_ELEMENTS)
        opening = f"Not modelled: {what}" if what else "Not used: what vscopf does not know"
        notes.append(f"{opening} ({fields}), at {elements}.")
    return tuple(notes)
