"""The cells of an .xlsx file, read within limits."""

import re
import warnings
import zipfile
from contextlib import closing
from io import BytesIO
from pathlib import Path
from typing import Any

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf._util.files import BadCell

MAX_CELLS = 10_000_000
Rows = list[list[Any]]
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)"')


def read_sheets(path: Path, limit_mb: float) -> dict[str, Rows]:
    """Each sheet's rows from row 1, of any length, with None for an empty cell. `limit_mb` bounds the unpacked size."""
    if not files.read_bytes(path, limit_mb).startswith(b"PK"):
        raise InputError(f"{path}: not an .xlsx workbook, or one with a password; save it as an Excel Workbook (.xlsx)")
    data = files.read_archive(path, limit_mb)
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            uncalculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it would not save
            sheets = _cells(data, path, data_only=False)
            formulas = [
                (title, r, c)
                for title, rows in sheets.items()
                for r, row in enumerate(rows)
                for c, cell in enumerate(row)
                if isinstance(cell, BadCell)
            ]
            results = _cells(data, path, data_only=True) if formulas else {}
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails anywhere in zipfile, zlib, the XML parser or openpyxl
        raise InputError(f"{path}: not a readable .xlsx workbook: {error}") from error
    for title, r, c in formulas:
        result = results[title][r][c]
        # Libraries that write formulas store no result, or a zero and a request to calculate on opening.
        if not (result is None or (uncalculated and result == 0)):
            sheets[title][r][c] = None if result == "" else result
    return sheets


def _cells(data: bytes, path: Path, data_only: bool) -> dict[str, Rows]:
    from openpyxl import load_workbook

    sheets: dict[str, Rows] = {}
    count = 0
    with closing(load_workbook(BytesIO(data), read_only=True, data_only=data_only, keep_links=False)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly, which would cut the table short
            rows = sheets[sheet.title] = []
            for row in sheet.iter_rows():
                count += max(len(row), 5)  # an empty row takes time too
                if count > MAX_CELLS:
                    raise InputError(f"{path}: over the limit of {MAX_CELLS:,} cells")
                rows.append([_value(cell) for cell in row])
            _fill_merged(sheet, rows)
    return sheets


def _value(cell: Any) -> Any:
    if cell.data_type == "f":
        return BadCell(
            str(cell.value), "is a formula with no stored result; open the file in a spreadsheet and save it"
        )
    if cell.data_type == "e":
        return BadCell(str(cell.value), "is a spreadsheet error")
    return "" if cell.data_type == "str" else cell.value  # openpyxl leaves "str" on a formula whose result is empty


def _fill_merged(sheet: Any, rows: Rows) -> None:
    """A cell merged down several rows shows its value beside each, but stores it only in the first."""
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:  # the streaming reader has no public view of merged cells
        ranges = _MERGED.findall(source.read())
    count = 0
    for letters, top, bottom in ranges:
        column, block = column_index_from_string(letters.decode()), rows[int(top) - 1 : int(bottom)]
        count += column * len(block)
        if count > MAX_CELLS:
            raise ValueError("too many merged cells")
        for row in block:
            row.extend([None] * (column - len(row)))
            row[column - 1] = block[0][column - 1]
