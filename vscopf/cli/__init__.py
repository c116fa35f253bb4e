"""The `vscopf` command. Exit status: 0 success, 1 no feasible point, 2 bad input or a file that cannot be
written, 3 any other failure, 130 interrupted.
"""

import argparse
import atexit
import gc
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import vscopf
from vscopf._util.errors import InputError
from vscopf.cli import compare, frontier, init, lessons, margin, pareto, reproduce, solve
from vscopf.cli.shared import INTERRUPTED, not_written, say

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_OUTPUTS = ("out", "export", "csv")  # the arguments that name one
_COMMANDS = (solve, margin, compare, frontier, pareto, init, reproduce, lessons)  # each has `add_arguments` and `run`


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
    with warnings.catch_warnings(), _fewer_collections():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        outputs = {path: _last_change(path) for name in _OUTPUTS if (path := getattr(args, name, None))}
        try:
            status = args.run(args)
            sys.stdout.flush()
        except InputError as error:
            status = _fail(2, str(error))
        except KeyboardInterrupt as stop:
            say("interrupted")
            for line in getattr(stop, "__notes__", None) or map(_what_became_of, outputs, outputs.values()):
                say(line)
            status = INTERRUPTED
        except BrokenPipeError:  # as with `| head`
            status = 141
        except OSError as error:
            status = _fail(2, f"{error.filename or 'standard output'}: {error.strerror or error}")
        except MemoryError:
            status = _fail(3, "out of memory")
        except Exception:  # Python itself would exit with 1, which is an answer about the grid
            status = _fail(3, f"this is a fault in vscopf; please report it.\n{traceback.format_exc()}")
    _drop_output()
    return status


@contextmanager
def _fewer_collections() -> Iterator[None]:
    """Importing the libraries makes millions of objects that stay, and the garbage collector would scan them often."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # and once more at exit
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _last_change(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _what_became_of(path: Path, before: tuple[int, int] | None) -> str:
    return not_written(path) if _last_change(path) == before else f"{path} was written"


def _fail(status: int, message: str) -> int:
    say(f"error: {message}")
    return status


def _drop_output() -> None:
    """Python flushes standard output again at exit, and would complain again if that has failed."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
