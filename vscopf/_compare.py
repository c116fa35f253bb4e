"""The public `compare`: the analysis, then its figures. It lies here because `plot` is a layer above `analysis`."""

from collections.abc import Callable
from functools import wraps
from io import BytesIO
from pathlib import Path
from typing import ParamSpec

from vscopf._util import files
from vscopf.analysis.comparison import compare as analysis
from vscopf.analysis.comparison.table import Comparison

Arguments = ParamSpec("Arguments")


def _with_figures(run: Callable[Arguments, Comparison]) -> Callable[Arguments, Comparison]:
    @wraps(run)
    def run_and_draw(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Comparison:
        table = run(*args, **kwargs)
        if (out := kwargs.get("out")) is not None:
            from vscopf.plot.trials import comparison_figures

            for name, figure in comparison_figures(table).items():
                picture = BytesIO()
                figure.savefig(picture, format="png", dpi=200)
                files.write_bytes(Path(out, f"{name}.png"), picture.getvalue())  # type: ignore[arg-type]
        return table

    return run_and_draw


compare = _with_figures(analysis.compare)
