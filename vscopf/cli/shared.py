"""The arguments that several commands take."""

import argparse
import os
from pathlib import Path
from typing import Any

import vscopf
from vscopf._util.errors import InputError

ALGORITHMS = "hybrid, de1, de2, jade, jade-vps, jde, sade or lshade; jade:25 also sets the population"


def add_study(parser: argparse.ArgumentParser) -> None:
    """What every command that optimises takes."""
    add = parser.add_argument
    add("study", metavar="STUDY", help="a bundled study such as ieee30-paper, a .toml study, or a network file")
    add("--seed", type=int, default=1, metavar="N", help="default 1")
    add_outages(parser)


def add_search(parser: argparse.ArgumentParser) -> None:
    """The settings of one search."""
    add = parser.add_argument
    add("--evaluations", type=int, default=5000, metavar="N", help="candidates a search may score; default 5000")
    add("--min-margin", type=float, metavar="X", help="0.06 means 6%% more load; 0 drops the constraint")
    add("--rule", default="penalty", help="how evolution ranks infeasible candidates: penalty (default) or deb")


def add_outages(parser: argparse.ArgumentParser) -> None:
    """Which outages to study."""
    add = parser.add_argument
    add("--n-1", action="store_true", help="the margin is the worst over every single branch outage")
    add("--outage", action="append", default=[], metavar="NAME", help="such as 1-2, 'line 4' or 'gen 3'; repeatable")


def study_of(args: argparse.Namespace, **changes: Any) -> "vscopf.Study":
    """The study that the arguments name, with their changes."""
    outages = ["all"] * args.n_1 + args.outage
    return vscopf.load_study(args.study, outages=outages or None, **changes)


def check_outputs(source: str, *paths: Path | None) -> None:
    """Before a long search, not after it."""
    taken = {Path(source).resolve(): "the input"}
    for path in filter(None, paths):
        if path.resolve() in taken:
            raise InputError(f"{path}: would overwrite {taken[path.resolve()]}; choose another name")
        taken[path.resolve()] = "the other output"
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{path}: cannot write a file there")
