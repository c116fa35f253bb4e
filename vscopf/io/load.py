"""`load_study`: from whatever a user has to a `Study`."""

import copy
import inspect
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util import files
from vscopf._util.errors import InputError, suggest
from vscopf._util.resources import DATA
from vscopf.io.matpower import case_files
from vscopf.io.matpower.from_case import network_from_case
from vscopf.io.study.fields import Fields
from vscopf.io.study.settings import KEYS, STUDY_FORMAT, build_study
from vscopf.io.study.unit_table import read_units
from vscopf.model.network import Network
from vscopf.model.study import Study

MAX_STUDY_MB = 20
_MAX_EXTENDS = 10
_FILE_KEYS = ("format_version", "extends", "network", "bus_offset", "unit_table")  # used up in loading
_PANDAPOWER = "pandapower:"


def bundled_studies() -> list[str]:
    """The names that `load_study` takes in place of a path."""
    return sorted(path.stem for path in DATA.glob("*.toml"))


def load_study(source: Any, **changes: Any) -> Study:
    """A study from a bundled name, a study file, a network file, a pandapower net, a PYPOWER dict or a `Study`.

    A bare network keeps its own costs and limits, has fixed taps and shunts, and needs a margin of 0.06.
    `changes` are keys of a study file, and replace the source's: `load_study(net, min_margin=0.2)`.
    """
    changes = {key: _plain(value) for key, value in changes.items() if value is not None}
    if isinstance(source, Study):
        if not changes:
            return source
        where, settings = source.name, {**source.settings, "network": source.as_read}
    elif (path := _study_file(source, Path())) is not None:
        where, settings = str(source), {"name": path.stem, **_read_settings(path, str(source))}
    else:
        where, settings = _origin(source), {"network": source}
    if "extends" in changes:
        raise InputError(f"{where}: extends is for study files; pass the study to extend as the first argument")
    fields = Fields(_merged(settings, changes), where, (*_FILE_KEYS, *KEYS))
    if "network" not in fields:
        fields.refuse("network", "")
    network = _network(fields.table["network"], fields)
    rows = read_units(Path(fields.get("unit_table", (str, Path), "a file name"))) if "unit_table" in fields else []
    return build_study(network, {key: value for key, value in fields.table.items() if key in KEYS}, where, rows)


def _plain(value: Any) -> Any:
    """Numpy values as Python's, so that settings can be saved. Networks pass through."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if type(value) is dict and "baseMVA" not in value:
        return {key: _plain(item) for key, item in value.items()}
    return value


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**base, **changes}
    if isinstance(base.get("limits"), dict) and isinstance(changes.get("limits"), dict):
        merged["limits"] = base["limits"] | changes["limits"]
    if "unit_table" in changes and "units" not in changes:
        merged.pop("units", None)
    if "units" in changes and "unit_table" not in changes:
        merged.pop("unit_table", None)
    if "network" in changes and "bus_offset" not in changes:
        merged.pop("bus_offset", None)
    # A best known value belongs to one problem.
    if "best_known" not in changes and any(key != "name" and _differs(base, key, new) for key, new in changes.items()):
        merged.pop("best_known", None)
    return merged


def _differs(base: Mapping[str, Any], key: str, value: Any) -> bool:
    return key == "network" or base.get(key) != value


def _study_file(source: Any, folder: Path) -> Path | None:
    if isinstance(source, str) and source in bundled_studies():
        return DATA / f"{source}.toml"
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        return folder / source
    return None


def _read_settings(path: Path, where: str, depth: int = 0) -> dict[str, Any]:
    """A study file's keys over those of the study that it extends, with file names resolved."""
    try:
        settings = tomllib.loads(files.read_text(path, MAX_STUDY_MB))
    except RecursionError:
        raise InputError(f"{where}: lists or tables are nested too deeply") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{where}: not valid TOML: {error}") from error
    version = settings.pop("format_version", STUDY_FORMAT)
    if version != STUDY_FORMAT:
        raise InputError(f"{where}: format_version = {version!r}, but this vscopf reads {STUDY_FORMAT}; upgrade it")
    fields = Fields(settings, where, (*_FILE_KEYS, *KEYS))
    for key in ("network", "unit_table"):
        if key in fields and not (name := fields.get(key, str, "a file name")).startswith(_PANDAPOWER):
            settings[key] = path.parent / name.replace("\\", "/")
    if "extends" not in fields:
        return settings
    parent = _study_file(fields.get("extends", str, "a bundled study or a .toml file"), path.parent)
    if parent is None:
        fields.refuse("extends", f"is not a study; {suggest(settings['extends'], bundled_studies())}")
    if depth >= _MAX_EXTENDS:
        fields.refuse("extends", f"goes round in a circle, or more than {_MAX_EXTENDS} studies deep")
    inherited = _read_settings(parent, str(parent), depth + 1)
    inherited.pop("name", None)
    del settings["extends"]
    return _merged(inherited, settings)


def _origin(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    name = source.get("name") if isinstance(source, Mapping) else None
    return name if isinstance(name, str) and name else "the network"


def _network(source: Any, fields: Fields) -> Network:
    origin, suffix = _origin(source), Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else None
    offset = fields.integer("bus_offset", 0)
    if isinstance(source, Network) or suffix in (".m", ".mat") or (isinstance(source, Mapping) and "baseMVA" in source):
        if offset:
            fields.refuse("bus_offset", "applies only to a pandapower net as it is read")
        if isinstance(source, Network):
            return source
        case = case_files.read_case(Path(source)) if suffix else case_files.case_from_dict(source, origin)
        return network_from_case(case, origin)

    net = _pandapower_net(source, suffix)
    from vscopf.io.pandapower.from_net import network_from_net

    if offset:
        from pandapower.toolbox import reindex_buses

        net = copy.deepcopy(net)
        if (net.bus.name.astype(str) == net.bus.index.astype(str)).all():
            net.bus["name"] = None  # they only repeat the old numbers
        reindex_buses(net, {bus: bus + offset for bus in net.bus.index})
    return network_from_net(net, origin)


def _pandapower_net(source: Any, suffix: str | None) -> Any:
    if isinstance(source, str) and source.startswith(_PANDAPOWER):
        return _example_net(source.removeprefix(_PANDAPOWER))
    if suffix in (".json", ".xlsx", ".xls", ".p", ".pkl", ".pickle"):
        from vscopf.io.pandapower.net_files import read_net

        return read_net(Path(source))
    if suffix is not None:
        if Path(source).is_file():
            raise InputError(f"{source}: unknown kind of file; expected .toml, .m, .mat, .json or .xlsx")
        raise InputError(f"{source}: no such file or bundled study; {suggest(str(source), bundled_studies())}")
    if not (isinstance(source, Mapping) and hasattr(source, "ext_grid")):
        raise InputError(f"expected a name, a path, a pandapower net or a PYPOWER case, not a {type(source).__name__}")
    return source


def _example_net(name: str) -> Any:
    """One of pandapower's example networks. Only its own builders that need no argument can be named."""
    from pandapower import networks

    def is_builder(function: Any) -> bool:
        if not (inspect.isfunction(function) and function.__module__.startswith("pandapower.networks.")):
            return False
        parameters = inspect.signature(function).parameters.values()
        return all(p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters)

    builders = {key: function for key, function in inspect.getmembers(networks, is_builder) if key[0] != "_"}
    if name not in builders:
        raise InputError(f"{_PANDAPOWER}{name}: pandapower has no such network; {suggest(name, builders)[:300]}")
    return builders[name]()
