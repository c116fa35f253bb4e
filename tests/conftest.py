import gc

import pytest
from hypothesis import settings

import vscopf

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
gc.set_threshold(100_000)  # with the libraries loaded, the default spends much of the run on scanning their objects


@pytest.fixture(autouse=True)
def short_proofs(monkeypatch):
    """After a failed search `solve` tries for a few seconds to prove the study impossible. Small studies need less."""
    monkeypatch.setattr("vscopf.analysis.explain._PROOF_SECONDS", 1.0)


@pytest.fixture(scope="session")
def paper():
    return vscopf.load_study("ieee30-paper")


@pytest.fixture(scope="session")
def stressed():
    return vscopf.load_study("ieee30-stressed")
