"""`load_study`: from whatever a user has to a `Study`."""

import copy
import inspect
import os
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from string import digits
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util import files
from vscopf._util.errors import InputError, suggest
from vscopf._util.progress import progress_bar
from vscopf._util.resources import DATA
from vscopf._util.stopping import Stoppable
from vscopf.core.network import Network
from vscopf.core.study import Edit, Study, StudySource
from vscopf.formats.catalogue import FORMATS, MATPOWER, PANDAPOWER, Family, format_of
from vscopf.formats.pandapower.net_files import read_bundled
from vscopf.study.edits import changes_cell, find_edits, has_changed, read_edits, value_of, with_edits
from vscopf.study.keys.apply import (
    KEYS,
    STUDY_FORMAT,
    TableRows,
    build_study,
    refuse_replaced_fields,
    settings_of,
    with_units_and_limits,
)
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.loads import LOAD_KEYS
from vscopf.study.keys.unit_table import read_units

MAX_STUDY_MB = 20
_MAX_EXTENDS = 10
_MAX_NESTING = 20
_FILE_KEYS = ("format_version", "extends", "network", "bus_offset", "unit_table", "edits")  # used up in loading
_SET_BY = {"shunt": ("shunts",), "load": LOAD_KEYS}  # by the first word of a column of `nodes`
_RATINGS = {"rating", "rating_factor"}  # of [after_outage]: either takes the place of the other
_UNDER_EDITS = {"network", "bus_offset", "unit_table", "units", "limits", "shunts", *LOAD_KEYS}
EXAMPLE = "pandapower:"  # before the name of one of its example networks
_BUNDLED = "case_ieee30"


def bundled_studies() -> list[str]:
    """The names that `load_study` takes in place of a path."""
    return sorted((path.stem for path in DATA.glob("*.toml")), key=lambda name: (name.rstrip(digits), len(name), name))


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
    source = own if isinstance(own := getattr(source, "study", None), Study) else source
    changes = {key: value for key, value in changes.items() if value is not None}
    changes |= {key: _plain(value, key) for key, value in changes.items() if key != "network"}
    sources: list[Path] = []
    edits: tuple[Edit, ...] = ()
    if isinstance(source, Study):
        built = source.as_built.get("network", source.network)
        if not changes and not has_changed(source.network, built):
            return replace(source, network=built.copy())  # so that a later edit leaves results as they are
        refuse_replaced_fields(source)
        new = find_edits(source.network, built, source.name)
        edits = tuple({edit[:3]: edit for edit in (*source.edits, *new)}.values())
        where, settings = source.name, {**settings_of(source), "network": source.as_read}
        if any(edit.column != "name" for edit in new):
            settings.pop("best_known", None)  # it belongs to one problem
        sources += source.sources
    elif (path := _study_file(source, Path())) is not None:
        where, settings = str(source), {"name": path.stem, **_read_settings(path, str(source), sources)}
    else:
        where, settings = _origin(source), {"network": source}
    if "edits" in changes:
        raise InputError(f"{where}: edits is for study files; edit the tables of `study.network` instead")
    if "extends" in changes:
        raise InputError(f"{where}: extends is for study files; pass the study to extend as the first argument")
    fields = Fields(_merged(settings, changes), where, (*_FILE_KEYS, *KEYS))
    if "network" not in fields:
        fields.refuse("network", "")
    with Stoppable(), progress_bar(None, "reading the network"):
        network = _network(fields.table["network"], fields)
    rows = read_units(Path(fields.get("unit_table", (str, Path), "a file name"))) if "unit_table" in fields else []
    if edits and isinstance(source, Study):
        edits = _under_later_keys(edits, source, Fields(changes, where, (*_FILE_KEYS, *KEYS)), rows)
    elif "edits" in fields:
        edits = read_edits(fields, network)
        if changes:  # as if the file were loaded first
            return load_study(load_study(source), **changes)
    study = build_study(network, {key: value for key, value in fields.table.items() if key in KEYS}, where, rows, edits)
    sources += filter(None, (_file(fields.table.get(key)) for key in ("network", "unit_table")))
    return replace(study, sources=tuple(dict.fromkeys(path.resolve() for path in sources)))


def _under_later_keys(edits: tuple[Edit, ...], study: Study, changes: Fields, rows: TableRows) -> tuple[Edit, ...]:
    """The edits, with the values that their cells have once the keys in `changes` are laid over them."""
    for edit in edits:
        rivals = ("network", *_SET_BY.get(edit.column.partition("_")[0], ()))
        if key := next((key for key in rivals if key in changes), None):
            cell = f"{edit.column} in row {edit.row} of network.{edit.table}"
            raise InputError(
                f"{changes.where}: the key {key} would lose the edit of {cell}; give the key first, and then edit"
            )
    edited = with_edits(study.unedited or study.network, edits, changes.where)
    later = with_units_and_limits(edited, changes, rows)
    updated = (edit._replace(value=value_of(edit, later)) for edit in edits)
    return tuple(new if changes_cell(new, edited) else old for old, new in zip(edits, updated, strict=True))


def _file(source: Any) -> Path | None:
    return Path(source) if isinstance(source, str | os.PathLike) and not str(source).startswith(EXAMPLE) else None


def _plain(value: Any, where: str, depth: int = 0) -> Any:
    """Numpy values as Python's, so that settings can be saved."""
    if depth > _MAX_NESTING:
        raise InputError(f"{where}: lists or tables are nested too deeply")
    if isinstance(value, pd.DataFrame):  # a list of tables, such as `loads`
        value = [row.dropna().to_dict() for _, row in value.astype(object).iterrows()]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item, where, depth + 1) for item in value]
    if type(value) is dict:
        return {key: _plain(item, where, depth + 1) for key, item in value.items()}
    return value


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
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
        merged.pop("best_known", None)  # it belongs to one problem
    return merged


