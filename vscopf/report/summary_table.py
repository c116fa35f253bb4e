"""The table that a comparison, a frontier and a front are, and the words that go with it."""

from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from vscopf._util.escape import csv_text, latex_text
from vscopf.core.limits import ZONE_DEPTH
from vscopf.report.subjects import ResultFigures

NOTES = "footnotes"  # the key of `Table.attrs` that has them
_WHOLE = ("display.max_rows", 500, "display.max_columns", 30, "display.width", 160)
_WHEN_BINDING = {ZONE_DEPTH: "zone edge"}
_NO_POINT = "no feasible point found"


class Table(pd.DataFrame):
    """A DataFrame that keeps its kind, and what it carries, when it is sorted or cut."""

    @property
    def _constructor(self) -> type:
        return type(self)

    def csv(self) -> str:
        """The table as CSV. Any footnotes are in a last column, `notes`."""
        notes = " ".join(self._footnotes())
        return csv_text(pd.DataFrame(self).assign(notes=notes) if notes else pd.DataFrame(self))

    def latex(self) -> str:
        """The table as LaTeX, in the style of booktabs."""
        return latex_text(pd.DataFrame(self), self._decimals(), self._bold(), self._footnotes())

    def __repr__(self) -> str:
        with pd.option_context(*_WHOLE):
            return "\n".join([repr(self._shown()), *self._footnotes()])

    def _repr_html_(self) -> str | None:
        with pd.option_context(*_WHOLE):
            table = self._shown()._repr_html_()
        notes = "<br>".join(map(escape, self._footnotes()))
        return f"{table}<p>{notes}</p>" if table and notes else table

    def _shown(self) -> pd.DataFrame:
        """With text in the columns whose cells have their own decimals."""
        shown, decimals = pd.DataFrame(self).copy(), self._decimals()
        for k in np.flatnonzero(np.isfinite(decimals).any(axis=0)).tolist():
            cells = zip(self.iloc[:, k], decimals[:, k], strict=True)
            shown.isetitem(k, ["–" if np.isnan(cell) else f"{cell:z.{int(places)}f}" for cell, places in cells])
        return shown

    def _footnotes(self) -> Sequence[str]:
        return self.attrs.get(NOTES, ())

    def _decimals(self) -> np.ndarray:
        """By cell; NaN leaves it to the column."""
        return np.full(self.shape, np.nan)

    def _bold(self) -> np.ndarray:
        """By cell: whether it is the best of its kind."""
        return np.zeros(self.shape, bool)


def what_binds(result: ResultFigures, limits: Sequence[tuple[str, str]]) -> str:
    """A frontier's column `binding`: the `limits` that a row sits on, or else those that are in its way."""
    if not result.feasible:
        in_the_way = [f"{limit} at {at}" for limit, at in result.violations.index[:3]]
        return "; ".join([_NO_POINT, *(in_the_way or [result.verdict.message])])
    places: dict[str, list[str]] = {}
    for limit, at in limits:
        places.setdefault(_WHEN_BINDING.get(limit, limit), []).append(at)
    return "; ".join(f"{limit}: {', '.join(at)}" for limit, at in places.items())
