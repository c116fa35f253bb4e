"""A list of studies, and their names."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vscopf._util.errors import InputError
from vscopf.comparison.saving import (
    file_stem,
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
