"""A study as one immutable recipe: a network as it was read, keys, and edits. All else is derived from it, once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from vscopf._util.errors import InputError, warn
from vscopf.core.network import Network
from vscopf.core.study import StudyData
from vscopf.study.edits import Edit, changes_cell, edited_network, value_of
from vscopf.study.keys.apply import (
    FILE_KEYS,
    KEYS,
    REQUEST_KEYS,
    Derived,
    Keyed,
    TableRows,
    apply_to_tables,
    derive_data,
    unit_entries,
    with_request,
    with_units_and_limits,
)
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.loads import LOAD_KEYS
from vscopf.study.keys.merging import differing_keys, merged_keys, plain_keys, without_best_known
from vscopf.study.keys.units import with_room_for_set_points

_SET_BY = {  # the keys that set a column
    **dict.fromkeys(("shunt_mw", "shunt_mvar"), ("shunts",)),
    **dict.fromkeys(("load_mw", "load_mvar"), LOAD_KEYS),
    "p_mw": ("generation_scale",),
}


@dataclass(frozen=True, eq=False)
class Recipe:
    """Nothing here is ever changed or handed to a user, who gets copies in a `Study`."""

    source: Network
    keys: Mapping[str, Any]
    where: str  # what messages call it
    table_rows: TableRows = ()  # units from a unit table, which count as further entries of the key `units`
    edits: tuple[Edit, ...] = ()  # laid over the keys
    files: tuple[Path, ...] = ()  # all that it was read from

    @cached_property
    def data(self) -> StudyData:
        """The study that it describes."""
        return with_request(self._data_of_network.data, self._fields)

    @property
    def name(self) -> str:
        return self._fields.get("name", str, "text", self.where)

    @cached_property
    def all_keys(self) -> dict[str, Any]:
        """The keys, with the rows of the unit table among the `units`."""
        units = [dict(entry.table) for entry in unit_entries(self._fields, self.table_rows)]
        given = {key: value for key, value in self.keys.items() if value is not None}
        return plain_keys(given | {"units": units}, self.where)

    @cached_property
    def effective_edits(self) -> tuple[Edit, ...]:
        """The edits that leave their cells different from what the keys make them."""
        return tuple(edit for edit in self.edits if changes_cell(edit, self._keyed.network))

    def changed(self, changes: Mapping[str, Any], table_rows: TableRows = ()) -> "Recipe":
        """The recipe with some keys of a study file laid over its own, and over its edits."""
        keys = {key: value for key, value in merged_keys(self.all_keys, changes).items() if key in KEYS}
        edits = self._edits_under(Fields(changes, self.name, FILE_KEYS), table_rows)
        return self._with(keys, edits, table_rows)

    def with_keys(self, keys: Mapping[str, Any]) -> "Recipe":
        """The recipe with these keys in place of all its own. Its edits still lie over them."""
        other = self._with(keys, self.effective_edits, ())
        for edit in self.effective_edits:
            as_keyed = edit._replace(value=value_of(edit, self._keyed.network))
            if changes_cell(as_keyed, other._keyed.network):
                warn(
                    f"{self.name}: the edit of {edit.column} in row {edit.row} of network.{edit.table} stays in force, "
                    "though the settings now change that cell too; edit the cell again to change it"
                )
        return other

    def with_edits(self, edits: Sequence[Edit]) -> "Recipe":
        """The recipe with further edits. A later edit of a cell takes the place of an earlier one."""
        edits = [self._in_the_whole_network(edit) for edit in edits]
        by_cell = {edit[:3]: edit for edit in (*self.effective_edits, *edits)}
        is_another_problem = any(edit.column != "name" for edit in edits)
        keys = without_best_known(self.keys) if is_another_problem else self.keys
        return replace(self, keys=keys, where=self.name, edits=tuple(by_cell.values()))

    def _in_the_whole_network(self, edit: Edit) -> Edit:
        """A study's tables lack what is out of service, but an edit outlasts a change of that key."""
        data, kept = self._data_of_network
        if kept is None or edit.table not in kept._fields:
            return edit
        if edit.column == "p_mw" and data.after_outage.pickup == "headroom":
            raise InputError(
                f"{self.name}: p_mw in row {edit.row} of network.units cannot be edited, since the units pick up what "
                "is out of service; edit it first, and then give out_of_service"
            )
        return edit._replace(row=int(getattr(kept, edit.table)[edit.row]))

    def _with(self, keys: Mapping[str, Any], edits: tuple[Edit, ...], table_rows: TableRows) -> "Recipe":
        """A recipe for the same source. If only the request differs, it shares all that is derived from the network."""
        other = replace(self, keys=keys, where=self.name, table_rows=table_rows, edits=edits)
        has_same_keys = differing_keys(keys, self.all_keys) <= set(REQUEST_KEYS) and not table_rows
        if has_same_keys and edits == self.effective_edits:
            derived = {name: value for name, value in vars(self).items() if name in ("_keyed", "_data_of_network")}
            vars(other).update(derived)
        return other

    def _edits_under(self, changes: Fields, table_rows: TableRows) -> tuple[Edit, ...]:
        """The edits, with the values that their cells have once the keys in `changes` are laid over them."""
        if not self.effective_edits:
            return ()
        for edit in self.effective_edits:
            for key in "network", *_SET_BY.get(edit.column, ()):
                if key in changes:
                    raise InputError(
                        f"{changes.where}: the key {key} would lose the edit of {edit.column} in row {edit.row} of "
                        f"network.{edit.table}; give the key first, and then edit"
                    )
        before = edited_network(self._keyed.network, self.effective_edits, changes.where)
        after = with_units_and_limits(before, changes, table_rows)
        updated = (edit._replace(value=value_of(edit, after)) for edit in self.effective_edits)
        pairs = zip(self.effective_edits, updated, strict=True)
        return tuple(new if changes_cell(new, before) else old for old, new in pairs)

    @cached_property
    def _fields(self) -> Fields:
        return Fields(self.keys, self.where, KEYS)

    @cached_property
    def _keyed(self) -> Keyed:
        return apply_to_tables(self.source, self._fields, self.table_rows)

    @cached_property
    def _data_of_network(self) -> Derived:
        network = self._keyed.network
        if self.effective_edits:
            network = edited_network(network, self.effective_edits, self.where)
            network = with_room_for_set_points(network, self.source)
        return derive_data(self.source, self._keyed, network, self._fields)
