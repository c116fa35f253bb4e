"""The `vscopf` command. Exit status: 0 success, 1 no feasible point, 2 bad input."""

import argparse
import io
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import vscopf
from vscopf.errors import InputError

_STUDY = "a bundled study (ieee30-paper, ieee30-stressed, ieee30-classic), a .toml study, or a network file"
_NETWORK = "a MATPOWER case (.m, .mat), a pandapower net (.json, .xlsx), or a study"
_ALGORITHMS = "hybrid, de1, de2, jade, jade-vps, jde, sade or lshade; jade:25 also sets the population"


def _study(args: argparse.Namespace, **changes: Any) -> Any:
    outages = ["all"] * args.n_1 + args.outage
    return vscopf.load_study(args.study, outages=outages or None, **changes)


def _check_outputs(source: str, *paths: Path | None) -> None:
    """Before a long search, not after it."""
    taken = {Path(source).resolve(): "the input"}
    for path in filter(None, paths):
        if path.resolve() in taken:
            raise InputError(f"{path}: would overwrite {taken[path.resolve()]}; choose another name")
        taken[path.resolve()] = "the other output"
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{path}: cannot write a file there")


def _solve(args: argparse.Namespace) -> int:
    from vscopf.result import check_export

    if args.export:
        check_export(args.export)
    study = _study(args, min_margin=args.min_margin)
    for source in (args.study, study.network.origin):
        _check_outputs(source, args.out, args.export)
    options = {"rule": args.rule, "time_limit": args.time_limit, "bound": args.bound, "progress": True}
    result = vscopf.solve(study, args.algorithm, args.evaluations, args.seed, **options)
    try:  # files first, in case nobody reads the output; and the output even if a file fails
        if args.out:
            result.save(args.out)
        if args.export and result.feasible:
            result.export(args.export)
    finally:
        print(result)
    return 0 if result.feasible else 1


def _margin(args: argparse.Namespace) -> int:
    from vscopf.io.codec import finite_or_none

    found = vscopf.margin(_study(args), q_limits=not args.no_q_limits, progress=True)
    if args.json:
        figures = ("margin", "collapse_load_mw", "load_mw", "loss_mw", "vm_min", "vm_max")
        report: dict[str, Any] = {name: finite_or_none(getattr(found, name)) for name in figures}
        report |= {"stop": found.stop, "weakest": found.weakest.index[:5].tolist()}
        if len(found.outages):
            rows = found.outages.reset_index().to_dict("records")
            report |= {
                "worst": found.worst,
                "outages": [row | {"margin": finite_or_none(row["margin"])} for row in rows],
            }
        print(json.dumps(report))
    else:
        print(found)
    return 1 if math.isnan(found.loss_mw) else 0  # the network as given has no operating point


def _compare(args: argparse.Namespace) -> int:
    algorithms = args.algorithms.split(",") if args.algorithms else None
    options = {"rule": args.rule, "jobs": args.jobs, "cluster": args.cluster, "out": args.out, "progress": True}
    study = _study(args, min_margin=args.min_margin)
    table = vscopf.compare(study, algorithms, args.trials, args.evaluations, args.seed, **options)
    print(table.to_string(float_format="{:.2f}".format, na_rep="-"))
    print(f"\nTrials, tests and figures are in {args.out}")
    return 0 if table.feasible.any() else 1


def _frontier(args: argparse.Namespace) -> int:
    from vscopf.io import files
    from vscopf.io.escape import csv_text

    if not (args.step > 0 and 0 <= (args.to - args.start) / args.step <= 1000):
        raise InputError(
            f"--from {args.start:g} --to {args.to:g} --step {args.step:g} must rise, in 1000 steps at most"
        )
    _check_outputs(args.study, args.out and args.out / "frontier.csv")
    margins = [round(args.start + k * args.step, 10) for k in range(int((args.to - args.start) / args.step + 1e-9) + 1)]
    table = vscopf.frontier(_study(args), margins, seed=args.seed, jobs=args.jobs, progress=True)
    print(table.to_string(na_rep="-", float_format="{:.4f}".format, max_colwidth=70))
    if args.out:
        files.write_text(args.out / "frontier.csv", csv_text(table))
        for margin, result in table.results.items():
            result.save(args.out / f"margin-{margin:g}.json")
        vscopf.plot.frontier(table).savefig(args.out / "frontier.png", dpi=200)
    return 0 if table.feasible.any() else 1


