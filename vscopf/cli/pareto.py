"""Find the Pareto front between two terms, such as cost and emission."""

import argparse
from pathlib import Path

import vscopf
from vscopf.cli.shared import add_study, not_written, say, study_of, working

_MOST_CHECKED = 1000  # rows whose files are checked before the search, as well as after it


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_study(parser, objective=False)
    add("--terms", default="cost,emission", metavar="A,B", help="such as cost,margin; default cost,emission")
    add("--points", type=int, default=20, metavar="N", help="default 20")
    add("--min-margin", type=float, metavar="X", help="0.06 means 6%% more load; 0 drops the constraint")
    add("--out", type=Path, metavar="DIR", help="for the table, the plot and each result")


def run(args: argparse.Namespace) -> int:
    with working("pareto"):
        from vscopf.cli.rows import RowsFolder

        study = study_of(args, min_margin=args.min_margin)
        folder = args.out and RowsFolder(args.out, "pareto", "point", "point", study.sources)
        if folder:
            folder.check(range(min(args.points, _MOST_CHECKED)))
        front = vscopf.pareto(study, args.terms, args.points, seed=args.seed, progress=True)
    if front.empty:
        if folder:
            say(not_written(args.out))
        return 1
    try:  # files first, in case nobody reads the output; and the output even if a file fails
        if folder:
            with working("pareto"):
                folder.save(front, vscopf.plot.pareto(front))
    finally:
        print(front.assign(compromise=front.compromise.map({True: "best", False: ""})).to_string())
    return 0
