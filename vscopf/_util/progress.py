"""Progress bars: on standard error, and only once a run has turned out to be long."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(shown: bool | None, what: str, unit: str, total: float | None = None, **options: Any) -> tqdm:
    """`shown=None` means in a terminal or a notebook, but not in a log. Setting TQDM_DISABLE=1 hides those too."""
    if shown is not None:
        options["disable"] = not shown
    elif not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        options["disable"] = True
    return tqdm(total=total, desc=what, unit=f" {unit}", delay=1, leave=False, file=sys.stderr, **options)
