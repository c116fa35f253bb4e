"""Find the cheapest dispatch that keeps the required margin."""

import argparse
from pathlib import Path

import vscopf
from vscopf._util.budget import Cutoff
from vscopf._util.errors import InputError
from vscopf._util.output import Output
from vscopf._util.progress import progress_bar
from vscopf.cli.shared import ALGORITHMS, add_search, add_study, not_written, say, study_of, working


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
    try:  # files first, in case nobody reads the output; and the output even if a file fails
        if result.feasible and result.stop != Cutoff.INTERRUPTED:
            _write_solution(result, args.out, args.export)
        else:
            _write_what_may_be(result, args.out, args.export)
    finally:
        print(result.details if args.details else result)
    return 0 if result.feasible else 1


def _checked_study(args: argparse.Namespace) -> "vscopf.Study":
    """With the outputs checked before a long search, and not after it."""
    from vscopf.analysis.saved import RESULT
    from vscopf.io.formats import check_export, export_output

    if args.export:
        check_export(args.export)
    study = study_of(args, min_margin=args.min_margin)
    if args.out:
        Output(args.out, RESULT, study.sources).check()
    if args.export:
        export_output(study, args.export).check()
    if args.out and args.export and args.out.resolve() == args.export.resolve():
        raise InputError(f"{args.export}: would overwrite the other output; choose another name")
    return study


def _write_solution(result: "vscopf.Result", out: Path | None, export: Path | None) -> None:
    if out:
        result.save(out)
    if export:
        result.export(export)


def _write_what_may_be(result: "vscopf.Result", out: Path | None, export: Path | None) -> None:
    """Of a search that was interrupted or found nothing feasible. It says what becomes of each output."""
    from vscopf.analysis.result import export_output, result_output

    point = "the best point so far" if result.feasible else "the closest point, which is not a solution"
    if out and _is_free(result_output(result, out)):
        result.save(out)
        say(f"{out} now holds {point}")
    elif out:
        say(not_written(out))
    if export and result.feasible and _is_free(export_output(result, export)):
        result.export(export)
        say(f"{export} now holds {point}")
    elif export:
        say(not_written(export))


def _is_free(output: Output) -> bool:
    try:
        output.check()
    except InputError:
        return False
    return True
