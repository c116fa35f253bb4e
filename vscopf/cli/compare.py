"""Compare algorithms over independent trials."""

import argparse
from pathlib import Path

import vscopf
from vscopf.cli.shared import ALGORITHMS, add_search, add_study, study_of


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
    algorithms = args.algorithms.split(",") if args.algorithms else None
    options = {"rule": args.rule, "jobs": args.jobs, "cluster": args.cluster, "out": args.out, "progress": True}
    study = study_of(args, min_margin=args.min_margin)
    table = vscopf.compare(study, algorithms, args.trials, args.evaluations, args.seed, **options)
    print(table.to_string(float_format="{:.2f}".format, na_rep="-"))
    print(f"\nTrials, tests and figures are in {args.out}")
    return 0 if table.feasible.any() else 1
