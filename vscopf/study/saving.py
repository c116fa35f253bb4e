"""What `Study.save` and `Study.to_pandapower` do."""

import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf._util.output import NOTHING, FileKind, Output, as_written, digest
from vscopf._util.stopping import Uninterrupted
from vscopf.analysis.stability.origin import origin_of
from vscopf.core.study import Edit, Study
from vscopf.formats.catalogue import FAMILIES, solved_net
from vscopf.solvers.provenance import package_versions
from vscopf.study.edits import edits_to_plain
from vscopf.study.keys.apply import STUDY_FORMAT, settings_of
from vscopf.study.load import load_study

_NETWORK_DIGEST = re.compile(r"# Saved by vscopf \S+ with a network whose digest is (\w+)\.")


def save_study(study: Study, path: Path) -> None:
    """The network goes beside it as it was read, so the two files need no other."""
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: a study is saved as a .toml file; for the network alone, use `to_pandapower()`")
    study = load_study(study)  # which finds the edits
    family = FAMILIES[study.as_read.family]
    beside = path.with_name(f"{path.stem}-network{family.suffix}")
    edits = [dict(zip(Edit._fields, row, strict=True)) for row in edits_to_plain(study.edits)]
    keys = {"format_version": STUDY_FORMAT, "network": beside.name, "name": study.name, **settings_of(study)}
    keys |= {"units": keys["units"] or None, "edits": edits or None}
    network = family.to_text(study.as_read.source, beside.stem)
    heading = f"# Saved by vscopf {package_versions()['vscopf']} with a network whose digest is {digest(network)}.\n"
    study_file = Output(
        path, FileKind(_is_study, "is not a study file, so it stays; choose another name"), study.sources
    )
    study_file.check()
    network_file = Output(beside, _saved_with(path, beside, family.files), study.sources)
    with Uninterrupted():
        network_file.write(network)
        study_file.write(heading + tomli_w.dumps(_without_nulls(keys)))


def _is_study(content: bytes) -> bool:
    try:
        return not {"network", "extends"}.isdisjoint(tomllib.loads(content.decode("utf-8-sig", errors="replace")))
    except (ValueError, RecursionError):
        return False


def _saved_with(path: Path, beside: Path, any_network: FileKind) -> FileKind:
    """The user did not name the network's file. So it is replaced only if the study at `path` was saved with it."""
    earlier = files.read_text(path) if path.is_file() else ""
    if found := _NETWORK_DIGEST.search(earlier):
        return as_written(found[1])
    # Earlier releases wrote no digest, but always these keys first.
    as_released = r"format_version = \d\n" + re.escape(tomli_w.dumps({"network": beside.name})) + "name = "
    return any_network if re.match(as_released, earlier) else NOTHING


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list | tuple) else value


def study_net(study: Study) -> Any:
    """At the network's own dispatch."""
    origin = origin_of(study, {})
    return solved_net(origin.study, origin.point).net
