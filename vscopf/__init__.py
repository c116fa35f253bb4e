"""Voltage-stability-constrained optimal power flow."""

import sys
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vscopf import plot, search
    from vscopf._util.errors import InputError
    from vscopf.analysis.bound import lower_bound
    from vscopf.analysis.comparison import Comparison
    from vscopf.analysis.result import Result, load_result
    from vscopf.analysis.solve import solve
    from vscopf.analysis.stability.margin import Margin, margin
    from vscopf.analysis.stability.qv import QVCurve, qv_curve
    from vscopf.analysis.tradeoffs.frontier import Frontier, frontier
    from vscopf.analysis.tradeoffs.pareto import ParetoFront, pareto
    from vscopf.comparison.compare import compare, paper_table
    from vscopf.study.load import load_study
    from vscopf.study.problem import Problem
    from vscopf.study.study import Study

__version__ = version("vscopf")
__all__ = [
    "Comparison",
    "Frontier",
    "InputError",
    "Margin",
    "ParetoFront",
    "Problem",
    "QVCurve",
    "Result",
    "Study",
    "compare",
    "frontier",
    "load_result",
    "load_study",
    "lower_bound",
    "margin",
    "paper_table",
    "pareto",
    "plot",
    "qv_curve",
    "search",
    "solve",
]

# Each name is imported on first use, so that `import vscopf` and `vscopf --help` are instant.
_HOMES = {
    "_util.errors": ("InputError",),
    "comparison.compare": ("compare", "paper_table"),
    "analysis.comparison": ("Comparison",),
    "analysis.tradeoffs.frontier": ("Frontier", "frontier"),
    "analysis.tradeoffs.pareto": ("ParetoFront", "pareto"),
    "analysis.stability.qv": ("QVCurve", "qv_curve"),
    "analysis.stability.margin": ("Margin", "margin"),
    "analysis.result": ("Result", "load_result"),
    "analysis.solve": ("solve",),
    "study.problem": ("Problem",),
    "study.load": ("load_study",),
    "study.study": ("Study",),
    "analysis.bound": ("lower_bound",),
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "search"):
        return _imported(f"vscopf.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_imported(f"vscopf.{home}"), name)
    raise AttributeError(f"module 'vscopf' has no attribute {name!r}")


def _imported(module: str) -> Any:
    """The first call's wait for the libraries is part of that call, to whoever waits or wants to stop it."""
    if module in sys.modules:
        return import_module(module)
    from vscopf._util.progress import progress_bar
    from vscopf._util.stopping import Stoppable

    with Stoppable(), progress_bar(None, "loading the libraries"):
        return import_module(module)


def __dir__() -> list[str]:
    return __all__
