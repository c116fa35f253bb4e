"""Whether `auto-de` needs no tuning: `python -m benchmarks.populations FOLDER STUDY ...`.

Seven algorithms meet on the studies, at three budgets and under two rules for bounds. Each of those six comparisons
has its tests and figures in a folder of its own, and the same command resumes a run that was killed.
"""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import vscopf
from benchmarks.common import table

ROWS = {
    "auto-de": "auto-de",
    "JADE 12": "jade:12",
    "JADE 25": "jade:25",
    "JADE 50": "jade:50",
    "JADE 100": "jade:100",
    "L-SHADE": "lshade",
    "JADE-vPS": "jade-vps",
}
BUDGETS = (2000, 5000, 20_000)
BOUNDS = ("clip", "midway")
TRIALS = 25


def mean_ranks(folder: Path, studies: Sequence[str], evaluations: int, bounds: str) -> list[object]:
    """A row of the table. A star marks a rank that differs significantly from that of `auto-de`."""
    out = folder / f"{evaluations}-{bounds}"
    found = vscopf.compare(list(studies), ROWS, TRIALS, evaluations, bounds=bounds, against="auto-de", out=out)
    ranks = [f"{row.mean_rank:.2f}{'*' if row.p_holm < 0.05 else ''}" for row in pd.DataFrame(found.ranks).itertuples()]
    return [evaluations, bounds, *ranks, f"{found.ranks.friedman_p.iloc[0]:.0e}"]


def main(folder: Path, studies: Sequence[str]) -> None:
    warnings.filterwarnings("ignore", "Few generations")  # which is what the large populations are here to show
    rows = (mean_ranks(folder, studies, evaluations, bounds) for evaluations in BUDGETS for bounds in BOUNDS)
    table("Mean ranks", ("evaluations", "bounds", *ROWS, "Friedman's p"), rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["ieee30-cases"])
