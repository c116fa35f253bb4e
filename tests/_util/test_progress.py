import io
import sys
import threading

import pytest
from cases import two_plants

import vscopf
from vscopf._util.progress import progress_bar


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self._written = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self._written:
            self._written.notify_all()
            return super().write(text)

    def comes_to_show(self, text):
        with self._written:
            return self._written.wait_for(lambda: text in self.getvalue(), timeout=60)


@pytest.fixture
def terminal(monkeypatch):
    def open_it():  # in the test itself, where pytest no longer replaces the stream
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr("vscopf._util.progress._DELAY", 0)
    monkeypatch.setattr("vscopf._util.progress._INTERVAL", 0.01)
    return open_it


@pytest.mark.parametrize("name", ["solve", "compare", "frontier", "pareto", "margin", "lower_bound"])
def test_a_call_shows_a_bar_before_it_has_anything_to_report(terminal, monkeypatch, name):
    def slow_reader(_):
        raise SystemExit(screen.comes_to_show("reading the network: 00:0"))

    screen = terminal()
    monkeypatch.setattr("vscopf.study.sources._read", slow_reader)
    with pytest.raises(SystemExit, match="True"):
        getattr(vscopf, name)("large.raw")
    assert not screen.getvalue().split("\r")[-2].strip()


def test_the_innermost_bar_has_the_line(terminal):
    screen = terminal()
    with progress_bar(None, "outer", "rows", 4) as outer:
        with progress_bar(None, "inner", total=1) as inner:
            inner.count, inner.status = 0.5, "best 7"
            assert screen.comes_to_show("inner:  50%") and screen.comes_to_show("best 7")
        outer.update(3)
        assert screen.comes_to_show("3/4")
    assert "\n" not in screen.getvalue()


def test_a_call_that_is_told_to_shows_nothing(terminal, monkeypatch):
    screen = terminal()
    vscopf.solve(two_plants(), progress=False)
    monkeypatch.setenv("TQDM_DISABLE", "1")
    vscopf.solve(two_plants())
    assert screen.getvalue() == ""
