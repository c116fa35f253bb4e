"""Functions that are found by name when they are first called, so that a run loads only what it uses."""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any


@dataclass(frozen=True)
class Lazy:
    """Stands for the function or class with this name, such as 'package.module:function'."""

    name: str

    def load(self) -> Callable[..., Any]:
        """Import it."""
        return resolve_name(self.name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.load()(*arguments, **keywords)
