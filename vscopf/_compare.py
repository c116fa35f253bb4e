"""The public `compare`: the analysis, then its figures. It lies here because `plot` is a layer above `analysis`."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import ParamSpec

from vscopf.analysis import compare as analysis

Arguments = ParamSpec("Arguments")


def _with_figures(run: Callable[Arguments, analysis.Comparison]) -> Callable[Arguments, analysis.Comparison]:
    @wraps(run)
    def run_and_draw(*args: Arguments.args, **kwargs: Arguments.kwargs) -> analysis.Comparison:
        table = run(*args, **kwargs)
        if (out := kwargs.get("out")) is not None:
            from vscopf.plot.trials import comparison_figures

            for name, figure in comparison_figures(table).items():
                figure.savefig(Path(str(out)) / f"{name}.png", dpi=200)
        return table

    return run_and_draw


compare = _with_figures(analysis.compare)
