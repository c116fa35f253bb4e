"""A CSV or Excel table of generating units, as people save them, into a study's [[units]] entries."""

import csv
import datetime
import math
import re
from collections.abc import Iterator
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import Any

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf._util.files import BadCell
from vscopf.study.keys.units import CURVE_KEYS, UNIT_LIMITS
from vscopf.study.unit_table.columns import COSTS, EMISSIONS, FUEL_RANGE, NOTE, check_title, key_of, read_header

MAX_TABLE_MB = 20
_HEADER_WITHIN = 30  # rows that are not blank
_SEPARATORS = ",;\t|"
_Row = tuple[int, list[Any]]  # its number, and its cells with None for an empty one

_NUMBERS = (*UNIT_LIMITS, *COSTS, *EMISSIONS, *FUEL_RANGE, "valve_e", "valve_f", "valve_origin_mw")
_TRUE = ("true", "yes", "y", "1", "1.0", "wahr", "vrai", "verdadero", "vero")
_FALSE = ("false", "no", "n", "0", "0.0", "falsch", "faux", "falso")
_SPACES = str.maketrans("\u00a0\u202f\u2009", "   ", "\u200b")
_DASHES = ("-", "–", "—")
_PLAIN = str.maketrans("−–—－．’０１２３４５６７８９", "----.'0123456789")
_STYLES = {  # by decimal mark: with thousands in groups, or else with an exponent
    mark: re.compile(
        rf"[-+]?(?=[.,]?\d)(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?"
        rf"|\d*(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?)"
    )
    for mark, group in (".,", ",.")
}
_BOUND = r"[-+]?\d+(?:[.,' ]\d+)*"
_ZONE = re.compile(rf"({_BOUND})\s*(?:-|\.\.\.?|…|to)\s*({_BOUND})")
_DATE = re.compile(r"\d+([-/.])\d+\1\d+.*|\d+\W+[^\W\d]{3,}\W*\d*|[^\W\d]{3,}\W+\d+")
_AS_DATE = "is a date, which a spreadsheet makes of text such as 10-20; format the column as text or write 10..20"


def read_units(path: Path) -> list[tuple[str, dict[str, Any]]]:
    """For each row, where it is (`units.csv, row 7`) and its filled cells under the keys of a [[units]] table."""
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods")
    origin, rows, separator = _from_workbook(path) if is_workbook else _from_text(path)
    start, known = _find_header(rows)
    if not known:
        raise InputError(
            f"{origin}: found no header; expected a row of names such as bus, p_min_mw, p_max_mw"
            + ("" if is_workbook else ", separated by commas, semicolons or tabs")
        )
    for number, cells in rows[:start]:
        check_title(cells, f"{origin}, row {number}")
    number, header = rows[start]
    body = rows[start + 1 :]
    keys = read_header(header, f"{origin}, row {number}")
    if body and (units := _units_under(header, body[0][1], keys)):
        header = [f"{name} ({units[k]})" if k in units else name for k, name in enumerate(header)]
        keys = read_header(header, f"{origin}, rows {number} and {body.pop(0)[0]}")
    if not body:
        raise InputError(f"{origin}: has a header but no units")
    if separator:
        _check_lengths(body, len(header), max(keys) + 1, origin)
    _check_unnamed(body, keys, origin)
    mark = _decimal_mark(body, keys, separator)
    named = ((f"{origin}, row {number}", cells) for number, cells in body)
    return _with_fuels([(where, _entry(cells, keys, header, mark, where)) for where, cells in named])


def _with_fuels(rows: list[tuple[str, dict[str, Any]]]) -> list[tuple[str, dict[str, Any]]]:
    """A unit with several fuels has a row for each. Make them one entry."""
    entries = []
    first_rows: dict[tuple[Any, int], dict[str, Any]] = {}
    for where, row in rows:
        if not any(key in row for key in FUEL_RANGE):
            entries.append((where, row))
            continue
        fuel = {key.removeprefix("fuel_"): row.pop(key) for key in (*FUEL_RANGE, *CURVE_KEYS) if key in row}
        unit = first_rows.setdefault((row["bus"], row.get("unit", 1)), row)
        if unit is row:
            entries.append((where, row))
        for key, value in row.items():
            if unit.setdefault(key, value) != value:
                raise InputError(f"{where}: {key} is {value}, but {unit[key]} for an earlier fuel of the same unit")
        unit.setdefault("fuels", []).append(fuel)
    return entries


