"""What a run depends on besides its study and its arguments: the algorithm's settings, the code, and the libraries."""

import hashlib
import inspect
import os
import platform
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util.fingerprint import fingerprint
from vscopf.search import ALGORITHMS, Algorithm
from vscopf.solvers.optimiser import name_of

PACKAGE, BUILT_IN = "vscopf", "built-in algorithm"  # the keys of a run's code that do not belong to the user
_LIBRARIES = ("vscopf", "numpy", "scipy", "pandas", "numba", "pandapower", "casadi", "clarabel")
_ROOT = Path(__file__).parents[1]
_NO_BEARING = ("cli", "course", "notebooks", "plot", "__pycache__")  # folders that change no answer
_BUILT_IN = [kind for kind in ALGORITHMS.values() if kind.__module__.startswith("vscopf.")]  # a user may add names
_MOST_VALUES, _DEEPEST = 100, 3  # of a setting that is saved in full


@cache
def package_versions() -> dict[str, str]:
    """The versions of Python, and of the packages that a result depends on."""
    return {name: version(name) for name in _LIBRARIES} | {"python": platform.python_version()}


def record_of(algorithm: object, objective: object = None) -> dict[str, Any]:
    """The fields of a `Result` that describe its algorithm. Take them before the run can change them."""
    settings = {name: _plain(value) for name, value in _settings(algorithm).items() if not name.startswith("_")}
    return {"algorithm_settings": settings, "code": code_of(algorithm, objective)}


def code_of(algorithm: object, objective: object = None) -> dict[str, str]:
    """Digests of the package, of the built-in algorithm, and of an algorithm or an objective that the user wrote."""
    code = loaded_code(algorithm)
    if (on_disk := _source_digest()) != code[PACKAGE]:  # edited since the import, so either may be what runs
        code[PACKAGE] = _digest([code[PACKAGE], on_disk])
    if not (isinstance(algorithm, str) or is_built_in(algorithm)):
        code["your algorithm"] = _users_digest(algorithm)
    if callable(objective):
        code["your objective"] = _users_digest(objective)
    return code


def loaded_code(algorithm: object) -> dict[str, str]:
    """vscopf's part of that, as this process has it. The hybrid or a user's code may call any built-in algorithm."""
    kinds = [type(algorithm)] if is_built_in(algorithm) else _BUILT_IN
    parts = fingerprint(tuple(kinds), "", within=Algorithm.__module__.rpartition(".")[0])
    return {PACKAGE: _AS_IMPORTED, BUILT_IN: _digest([str(parts)])}


def is_built_in(algorithm: object) -> bool:
    """Whether it is one of vscopf's evolutionary algorithms, with any settings."""
    return type(algorithm) in _BUILT_IN


def edited_part(then: Mapping[str, str], now: Mapping[str, str], same_python: bool = True) -> str:
    """Which of vscopf's parts differs, in words. Another Python compiles the algorithms in its own way."""
    if then[PACKAGE] != now[PACKAGE]:
        return "the source of vscopf"
    return "a built-in algorithm" if same_python and then[BUILT_IN] != now[BUILT_IN] else ""


def _source_digest() -> str:
    """The algorithms' own files are left to their fingerprints, so that an edit of one spares the others' trials."""
    of_algorithms = {inspect.getfile(kind) for kind in _BUILT_IN}
    return _digest(_file_digest(path, changed) for path, changed in _sources(_ROOT) if path not in of_algorithms)


def _sources(folder: str | Path) -> Iterator[tuple[str, int]]:
    """Each module in order, with the time of its last change. An editor's spare copies have no importable name."""
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if not entry.name.removesuffix(".py").isidentifier() or entry.name in _NO_BEARING:
            continue
        if entry.is_dir():
            yield from _sources(entry.path)
        elif entry.name.endswith(".py"):
            yield entry.path, entry.stat().st_mtime_ns


@cache
def _file_digest(path: str, changed: int) -> str:
    return _digest([Path(path).read_text("utf-8")])


def _users_digest(subject: object) -> str:
    try:
        return _digest([str(fingerprint(subject, ""))])
    except (RecursionError, ValueError):  # it refers to something too deep or large, which is no reason to refuse a run
        return "unknown"


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


def _settings(algorithm: object) -> Mapping[str, Any]:
    """The keywords of a `partial`, or the attributes of an object."""
    if isinstance(algorithm, partial):
        return algorithm.keywords
    declared = [each.name for each in fields(algorithm)] if is_dataclass(algorithm) else []
    return {name: getattr(algorithm, name, None) for name in [*declared, *getattr(algorithm, "__dict__", ())]}


def _plain(value: Any, depth: int = 0) -> Any:
    """As JSON holds it. Anything else, or anything large, is only named: the digest of the user's code covers it."""
    if isinstance(value, np.generic | np.ndarray) and value.size <= _MOST_VALUES:
        value = value.tolist()
    if isinstance(value, list | tuple | dict) and len(value) <= _MOST_VALUES and depth < _DEEPEST:
        if isinstance(value, dict):
            return {str(key): _plain(item, depth + 1) for key, item in value.items()}
        return [_plain(item, depth + 1) for item in value]
    if value is None or isinstance(value, float | str) or (isinstance(value, int) and value.bit_length() <= 128):
        return value
    return f"<{name_of(value) if callable(value) else type(value).__name__}>"


_AS_IMPORTED = _source_digest()
