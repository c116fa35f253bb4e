"""The one writer of study files. `Study.save` gives it a recipe's keys, and `init` a network's own figures."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import tomli_w

from vscopf.study.keys.apply import STUDY_FORMAT


class Remarked(NamedTuple):
    """A key's value, or an entry of a list of tables, with a comment beside it."""

    value: Any
    remark: str = ""
    is_suggestion: bool = False  # it is then written as a comment, for the user to switch on


def study_text(heading: str, keys: Mapping[str, Any], guide: str = "") -> str:
    """A study file with these keys. `heading` and `guide` are comments: at the top, and before the first table."""
    simple = {"format_version": STUDY_FORMAT}
    tables = []
    for key, value in keys.items():
        if isinstance(value, dict):
            tables.append(_table(f"[{key}]", Remarked(value)))
        elif isinstance(value, list) and value and all(isinstance(_remarked(each).value, dict) for each in value):
            tables += [_table(f"[[{key}]]", _remarked(each)) for each in value]
        else:
            simple[key] = value
    top = [heading, *_lines(simple)]
    paragraphs = ["\n".join(top), guide, *tables]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def _remarked(value: Any) -> Remarked:
    return value if isinstance(value, Remarked) else Remarked(value)


def _table(title: str, entry: Remarked) -> str:
    lines = [_with_remark(title, entry.remark), *_lines(entry.value)]
    return "\n".join(f"# {line}" if entry.is_suggestion else line for line in lines)


def _lines(keys: Mapping[str, Any]) -> Iterator[str]:
    """TOML has no null, so a key without a value is left out, unless it is a suggestion."""
    for key, given in keys.items():
        value, remark, is_suggestion = _remarked(given)
        if is_suggestion:
            yield _with_remark(f"# {key} =" if value is None else f"# {key} = {_inline(value)}", remark)
        elif value is not None:
            yield _with_remark(f"{_key(key)} = {_inline(value)}", remark)


def _with_remark(line: str, remark: str) -> str:
    return f"{line}  # {remark}" if remark else line


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    """On one line. tomli_w would give each item of a list a line of its own."""
    if isinstance(value, dict):
        return "{ " + ", ".join(_lines(value)) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip("\n")
