"""Progress bars, which appear once a call has turned out to be long, and leave nothing behind.

A call has one line, which shows its innermost bar. A thread draws it, since the work may not report for a long while.
"""

import contextvars
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from tqdm import tqdm

_DELAY, _INTERVAL = 0.5, 0.2  # seconds: before the first drawing, and between the others
_INTERVAL_IN_A_LOG = 2.0  # which keeps every drawing
_TIME_ALONE = "{desc}: {elapsed}{postfix}"
_SHARE_ALONE = "{l_bar}{bar}| {elapsed}{postfix}"


class Bar:
    """`count` of `total` units are done. Without a `unit`, it shows only the share and the time."""

    def __init__(self, what: str, unit: str, total: float | None, count: float) -> None:
        self.what = what
        self.unit = unit
        self.total = total
        self.count = count
        self.status = ""
        self.line: _StatusLine | None = None  # if it is shown
        self.is_refused = False  # by `progress=False`, which then holds for the bars within it too
        self._first, self._started = count, time.monotonic()

    def update(self, more: float = 1) -> None:
        """So many more are done."""
        self.count += more

    def say(self, text: str, stream: TextIO | None = None) -> None:
        """Print a line that stays, by default on standard error."""
        if self.line:
            self.line.show("")
        print(text, file=stream or sys.stderr, flush=True)

    def text(self, width: int | None) -> str:
        """As tqdm lays it out."""
        layout = None if self.unit else _SHARE_ALONE if self.total else _TIME_ALONE
        seconds = time.monotonic() - self._started
        look = {"prefix": self.what, "unit": f" {self.unit}", "bar_format": layout, "postfix": self.status}
        return tqdm.format_meter(self.count, self.total, seconds, width, initial=self._first, **look)


class _StatusLine:
    """Where the bars of one call are drawn."""

    def __init__(self, bar: Bar) -> None:
        self.bar = bar
        self._stream, self._shown = sys.stderr, ""
        self._output: Any = None  # in a notebook
        self._closed, self._lock = threading.Event(), threading.Lock()
        # The context tells a kernel which cell the line belongs to.
        self._thread = threading.Thread(target=contextvars.copy_context().run, args=[self._keep_drawing], daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self.show("")

    def show(self, text: str) -> None:
        with self._lock, suppress(OSError, ValueError):  # a closed stream is no reason to lose the work
            if text == self._shown:
                return
            if _is_notebook(self._stream):
                self._in_notebook(text)
            else:  # the cursor goes back, so that a warning is written over the bar and not after it
                self._stream.write(f"\r{text:<{len(self._shown)}}\r")
                self._stream.flush()
            self._shown = text

    def _keep_drawing(self) -> None:
        wait = _DELAY
        while not self._closed.wait(wait):
            self.show(self.bar.text(self._width()))
            wait = _INTERVAL if _is_watched(self._stream) else _INTERVAL_IN_A_LOG

    def _width(self) -> int | None:
        with suppress(OSError, ValueError, AttributeError):
            if self._stream.isatty() and (columns := os.get_terminal_size(self._stream.fileno()).columns):
                return columns - 1
        return None

    def _in_notebook(self, text: str) -> None:
        """An output that is rewritten in place. Standard error, once wiped, would stay as an empty pink strip."""
        from IPython.display import display

        shown = {"text/plain": text} if text else {}
        if self._output:
            self._output.update(shown, raw=True)
        else:
            self._output = display(shown, raw=True, display_id=True)


_innermost: contextvars.ContextVar[Bar | None] = contextvars.ContextVar("bar", default=None)


@contextmanager
def progress_bar(
    shown: bool | None, what: str, unit: str = "", total: float | None = None, initial: float = 0
) -> Iterator[Bar]:
    """`shown=None` means in a terminal or a notebook, but not in a log. Setting TQDM_DISABLE=1 hides those too."""
    bar, outer = Bar(what, unit, total, initial), _innermost.get()
    bar.is_refused = not shown and (shown is not None or bool(outer and outer.is_refused))
    borrowed = outer.line if outer else None
    before = borrowed.bar if borrowed else bar
    if not bar.is_refused and (shown or borrowed or _is_watched(sys.stderr)):
        bar.line = borrowed or _StatusLine(bar)
        bar.line.bar = bar
    token = _innermost.set(bar)
    try:
        yield bar
    finally:
        _innermost.reset(token)
        if borrowed:
            borrowed.bar = before
        elif bar.line:
            bar.line.close()


def _is_notebook(stream: object) -> bool:
    return type(stream).__module__.startswith("ipykernel")


def _is_watched(stream: Any) -> bool:
    return not os.environ.get("TQDM_DISABLE") and stream is not None and (_is_notebook(stream) or stream.isatty())
