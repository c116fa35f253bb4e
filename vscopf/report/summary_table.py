"""The table that a comparison, a frontier and a front are."""

import pandas as pd

from vscopf._util.escape import csv_text, latex_text


class Table(pd.DataFrame):
    """A DataFrame that keeps its kind, and what it carries, when it is sorted or cut."""

    @property
    def _constructor(self) -> type:
        return type(self)

    def csv(self) -> str:
        """The table as CSV."""
        return csv_text(pd.DataFrame(self))

    def latex(self) -> str:
        """The table as LaTeX, in the style of booktabs."""
        return latex_text(pd.DataFrame(self))
