import pytest
from hypothesis import settings

import vscopf

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def paper():
    return vscopf.load_study("ieee30-paper")


@pytest.fixture(scope="session")
def stressed():
    return vscopf.load_study("ieee30-stressed")
