"""Reading a study file, with those that it extends."""

import os
import tomllib
from pathlib import Path
from typing import Any

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf._util.resources import DATA
from vscopf.study.keys.apply import FILE_KEYS, STUDY_FORMAT
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.loads import LOAD_KEYS
from vscopf.study.keys.merging import merged_keys, plain_keys
from vscopf.study.sources import bundled_studies, file_of, suggest_study

MAX_STUDY_MB = 20
_MAX_EXTENDS = 10
_UNDER_EDITS = {"network", "bus_offset", "unit_table", "units", "limits", "shunts", "generation_scale", *LOAD_KEYS}


def study_file(source: Any, folder: Path) -> Path | None:
    """The study file that a bundled name or a path stands for, if it stands for one."""
    if isinstance(source, str) and source in bundled_studies():
        return DATA / f"{source}.toml"
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        return folder / source
    return None


def read_keys(path: Path, where: str, sources: list[Path], depth: int = 0) -> dict[str, Any]:
    """A study file's keys over those of the study that it extends. The files that they name join `sources`."""
    sources.append(path)
    try:
        settings = plain_keys(tomllib.loads(files.read_text(path, MAX_STUDY_MB)), where)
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
    fields = Fields(settings, where, FILE_KEYS)
    for key in ("network", "unit_table"):
        if key in fields and file_of(fields.get(key, str, "a file name")):
            settings[key] = path.parent / settings[key].replace("\\", "/")
            sources.append(settings[key])
    if "extends" not in fields:
        return settings
    parent = study_file(fields.get("extends", str, "a bundled study or a .toml file"), path.parent)
    if parent is None:
        fields.refuse("extends", f"is not a study; {suggest_study(settings['extends'])}")
    if depth >= _MAX_EXTENDS:
        fields.refuse("extends", f"goes round in a circle, or more than {_MAX_EXTENDS} studies deep")
    inherited = read_keys(parent, str(parent), sources, depth + 1)
    inherited.pop("name", None)
    clashing = _UNDER_EDITS & settings.keys()
    if clashing and "edits" in inherited and "edits" not in settings:
        fields.refuse(
            min(clashing), f"may clash with the edits in {parent.name}; repeat those here, or write edits = []"
        )
    del settings["extends"]
    return merged_keys(inherited, settings)
