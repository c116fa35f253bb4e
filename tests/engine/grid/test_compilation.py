import errno

import numpy as np
import pytest
from numba.core import caching, event

import vscopf
from vscopf.engine import grid
from vscopf.engine.grid import lanes


def double(values):
    values[0] *= 2


def disk_full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "broken", [(caching.CacheImpl, "_locator_classes", []), (caching.Cache, "_save_overload", disk_full)]
)
def test_a_cache_that_cannot_be_written_is_a_warning(monkeypatch, broken):
    monkeypatch.setattr(*broken)
    lanes._warn_uncached.cache_clear()
    values = np.ones(1)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        lanes.kernel("")(double)(values)
    assert values[0] == 2


def test_nothing_is_compiled_after_warming_up(stressed):
    grid.warm_up()
    with event.install_recorder("numba:compile") as compilations:
        problem = vscopf.Problem(stressed)
        problem.evaluate((problem.lower + problem.upper) / 2)
        vscopf.margin(stressed, outages=["1-2"], lower_branch=True)
    assert not compilations.buffer
