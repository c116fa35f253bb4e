"""Progress bars: on standard error, and only once a run has turned out to be long."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(shown: bool | None, what: str, unit: str, total: float | None = None, **options: Any) -> tqdm:
    """`shown=None` means in a terminal only, so that logs and saved notebooks stay clean."""
    hidden = None if shown is None else not shown
    return tqdm(
        total=total, desc=what, unit=f" {unit}", delay=1, leave=False, disable=hidden, file=sys.stderr, **options
    )
