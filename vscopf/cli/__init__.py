"""The `vscopf` command. Exit status: 0 success, 1 no feasible point, 2 bad input."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

import vscopf
from vscopf._util.errors import InputError
from vscopf.cli import compare, frontier, init, lessons, margin, reproduce, solve

_COMMANDS = (solve, margin, compare, frontier, init, reproduce, lessons)  # each has `add_arguments` and `run`


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="vscopf", description=vscopf.__doc__, epilog=__doc__.split(". ", 1)[1])
    parser.add_argument("--version", action="version", version=f"vscopf {vscopf.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        name, summary = command.__name__.rpartition(".")[2], command.__doc__
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(run=command.run)
        command.add_arguments(own)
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
