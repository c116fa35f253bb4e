"""Run every lesson through papermill and write a report."""

import argparse
from pathlib import Path

from vscopf.cli.shared import working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("reproduction"), metavar="DIR", help="default reproduction")
    add("-p", dest="parameters", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"))


def run(args: argparse.Namespace) -> int:
    with working("reproduce"):
        from vscopf.course.reproduce import reproduce

    return reproduce(args.out, args.parameters)
