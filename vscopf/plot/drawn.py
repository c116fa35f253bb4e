"""What a figure draws, as a few lines of text. Unlike its pixels, these do not depend on the fonts."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_DIGITS = 5  # of the largest value in a series
_MOST_DECIMALS = 6
_ROUNDING = 1e-8  # on a logarithmic axis, smaller values are mostly rounding error
_OFF_ROUND = 1.2345  # so that the decimals do not change at a value as common as 1 or 100


def drawn(figure: Figure) -> list[str]:
    """A line for each series in each panel: its size, and the least, mean, weighted mean and largest of its values."""
    lines = []
    for panel, axes in enumerate(figure.axes, 1):
        series = defaultdict(list)
        for name, values in _series(axes):
            series[name].append(np.ma.filled(np.ma.ravel(values).astype(float), np.nan))
        lines += [f"panel {panel}, {name}: {_summary(np.concatenate(parts))}" for name, parts in series.items()]
    return lines


def _series(axes: Axes) -> Iterator[tuple[str, np.ndarray]]:
    """Artists of one kind that have no label count as one series."""
    places: list[tuple[str, Any, Any]] = [("line", line, line.get_xydata()) for line in axes.lines]
    for patch in axes.patches:
        places.append(("patch", patch, patch.get_patch_transform().transform(patch.get_path().vertices)))
    for collection in axes.collections:
        is_scatter = collection.get_offset_transform() is axes.transData
        parts = [collection.get_offsets()] if is_scatter else [path.vertices for path in collection.get_paths()]
        places += [("points" if is_scatter else "shape", collection, part) for part in parts]

    for kind, artist, points in places:
        label = str(artist.get_label() or "_")
        name = kind if label.startswith("_") else f"{kind} {label!r}"
        x, y = np.ma.asarray(points).reshape(-1, 2).T
        yield f"{name}, x", _on_scale(x, axes.get_xscale())
        yield f"{name}, y", _on_scale(y, axes.get_yscale())
    for coloured in (*axes.collections, *axes.images):
        if (colours := coloured.get_array()) is not None:
            yield "colours", colours


def _on_scale(values: np.ndarray, scale: str) -> np.ndarray:
    return np.log10(np.maximum(values, _ROUNDING)) if scale == "log" else values


def _summary(values: np.ndarray) -> str:
    """The weights rise along the series, so that their mean tells the order of the values too."""
    values = values[np.isfinite(values)]
    if not len(values):
        return "0 values"
    figures = values.min(), values.mean(), np.average(values, weights=np.arange(1, len(values) + 1)), values.max()
    whole_digits = np.ceil(np.log10(_OFF_ROUND * max(np.abs(values).max(), _ROUNDING)))
    decimals = int(np.clip(_DIGITS - whole_digits, 1, _MOST_DECIMALS))
    return f"{len(values)} values, " + " ".join(f"{figure:z.{decimals}f}" for figure in figures)
