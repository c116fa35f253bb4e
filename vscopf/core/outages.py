"""A *case* is the intact network, or the network after one outage."""

from collections.abc import Sequence
from typing import NamedTuple

ALL, UNITS, SPLITS = "all", "units", "splits"  # words that stand for every outage of a kind
# Why an outage is listed but not studied.
SPLITS_THE_NETWORK, SKIPPED, NO_UNIT_LEFT = "splits the network", "skipped", "leaves no unit to be the slack"


class Outage(NamedTuple):
    """The loss of one element or of a group: the `elements` named, and what follows, as rows of the tables."""

    name: str  # such as 'line 4' or 'gen 2'
    buses: str  # such as '6-9' or '13'
    kind: str = ""  # "branch", "unit", "dcline", "split" or "group"
    branches: tuple[int, ...] = ()
    units: tuple[int, ...] = ()  # lost, or cut off
    dead: tuple[int, ...] = ()  # nodes that are cut off, or are inside an element that is lost
    slacks: tuple[int, ...] = ()  # the slack units afterwards, if they are not the same as before
    left_out: str = ""
    elements: tuple[str, ...] = ()  # such as ('line 4', 'dcline 1')
    splits: bool = False  # whether it cuts a bus off from the part that goes on
    file_id: str = ""  # as a planner calls it, if the network has such names

    @property
    def label(self) -> str:
        """Its name in a table."""
        return f"{self.buses} ({self.name})" if self.buses else self.name


INTACT = Outage("intact", "")


class Group(NamedTuple):
    """Elements that go out together, by name. Without a name of its own, a group is called after them."""

    elements: Sequence[str]
    name: str = ""
