"""Each kind of study, with all the starts and all the time for a proof that a user gets. Other tests lower those.

`test_released.py` does the same for the bundled studies, with their valve points, zones, fuels, steps, wind and sun.
"""

import numpy as np
import pytest
from cases import stock, two_bus, two_bus_margin, two_plants

import vscopf

pytestmark = pytest.mark.users_settings
EMITTING = [{"bus": 1, "emission": [0, 0.02, 0, 0, 0]}, {"bus": 2, "emission": [0, 0.01, 0, 0, 0]}]


def cost_at(second):
    """Of `two_plants`, which is lossless, when bus 2 gives so many MW. The least is at 45."""
    return 10 * (100 - second) + 0.1 * (100 - second) ** 2 + 12 * second + 0.1 * second**2


def test_a_smooth_study_gets_every_start():
    result = vscopf.solve(stock("case14"), objective="voltage_deviation")
    assert result.feasible and result.stop == "the best local optimum from 9 starts"


def test_a_secure_dispatch():
    """Without 1-2, all that the slack gives goes through 1-3, which may then carry 50 MVA."""
    network = two_plants()
    network["branch"][0, 5:7] = 90, 50
    result = vscopf.solve(network, outages=["1-2"], after_outage={"rating": "B"})
    assert result.cost == pytest.approx(cost_at(50), abs=0.1) and result.cost >= cost_at(50) - 1e-3


def test_regulators():
    """An SVC can hold the load's bus at the slack's own voltage, which is then the least deviation: none."""
    svc = {"kind": "svc", "bus": 2, "vm_pu": 0.97, "min_mvar": -50, "max_mvar": 50}
    result = vscopf.solve(two_bus(), regulators=[svc], objective="voltage_deviation")
    assert result.cost == pytest.approx(0, abs=1e-6)


def test_a_margin_that_cannot_be_reached():
    result = vscopf.solve(two_bus(), min_margin=9)
    assert result.lower_bound == np.inf
    assert result.diagnosis.best_margin == pytest.approx(two_bus_margin(v=1.1), abs=1e-5)


def test_a_frontier():
    table = vscopf.frontier(two_plants(), [0, 0.5])
    assert table.cost.tolist() == pytest.approx([cost_at(45)] * 2)


def test_a_front():
    """The emission is 2 - P / 100 for bus 2's P."""
    front = vscopf.pareto(two_plants(), points=4, units=EMITTING)
    assert len(front) == 4
    assert front.cost.tolist() == pytest.approx([cost_at(100 * (2 - each)) for each in front.emission])


def test_a_comparison():
    table = vscopf.compare(two_plants(), ["hybrid"], trials=2, jobs=1)
    assert table.loc["hybrid", ["min", "max"]].tolist() == pytest.approx([cost_at(45)] * 2)
