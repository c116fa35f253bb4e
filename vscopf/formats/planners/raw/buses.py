"""The buses that a record names."""

from collections.abc import Iterable

from vscopf.formats.matpower import case as mp
from vscopf.formats.planners.draft import Draft
from vscopf.formats.planners.raw.records import RawRecord


def bus_in(draft: Draft, record: RawRecord, name: str) -> int:
    """The number in a field. A minus sign only marks the end that is metered."""
    number = abs(getattr(record, name))
    if number not in draft.buses or number in draft.stars:
        record.refuse(name, "there is no such bus")
    return number


def is_live(draft: Draft, number: int) -> bool:
    """Whether there is such a bus, and it is not isolated."""
    return number in draft.buses and draft.buses[number].kind != mp.ISOLATED


def held_bus_in(draft: Draft, record: RawRecord, name: str) -> int:
    """The bus that a device regulates, or 0. PSS/E too ignores one that is not in service."""
    number = abs(getattr(record, name))
    return number if is_live(draft, number) else 0


def file_id(buses: Iterable[int], identifier: str) -> str:
    """Such as '106 1' for a unit, or '4031-4041 2' for a branch."""
    return f"{'-'.join(map(str, buses))} {identifier.replace(' ', '') or 1}"
