"""Find the cheapest dispatch at each of a range of margins."""

import argparse
from pathlib import Path

import vscopf
from vscopf._util.errors import InputError
from vscopf.cli.shared import add_study, check_outputs, study_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_study(parser)
    add("--jobs", type=int, default=1, metavar="N", help="processes; -1 for every core")
    add("--from", dest="start", type=float, default=0.0, metavar="X", help="the lowest margin; default 0")
    add("--to", type=float, default=1.5, metavar="X", help="the highest margin; default 1.5")
    add("--step", type=float, default=0.1, metavar="X", help="default 0.1")
    add("--out", type=Path, metavar="DIR", help="for the table, the plot and each result")


def run(args: argparse.Namespace) -> int:
    from vscopf._util import files
    from vscopf._util.escape import csv_text

    if not (args.step > 0 and 0 <= (args.to - args.start) / args.step <= 1000):
        raise InputError(
            f"--from {args.start:g} --to {args.to:g} --step {args.step:g} must rise, in 1000 steps at most"
        )
    check_outputs(args.study, args.out and args.out / "frontier.csv")
    margins = [round(args.start + k * args.step, 10) for k in range(int((args.to - args.start) / args.step + 1e-9) + 1)]
    table = vscopf.frontier(study_of(args), margins, seed=args.seed, jobs=args.jobs, progress=True)
    print(table.to_string(na_rep="-", float_format="{:.4f}".format, max_colwidth=70))
    if args.out:
        files.write_text(args.out / "frontier.csv", csv_text(table))
        for margin, result in table.results.items():
            result.save(args.out / f"margin-{margin:g}.json")
        vscopf.plot.frontier(table).savefig(args.out / "frontier.png", dpi=200)
    return 0 if table.feasible.any() else 1
