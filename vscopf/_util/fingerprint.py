"""Telling whether a user's function or object has been edited, from one process to the next."""

import dis
import hashlib
import inspect
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import lru_cache, partial
from numbers import Number
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

STATE = "<state>"  # ends the path of a part that holds the values in a container


def fingerprint(subject: object, name: str, within: str = "") -> dict[str, str]:
    """A digest of each part of `subject`, by a dotted path that starts with `name`.

    The parts are its compiled code, and the settings, variables and helpers that this code refers to. So comments
    and the place in a file or notebook do not count. Installed libraries count by their names alone, and so does
    vscopf, unless `within` names the one of its packages whose code is to be read.
    """
    reader = _Reader(subject, within)
    reader.add(name, subject)
    return reader.parts


class _Reader:
    def __init__(self, subject: object, within: str) -> None:
        self.parts: dict[str, str] = {}
        self._within = within
        self._package = _module_name(subject).partition(".")[0]
        self._seen: dict[int, object] = {}  # holding each object keeps its id from being used again

    def add(self, path: str, value: object) -> None:
        self.parts[path] = hashlib.sha256(self._text(path, value).encode()).hexdigest()[:16]

    def _text(self, path: str, value: Any) -> str:
        """`value` in words that do not depend on the process. The user's code in it adds parts of its own."""
        if value is None or isinstance(value, Number | str | bytes | range | np.generic):
            return repr(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, CodeType):
            instructions = value.co_code, value.co_exceptiontable, value.co_names, value.co_consts
            return self._text(path, instructions)
        if isinstance(value, tuple):
            return str([self._text(f"{path}[{k}]", item) for k, item in enumerate(value)])
        if isinstance(value, set | frozenset):
            return str(sorted(self._text(path, item) for item in value))
        if id(value) in self._seen:
            return "as before"
        self._seen[id(value)] = value
        if isinstance(value, list | dict):
            return self._text(path, tuple(value.items() if isinstance(value, dict) else value))
        if isinstance(value, partial):
            for name, member in {"func": value.func, "args": value.args, **value.keywords}.items():
                self.add(f"{path}.{name}", member)
            return "partial"
        if isinstance(value, MethodType):
            return self._text(path, (value.__func__, value.__self__))
        if isinstance(value, property):
            return self._text(path, value.fget)
        if (state := self._state(value)) is not None:
            self._add_apart(f"{path}.{STATE}", state)
        if not self._is_users(value):
            wrapped = inspect.getattr_static(value, "__wrapped__", None)  # by a decorator, such as numba's
            if isinstance(value, staticmethod | classmethod):
                wrapped = value.__func__
            return _name(value) + self._text(path, wrapped)
        for name, member in self._members(value):
            self.add(f"{path}.{name}", member)
        if isinstance(value, FunctionType):
            return self._text(path, value.__code__)
        return self._text(path, value.__bases__ if isinstance(value, type) else type(value))

    def _state(self, value: object) -> object:
        """What the usual containers of settings hold outside a user's own `__dict__`; None for anything else."""
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.to_csv()
        if isinstance(value, SimpleNamespace | Namespace):
            return dict(vars(value))
        if isinstance(value, PurePath | slice):  # from Python 3.14 on, compiled code holds its slices as constants
            return str(value)
        if isinstance(value, type | FunctionType | ModuleType) or not self._is_users(value):
            return None
        slots = inspect.getmembers_static(type(value), lambda each: isinstance(each, MemberDescriptorType))
        return {name: getattr(value, name, None) for name, _ in slots} or None

    def _add_apart(self, path: str, value: object) -> None:
        """As one part, which leaves the others as they were in releases that did not read it."""
        apart = copy(self)
        apart.parts, apart._seen = {}, dict(self._seen)
        apart.add(path, value)
        self.add(path, str(apart.parts))

    def _members(self, value: object) -> Iterator[tuple[str, object]]:
        """What a function refers to, or the attributes of a class or an instance."""
        if isinstance(value, ModuleType):
            return
        if not isinstance(value, FunctionType):
            for name, member in sorted(getattr(value, "__dict__", {}).items()):
                if _is_written(name, member):
                    yield name, member
            return
        yield "__defaults__", (value.__defaults__, value.__kwdefaults__)
        names = _loaded(value.__code__, ("LOAD_GLOBAL", "LOAD_NAME"))
        outer = {name: value.__globals__[name] for name in names if name in value.__globals__}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # the variable has no value yet
                outer[name] = cell.cell_contents
        for name, member in outer.items():
            yield name, member
            if isinstance(member, ModuleType) and self._is_users(member):
                attributes = _loaded(value.__code__, ("LOAD_ATTR", "LOAD_METHOD"))
                yield from ((f"{name}.{used}", vars(member)[used]) for used in attributes if used in vars(member))

    def _is_users(self, value: object) -> bool:
        """Whether it comes from the subject's own package, or from any other code that is not installed."""
        if not isinstance(value, FunctionType | ModuleType):
            # A class that is made by `type` or `exec` gives a false module, but its methods do not.
            members = vars(value if isinstance(value, type) else type(value)).values()
            if any(self._is_users(member) for member in members if isinstance(member, FunctionType)):
                return True
        module = _module_name(value)
        if self._within and module.startswith(self._within):
            return True
        package = module.partition(".")[0]
        if package == "vscopf" or package in sys.stdlib_module_names:
            return False
        if module == "__main__":  # its file may be an installed launcher's, such as a profiler's
            return True
        folders = Path(getattr(sys.modules.get(module), "__file__", None) or "").parts
        return package == self._package or {"site-packages", "dist-packages"}.isdisjoint(folders)


def _is_written(name: str, member: object) -> bool:
    """Whether someone wrote this attribute. What Python and `@dataclass` add may change though the source has not."""
    if isinstance(member, FunctionType):
        return "__create_fn__" not in member.__code__.co_qualname and not name.startswith("__annotate")
    return not name.startswith(("__", "_abc_"))


@lru_cache(maxsize=1000)
def _loaded(code: CodeType, operations: tuple[str, ...]) -> list[str]:
    """The names that these operations load in `code` and in the functions inside it."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname in operations}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names.update(_loaded(constant, operations))
    return sorted(names)


def _module_name(value: object) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, FunctionType):  # not `__module__`, which a decorator copies from the function that it wraps
        return value.__globals__.get("__name__", "")
    return (value if isinstance(value, type) else type(value)).__module__


def _name(value: object) -> str:
    return str(getattr(value, "__name__", type(value).__name__))
