"""Tables as CSV and LaTeX in which users' names stay text."""

import re
from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

# A spreadsheet set to another list separator also starts a cell after a semicolon, a tab or a line break.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[ "]*[=+\-@＝＋－＠])(?![=+\-]\Z)""")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: "{" + character + "}" for character in "[]*"}  # else options of the \\ that ends the row above
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "−": "$-$",
    }
)
_DIGITS = 6
_COST_DIGITS = range(7, 12)  # as in 10154.28 and 0.1362810, or more where rows would look alike


def csv_text(frame: pd.DataFrame) -> str:
    """The table with its index as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    safe = _relabelled(frame, _csv_cell)
    for k, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(k, np.array([_csv_cell(cell) for cell in frame.iloc[:, k]], dtype=object))
    return safe.to_csv(lineterminator="\n")


def telling_decimals(costs: pd.Series) -> int:
    """Enough for seven digits of the cost nearest to zero, or as many more as it takes to tell the costs apart."""
    costs = costs[np.isfinite(costs)]
    smallest = costs.abs().min()
    whole_digits = int(np.floor(np.log10(smallest))) + 1 if smallest > 0 else _COST_DIGITS[0]
    choices = [min(max(digits - whole_digits, 2), 16) for digits in _COST_DIGITS]
    return max(choices, key=lambda decimals: costs.round(decimals).nunique())


def latex_text(frame: pd.DataFrame, decimals: np.ndarray, bold: np.ndarray, notes: Sequence[str]) -> str:
    """The table with its index as a `tabular` for the booktabs package, and the `notes` below it.

    `decimals` and `bold` have the table's shape. Where `decimals` is NaN, a cell has those of its column.
    """
    safe = _relabelled(frame, _latex_words)
    for k in range(frame.shape[1]):
        cells = _latex_column(frame.iloc[:, k], decimals[:, k])
        marked = zip(cells, bold[:, k], strict=True)
        safe.isetitem(k, [rf"{{\bfseries\boldmath {cell}}}" if is_bold else cell for cell, is_bold in marked])
    alignment = "l" * frame.index.nlevels + "".join("r" if dtype.kind in "iuf" else "l" for dtype in frame.dtypes)
    look = {"hrules": True, "multirow_align": "naive", "multicol_align": "c"}
    tabular = safe.style.to_latex(column_format=alignment, **look)
    return tabular + (rf"\par\smallskip{{\footnotesize {_latex_words(' '.join(notes))}\par}}" + "\n" if notes else "")


def _relabelled(frame: pd.DataFrame, escape: Callable[[Any], Any]) -> pd.DataFrame:
    def names(axis: pd.Index) -> list[Any]:
        return [None if name is None else escape(name) for name in axis.names]

    renamed = frame.rename(index=escape, columns=escape)
    return renamed.rename_axis(index=names(frame.index), columns=names(frame.columns))


def _is_missing(cell: Any) -> bool:
    return pd.api.types.is_scalar(cell) and pd.isna(cell)


def _csv_cell(cell: Any) -> Any:
    if isinstance(cell, Number) or _is_missing(cell):
        return cell
    # The CSV writer does not quote a lone carriage return, which would end the row.
    return _FORMULA.sub(r"\1'", re.sub(r"\r\n?", "\n", str(cell)))


def _latex_words(cell: Any) -> str:
    return " ".join(str(cell).split()).translate(_LATEX)


def _latex_column(column: pd.Series, own_decimals: np.ndarray) -> list[str]:
    """By default a column's floats share their decimals: as many as they need, up to six digits of the largest."""
    floats = np.array([cell for cell in column if isinstance(cell, float | np.floating) and np.isfinite(cell)])
    most = max(0, _DIGITS - len(str(int(np.abs(floats).max(initial=0)))))
    shared = next(n for n in range(most + 1) if (floats.round(n) == floats.round(most)).all())
    return [
        _latex_cell(cell, shared, 10.0 ** (1 - most)) if np.isnan(own) else _latex_cell(cell, int(own), 10.0**-own)
        for cell, own in zip(column, own_decimals, strict=True)
    ]


def _latex_cell(cell: Any, decimals: int, small: float) -> str:
    if _is_missing(cell):
        return "--"
    if isinstance(cell, bool) or not isinstance(cell, int | float | np.number):
        return _latex_words(cell)
    if isinstance(cell, int | np.integer):
        text = str(cell)
    elif np.isinf(cell):
        text = r"\infty" if cell > 0 else r"-\infty"
    elif 0 < abs(float(cell)) < min(small, 1) or abs(float(cell)) >= 1e12:
        mantissa, exponent = f"{cell:.2e}".split("e")
        text = rf"{mantissa} \times 10^{{{int(exponent)}}}"
    else:
        text = f"{cell:z.{decimals}f}"
    return text if text.replace(".", "").isdigit() else f"${text}$"
