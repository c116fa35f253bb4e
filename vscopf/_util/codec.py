"""Arrays and tables as strict JSON, exactly: floats keep every digit, and NaN and infinity are tagged."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util import files
from vscopf._util.errors import InputError

_TAG = "$type"


def encode(value: Any) -> Any:
    """`value` in types that JSON has."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {_TAG: "float", "value": str(value)}
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, np.ndarray):
        flat = value.ravel()
        flat = np.stack([flat.real, flat.imag], axis=1).ravel() if np.iscomplexobj(flat) else flat
        plain = value.dtype != object and np.isfinite(flat).all()
        values = flat.tolist() if plain else encode(flat.tolist())
        return {_TAG: "array", "dtype": value.dtype.name, "shape": list(value.shape), "values": values}
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(k).to_numpy() for k in range(value.nlevels)]
        return {_TAG: "index", "names": list(value.names), "levels": encode(levels)}
    if isinstance(value, pd.Series):
        return {_TAG: "series", "name": value.name, "index": encode(value.index), "values": encode(value.to_numpy())}
    if isinstance(value, pd.DataFrame):
        data = [column.to_numpy() for _, column in value.items()]
        return {_TAG: "table", "index": encode(value.index), "columns": encode(value.columns), "data": encode(data)}
    return value


def _decode(item: dict[str, Any]) -> Any:
    match item.get(_TAG):
        case "float":
            return float(item["value"])
        case "array":
            kind = {"complex128": complex, "float64": float, "int64": np.int64, "int32": np.int32, "bool": bool}
            if item["dtype"] == "complex128":
                return np.array(item["values"], float).view(complex).reshape(item["shape"])
            return np.array(item["values"], kind.get(item["dtype"], object)).reshape(item["shape"])
        case "index" if len(item["levels"]) == 1:
            return pd.Index(item["levels"][0], name=item["names"][0])
        case "index":
            return pd.MultiIndex.from_arrays(item["levels"], names=item["names"])
        case "series":
            return pd.Series(item["values"], item["index"], name=item["name"])
        case "table":
            return pd.DataFrame(dict(enumerate(item["data"])), item["index"]).set_axis(item["columns"], axis=1)
    return item


def to_text(document: dict[str, Any]) -> str:
    """JSON with a line for each top-level key, so that the first lines read as a summary."""
    lines = [f"{json.dumps(key)}: {json.dumps(encode(value), allow_nan=False)}" for key, value in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_document(path: Path, what: str, newest: int) -> dict[str, Any]:
    """A file written from `to_text`, whose format_version is at most `newest`."""
    text = files.read_text(path, limit_mb=1000)
    try:
        document = json.loads(text, object_hook=_decode)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: not a readable {what}: {error}") from error
    if not isinstance(document, dict) or "format_version" not in document:
        raise InputError(f"{path}: not a vscopf {what}: it has no format_version")
    if document["format_version"] not in range(1, newest + 1):
        found = document["format_version"]
        raise InputError(f"{path}: format_version is {found!r}, but this vscopf reads up to {newest}; upgrade it")
    return document


def finite_or_none(value: float) -> float | None:
    """For figures that other programs read: JSON's null in place of NaN or infinity."""
    return value if math.isfinite(value) else None
