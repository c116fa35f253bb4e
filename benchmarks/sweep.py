"""Every PGLib-OPF case: the typical ones up to 10,000 buses, and the api and sad ones up to 3000.

`python -m benchmarks.sweep NAME...` prints a line of JSON for each case that is named.
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

import vscopf
from benchmarks.common import table
from benchmarks.pglib import FOLDER, published
from vscopf.formats.pandapower.runpp import run_power_flow

ALLOWED = 2e-4  # above the published optimum, which has five digits
SIZES = (100, 500, 1500, 3000, 5000, 7000, 10_000)


class Row(NamedTuple):
    name: str
    buses: int
    excess: float  # over the published optimum, relatively; NaN if there is no verified point
    seconds: float  # of processor time, from reading the file to the verified result
    runpp_seconds: float  # one power flow of the solved net, from the solution
    peak_mb: float
    remark: str


def kind(name: str) -> str:
    return name.partition("__")[2]


def names() -> list[str]:
    sizes = {name: int(row[1]) for name, row in published().items()}
    return sorted((name for name in sizes if sizes[name] <= (3000 if kind(name) else 10_000)), key=sizes.__getitem__)


def solved(name: str) -> Row:
    _, buses, _, _, optimum, *_ = published()[name]
    start = time.process_time()
    result = vscopf.solve(FOLDER / kind(name) / f"{name}.m", min_margin=0)
    seconds, peak_mb = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    if not result.feasible:
        return Row(
            name, int(buses), np.nan, seconds, np.nan, peak_mb, " ".join([result.verdict.message, *result.notes])
        )
    net, voltages = result.to_pandapower(), result.voltages
    own = (voltages.vm_pu * np.exp(1j * np.radians(voltages.va_degree))).reindex(net.bus.index, fill_value=1)
    start = time.process_time()
    run_power_flow(net, 1e-6, own.to_numpy())
    remark = f"{result.solver_calls} solver calls; margin {result.margin:.3f} ({result.stability.stop})"
    return Row(
        name, int(buses), result.cost / float(optimum) - 1, seconds, time.process_time() - start, peak_mb, remark
    )


def each_in_its_own_process(chosen: list[str]) -> Iterator[Row]:
    """So that a peak of memory is that case's own."""
    warnings.simplefilter("ignore")
    vscopf.solve("ieee30-classic")  # loads the libraries and the kernels, which each process inherits
    for name in chosen:
        with ProcessPoolExecutor(1, get_context("fork")) as pool:
            yield pool.submit(solved, name).result()


def summarise(rows: list[Row]) -> None:
    def by_size(low: int, high: int) -> tuple:
        own = [row for row in rows if low < row.buses <= high]
        excess, seconds = np.array([row.excess for row in own]), [row.seconds for row in own]
        return (
            f"{low + 1} to {high}",
            f"{np.isfinite(excess).sum()} of {len(own)}",
            f"{np.nanmin(excess):+.3%} to {np.nanmax(excess):+.3%}",
            f"{np.median(seconds):.1f} s",
            f"{max(seconds):.1f} s",
            f"{np.nanmedian([row.seconds / row.runpp_seconds for row in own]):.0f}",
            f"{max(row.peak_mb for row in own):.0f} MB",
        )

    header = ("buses", "verified", "cost against PGLib's", "median time", "longest", "median, in runpp calls", "peak")
    table("PGLib-OPF with no margin required", header, map(by_size, (0, *SIZES), SIZES))
    exceptions = [(row.name, f"{row.excess:+.3%}", row.remark) for row in rows if not row.excess <= ALLOWED]
    table("Not verified, or dearer by more than 0.02%", ("case", "cost", "remark"), exceptions)


def main() -> None:
    summarise(list(each_in_its_own_process(names())))


if __name__ == "__main__":
    for row in each_in_its_own_process(sys.argv[1:]):
        print(json.dumps(row), flush=True)
