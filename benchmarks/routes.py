"""Whether every route gives the same grid: `python -m benchmarks.routes FILE ...`.

Without files, it takes random networks with every kind of device, and random keys. A file with taps or shunts
that regulate, or with loads that depend on voltage, is also compared with those acting.
"""

import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from experiments.devices import random_keys, random_net, random_raw
from experiments.routes import Difference, differences

import vscopf
from benchmarks.common import table

SAME = 1e-6
SEEDS = 50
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
            found = differences(path.resolve(), Path(folder), stress, {})
            yield from counted(f"{path.name}{', acting' if stress else ''}", found, outcomes)


def examine_random(seed: int, outcomes: Counter[str]) -> Iterator[tuple[str, ...]]:
    for make in random_raw, random_net:
        with tempfile.TemporaryDirectory() as folder:
            found = differences(make(seed, Path(folder)), Path(folder), *random_keys(seed))
            yield from counted(f"{make.__name__} {seed}", found, outcomes)


def counted(name: str, found: Iterable[Difference], outcomes: Counter[str]) -> Iterator[tuple[str, ...]]:
    for route, size, where, said in found:
        outcomes[f"{route}, {'same' if size <= SAME else 'DIFFERENT'}"] += 1
        if size > SAME:
            losses = "; ".join(each for each in said if "cannot hold" in each).partition("cannot hold")[2]
            yield name, route, f"{size:.0e}", where, losses[:150]


def main(paths: Sequence[Path] = ()) -> None:
    warnings.simplefilter("ignore")
    outcomes: Counter[str] = Counter()
    parts = [examine(path, outcomes) for path in paths] or [examine_random(seed, outcomes) for seed in range(SEEDS)]
    table("Routes that differ", ("network", "route", "by", "in", "said to be lost"), chain.from_iterable(parts))
    print(dict(sorted(outcomes.items())))


if __name__ == "__main__":
    main([*map(Path, sys.argv[1:])])
