"""A lesson's parameters, and the values that a command line gives them."""

import ast
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from vscopf._util.errors import InputError, suggest

_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}
_TRUTH = {"true": True, "false": False}


def defaults(notebook: Any) -> dict[str, Any]:
    """The literals that the cell tagged `parameters` assigns."""
    sources = [cell.source for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())]
    lines = [line for source in sources for line in ast.parse(source).body if isinstance(line, ast.Assign)]
    return {ast.unparse(line.targets[0]): ast.literal_eval(line.value) for line in lines}


def typed(pairs: Iterable[Sequence[str]], known: Mapping[str, Any]) -> dict[str, Any]:
    """Each (name, text) as a value of the type of that name's default. Papermill would guess from the text alone."""
    values = {}
    for name, text in pairs:
        if name not in known:
            raise InputError(f"-p {name}: no lesson has that parameter; {suggest(name, known)}")
        kind = type(known[name])
        try:
            value = _TRUTH[str(text).lower()] if kind is bool else kind(str(text))
        except (KeyError, ValueError):
            value = math.nan
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"-p {name} {text}: must be {_KINDS[kind]}, as its default {known[name]!r} is")
        values[name] = value
    return values
