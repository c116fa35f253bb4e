"""Progress bars, which appear only once a run has turned out to be long, and leave nothing behind."""

import sys
from typing import Any

from tqdm import tqdm


class _NotebookLine:
    """An output that is rewritten in place. Standard error, once wiped, would stay as an empty pink strip."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._output: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        shown = {"text/plain": text.strip()} if text.strip() else {}
        if self._output:
            self._output.update(shown, raw=True)
        elif shown:
            self._output = display(shown, raw=True, display_id=True)


def progress_bar(shown: bool | None, what: str, unit: str, total: float | None = None, **options: Any) -> tqdm:
    """`shown=None` means in a terminal or a notebook, but not in a log. Setting TQDM_DISABLE=1 hides those too."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if shown is not None:
        options["disable"] = not shown
    elif not (in_notebook or sys.stderr.isatty()):
        options["disable"] = True
    file = _NotebookLine() if in_notebook else sys.stderr
    return tqdm(total=total, desc=what, unit=f" {unit}", delay=1, leave=False, file=file, **options)