def _from_text(path: Path) -> tuple[str, list[_Row], str]:
    text = files.read_text(path, MAX_TABLE_MB)
    if stated := re.match(r'"?sep=(.)"?[,; \t]*(?=\n)', text, re.IGNORECASE):
        separator, text = stated[1], text[stated.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _known_headers(text, candidate, path))
    return str(path), list(_split(text, separator, path)), separator


def _known_headers(text: str, separator: str, path: Path) -> int:
    try:
        return _find_header(list(islice(_split(text, separator, path), _HEADER_WITHIN)))[1]
    except InputError:
        return 0


def _split(text: str, separator: str, path: Path) -> Iterator[_Row]:
    # An unclosed quote swallows the rest of the file, and with it this last line.
    end = "\0"
    number = 0
    cells = [""]
    try:
        reader = csv.reader(StringIO(f"{text}\n{end}"), delimiter=separator, skipinitialspace=True)
        for number, cells in enumerate(reader, 1):
            if cells == [end]:
                return
            row = _trimmed(cells)
            is_remark = row and cells[0].startswith("# ") and not any(row[1:])
            if row and not is_remark:
                yield number, row
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}, row {number + 1}: {error}; is a quote left open?") from error
    raise InputError(f"{path}, row {number}: a quote is never closed")


def _from_workbook(path: Path) -> tuple[str, list[_Row], str]:
    from vscopf._util.workbook import read_sheets

    sheets = {
        title: [(number, row) for number, cells in enumerate(rows, 1) if (row := _trimmed(cells))]
        for title, rows in read_sheets(path, MAX_TABLE_MB).items()
    }
    tables = [title for title, rows in sheets.items() if _find_header(rows)[1] > 1]
    chosen = [title for title in sheets if title.strip().lower() == "units"] or tables or list(sheets)[:1]
    if len(chosen) != 1:
        raise InputError(f"{path}: sheets {chosen} could each be the unit table; name the right one 'units'")
    return f"{path}, sheet '{chosen[0]}'" if len(sheets) > 1 else str(path), sheets[chosen[0]], ""


def _trimmed(cells: list[Any]) -> list[Any]:
    """The cells without surrounding space, or nothing for a blank row."""
    row = [(cell.translate(_SPACES).strip() or None) if isinstance(cell, str) else cell for cell in cells]
    return row if any(cell is not None for cell in row) else []


def _find_header(rows: list[_Row]) -> tuple[int, int]:
    """The position of the row with the most column names, and how many it has."""
    counts = [len({key_of(cell) for cell in cells[:100]} - {None}) for _, cells in rows[:_HEADER_WITHIN]] or [0]
    return counts.index(max(counts)), max(counts)


def _units_under(header: list[Any], cells: list[Any], keys: dict[int, str]) -> dict[int, str]:
    """The row under the header gives units if it has neither a bus nor a number."""
    filled = {k: str(cell) for k, cell in enumerate(cells) if k in keys and cell not in (None, header[k], *_DASHES)}
    return {} if any(keys[k] == "bus" or _readings(text) for k, text in filled.items()) else filled


def _check_lengths(body: list[_Row], width: int, needed: int, origin: str) -> None:
    """A separator too many or too few moves values into the wrong column. Padding that all rows share does not."""
    alike = len({len(cells) for _, cells in body}) == 1
    for number, cells in body:
        if len(cells) < needed or not (alike or len(cells) == width):
            shown = [cell or "" for cell in cells[:20]]
            raise InputError(f"{origin}, row {number}: {len(cells)} cells where the header has {width}: {shown}")


def _check_unnamed(body: list[_Row], keys: dict[int, str], origin: str) -> None:
    for count, (number, cells) in enumerate(body):
        for k, cell in enumerate(cells):
            is_row_count = k == 0 and str(cell) in (str(count), str(count + 1))  # as pandas and R write
            if cell is not None and k not in keys and not is_row_count:
                raise InputError(f"{origin}, row {number}, column {k + 1}: {_shown(cell)} has no header above it")


def _decimal_mark(body: list[_Row], keys: dict[int, str], separator: str) -> str | None:
    """The decimal mark, if the numbers that can be read only one way agree on it."""
    texts = []
    for _, cells in body:
        for k, cell in enumerate(cells):
            if isinstance(cell, str) and keys.get(k) in _NUMBERS:
                texts.append(cell)
            elif isinstance(cell, str) and keys.get(k) == "zones_mw":
                texts += [bound for zone in _zone_matches(cell) if zone for bound in zone.groups()]
    marks = {mark for readings in map(_readings, texts) if len(readings) == 1 for mark in readings}
    if not marks and separator == "," and not any("," in text for text in texts):
        return "."
    return marks.pop() if len(marks) == 1 else None


