"""The columns and tables that a net sets and vscopf does not model."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from vscopf.formats.accounts import Account, Finding

ACCOUNT = Account(__file__)


def net_findings(net: Any) -> Iterator[Finding]:
    """Of the elements that are in service. Results, and the solver's working data, are no input."""
    for name, table in net.items():
        if not isinstance(table, pd.DataFrame) or table.empty or name.startswith(("res_", "_")):
            continue
        if name not in ACCOUNT.tables:
            yield Finding("", f"the table {name}", [f"{name} {table.index[0]}"])
        elif ACCOUNT.to_examine(name, map(str, table.columns)):
            rows = table[table.in_service.eq(True)] if "in_service" in table else table
            yield from ACCOUNT.findings(name, rows.set_axis([f"{name} {index}" for index in rows.index]))