def _study_file(source: Any, folder: Path) -> Path | None:
    if isinstance(source, str) and source in bundled_studies():
        return DATA / f"{source}.toml"
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        return folder / source
    return None


def _read_settings(path: Path, where: str, sources: list[Path], depth: int = 0) -> dict[str, Any]:
    """A study file's keys over those of the study that it extends. The files that they name join `sources`."""
    sources.append(path)
    try:
        settings = _plain(tomllib.loads(files.read_text(path, MAX_STUDY_MB)), where)
    except RecursionError:
        raise InputError(f"{where}: lists or tables are nested too deeply") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{where}: not valid TOML: {error}") from error
    version = settings.pop("format_version", STUDY_FORMAT)
    if version not in range(1, STUDY_FORMAT + 1):
        remedy = "upgrade it" if isinstance(version, int) else "write a whole number, without quotes"
        raise InputError(f"{where}: format_version = {version!r}, but vscopf reads up to {STUDY_FORMAT}; {remedy}")
    fields = Fields(settings, where, (*_FILE_KEYS, *KEYS))
    for key in ("network", "unit_table"):
        if key in fields and not (name := fields.get(key, str, "a file name")).startswith(EXAMPLE):
            settings[key] = path.parent / name.replace("\\", "/")
            sources.append(settings[key])
    if "extends" not in fields:
        return settings
    parent = _study_file(fields.get("extends", str, "a bundled study or a .toml file"), path.parent)
    if parent is None:
        fields.refuse("extends", f"is not a study; {_suggest_study(settings['extends'])}")
    if depth >= _MAX_EXTENDS:
        fields.refuse("extends", f"goes round in a circle, or more than {_MAX_EXTENDS} studies deep")
    inherited = _read_settings(parent, str(parent), sources, depth + 1)
    inherited.pop("name", None)
    if "edits" in inherited and "edits" not in settings and (key := min(_UNDER_EDITS & settings.keys(), default="")):
        fields.refuse(key, f"may clash with the edits in {parent.name}; repeat those here, or write edits = []")
    del settings["extends"]
    return _merged(inherited, settings)


def _origin(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    name = source.get("name") if isinstance(source, Mapping) else None
    return name if isinstance(name, str) and name else "the network"


def _network(source: Any, fields: Fields) -> Network:
    offset = fields.integer("bus_offset", 0)
    if isinstance(source, str) and source.startswith(EXAMPLE):
        return _example(source, offset).copy()
    family, read = (None, source) if isinstance(source, Network) else _read(source)
    if offset and family is not PANDAPOWER:
        fields.refuse("bus_offset", "applies only to a pandapower net as it is read")
    if family is None:
        return source
    network = family.network(_renumbered(read, offset) if offset else read, _origin(source))
    for doubt in network.doubts:
        warnings.warn(f"{network.origin}: {doubt}", stacklevel=3)
    return network


def _read(source: Any) -> tuple[Family, Any]:
    """The case or net that a name, a path or an object in memory stands for."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.suffix.lower() not in FORMATS and not os.path.exists(path):  # noqa: PTH110 (Path.exists can raise)
            raise InputError(f"{source}: no such file or bundled study; {_suggest_study(str(source))}")
        return format_of(path).family, format_of(path).read(path)
    if isinstance(source, Mapping) and "baseMVA" in source:
        return MATPOWER, MATPOWER.from_plain(source, _origin(source))
    if isinstance(source, Mapping) and hasattr(source, "ext_grid"):
        return PANDAPOWER, source
    raise InputError(
        f"expected a study, a name, a path, a pandapower net or a PYPOWER case, not a {type(source).__name__}"
    )


def _suggest_study(name: str) -> str:
    hint, names = suggest(name, bundled_studies()), ", ".join(bundled_studies())
    return hint if names in hint else f"{hint} The bundled studies are {names}"


def _renumbered(net: Any, offset: int) -> Any:
    from pandapower.toolbox import reindex_buses

    net = copy.deepcopy(net)
    if (net.bus.name.astype(str) == net.bus.index.astype(str)).all():
        net.bus["name"] = None  # they only repeat the old numbers
    reindex_buses(net, {bus: bus + offset for bus in net.bus.index})
    return net


@cache  # building and reading one takes up to seconds, and every bundled study starts from one
def _example(source: str, offset: int) -> Network:
    net = _example_net(source.removeprefix(EXAMPLE))
    return PANDAPOWER.network(_renumbered(net, offset) if offset else net, source)


def _example_net(name: str) -> Any:
    """One of pandapower's example networks. Only its own builders that need no argument can be named."""
    if name == _BUNDLED:  # pandapower's own copy takes a fifth of a whole command to read
        return read_bundled(DATA / f"{name}.json")
    from pandapower import networks

    def is_builder(function: Any) -> bool:
        if not (inspect.isfunction(function) and function.__module__.startswith("pandapower.networks.")):
            return False
        parameters = inspect.signature(function).parameters.values()
        return all(p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters)

    builders = {key: function for key, function in inspect.getmembers(networks, is_builder) if key[0] != "_"}
    if name not in builders:
        raise InputError(f"{EXAMPLE}{name}: pandapower has no such network; {suggest(name, builders)[:300]}")
    return builders[name]()
