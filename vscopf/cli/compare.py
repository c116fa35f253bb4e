"""Compare algorithms over independent trials."""

import argparse
from pathlib import Path

import vscopf
from vscopf.cli.shared import ALGORITHMS, add_search, add_study, study_of, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_study(parser)
    add("more", nargs="*", metavar="STUDY", help="further studies; ieee30-cases stands for the field's ten")
    add_search(parser)
    add("--jobs", type=int, metavar="N", help="processes; by default every core for a long run")
    add("--algorithms", metavar="A,B,...", help=f"{ALGORITHMS}. Default: the paper's Table 3")
    add("--against", metavar="ROW", help="with several studies, the row to test against; default: the best")
    add("--trials", type=int, default=10, metavar="N", help="default 10")
    add("--cluster", metavar="ADDRESS", help="of a Dask scheduler to run the trials on")
    add("--out", type=Path, required=True, metavar="DIR", help="for the results; a stopped run resumes from it")


def run(args: argparse.Namespace) -> int:
    with working("compare"):
        from vscopf.comparison.studies import listed_studies

        names = listed_studies([args.study, *args.more] if args.more else args.study)
        studies = [study_of(args, name, min_margin=args.min_margin) for name in names or [args.study]]
        table = vscopf.compare(
            studies if names else studies[0],
            args.algorithms.split(",") if args.algorithms else None,
            args.trials,
            args.evaluations,
            args.seed,
            rule=args.rule,
            bounds=args.bounds,
            against=args.against,
            jobs=args.jobs,
            cluster=args.cluster,
            out=args.out,
            progress=True,
        )
    print(*([table, table.wins, table.ranks] if names else [table]), sep="\n\n")
    print(f"\nTrials, tests and figures are in {args.out}")
    return 0 if table.feasible.any() else 1
