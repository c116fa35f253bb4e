"""Real signals, in this process and in a Jupyter kernel."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from cases import stock, two_plants
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import KernelManager

import vscopf
from vscopf._util.stopping import KeepingBest, Stoppable, Uninterrupted, watch
from vscopf.engine.grid.workspace import Workspace
from vscopf.solvers.bound.tree import Proof


def press():
    signal.raise_signal(signal.SIGINT)


def test_an_interrupt_that_is_swallowed_or_disguised_still_ends_the_block():
    with pytest.raises(KeyboardInterrupt), Stoppable(), suppress(KeyboardInterrupt):
        press()
    with pytest.raises(KeyboardInterrupt), Stoppable():
        try:
            press()
        except KeyboardInterrupt:
            raise RuntimeError("a library's own word for it") from None
    with Stoppable() as later:
        assert not later.asked


def test_a_solvers_call_ends_by_itself_and_its_answer_is_not_used():
    steps = []
    with pytest.raises(KeyboardInterrupt), Stoppable():
        with Uninterrupted() as interrupts:
            press()
            steps.append(interrupts.asked)
        steps.append("used")
    assert steps == [True]


def test_only_the_first_interrupt_of_an_outermost_search_is_forgiven():
    with KeepingBest() as interrupts, Uninterrupted():
        press()
    assert interrupts.count == 1
    with pytest.raises(KeyboardInterrupt), KeepingBest():
        press()
        press()
    with pytest.raises(KeyboardInterrupt), Stoppable(), KeepingBest():
        press()


def test_a_programs_own_handler_decides():
    seen = []
    signal.signal(signal.SIGINT, lambda *_: seen.append("noted"))
    with Stoppable() as interrupts:
        press()
    assert (seen, interrupts.count) == (["noted"], 0)
    signal.signal(signal.SIGINT, lambda *_: sys.exit(7))
    with pytest.raises(SystemExit, match="7"), Uninterrupted():
        press()
    signal.signal(signal.SIGINT, signal.default_int_handler)


def test_an_interactive_session_is_not_left_with_half_a_library(tmp_path, monkeypatch):
    (tmp_path / "slow_library.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\nWHOLE = True\n")
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    monkeypatch.setitem(vscopf._HOMES, "slow_library", ("WHOLE",))
    monkeypatch.setattr(vscopf, "__path__", [*vscopf.__path__, str(tmp_path)])
    with pytest.raises(KeyboardInterrupt):
        _ = vscopf.WHOLE
    assert sys.modules.pop("vscopf.slow_library").WHOLE


def test_a_call_in_another_thread_is_left_alone():
    with KeepingBest(), ThreadPoolExecutor() as pool:
        press()
        assert pool.submit(vscopf.solve, two_plants(), "de1", 200).result().evaluations == 200


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_margin_stops_when_the_signal_comes_in_a_callback_of_the_engine(monkeypatch):
    called = Workspace._called

    def pressed(*arguments):  # before its `try`, as when the signal comes while the kernel runs
        if not watch().asked:
            press()
        called(*arguments)

    monkeypatch.setattr(Workspace, "_called", pressed)
    with pytest.raises(KeyboardInterrupt):
        vscopf.margin(stock("case9"))


def test_a_front_stops_when_the_signal_comes_in_a_callback_of_clarabel(monkeypatch):
    def pressed(_):
        monkeypatch.undo()
        press()

    monkeypatch.setattr(Proof, "should_stop", pressed)
    with pytest.raises(KeyboardInterrupt):
        vscopf.pareto(stock("case9"), ["cost", "losses"], 3)


def test_a_trial_whose_optimiser_swallows_the_interrupt_is_not_saved(tmp_path):
    def careless(problem, evaluations, seed):
        problem.evaluate(problem.lower)
        with suppress(BaseException):
            press()

    with pytest.raises(KeyboardInterrupt, match="holds the 1 finished trials of 2"):
        vscopf.compare(two_plants(), ["de1", careless], 1, 60, out=tmp_path)
    assert [path.name for path in tmp_path.glob("trials/*")] == ["1-de1-001.json"]


def test_a_comparison_that_was_stopped_resumes_though_its_optimiser_keeps_a_log(tmp_path, monkeypatch):
    def logging(problem, evaluations, seed):
        log.append(problem.evaluate(problem.lower).cost)
        if len(log) == 2:
            press()

    log = []
    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    with pytest.raises(KeyboardInterrupt, match="holds the 1 finished"):
        vscopf.compare(two_plants(), [logging], 2, out=tmp_path)
    assert len(vscopf.compare(two_plants(), [logging], 2, out=tmp_path).trials) == 2 and len(log) == 3


def test_a_call_that_is_made_while_an_earlier_interrupt_is_handled_still_stops():
    try:
        press()
    except KeyboardInterrupt:
        with pytest.raises(KeyboardInterrupt), Uninterrupted():
            press()


# The kernel says when IPOPT is in its fifth iteration since `arm`, and waits there for the stop button.
SET_UP = """
import time, vscopf
from vscopf._util.stopping import watch
from vscopf.solvers.hybrid.ipopt import _Stopper

def arm(iterations=5):
    left[:] = [iterations]

def waiting(self, values, left=(left := [0]), original=_Stopper.eval):
    left[0] -= 1
    if left[0] == 0:
        print("in IPOPT", flush=True)
        deadline = time.monotonic() + 60
        while not watch().asked and time.monotonic() < deadline:
            time.sleep(0.01)
    return original(self, values)

_Stopper.eval = waiting
"""


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    """Runs code in a kernel, and presses the stop button when asked. It gives any error and what is shown."""
    manager = KernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    manager.start_kernel(cwd=tmp_path_factory.mktemp("kernel"), extra_arguments=["--HistoryManager.enabled=False"])
    client = manager.client()
    client.start_channels()
    client.wait_for_ready(120)

    def run(code):
        def seen(message):
            content = message["content"]
            shown.append(content.get("text") or content.get("data", {}).get("text/plain", ""))
            if "in IPOPT" in shown[-1]:
                manager.interrupt_kernel()

        shown = []
        reply = client.execute_interactive(code, output_hook=seen, timeout=600, stop_on_error=False)
        return reply["content"].get("ename"), "".join(shown)

    assert run(SET_UP)[0] is None
    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def test_the_stop_button_ends_a_comparison_in_ipopt_and_it_resumes_to_the_same_table(cell):
    call = "vscopf.compare('ieee30-paper', ['jade', 'hybrid'], 2, 200, out={!r}).trials"
    assert cell(f"arm(); {call.format('stopped')}")[0] == "KeyboardInterrupt"
    assert cell("import os; print(os.listdir('stopped/trials'))")[1] == "['1-jade-001.json']\n"
    assert cell(f"assert {call.format('stopped')}.equals({call.format(None)})")[0] is None


def test_the_stop_button_ends_a_frontier_in_ipopt(cell):
    error, shown = cell("arm(); vscopf.frontier('ieee30-stressed', [1.1, 1.3]); print('went on')")
    assert error == "KeyboardInterrupt" and "in IPOPT" in shown and "went on" not in shown


def test_the_stop_button_gives_the_best_point_with_a_warning_but_stops_a_lesson(cell):
    call = "arm(); print(vscopf.solve('ieee30-stressed').stop, 'and went on')"
    error, shown = cell(call)
    assert error is None and "only the best point so far" in shown and "interrupted and went on" in shown
    error, shown = cell(f"from vscopf import course; {call}")
    assert error == "KeyboardInterrupt" and "went on" not in shown
