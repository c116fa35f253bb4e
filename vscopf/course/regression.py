"""Preparing a cell's fresh and saved outputs for nbval, which compares text to the letter and skips pictures."""

import copy
import re
from decimal import Decimal
from typing import Any

from nbval.plugin import coalesce_streams

_DRAWN = "what the figure draws"
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d{1,3}\b)?)")
_ZERO = Decimal("1e-9")  # a smaller difference is rounding error, whatever digits are shown
_FINE = Decimal("0.01")  # a last digit is let off only if it is at most this share of its number


def comparable(outputs: list[Any]) -> list[Any]:
    """A copy in which each figure has its data as text."""
    outputs = coalesce_streams(copy.deepcopy(outputs))
    for output in outputs:
        if "image/png" in output.get("data", {}):
            output["data"][_DRAWN] = "\n".join(output["metadata"]["image/png"]["drawn"])
    return outputs


def with_saved_rounding(fresh: list[Any], saved: list[Any]) -> list[Any]:
    """`fresh`, with the saved text in place of each that differs from it only by rounding."""
    fresh = copy.deepcopy(fresh)
    for new, old in zip(fresh, saved, strict=False):
        new_texts, old_texts = new.get("data", new), old.get("data", old)
        for kind in new_texts.keys() & old_texts.keys():
            if kind.startswith(("text", _DRAWN)) and same_but_for_rounding(new_texts[kind], old_texts[kind]):
                new_texts[kind] = old_texts[kind]
    return fresh


def same_but_for_rounding(first: str, second: str) -> bool:
    """Whether they have the same words and counts, and their other numbers are within one in the last digit."""
    ours, theirs = _NUMBER.split(first), _NUMBER.split(second)
    same_words = [words.split() for words in ours[::2]] == [words.split() for words in theirs[::2]]
    return same_words and all(map(_same_number, ours[1::2], theirs[1::2]))


def _same_number(first: str, second: str) -> bool:
    a, b = Decimal(first), Decimal(second)
    last_digit = min(Decimal(1).scaleb(int(each.as_tuple().exponent)) for each in (a, b))
    is_count = "." not in first + second
    is_fine = last_digit <= _FINE * max(abs(a), abs(b), 1 if "e" not in first + second else 0)
    return abs(a - b) <= (max(last_digit, _ZERO) if is_fine and not is_count else _ZERO)
