import gc
import signal

import pytest
from hypothesis import settings

import vscopf

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.register_profile("sweep", settings.get_profile("quick"), max_examples=200)
settings.load_profile("quick")
gc.set_threshold(100_000)  # with the libraries loaded, the default spends much of the run on scanning their objects


@pytest.fixture(autouse=True)
def little_effort(monkeypatch, request):
    """Small studies need less than a user's: to be proven impossible, and to show that they have one optimum."""
    if request.node.get_closest_marker("users_settings"):
        return
    monkeypatch.setattr("vscopf.solvers.hybrid.stages._STARTS", 1)
    monkeypatch.setattr("vscopf.analysis.explain._PROOF_SECONDS", 1.0)


@pytest.fixture(autouse=True)
def usual_interrupts():
    """A shell starts a job in the background with Ctrl-C ignored. No test may leave a handler of vscopf's behind."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.fixture(scope="session")
def paper():
    return vscopf.load_study("ieee30-paper")


@pytest.fixture(scope="session")
def stressed():
    return vscopf.load_study("ieee30-stressed")
