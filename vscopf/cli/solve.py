"""Find the cheapest dispatch that keeps the required margin."""

import argparse
from pathlib import Path

import vscopf
from vscopf._util.budget import Cutoff
from vscopf._util.errors import InputError
from vscopf._util.output import Output
from vscopf._util.progress import progress_bar
from vscopf.cli.shared import ALGORITHMS, INTERRUPTED, add_search, add_study, not_written, say, study_of, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_study(parser)
    add_search(parser)
    add("--algorithm", metavar="NAME", help=f"{ALGORITHMS}. Default hybrid")
    add("--time-limit", type=float, metavar="SECONDS", help="search for at most this long")
    add("--bound", type=float, nargs="?", const=True, default=False, metavar="SECONDS", help="prove a lower bound too")
    add("--details", action="store_true", help="also print the prices, voltages, flows and the search")
    add("--out", type=Path, metavar="result.json", help="save the whole result")
    add("--export", type=Path, metavar="FILE", help="write the solved network: .m (MATPOWER) or .json (pandapower)")


def run(args: argparse.Namespace) -> int:
    with progress_bar(None, "solve"):
        with working("solve"):  # but not around the search, which has its own answer to Ctrl-C
            solve, study = vscopf.solve, _checked_study(args)
        options = {"rule": args.rule, "bounds": args.bounds, "time_limit": args.time_limit, "bound": args.bound}
        result = solve(study, args.algorithm, args.evaluations, args.seed, progress=True, **options)
    is_interrupted = result.stop == Cutoff.INTERRUPTED
    try:  # files first, in case nobody reads the output; and the output even if a file fails
        all_written = _write(result, args.out, args.export, say_so=is_interrupted or not result.feasible)
    finally:
        print(result.details if args.details else result)
    if is_interrupted and not all_written:  # or a script would go on with an earlier run's file
        return INTERRUPTED
    return 0 if result.feasible else 1


def _checked_study(args: argparse.Namespace) -> "vscopf.Study":
    """With the outputs checked before a long search, and not after it."""
    from vscopf.analysis.saved import RESULT
    from vscopf.formats.catalogue import export_output, exported_family

    if args.export:
        exported_family(args.export)
    study = study_of(args, min_margin=args.min_margin)
    if args.out:
        Output(args.out, RESULT, study.sources).check()
    if args.export:
        export_output(args.export, study.sources).check()
    if args.out and args.export and args.out.resolve() == args.export.resolve():
        raise InputError(f"{args.export}: would overwrite the other output; choose another name")
    return study


def _write(result: "vscopf.Result", out: Path | None, export: Path | None, say_so: bool) -> bool:
    """Whether all were written. A run that is no finished solution skips some, and says what became of each."""
    from vscopf.analysis.result import export_output
    from vscopf.analysis.saved import result_output

    point = "the best point so far" if result.feasible else "the closest point, which is not a solution"
    outputs = [(result_output(out, result.study, result.stop), result.save, True)] if out else []
    outputs += [(export_output(result, export), result.export, result.feasible)] if export else []
    all_written = True
    for output, write, has_content in outputs:
        if not say_so:
            write(output.path)
        elif has_content and _is_free(output):
            write(output.path)
            say(f"{output.path} now holds {point}")
        else:
            say(not_written(output.path))
            all_written = False
    return all_written


def _is_free(output: Output) -> bool:
    try:
        output.check()
    except InputError:
        return False
    return True
