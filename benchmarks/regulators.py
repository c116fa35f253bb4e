"""Regulators and transfers on random studies, and with `python -m benchmarks.regulators FILES` on those networks."""

import sys
import warnings
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

from experiments.regulators import trial

import vscopf
from benchmarks.common import table, timed

STUDIES = 200


def outcomes() -> Iterator[tuple]:
    trials = list(islice(filter(None, map(trial, count())), STUDIES))
    for name in list(trials[0])[:-1]:
        others = [each["seed"] for each in trials if not each[name]]
        yield name, len(trials) - len(others), ", ".join(map(str, others[:20]))


def curves(path: Path) -> Iterator[tuple]:
    """Every single outage, with the taps and shunts fixed and regulating."""
    for regulate in [], ["taps"], ["taps", "shunts"]:
        try:
            study = vscopf.load_study(path, outages=["all", "splits", "units"], stress={"regulate": regulate})
        except vscopf.InputError:
            return
        kinds = set(study.regulation.kind)
        if not regulate or regulate[-1][:-1] in kinds:
            found, seconds = timed(lambda: vscopf.margin(study))  # noqa: B023
            stops = found.studied.stop
            counts = len(stops), (stops == "stalled").sum(), (found.studied.margin == -1).sum()
            yield (
                path.name,
                ", ".join(regulate),
                f"{found.outages.margin.get('intact', found.margin):.4f}",
                *counts,
                f"{seconds:.1f}",
            )


def main() -> None:
    warnings.simplefilter("ignore")
    table(f"{STUDIES} random studies", ("outcome", "studies", "the first other seeds"), outcomes())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = "file", "regulate", "intact margin", "curves", "stalled", "without a solution", "seconds"
    table("Outage curves", header, (row for name in sys.argv[1:] for row in curves(Path(name))))
