"""Compare algorithms over independent trials."""

import argparse
import math
from pathlib import Path

import vscopf
from vscopf.cli.shared import ALGORITHMS, add_search, add_study, study_of, working

_DIGITS = 7  # of a cost, as in 10154.28 and 0.1362810


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_study(parser)
    add_search(parser)
    add("--jobs", type=int, metavar="N", help="processes; by default every core for a long run")
    add("--algorithms", metavar="A,B,...", help=f"{ALGORITHMS}. Default: the paper's Table 3")
    add("--trials", type=int, default=10, metavar="N", help="default 10")
    add("--cluster", metavar="ADDRESS", help="of a Dask scheduler to run the trials on")
    add("--out", type=Path, required=True, metavar="DIR", help="for the results; a stopped run resumes from it")


def run(args: argparse.Namespace) -> int:
    with working("compare"):
        table = vscopf.compare(
            study_of(args, min_margin=args.min_margin),
            args.algorithms.split(",") if args.algorithms else None,
            args.trials,
            args.evaluations,
            args.seed,
            rule=args.rule,
            bounds=args.bounds,
            jobs=args.jobs,
            cluster=args.cluster,
            out=args.out,
            progress=True,
        )
    print(_text(table))
    print(f"\nTrials, tests and figures are in {args.out}")
    return 0 if table.feasible.any() else 1


def _text(table: "vscopf.Comparison") -> str:
    """The costs share their decimals: enough for seven digits of the one nearest to zero, and at least two."""
    from vscopf.analysis.comparison import footnotes

    smallest = table["mean"].abs().min()
    whole_digits = math.floor(math.log10(smallest)) + 1 if smallest > 0 else _DIGITS
    decimals = min(max(_DIGITS - whole_digits, 2), 12)
    of_costs = dict.fromkeys(["min", "mean", "max", "std"], f"{{:.{decimals}f}}".format)
    summary = table.to_string(formatters=of_costs, float_format="{:.2f}".format, na_rep="-")
    return "\n".join([summary, *footnotes(table)])
