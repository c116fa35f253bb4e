"""The fields and extensions that a network of PowSyBl's sets and vscopf does not model."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from vscopf.formats.accounts import Account, Finding
from vscopf.formats.planners.powsybl.model import Model

ACCOUNT = Account(__file__)
PROPERTIES, OTHER_EXTENSIONS = "properties", "other extensions"  # the lists that are no table of pypowsybl's
EXTENSION = "extension "  # before the name of one that has a table


def powsybl_findings(model: Model) -> Iterator[Finding]:
    """Of the elements that are connected."""
    for table in ACCOUNT.tables:
        if ACCOUNT.fields(table, "not_modelled") and table not in (PROPERTIES, OTHER_EXTENSIONS):
            yield from ACCOUNT.findings(table, _connected(model, table))

    properties = model.network.get_elements_properties()
    for key in ACCOUNT.to_examine(PROPERTIES, properties.key.unique()):
        yield from ACCOUNT.findings(PROPERTIES, _named(model, properties.value[properties.key == key].to_frame(key)))
    for name, owners in model.inventory.extensions.items():
        if EXTENSION + name not in ACCOUNT.tables:
            yield from ACCOUNT.findings(OTHER_EXTENSIONS, _named(model, pd.DataFrame({name: True}, owners)))


def table_of(network: Any, table: str) -> pd.DataFrame:
    """One of pypowsybl's tables with all its columns, or that of an extension."""
    if table.startswith(EXTENSION):
        return network.get_extensions(table.removeprefix(EXTENSION))
    return getattr(network, f"get_{table}")(all_attributes=True)


def _connected(model: Model, table: str) -> pd.DataFrame:
    """Without the columns that pypowsybl adds for properties."""
    rows = table_of(model.network, table)
    rows = rows[rows.filter(regex=r"^connected\d?$").all(axis=1)]
    return _named(model, rows[ACCOUNT.fields(table, "not_modelled")])


def _named(model: Model, rows: pd.DataFrame) -> pd.DataFrame:
    return rows.set_axis([repr(model.inventory.name(key)) for key in rows.index.get_level_values(0)])
