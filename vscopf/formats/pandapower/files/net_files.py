"""pandapower nets from JSON and Excel files, and to and from exact JSON text."""

import json
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vscopf._util import files
from vscopf._util.errors import InputError, warn
from vscopf._util.workbook import read_sheets
from vscopf.formats.pandapower.blanks import empty_net
from vscopf.formats.pandapower.files.objects import MAX_DEPTH, Decoder, ForeignObject, content, is_object, parse
from vscopf.formats.pandapower.files.sheets import entries_of, refuse_another_program

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MAX_NET_MB = 200
_EARLY_TABLES = ("polynomial_cost", "piecewise_linear_cost", "bus_geodata", "line_geodata")


def read_json(path: Path) -> "pandapowerNet":
    """The net in a file that pandapower's `to_json` wrote, in the current format."""
    return net_from_text(files.read_text(path, MAX_NET_MB), str(path))


def read_workbook(path: Path) -> "pandapowerNet":
    """The same for `to_excel`."""
    return _load(partial(entries_of, read_sheets(path, MAX_NET_MB)), str(path))


def net_from_text(text: str, origin: str) -> "pandapowerNet":
    """The net in pandapower JSON. Messages call it `origin`."""
    if len(text) > MAX_NET_MB * 1e6:
        raise InputError(f"{origin}: the network is over the limit of {MAX_NET_MB:g} MB")
    return _load(lambda decoder, empty: _json_entries(parse(text), decoder, empty), origin)


def net_to_text(net: "pandapowerNet") -> str:
    """JSON that pandapower loads, with every float in the tables exact. The same net gives the same text."""
    from pandapower.io_utils import PPJSONEncoder

    entries = {key: _exact(net[key]) for key in sorted(net) if not key.startswith("_")}
    stored = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": entries}
    return json.dumps(stored, cls=PPJSONEncoder, indent=2)


def _load(read: Callable[[Decoder, Any], dict[str, Any]], origin: str) -> "pandapowerNet":
    decoder = Decoder()
    try:
        net = empty_net()
        _fill(net, read(decoder, net))
    except InputError as error:
        raise InputError(f"{origin}: {error}") from error
    except json.JSONDecodeError as error:
        raise InputError(f"{origin}: not valid JSON, or cut short: {error}") from error
    except RecursionError:
        raise InputError(f"{origin}: nested more than {MAX_DEPTH} levels deep") from None
    except Exception as error:  # pandas and the format converter fail in their own ways on malformed tables
        raise InputError(
            f"{origin}: not a usable pandapower net ({type(error).__name__}: {str(error)[:300]})"
        ) from error
    if decoder.left_out:
        more = f", and {len(decoder.left_out) - 5} more" if len(decoder.left_out) > 5 else ""
        warn(f"{origin}: left out: {'; '.join(decoder.left_out[:5])}{more}")
    return net


def _json_entries(stored: Any, decoder: Decoder, standard: "pandapowerNet") -> dict[str, Any]:
    if is_object(stored) and stored["_class"] == "pandapowerNet":
        stored = content(stored)
    if not (isinstance(stored, dict) and "bus" in stored):
        refuse_another_program(stored if isinstance(stored, dict) else ())
        raise InputError("not a pandapower net; expected a file that pandapower.to_json wrote")
    entries = dict(stored.get("parameters", {}).get("parameter", {}))  # where version 1 kept the settings
    for key, value in stored.items():
        is_table = isinstance(standard.get(key), pd.DataFrame) or key in _EARLY_TABLES
        try:
            if is_table and isinstance(value, dict) and not is_object(value):  # as version 1 wrote them
                entries[key] = decoder.table_by_columns(value, {}, key)
            else:
                entries[key] = decoder.decode(value, key)
        except ForeignObject as error:
            if key in standard:
                raise
            decoder.left_out.append(str(error))
    return entries


def _fill(net: "pandapowerNet", entries: dict[str, Any]) -> None:
    from pandapower import convert_format

    for key, value in entries.items():
        if key.startswith("_"):  # the solver's working data
            continue
        if isinstance(net.get(key), pd.DataFrame) and not isinstance(value, pd.DataFrame):
            raise InputError(f"{key} is not a table")
        if isinstance(value, pd.DataFrame) and "geo" in value:
            value["geo"] = pd.Series([_geo_text(cell) for cell in value["geo"]], value.index, dtype=object)
        net[key] = value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # pandas, about the converter's own code
        convert_format(net, drop_invalid_geodata=True)
    for key in ("f_hz", "sn_mva"):
        if not (isinstance(net[key], Real) and 0 < float(net[key]) < math.inf):
            raise InputError(f"{key} = {net[key]!r:.60} is not a positive number")


def _geo_text(cell: Any) -> str | None:
    """GeoJSON as text. The geojson package calls the attribute of its factory module that "type" names."""

    def checked(shape: dict[str, Any]) -> None:
        if str(shape.get("type")).startswith("_"):
            raise InputError(f"geo has the type {shape['type'][:60]!r}, which is not GeoJSON")

    text = json.dumps(cell) if isinstance(cell, dict) else cell
    if not isinstance(text, str):
        return None
    with suppress(json.JSONDecodeError):
        json.loads(text, object_hook=checked)
    return text


def _exact(value: Any) -> Any:
    """The value with plain numbers, and tables as pandapower stores them but for their floats."""
    from pandapower.io_utils import to_serializable

    if isinstance(value, np.generic):
        return value.item()
    if type(value) is dict:
        return {key: _exact(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return to_serializable(value) | {"_object": sorted(value, key=repr)}
    if not isinstance(value, pd.DataFrame):
        return value
    stored = to_serializable(value)
    if stored.get("orient") == "split":
        table = json.loads(stored["_object"])
        table["data"] = _with_floats(table["data"], value.astype(object).to_numpy())
        stored["_object"] = json.dumps(table, separators=(",", ":"))
    return stored


def _with_floats(rounded: Any, exact: Any) -> Any:
    """What pandas wrote, with the floats put back: it keeps 15 decimals, and writes infinity as null."""
    if isinstance(exact, float | np.floating):
        return None if math.isnan(exact) else float(exact)
    if isinstance(rounded, list) and isinstance(exact, list | tuple | np.ndarray):
        return [_with_floats(*pair) for pair in zip(rounded, exact, strict=True)]
    return rounded
