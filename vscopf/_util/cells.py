"""What a reader of tables needs to know of a spreadsheet's cells."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BadCell:
    """A cell that has no value. It is refused only by a reader that needs it."""

    text: str
    problem: str
