"""What several commands share: their arguments, and what they say while they work."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import vscopf
from vscopf._util.progress import progress_bar
from vscopf._util.stopping import Stoppable

INTERRUPTED = 130  # the exit status, as a shell gives it
ALGORITHMS = "hybrid, de1, de2, jade, jade-vps, jde, sade, lshade or auto-de; jade:25 also sets the population"


def add_study(parser: argparse.ArgumentParser, objective: bool = True) -> None:
    """What every command that optimises takes."""
    add = parser.add_argument
    add("study", metavar="STUDY", help="a bundled study such as ieee30-paper, a .toml study, or a network file")
    add("--seed", type=int, default=1, metavar="N", help="default 1")
    if objective:
        add("--objective", metavar="TERMS", help="such as losses, or cost=1,losses=40; default: the study's")
    add_outages(parser)


def add_search(parser: argparse.ArgumentParser) -> None:
    """The settings of one search."""
    add = parser.add_argument
    add("--evaluations", type=int, default=5000, metavar="N", help="candidates a search may score; default 5000")
    add("--min-margin", type=float, metavar="X", help="0.06 means 6%% more load; 0 drops the constraint")
    add("--rule", default="penalty", help="how evolution ranks infeasible candidates: penalty (default) or deb")
    add("--bounds", metavar="RULE", help="midway, clip, reflect or redraw; by default each algorithm has its own")


def add_outages(parser: argparse.ArgumentParser) -> None:
    """Which outages to study, and which transfer."""
    add = parser.add_argument
    add("--n-1", action="store_true", help="the margin is the worst over every single branch outage")
    add("--secure", action="store_true", help="a planner's N-1: flows and voltages too, after any branch or unit")
    add("--outage", action="append", default=[], metavar="NAME", help="such as 1-2, 'gen 3' or units; repeatable")
    add("--skip", action="append", default=[], metavar="NAMES", help="outages to leave out, with commas between")
    add("--sink", metavar="PLACE", help="only these loads grow: 'area 2', 'zone 1', or buses with commas between")
    add("--source", metavar="PLACE", help="the units that supply them: the same, or slack")


def study_of(args: argparse.Namespace, name: str | None = None, /, **changes: Any) -> "vscopf.Study":
    """The study that the arguments name, or the one of this `name`, with their changes."""
    changes |= {"objective": getattr(args, "objective", None), "secure": args.secure or None}
    named = ["all", *args.outage] if args.n_1 else args.outage
    if named:
        changes["outages"] = ["all", "units", "splits", *named] if args.secure else named
    if transfer := {key: _places(text) for key in ("sink", "source") if (text := getattr(args, key)) is not None}:
        changes["stress"] = transfer
    study = vscopf.load_study(name or args.study, **changes)
    if not args.skip:
        return study
    own = study.settings.get("skip", [])
    added = [name.strip() for names in args.skip for name in names.split(",")]
    return vscopf.load_study(study, skip=[*([own] if isinstance(own, str) else own), *added])


def _places(text: str) -> Any:
    """As a study file has them."""
    places = [int(each) if each.isdecimal() else each for each in map(str.strip, text.split(","))]
    return places if len(places) > 1 else places[0]


@contextmanager
def working(what: str) -> Iterator[None]:
    """Around a command's work, from the loading of the libraries on."""
    with Stoppable(), progress_bar(None, what):
        yield


def say(message: str) -> None:
    """On standard error."""
    with suppress(OSError):
        print(f"vscopf: {message}", file=sys.stderr)


def not_written(path: Path) -> str:
    """The sentence for an output that was asked for in vain."""
    is_there = any(path.iterdir()) if path.is_dir() else path.is_file()
    return f"{path} was not written" + ("; what is there is not from this run" if is_there else "")
