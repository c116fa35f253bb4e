"""The fields that a RAW file sets and vscopf does not model."""

from collections import defaultdict
from collections.abc import Iterator

import pandas as pd

from vscopf.formats.accounts import Finding
from vscopf.formats.planners.raw.buses import file_id
from vscopf.formats.planners.raw.layout import ACCOUNT
from vscopf.formats.planners.raw.records import RawFile, RawRecord

_IN_SERVICE = ("STATUS", "STAT", "ST", "MDC", "MODE")  # a record has at most one of these


def raw_findings(raw: RawFile) -> Iterator[Finding]:
    """Of the elements that are in service."""
    by_kind: dict[str, list[tuple[str, RawRecord]]] = defaultdict(list)
    by_kind["header"].append(("the first line", raw.header))
    for record in (each for section in raw.records.values() for each in section):
        if all(getattr(record, name, 1) for name in _IN_SERVICE):
            name = _name(record)
            for part in record, *record.parts:
                by_kind[part.kind].append((name, part))
    for kind, named in by_kind.items():
        names, records = zip(*named, strict=True)
        yield from ACCOUNT.findings(kind, pd.DataFrame([record.unused for record in records], list(names)))


def _name(record: RawRecord) -> str:
    """Such as 'load 5 1' or 'branch 4-7 2'."""
    buses = [abs(number) for name in ("I", "J", "K", "IS") if (number := getattr(record, name, 0))]
    identifier = getattr(record, "ID", getattr(record, "CKT", None))
    if identifier is not None:
        return f"{record.kind} {file_id(buses, identifier)}"
    return f"{record.kind} {'-'.join(map(str, buses)) or repr(getattr(record, 'NAME', ''))}"
