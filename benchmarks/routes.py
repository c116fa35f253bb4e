"""Whether every route gives the same grid: `python -m benchmarks.routes FILE ...`.

A file with taps or shunts that regulate, or with loads that depend on voltage, is also compared with those acting.
"""

import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from experiments.routes import differences

import vscopf
from benchmarks.common import table

SAME = 1e-6
ACTING = {"regulate": ["taps", "shunts"], "loads": "voltage-dependent", "vm_min": 0.6}


def examine(path: Path, outcomes: Counter[str]) -> Iterator[tuple[str, ...]]:
    """A row for each route that differs."""
    try:
        notes = vscopf.load_study(path).network.notes
    except vscopf.InputError:
        outcomes["files that are refused"] += 1
        return
    outcomes["files"] += 1
    can_act = any("[stress]" in note for note in notes)
    for stress in [{}, ACTING] if can_act else [{}]:
        with tempfile.TemporaryDirectory() as folder:
            for route, size, where, said in differences(path.resolve(), Path(folder), stress, {}):
                outcomes[f"{route}, {'same' if size <= SAME else 'DIFFERENT'}"] += 1
                if size > SAME:
                    losses = "; ".join(each for each in said if "cannot hold" in each).partition("cannot hold")[2]
                    yield path.name, "acting" if stress else "", route, f"{size:.0e}", where, losses[:150]


def main() -> None:
    warnings.simplefilter("ignore")
    outcomes: Counter[str] = Counter()
    rows = (row for name in sys.argv[1:] for row in examine(Path(name), outcomes))
    table("Routes that differ", ("file", "regulators", "route", "by", "in", "said to be lost"), rows)
    print(dict(sorted(outcomes.items())))


if __name__ == "__main__":
    main()