def _readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that makes it a number."""
    text = text.translate(_PLAIN)
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, style in _STYLES.items()
        if style.fullmatch(text)
    }


def _entry(cells: list[Any], keys: dict[int, str], header: list[Any], mark: str | None, where: str) -> dict[str, Any]:
    entry = {}
    for k, cell in enumerate(cells):
        key = keys.get(k, NOTE)
        if key == NOTE or cell is None or (key != "name" and cell in _DASHES):
            continue
        try:
            entry[key] = _value(key, cell, mark)
        except InputError as problem:
            raise InputError(f"{where}, column {header[k]!r}: {_shown(cell)} {problem}") from None
    if "bus" not in entry:
        raise InputError(f"{where}: the bus is empty; every row under the header must be a unit")
    if any(key in entry for key in COSTS):
        entry["cost"] = [entry.pop(key, 0.0) for key in (COSTS if "cost_3" in entry else COSTS[:3])]
    if entry.get("emission_omega") and "emission_mu" not in entry:
        raise InputError(f"{where}: emission_omega needs emission_mu, for the term ω exp(μ P)")
    if any(key in entry for key in EMISSIONS):
        entry["emission"] = [entry.pop(key, 0.0) for key in EMISSIONS]
    return entry


def _shown(cell: Any) -> str:
    return repr((cell.text if isinstance(cell, BadCell) else str(cell))[:60])


def _value(key: str, cell: Any, mark: str | None) -> Any:
    if isinstance(cell, BadCell):
        raise InputError(cell.problem)
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        raise InputError(_AS_DATE)
    if re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", str(cell)):
        raise InputError("is a spreadsheet error")
    match key:
        case "name":
            return str(cell)
        case "bus":
            return _bus(cell, mark)
        case "unit":
            if not (whole := re.fullmatch(r"(\d{1,9})(?:[.,]0{1,2})?", str(cell))):
                raise InputError("must count the units on the bus from 1; a label belongs in a column 'name'")
            return int(whole[1])
        case "controllable":
            if str(cell).lower() not in _TRUE + _FALSE:
                raise InputError("must be true or false, yes or no, 1 or 0")
            return str(cell).lower() in _TRUE
        case "zones_mw":
            return _zones(str(cell), mark)
    infinite = re.fullmatch(r"([-+]?)(?:inf|infinity|∞)", str(cell).translate(_PLAIN).lower())
    if infinite and key in UNIT_LIMITS:
        return -math.inf if infinite[1] == "-" else math.inf
    return _number(cell, mark)


def _number(cell: Any, mark: str | None) -> float:
    is_text = type(cell) not in (int, float)
    readings = _readings(str(cell)) if is_text else {".": float(str(cell))}
    values = set(readings.values())
    if len(values) > 1 and mark:
        values = {readings[mark]}
    if len(values) > 1:
        high = max(values, key=abs)
        raise InputError(f"is ambiguous, as the file does not settle the decimal mark; write {high:.0f} or {cell}0")
    if not values or not math.isfinite(value := values.pop()):
        raise InputError("is not a number; leave the cell empty to keep the network's value")
    return value


def _bus(cell: Any, mark: str | None) -> int | str:
    text = str(cell)
    if text.lower() == "nan":
        raise InputError("is not a bus number or name")
    if re.fullmatch(r"\d{1,30}", text):
        return int(text)
    # A name such as 2E1 is not a number.
    is_whole = "e" not in text.lower() and any(value.is_integer() for value in _readings(text).values())
    return int(value) if is_whole and (value := _number(cell, mark)).is_integer() else text


def _zone_matches(text: str) -> list[re.Match[str] | None]:
    parts = re.split(r"[;|\n]|,\s", text.translate(_PLAIN))
    return [_ZONE.fullmatch(part.strip()) for part in parts if part.strip()]


def _zones(text: str, mark: str | None) -> list[list[float]]:
    zones = []
    for zone in _zone_matches(text):
        if zone is None:
            raise InputError(_AS_DATE if _DATE.fullmatch(text) else "is not a list of zones such as 100-125; 175-200")
        zones.append([_bound(bound, mark) for bound in zone.groups()])
    return zones


def _bound(text: str, mark: str | None) -> float:
    try:
        return _number(text, mark)
    except InputError as problem:
        raise InputError(f"has {text!r}, which {problem}") from None
