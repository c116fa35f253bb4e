"""Find the cheapest dispatch at each of a range of margins."""

import argparse
from pathlib import Path

import vscopf
from vscopf._util.errors import InputError
from vscopf.cli.shared import add_study, say, study_of, working


def _margin(text: str) -> float | None:
    """None for `max`."""
    try:
        return None if text.strip().lower() == "max" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or max") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_study(parser)
    add("--jobs", type=int, default=1, metavar="N", help="processes; -1 for every core")
    add("--from", dest="start", type=float, default=0.0, metavar="X", help="the lowest margin; default 0")
    add("--to", type=_margin, default=1.5, metavar="X", help="the highest margin, or max; default 1.5")
    add("--step", type=float, default=0.1, metavar="X", help="default 0.1")
    add("--out", type=Path, metavar="DIR", help="for the table, the plot and each result")


def run(args: argparse.Namespace) -> int:
    to_max = args.to is None
    steps = -1 if not args.step > 0 else 1000 if to_max else (args.to - args.start) / args.step
    if not 0 <= steps <= 1000:
        given = f"--from {args.start:g} --to {'max' if to_max else args.to} --step {args.step:g}"
        raise InputError(f"{given} must rise, in 1000 steps at most")
    margins = [round(args.start + k * args.step, 10) for k in range(int(steps + 1e-9) + 1)]
    with working("frontier"):
        from vscopf.cli.rows import RowsFolder

        study = study_of(args)
        folder = args.out and RowsFolder(args.out, "frontier", "min_margin", "margin", study.sources)
        if folder:
            folder.check(margins)
        table = vscopf.frontier(study, margins, to_max=to_max, seed=args.seed, jobs=args.jobs, progress=True)
    try:  # files first, in case nobody reads the output; and the output even if a file fails
        if folder:
            with working("frontier"):
                folder.save(table, vscopf.plot.frontier(table))
    finally:
        print(table.to_string(na_rep="-", float_format="{:.4f}".format, max_colwidth=70))
    if folder and not table.feasible.any():
        say(f"{args.out} now holds this frontier, none of whose rows is a solution")
    return 0 if table.feasible.any() else 1
