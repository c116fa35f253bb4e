"""How results show themselves, in a terminal and in Jupyter."""

from collections.abc import Sequence
from html import escape
from math import isinf

import pandas as pd

Section = tuple[str, pd.DataFrame]
MOST_ROWS = 30  # a longer table is shown in part; its attribute has it whole


class Page:
    """A few lines, then titled tables. Empty tables and columns of empty names are left out."""

    def __init__(self, lines: list[str], sections: Sequence[Section] = (), most_rows: int = MOST_ROWS) -> None:
        self._lines = lines
        self._sections = sections
        self._most_rows = most_rows

    def _shown(self) -> list[Section]:
        shown = []
        for title, table in self._sections:
            if len(table):
                part = f" (first {self._most_rows} of {len(table)})" if len(table) > self._most_rows else ""
                unnamed = ["name"] if "name" in table and not table["name"].any() else []
                shown.append((title + part, table.head(self._most_rows).drop(columns=unnamed)))
        return shown

    def __repr__(self) -> str:
        tables = [f"\n{title}\n{table.to_string(float_format=_number, na_rep='')}" for title, table in self._shown()]
        return "\n".join(self._lines + tables)

    def _repr_html_(self) -> str:
        first, *rest = map(escape, "\n".join(self._lines).splitlines())
        parts = [f"<p><strong>{first}</strong>{''.join('<br>' + line for line in rest)}</p>"]
        for title, table in self._shown():
            parts.append(f"<p><strong>{escape(title)}</strong></p>{table.to_html(float_format=_number, na_rep='')}")
        # The classes keep MathJax from reading a pair of dollar signs in a name as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Shown:
    """An object that shows itself as a page."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._page())

    def _repr_html_(self) -> str:
        return self._page()._repr_html_()


def _number(value: float) -> str:
    if isinf(value):
        return "none"  # as a limit
    return f"{value:z.4f}" if abs(value) >= 1e-3 or abs(value) < 1e-9 else f"{value:.1e}"
