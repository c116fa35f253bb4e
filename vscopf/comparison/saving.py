"""The settings, tables and figures in a comparison's folder, and the folder of a list of studies."""

import re
from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util import codec
from vscopf._util.errors import InputError, warn
from vscopf._util.escape import csv_text
from vscopf._util.output import Output, as_written, digest, kind_named
from vscopf._util.stopping import Uninterrupted
from vscopf.analysis.comparison import Comparison, is_of_several
from vscopf.study.problem import Problem

FORMAT_VERSION = 4
_SETTINGS = kind_named("the settings of a comparison", rb'.*"format_version"')


def file_stem(name: str) -> str:
    """A label or a study's name, as part of a file's."""
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40]


def held_settings(path: Path, of_several: bool) -> dict[str, Any]:
    """Those of the comparison in a folder; empty if it is new. Raise if it holds anything else."""
    if not (path / "settings.json").exists():
        if other := [item.name for item in path.glob("*") if not item.name.startswith(".")]:
            raise InputError(f"{path}: holds other files ({other[0]}) and no comparison; choose an empty folder")
        return {}
    held = codec.read_document(path / "settings.json", "comparison", FORMAT_VERSION)
    if ("studies" in held) != of_several:
        kind = "one study" if of_several else "a list of studies"
        raise InputError(f"{path}: holds a comparison of {kind}; choose another folder")
    return held


def refuse_other_settings(path: Path, held: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Raise unless each that is `wanted` is the one that the folder holds."""
    for key, value in wanted.items():
        if not _same(held.get(key), value):
            detail = "" if key in ("study", "objective") else f" ({held.get(key)}, not {value})"
            raise InputError(f"{path}: holds a comparison with different {key}{detail}; choose another folder")


def _same(held: Any, wanted: Any) -> bool:
    if isinstance(held, np.ndarray) and isinstance(wanted, np.ndarray):
        return held.shape == wanted.shape and np.allclose(held, wanted, rtol=1e-7, atol=0)
    return type(held) is type(wanted) and held == wanted


def save_settings(path: Path, settings: dict[str, Any], sources: Sequence[Path]) -> None:
    """`sources` are the inputs, which nothing may replace."""
    Output(path / "settings.json", _SETTINGS, sources).write(codec.to_text(settings))


def save_tables(table: Comparison, path: Path, settings: dict[str, Any], sources: Sequence[Path]) -> None:
    """A file that the user has edited stays: `settings["written"]` has the digest of each as it was written."""
    contents, written = _contents(table), settings["written"]
    with Uninterrupted():
        try:
            for name, content in contents.items():
                output = Output(path / name, as_written(written.get(name)), sources)
                try:
                    output.check(content)
                except InputError as refusal:  # the table is still returned
                    warn(str(refusal))
                    continue
                output.write(content)
                written[name] = digest(content)
        finally:
            save_settings(path, settings, sources)


def _contents(table: Comparison) -> dict[str, str | bytes]:
    from vscopf.plot.trials import comparison_figures  # matplotlib is slow to import, and only a folder needs it

    printed = {"summary": table, "tests": table.tests, "dispatches": table.dispatches}
    if is_of_several(table):
        printed |= {"ranks": table.ranks, "wins": table.wins}
    contents: dict[str, str | bytes] = {"trials.csv": csv_text(table.trials), "rules.csv": csv_text(table.rules)}
    for name, each in printed.items():
        contents |= {f"{name}.csv": each.csv(), f"{name}.tex": each.latex()}
    for name, figure in comparison_figures(table).items():
        picture = BytesIO()
        figure.savefig(picture, format="png", dpi=200)
        contents[f"{name}.png"] = picture.getvalue()
    return contents


class StudiesFolder:
    """Each study has an ordinary folder in it, so a later call may list more studies, or fewer."""

    def __init__(self, path: Path, problems: Mapping[str, Problem], settings: dict[str, Any]) -> None:
        self._path = path
        self._sources = [source for problem in problems.values() for source in problem.study.sources]
        if held := held_settings(path, of_several=True):
            refuse_other_settings(path, held, settings)
        written = held.get("written", {})
        self._settings = {"format_version": FORMAT_VERSION, **settings, "studies": list(problems), "written": written}
        save_settings(path, self._settings, self._sources)

    def path_of(self, name: str) -> Path:
        """One study's folder."""
        return self._path / (file_stem(name) or "study")

    def save_summary(self, table: Comparison) -> None:
        """The tables and figures over all the studies."""
        save_tables(table, self._path, self._settings, self._sources)