def _init(args: argparse.Namespace) -> int:
    from vscopf.io import files
    from vscopf.io.template import study_template

    source = Path(args.network)
    if not (source.suffix.lower() in (".m", ".mat", ".json", ".xlsx") or args.network.startswith("pandapower:")):
        raise InputError(f"{source}: init takes a network file (.m, .mat, .json, .xlsx) or pandapower:NAME")
    out = args.out or Path(source.stem.removeprefix("pandapower:") + ".toml")
    if out.exists():
        raise InputError(f"{out}: exists already; remove it, or name another file with --out")
    network, name = vscopf.load_study(args.network).network, args.network
    if source.exists():
        same_drive = source.resolve().anchor == out.resolve().anchor
        name = Path(
            os.path.relpath(source.resolve(), out.resolve().parent) if same_drive else source.resolve()
        ).as_posix()
    files.write_text(out, study_template(network, name))
    print(f"Wrote {out}. Edit it, then run: vscopf solve {out}")
    return 0


def _reproduce(args: argparse.Namespace) -> int:
    from vscopf.course.reproduce import reproduce

    return reproduce(args.out, args.parameters)


def _lessons(args: argparse.Namespace) -> int:
    from vscopf.course.lessons import copy_lessons

    first = copy_lessons(args.folder)
    print(f'Copied the lessons. Open the first with: jupyter lab "{first}"')
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="vscopf", description=vscopf.__doc__, epilog=__doc__.split(". ", 1)[1])
    parser.add_argument("--version", action="version", version=f"vscopf {vscopf.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], int], summary: str) -> Callable[..., Any]:
        sub = commands.add_parser(run.__name__[1:], help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub.add_argument

    solve = command(_solve, "find the cheapest dispatch that keeps the required margin")
    margin = command(_margin, "measure the distance from voltage collapse")
    compare = command(_compare, "compare algorithms over independent trials")
    frontier = command(_frontier, "find the cheapest dispatch at each of a range of margins")
    init = command(_init, "write a study file for a network")
    reproduce = command(_reproduce, "run every lesson through papermill and write a report")
    lessons = command(_lessons, "copy the lessons to a folder of your own")

    margin("study", metavar="NETWORK", help=_NETWORK)
    margin("--no-q-limits", action="store_true", help="ignore the generators' reactive limits")
    margin("--json", action="store_true", help="print one JSON object")
    for add in (solve, compare, frontier):
        add("study", metavar="STUDY", help=_STUDY)
        add("--seed", type=int, default=1, metavar="N", help="default 1")
    for add in (solve, compare):
        add("--evaluations", type=int, default=5000, metavar="N", help="candidates a search may score; default 5000")
        add("--min-margin", type=float, metavar="X", help="0.06 means 6%% more load; 0 drops the constraint")
        add("--rule", default="penalty", help="how evolution ranks infeasible candidates: penalty (default) or deb")
    for add in (solve, margin, compare, frontier):
        add("--n-1", action="store_true", help="the margin is the worst over every single branch outage")
        add(
            "--outage", action="append", default=[], metavar="NAME", help="such as 1-2, 'line 4' or 'gen 3'; repeatable"
        )
    compare("--jobs", type=int, metavar="N", help="processes; by default every core for a long run")
    frontier("--jobs", type=int, default=1, metavar="N", help="processes; -1 for every core")
    solve("--algorithm", metavar="NAME", help=f"{_ALGORITHMS}. Default hybrid")
    solve("--time-limit", type=float, metavar="SECONDS", help="search for at most this long")
    solve(
        "--bound", type=float, nargs="?", const=True, default=False, metavar="SECONDS", help="prove a lower bound too"
    )
    solve("--out", type=Path, metavar="result.json", help="save the whole result")
    solve("--export", type=Path, metavar="FILE", help="write the solved network: .m (MATPOWER) or .json (pandapower)")
    compare("--algorithms", metavar="A,B,...", help=f"{_ALGORITHMS}. Default: the paper's Table 3")
    compare("--trials", type=int, default=10, metavar="N", help="default 10")
    compare("--cluster", metavar="ADDRESS", help="of a Dask scheduler to run the trials on")
    compare("--out", type=Path, required=True, metavar="DIR", help="for the results; a stopped run resumes from it")
    frontier("--from", dest="start", type=float, default=0.0, metavar="X", help="the lowest margin; default 0")
    frontier("--to", type=float, default=1.5, metavar="X", help="the highest margin; default 1.5")
    frontier("--step", type=float, default=0.1, metavar="X", help="default 0.1")
    frontier("--out", type=Path, metavar="DIR", help="for the table, the plot and each result")
    init("network", metavar="NETWORK", help="a .m, .mat, .json or .xlsx file, or pandapower:NAME")
    init("--out", type=Path, metavar="study.toml", help="default: the network's name, in this folder")
    reproduce("--out", type=Path, default=Path("reproduction"), metavar="DIR", help="default reproduction")
    reproduce("-p", dest="parameters", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"))
    lessons("folder", type=Path, nargs="?", default=Path("vscopf-lessons"), metavar="DIR")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a Windows pipe cannot take every user's names
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"vscopf: warning: {message}", file=sys.stderr)
        try:
            return args.run(args)
        except InputError as error:
            print(f"vscopf: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("vscopf: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:  # as with `| head`; Python would complain again when it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
