"""Whether the lessons pass nbval on other processors, and on one thread or two. The targets are for x86-64."""

import sys
from collections.abc import Iterator

from benchmarks.common import table
from benchmarks.lessons import nbval, project_copy

AVX512 = "X86_V4 AVX512_ICL AVX512_SPR"
# What numba compiles for, OpenBLAS's kernels, and the instructions that numpy must do without.
TARGETS = [("", "", ""), ("haswell", "Sandybridge", AVX512), ("generic", "Nehalem", f"X86_V3 {AVX512}")]


def variables(numba: str, openblas: str, without: str, threads: int) -> dict[str, str]:
    """numba takes the features of this processor unless it is told not to, whatever the name."""
    counts = dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(threads))
    target = {"NUMBA_CPU_NAME": numba, "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": openblas}
    return counts | (target | {"NPY_DISABLE_CPU_FEATURES": without} if numba else {})


def rows() -> Iterator[tuple]:
    with project_copy() as project:
        for target in TARGETS:
            for threads in 1, 2:
                passed, failed, printed = nbval(project, "notebooks", environment=variables(*target, threads))
                if failed:
                    print(printed, file=sys.stderr)
                yield target[0] or "this processor", target[1], threads, passed, ", ".join(failed) or 0


def main() -> None:
    table("The lessons on other processors", ("numba", "OpenBLAS", "threads", "cells passed", "failed"), rows())
