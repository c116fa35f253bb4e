"""The layout of a workbook that `pandapower.to_excel` wrote."""

import ast
import json
from collections.abc import Collection
from typing import Any

from vscopf._util.errors import InputError
from vscopf._util.files import BadCell
from vscopf._util.workbook import Rows
from vscopf.formats.pandapower.files.objects import Decoder, parse

_JSON_COLUMNS = ("object", "recycle", "geo", "q_max_characteristic", "q_min_characteristic")
_OTHER_PROGRAMS = {
    "ANDES": ({"Bus", "Line"}, "write it as a pandapower net with andes.interop.pandapower.to_pandapower and to_json"),
    "PyPSA": ({"buses"}, "build a pandapower net from its tables with create_buses and the like, and use to_json"),
}
_LIST_COLUMNS = {"pwl_cost": ("points",), "group": ("element_index", "element")}


def refuse_another_program(tables: Collection[str]) -> None:
    """Raise if these are the names of another program's tables or sheets."""
    for program, (telling, remedy) in _OTHER_PROGRAMS.items():
        if telling <= set(tables):
            raise InputError(f"this is the format of {program}, which vscopf does not read; {remedy}")


def entries_of(sheets: dict[str, Rows], decoder: Decoder, standard: Any) -> dict[str, Any]:
    """The net's tables and settings, by name. `standard` is an empty net."""
    if not {"bus", "parameters"} <= sheets.keys():
        refuse_another_program(sheets)
        raise InputError("not a pandapower net: it needs the sheets 'bus' and 'parameters' that to_excel writes")
    dtypes: dict[str, dict[str, str]] = {}
    if "dtypes" in sheets:
        for row in _records(sheets["dtypes"], "dtypes").values():
            dtypes.setdefault(row["element"], {})[row["column"]] = row["dtype"]
    entries: dict[str, Any] = {"std_types": {kind: {} for kind in standard.std_types}}
    for title, rows in sheets.items():
        if title == "parameters":
            entries |= _parameters(_records(rows, title))
        elif title == "user_pf_options":
            entries[title] = _records(rows, title).get(0, {})
        elif title.endswith("_std_types"):
            entries["std_types"][title.removesuffix("_std_types")] = _records(rows, title)
        elif title == "line_geodata":
            entries[title] = _routes(rows, decoder)
        elif title.endswith("_profiles"):
            profile = decoder.table(*_table(rows, title), {}, title)
            entries.setdefault("profiles", {})[title.removesuffix("_profiles")] = profile
        elif title != "dtypes":
            entries[title] = decoder.table(*_table(rows, title), dtypes.get(title, {}), title)
    return entries


def _table(rows: Rows, title: str) -> tuple[list[Any], list[Any], Rows]:
    """Index, columns and cells: the first column and the first row hold the labels."""
    header, *body = [row for row in rows if any(cell is not None for cell in row)] or [[]]
    named = [k for k, name in enumerate(header) if k and name is not None]
    cells = [[_cell(row[k] if k < len(row) else None, title, header[k], row[0]) for k in named] for row in body]
    return [row[0] for row in body], [header[k] for k in named], cells


def _cell(cell: Any, title: str, column: Any, label: Any) -> Any:
    if isinstance(cell, BadCell):
        raise InputError(f"{title}.{column} at index {label}: {cell.text[:60]!r} {cell.problem}")
    if not isinstance(cell, str):
        return cell
    try:
        if column in _JSON_COLUMNS:
            return parse(cell)
        if cell.startswith("[") and (title == "fuse_std_types" or column in _LIST_COLUMNS.get(title, ())):
            return json.loads(json.dumps(ast.literal_eval(cell)))  # written as Python prints them, tuples included
    except (ValueError, SyntaxError, TypeError) as error:
        if column != "geo":  # a long route is cut at Excel's cell limit, and is only for drawing
            raise InputError(f"{title}.{column} at index {label}: cannot read {cell[:60]!r}") from error
        return None
    return cell or None


def _records(rows: Rows, title: str) -> dict[Any, dict[Any, Any]]:
    index, columns, cells = _table(rows, title)
    return {
        label: {column: cell for column, cell in zip(columns, row, strict=True) if cell is not None}
        for label, row in zip(index, cells, strict=True)
    }


def _parameters(records: dict[Any, dict[Any, Any]]) -> dict[str, Any]:
    """One row of settings, or in early versions one column."""
    return records.get(0) or {name: row["parameter"] for name, row in records.items() if "parameter" in row}


def _routes(rows: Rows, decoder: Decoder) -> Any:
    """Before version 3 a line's points lay side by side, as x0, y0, x1, y1."""
    records = _records(rows, "line_geodata")
    routes = [[[[row[f"x{k}"], row[f"y{k}"]] for k in range(len(row) // 2)]] for row in records.values()]
    return decoder.table(list(records), ["coords"], routes, {}, "line_geodata")
