"""What `Study.save` does."""

import re
import tomllib
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tomli_w

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf._util.output import NOTHING, FileKind, Output, as_written, digest
from vscopf._util.stopping import Uninterrupted
from vscopf.formats.catalogue import FAMILIES
from vscopf.study.edits import Edit, edits_to_plain
from vscopf.study.recipe import Recipe
from vscopf.study.writing import study_text

_NETWORK_DIGEST = re.compile(r"# Saved by vscopf \S+ with a network whose digest is (\w+)\.")


def save_recipe(recipe: Recipe, path: Path) -> None:
    """The network goes beside the study file as it was read, so the two files need no other."""
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: a study is saved as a .toml file; for the network alone, use `to_pandapower()`")
    family = FAMILIES[recipe.source.family]
    beside = path.with_name(f"{path.stem}-network{family.suffix}")
    network = family.to_text(recipe.source.source, beside.stem)

    name = recipe.data.name  # deriving the data checks every key, so that no faulty study is saved
    edits = [dict(zip(Edit._fields, row, strict=True)) for row in edits_to_plain(recipe.effective_edits)]
    keys: dict[str, Any] = {"network": beside.name, "name": name, **recipe.all_keys}
    keys |= {"units": keys["units"] or None, "edits": edits or None}
    heading = f"# Saved by vscopf {version('vscopf')} with a network whose digest is {digest(network)}."

    study_output = Output(
        path, FileKind(_is_study, "is not a study file, so it stays; choose another name"), recipe.files
    )
    study_output.check()
    network_output = Output(beside, _saved_with(path, beside, family.files), recipe.files)
    text = study_text(heading, keys)
    with Uninterrupted():
        network_output.write(network)
        study_output.write(text)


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
