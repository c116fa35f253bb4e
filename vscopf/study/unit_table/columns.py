"""What the headers of a unit table mean."""

import re
import unicodedata
from typing import Any

from vscopf._util.errors import InputError, suggest

NOTE = "note"
COSTS = ("cost_0", "cost_1", "cost_2", "cost_3")
EMISSIONS = ("emission_alpha", "emission_beta", "emission_gamma", "emission_omega", "emission_mu")
FUEL_RANGE = ("fuel_from_mw", "fuel_to_mw")

_MONEY = "(?:eur|euro|usd|gbp|chf|inr|rs|cny)?"
_TONNES = "(?:t|tons?|tonnes?)?"
_HOUR = "(?:(?:per)?(?:h|hr|hour))?"
# Each column's spellings and what may follow them, as `_squeezed` leaves both, and the unit as a person writes it.
_COLUMNS = {
    "bus": ("bus", "no|nr|number|id|index", ""),
    "unit": ("unit", "no|nr|number", ""),
    "name": ("name|unitname|generatorname", "", ""),
    "p_min_mw": ("pmin|minp", "mw", "MW"),
    "p_max_mw": ("pmax|maxp", "mw", "MW"),
    "q_min_mvar": ("qmin|minq", "mvar", "Mvar"),
    "q_max_mvar": ("qmax|maxq", "mvar", "Mvar"),
    "cost_0": ("cost0|costconstant|constantcost|cp0", _MONEY + _HOUR, "$/h"),
    "cost_1": ("cost1|costlinear|linearcost|cp1", f"{_MONEY}(?:(?:per)?mw{_HOUR})?", "$/MWh"),
    "cost_2": ("cost2|costquadratic|quadraticcost|cp2", f"{_MONEY}(?:(?:per)?mwh?2{_HOUR})?", "$/MW²h"),
    "cost_3": ("cost3|costcubic|cubiccost", f"{_MONEY}(?:(?:per)?mwh?3{_HOUR})?", "$/MW³h"),
    "valve_e": ("valvee", _MONEY + _HOUR, "$/h"),
    "valve_f": ("valvef", "(?:rad|1)?(?:per)?mw", "rad/MW"),
    "valve_origin_mw": ("valveorigin", "mw", "MW"),
    "fuel_from_mw": ("fuelfrom", "mw", "MW"),
    "fuel_to_mw": ("fuelto", "mw", "MW"),
    "emission_alpha": ("emission(?:alpha|α|0|constant)", f"{_TONNES}{_HOUR}", "t/h"),
    "emission_beta": ("emission(?:beta|β|1|linear)", f"{_TONNES}(?:(?:per)?mw{_HOUR})?", "t/MWh"),
    "emission_gamma": ("emission(?:gamma|γ|2|quadratic)", f"{_TONNES}(?:(?:per)?mwh?2{_HOUR})?", "t/MW²h"),
    "emission_omega": ("emission(?:omega|ω)", f"{_TONNES}{_HOUR}", "t/h"),
    "emission_mu": ("emission(?:mu|μ)", "1?(?:per)?mw", "1/MW"),
    "zones_mw": ("(?:prohibited(?:operating)?)?zones?|poz", "mw", "MW"),
    "controllable": ("controllable", "", ""),
    NOTE: ("notes?|comments?|remarks?|description", "", ""),
}
# The unit may come twice, as in "p_min_mw (MW)".
_HEADERS = {key: re.compile(f"(?:{names})(?:in)?(?:{units}){{0,2}}") for key, (names, units, _) in _COLUMNS.items()}
_OTHER_UNIT = re.compile(r"\b(?:[kg](?:wh?|var|va)|p\.?u|per[ -]unit)\b", re.IGNORECASE)
_LETTER = re.compile(r"(?:cost[\W_]*)?(?:[a-f]_?i?|alpha|beta|gamma|[αβγ])\s*(?:[(\[].*)?", re.IGNORECASE)


def key_of(header: Any) -> str | None:
    """The column that a cell names, if any."""
    if not isinstance(header, str):
        return None
    squeezed = _squeezed(header)
    return next((key for key, pattern in _HEADERS.items() if pattern.fullmatch(squeezed)), None)


def read_header(cells: list[Any], where: str) -> dict[int, str]:
    """The key of each column that has a header, by position."""
    keys: dict[int, str] = {}
    for k, cell in enumerate(cells):
        if cell is None:
            continue
        key = key_of(cell)
        if key is None:
            raise InputError(f"{where}: column {str(cell)[:60]!r} {_why_unknown(str(cell))}")
        if key != NOTE and key in keys.values():
            first = cells[next(position for position in keys if keys[position] == key)]
            raise InputError(f"{where}: duplicate columns: {first!r} and {cell!r} both give {key}")
        keys[k] = key
    if "bus" not in keys.values():
        raise InputError(f"{where}: the header has no column 'bus'")
    if "cost_3" in keys.values() and "cost_0" not in keys.values():
        raise InputError(f"{where}: column 'cost_3' needs a column 'cost_0'; the number is the power of P, from 0")
    return keys


def check_title(cells: list[Any], where: str) -> None:
    """A title is skipped, so it must not change the units of what follows."""
    for cell in cells:
        if isinstance(cell, str) and (unit := _OTHER_UNIT.search(cell)):
            raise InputError(f"{where}: the title mentions {unit[0]!r}, but the table must be in MW and Mvar")


def _squeezed(header: str) -> str:
    """Lower case without spaces or punctuation. Per cent and cent signs stay, since they change the unit."""
    return re.sub(r"[^\w%¢]|_", "", unicodedata.normalize("NFKC", header).casefold())


def _why_unknown(header: str) -> str:
    if _LETTER.fullmatch(header):
        return (
            "is ambiguous: the literature writes both a + bP + cP² and aP² + bP + c. Name the columns cost_0 "
            "(constant), cost_1 (linear) and cost_2 (quadratic), and valve_e and valve_f for |e sin(f (Pmin - P))|"
        )
    if re.search(r"[(\[/]", header) or _OTHER_UNIT.search(header.replace("_", " ")):
        for key, (names, _, unit) in _COLUMNS.items():
            if unit and re.match(names, _squeezed(header)):
                return f"is not in {unit}; convert the values and name the column {key}"
    return f"is unknown; {suggest(header[:60], _COLUMNS)} (a column named 'note' is skipped)"
