"""Ctrl-C and Jupyter's stop button, which are both the signal SIGINT.

Python turns that signal into a KeyboardInterrupt in whatever Python code runs next. During a solver's call, that is a
callback, and CasADi, Clarabel and ctypes all swallow the exception and go on with a wrong answer. So the signal is
counted, and the exception is raised where it cannot be lost:

- `Stoppable` surrounds a call that a user makes. Once interrupted, it always ends with KeyboardInterrupt.
- `Uninterrupted` surrounds each call of a solver, which sees the request through its `Budget` and returns early. The
  exception is raised before anyone can use that answer.
- `KeepingBest` surrounds a search that takes the first Ctrl-C as a request for its best point so far.
"""

import _signal as signal  # `signal` wraps these in conversions to enums, which would slow a small batch by a fifth
import sys
import threading
import traceback
from types import FrameType
from typing import Any

_keeps_best = True


class Watch:
    """The interrupts that have come during the outermost of those blocks."""

    def __init__(self) -> None:
        self.depth = 0  # of blocks within each other
        self.count = 0
        self.forgiven = 0  # so many do not raise
        self.is_held = False  # inside `Uninterrupted`
        self._imports = 0  # that were under way at the start
        self._handled: int | None = None  # the id of any exception that was being handled at the start
        self._usual: Any = None  # the handler that this one stands in for
        self._error: BaseException | None = None  # what that has raised, if it is no KeyboardInterrupt

    @property
    def asked(self) -> bool:
        """Whether the user has asked to stop."""
        return self.depth > 0 and self.count > 0

    @property
    def may_raise(self) -> bool:
        """Not in a block that is held, nor in one that tidies up after the interrupt has been raised."""
        is_tidying = isinstance(sys.exception(), KeyboardInterrupt) and id(sys.exception()) != self._handled
        return not (self.is_held or is_tidying)

    def start(self, forgiven: int) -> None:
        """Take the signal over, unless the program ignores it or this is a thread that cannot get it."""
        self.count = 0
        self.forgiven = forgiven
        self._error = None
        self._imports, self._handled = _imports_under_way(sys._getframe()), id(sys.exception())
        self._usual = signal.getsignal(signal.SIGINT) if self is _MAIN else None
        if callable(self._usual) or (forgiven and self._usual is not None):
            signal.signal(signal.SIGINT, self._interrupt)
        else:
            self._usual = None

    def end(self) -> None:
        """Give the signal back."""
        if self._usual is not None:
            signal.signal(signal.SIGINT, self._usual)

    def raise_if_due(self) -> None:
        """Raise what was held back or swallowed."""
        if self.count > self.forgiven:
            raise self._error or KeyboardInterrupt

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        if not self.forgiven:
            try:
                self._usual(number, frame)
                return  # the program has a handler of its own, which has chosen to go on
            except KeyboardInterrupt:
                pass
            except BaseException as error:
                self._error = error
        self.count += 1
        is_first = self.count == self.forgiven + 1  # a further one is for a call that hangs
        can_wait = is_first and (self.is_held or _imports_under_way(frame) > self._imports)
        is_in_this_file = frame is not None and frame.f_globals is globals()  # which must finish its bookkeeping
        if not (can_wait or is_in_this_file):
            self.raise_if_due()


_MAIN = Watch()


def _imports_under_way(frame: FrameType | None) -> int:
    """Counted only in an interactive session, which a library that is half imported would break until a restart."""
    if frame is None or not hasattr(sys, "ps1"):
        return 0
    return sum(each.f_code.co_name == "_find_and_load" for each, _ in traceback.walk_stack(frame))


def watch() -> Watch:
    """Python gives signals to its main thread alone, so any other gets a watch that sees nothing."""
    return _MAIN if threading.current_thread() is threading.main_thread() else Watch()


def always_raise() -> None:
    """Make `KeepingBest` raise too. In a lesson, the cells below would take a half-finished search for an answer."""
    global _keeps_best
    _keeps_best = False


class Stoppable:
    """A block that an interrupt always ends. Within another, it follows the outer one's rule."""

    _forgiven = 0
    _holds = False

    def __enter__(self) -> Watch:
        self._watch = current = watch()
        self._was_held = current.is_held
        if not current.depth:
            current.start(self._forgiven if _keeps_best else 0)
        elif current.count and current.may_raise:
            current.raise_if_due()
        current.depth += 1
        current.is_held = self._was_held or self._holds
        return current

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        current = self._watch
        current.is_held = self._was_held
        current.depth -= 1
        if not current.depth:
            current.end()
        if current.count and kind is not KeyboardInterrupt and current.may_raise:
            current.raise_if_due()


class KeepingBest(Stoppable):
    """A block in which the first interrupt only sets `asked`. A second one raises."""

    _forgiven = 1


class Uninterrupted(Stoppable):
    """A block that is left to finish. An interrupt is raised at its end."""

    _holds = True
