"""The folder of a frontier or a Pareto front: a table, its figure, and a result for each row."""

import csv
import io
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from vscopf._util import files
from vscopf._util.errors import listed
from vscopf._util.escape import csv_text
from vscopf._util.output import NOTHING, PICTURE, Output, table_headed
from vscopf._util.stopping import Uninterrupted
from vscopf.analysis.saved import RESULT


class RowsFolder:
    """A run replaces the earlier one whole. That one's table says which of the other files are vscopf's.

    The table is `name`.csv, and its first column has `heading`. A row's result is `prefix`-ROW.json.
    """

    def __init__(self, path: Path, name: str, heading: str, prefix: str, inputs: Sequence[Path]) -> None:
        self._path = path
        self._prefix = prefix
        self._inputs = inputs
        self._table = Output(path / f"{name}.csv", table_headed(heading), inputs)
        self._table.check()
        self._earlier = self._listed_rows()
        self._figure = Output(path / f"{name}.png", PICTURE if self._earlier else NOTHING, inputs)
        self._figure.check()

    def check(self, rows: Iterable[float]) -> None:
        """Raise if the result of one of these rows could not be written."""
        for row in rows:
            self._result(self._name(row)).check()

    def save(self, table: Any, figure: Any) -> None:
        """The table goes before the files that it lists, so that a run which is killed leaves none unlisted."""
        picture, results = io.BytesIO(), {self._name(row): result for row, result in table.results.items()}
        figure.savefig(picture, format="png", dpi=200)
        self.check(table.results)
        with Uninterrupted():
            for name in self._earlier - results.keys():
                self._result(name).remove()
            self._table.write(csv_text(table))
            for name, result in results.items():
                result.save(self._path / name)
            self._figure.write(picture.getvalue())
        if others := sorted({path.name for path in self._path.glob(f"{self._prefix}-*.json")} - results.keys()):
            warnings.warn(f"{self._path}: not from this run, and left as they are: {listed(others)}", stacklevel=1)

    def _listed_rows(self) -> set[str]:
        names = set()
        if self._table.path.is_file():
            for cells in csv.reader(files.read_text(self._table.path).splitlines()):
                with suppress(ValueError, IndexError):  # the heading, or an empty line
                    names.add(self._name(float(cells[0])))
        return names

    def _name(self, row: float) -> str:
        return f"{self._prefix}-{row:.10g}.json"

    def _result(self, name: str) -> Output:
        return Output(self._path / name, RESULT if name in self._earlier else NOTHING, self._inputs)
