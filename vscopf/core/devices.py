"""The taps and shunts that a study sets, or lets regulate."""

from typing import NamedTuple


class Tap(NamedTuple):
    """A tap changer as a control: an ideal transformer at one end of a branch."""

    label: str
    branch: int  # row of the network's branches
    side: int  # 0 from, 1 to
    built: float  # the ratio that the branch's admittances already hold
    low: float
    high: float
    positions: int  # 0 if continuous


class Shunt(NamedTuple):
    """A shunt that the study adds, in MVAr generated at 1 pu. It is fixed if `low` equals `high`."""

    bus: int
    node: int
    low: float
    high: float
    positions: int  # 0 if continuous
    replaces: bool  # the network's own shunts on that bus
    kind: str = "shunt"  # or "svc" or "statcom", whose size follows from the voltage that it holds

    @property
    def label(self) -> str:
        """For people."""
        return f"bus {self.bus}"
