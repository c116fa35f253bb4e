"""`load_study`: from whatever a user has to a `Study`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from vscopf._util.errors import InputError
from vscopf._util.progress import progress_bar
from vscopf._util.stopping import Stoppable
from vscopf.core.network import Network
from vscopf.study.edits import read_edits
from vscopf.study.keys.apply import FILE_KEYS, KEYS, TableRows
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.merging import merged_keys, plain_keys
from vscopf.study.reading import read_keys, study_file
from vscopf.study.recipe import Recipe
from vscopf.study.sources import file_of, name_of_source, read_network
from vscopf.study.study import Study

# What `load_study` takes: a study, a bundled name or a path, or a pandapower net or PYPOWER case, which are mappings.
StudySource = Study | str | os.PathLike[str] | Mapping[str, Any]
OutageNames = str | Sequence[str | Sequence[str] | Mapping[str, Any]]  # as the study key `outages`


def load_study(source: StudySource, **changes: Any) -> Study:
    """A study from a bundled name, a study file, a network file, a pandapower net, a PYPOWER dict or a `Study`.

    A bare network keeps its own costs and limits, has fixed taps and shunts, and needs a margin of 0.06.
    `changes` are keys of a study file, and replace the source's: `load_study(net, min_margin=0.2)`. A `Study` is
    copied, with any edits to its tables. A result or a `Problem` stands for its study.

    The keys that are most often wanted are `objective`, `min_margin`, `outages`, `secure`, `load_scale`, and these:

        loads=[{"bus": 30, "p_mw": 20, "q_mvar": 4}]    replaces that bus's load
        shunts=[{"bus": 30, "mvar": 5}]                 replaces the study's list of added shunts
        stress={"source": "area 1", "sink": [29, 30]}   measures the margin of a transfer
    """
    return Study.of(recipe_of(source, **changes))


def recipe_of(source: StudySource | Recipe, **changes: Any) -> Recipe:
    """The recipe of what `load_study` would return. A call reads its files and finds the user's edits here, once."""
    changes = {key: value for key, value in changes.items() if value is not None}
    changes |= {key: plain_keys(value, key) for key, value in changes.items() if key != "network"}
    if isinstance(getattr(source, "study", None), Study):  # a result or a problem
        source = source.study  # type: ignore[union-attr]
    if isinstance(source, Study):
        source = source.current_recipe()
    if isinstance(source, Recipe):
        return _changed(source, changes) if changes else source

    path = study_file(source, Path())
    files: list[Path] = []
    if path is None:
        where = name_of_source(source)
        keys: dict[str, Any] = {"network": source}
    else:
        where = str(source)
        keys = {"name": path.stem, **read_keys(path, where, files)}
    if changes and keys.get("edits") is not None:  # the changes go over the edits, as if the file were loaded first
        return _changed(_read(keys, where, files), changes)
    _refuse_keys_of_files(changes, where)
    return _read(merged_keys(keys, changes), where, files)


def _read(keys: Mapping[str, Any], where: str, study_files: Sequence[Path]) -> Recipe:
    fields = Fields(keys, where, FILE_KEYS)
    network = _network(fields)
    return Recipe(
        source=network,
        keys={key: value for key, value in keys.items() if key in KEYS},
        where=where,
        table_rows=_table_rows(fields),
        edits=read_edits(fields, network),
        files=_with_named_files(study_files, fields),
    )


def _changed(recipe: Recipe, changes: Mapping[str, Any]) -> Recipe:
    _refuse_keys_of_files(changes, recipe.name)
    fields = Fields({"network": recipe.source, **changes}, recipe.name, FILE_KEYS)
    network = _network(fields)
    changed = recipe.changed(changes, _table_rows(fields))
    if changes.keys().isdisjoint({"network", "unit_table"}):
        return changed
    return replace(changed, source=network, files=_with_named_files(recipe.files, fields))


def _refuse_keys_of_files(changes: Mapping[str, Any], where: str) -> None:
    if "edits" in changes:
        raise InputError(f"{where}: edits is for study files; edit the tables of `study.network` instead")
    if "extends" in changes:
        raise InputError(f"{where}: extends is for study files; pass the study to extend as the first argument")


def _network(fields: Fields) -> Network:
    with Stoppable(), progress_bar(None, "reading the network"):
        return read_network(fields)


def _table_rows(fields: Fields) -> TableRows:
    if "unit_table" not in fields:
        return ()
    from vscopf.study.unit_table.read import read_units

    return read_units(Path(fields.get("unit_table", (str, Path), "a file name")))


def _with_named_files(files: Sequence[Path], fields: Fields) -> tuple[Path, ...]:
    named = [file_of(fields.table.get(key)) for key in ("network", "unit_table")]
    return tuple(dict.fromkeys(path.resolve() for path in (*files, *named) if path))
