"""Rows of the tables: the taps and shunts that a study sets, and the regulators that a file describes."""

from typing import NamedTuple

COMPENSATORS = {"svc": "SVC", "statcom": "STATCOM"}  # the kinds of shunt that set themselves, with their names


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
    kind: str = "shunt"  # or one of COMPENSATORS, whose size follows from the voltage that it holds
    stored: float = 0.0  # its size in the network as given

    @property
    def label(self) -> str:
        """Its name in a table."""
        return f"bus {self.bus}"


class Regulator(NamedTuple):
    """What a file says of a device that holds something by itself. A bank of shunts has one for each size of step."""

    kind: str  # one of REGULATOR_KINDS
    bus: int  # where it stands
    held_bus: int = 0  # 0 if the file names none
    target_min: float = 0.0  # in per unit for a voltage, or else in MVAr, MW or A
    target_max: float = 0.0
    low: float = 0.0  # this, `high` and `setting`: a ratio, degrees, a plant's MVAr, or a shunt's MVAr at 1 pu
    high: float = 0.0
    setting: float = 0.0
    positions: int = 0  # 0 if continuous
    share_percent: float = 0.0  # of the reactive power that holds its bus; 0 if that is not stated
    enabled: bool = True
    holds: str = "voltage"  # one of HELD
    row: int = 0  # a tap's row of `Network.branches`. In a case's own table: its unit's or branch's index there
    side: int = 0  # of a tap: 0 from, 1 to. A STATCOM may have OF_A_CONVERTER


OF_A_CONVERTER = 1  # it stands for the end of a DC line on its bus, and is lost with that
REGULATOR_KINDS = ("plant", "svc", "statcom", "shunt", "tap", "phase shifter")
ON_BRANCHES = REGULATOR_KINDS[-2:]
HELD = ("voltage", "reactive flow", "active flow", "current", "another device")
