"""A list of studies: their names, and the folder that has a folder for each."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from vscopf._util.errors import InputError
from vscopf.analysis.comparison import Comparison
from vscopf.comparison.saving import (
    FORMAT_VERSION,
    file_stem,
    held_settings,
    refuse_other_settings,
    save_settings,
    save_tables,
)
from vscopf.study.problem import Problem

_SETS = {"ieee30-cases": [f"ieee30-case{number}" for number in range(1, 11)]}


def listed_studies(given: Any) -> list | None:
    """The studies of a list or of a set's name. It is None for one study."""
    if isinstance(given, str):
        return _SETS.get(given)
    if not isinstance(given, list | tuple):
        return None
    if not given:
        raise InputError("the list of studies is empty")
    return [study for each in given for study in listed_studies(each) or [each]]


def by_name(problems: Sequence[Problem]) -> dict[str, Problem]:
    """A study that is called after a file goes by that file's stem."""
    named: dict[str, Problem] = {}
    for problem in problems:
        name, files = problem.study.name, problem.study.sources
        name = next((file.stem for file in files if file.name == Path(name).name), name)
        if file_stem(name) in map(file_stem, named):
            raise InputError(f"two studies have a name like {name!r}; rename one, as with load_study(study, name=...)")
        named[name] = problem
    return named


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
