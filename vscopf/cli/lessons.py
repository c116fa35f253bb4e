"""Copy the lessons to a folder of your own."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, nargs="?", default=Path("vscopf-lessons"), metavar="DIR")
    add("--student", action="store_true", help="leave out the solutions and the saved outputs")


def run(args: argparse.Namespace) -> int:
    from vscopf.course.lessons import copy_lessons

    first = copy_lessons(args.folder, args.student)
    print(f'Copied the lessons. Open the first with: jupyter lab "{first}"')
    return 0
