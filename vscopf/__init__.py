"""Voltage-stability-constrained optimal power flow."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vscopf import plot, search
    from vscopf.comparison import Comparison, compare, paper_table
    from vscopf.errors import InputError
    from vscopf.io.load import load_study
    from vscopf.io.results import load_result
    from vscopf.optimum.bound import lower_bound
    from vscopf.problem import Problem
    from vscopf.result import Result
    from vscopf.solver import solve
    from vscopf.stability import Margin, margin
    from vscopf.study import Study
    from vscopf.tradeoff import Frontier, frontier

__version__ = version("vscopf")
__all__ = [
    "Comparison",
    "Frontier",
    "InputError",
    "Margin",
    "Problem",
    "Result",
    "Study",
    "compare",
    "frontier",
    "load_result",
    "load_study",
    "lower_bound",
    "margin",
    "paper_table",
    "plot",
    "search",
    "solve",
]

# Each name is imported on first use, so that `import vscopf` and `vscopf --help` are instant.
_HOMES = {
    "comparison": ("Comparison", "compare", "paper_table"),
    "errors": ("InputError",),
    "io.load": ("load_study",),
    "io.results": ("load_result",),
    "optimum.bound": ("lower_bound",),
    "problem": ("Problem",),
    "result": ("Result",),
    "solver": ("solve",),
    "stability": ("Margin", "margin"),
    "study": ("Study",),
    "tradeoff": ("Frontier", "frontier"),
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "search"):
        return import_module(f"vscopf.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"vscopf.{home}"), name)
    raise AttributeError(f"module 'vscopf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
