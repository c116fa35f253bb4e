"""Run the benchmarks and print Markdown tables."""

import argparse
import importlib
import os
import platform
from importlib.metadata import version

from threadpoolctl import threadpool_limits

PARTS = ("engine", "workflow", "scaling", "pglib", "quality", "seeds", "security")
# These are long, so they run only when named.
SWEEPS = ("bounds", "fronts", "prices", "regulators", "stages", "stalls", "verdicts", "sweep", "tests")
SWEEPS += ("faults", "targets", "interrupts", "readers", "routes")
PACKAGES = ("vscopf", "numba", "pandapower", "lightsim2grid", "casadi", "scipy", "pymoo", "PYPOWER")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS + SWEEPS)}")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - {*PARTS, *SWEEPS}:
        parser.error(f"unknown part {min(unknown)!r}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in PACKAGES))
    for part in parts:
        module = importlib.import_module(f"benchmarks.{part}")
        with threadpool_limits(1):
            module.main()


main()
