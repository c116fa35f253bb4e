"""A price counts every copy of the network in which its limit or its load acts."""

import numpy as np
import pytest
from cases import stock, tables, two_plants
from experiments.prices import AGREES, binding_study, compared

import vscopf


# The figures of the first three are from solving again.
def test_the_worth_of_a_reactive_limit_includes_the_loaded_copy():
    units = [{"bus": bus, "q_max_mvar": mvar} for bus, mvar in {2: 25, 3: 20, 6: 8, 8: 8}.items()]
    prices = vscopf.solve(vscopf.load_study(stock("case14"), units=units, min_margin=0.75)).prices
    assert prices.limits.worth["reactive output", "bus 8"] == pytest.approx(1.01, abs=0.005)


def test_load_at_a_bus_that_is_cut_off_lessens_the_pickup():
    network = tables("case9")
    network["bus"][2, 2], network["branch"][:, 5:8] = 20, 0
    network["branch"][6, 6] = 165
    keys = {"outages": ["3-6"], "min_margin": 0, "after_outage": {"rating": "B", "pickup": "headroom"}}
    prices = vscopf.solve(vscopf.load_study(network, **keys)).prices
    assert prices.buses[3] == pytest.approx(25.38, abs=0.005)
    # More headroom at bus 2 would give it more of the pickup, through the branch that binds.
    assert prices.ends.upper["output", "bus 2"] == prices.limits.worth["output", "bus 2"] < 0


def test_a_required_margin_has_a_price_even_if_margin_is_in_the_objective():
    found = vscopf.solve(stock("case14"), min_margin=1.1, objective={"cost": 1, "margin": 10})
    assert found.prices.margin == pytest.approx(3.61, abs=0.005)
    assert vscopf.solve(stock("case14"), min_margin=0.1, objective={"cost": 1, "margin": 10}).prices.margin == 0


def test_the_worth_of_capacity_against_a_shortfall():
    """Lossless. With 80 MW served for 50 a MWh, the units run at 45 and 35 MW, where one more costs 19."""
    network = two_plants(0)
    network["gen"] = np.vstack([network["gen"], [3, -100, 0, 0, 0, 1, 100, 1, 0, -100]])
    network["gencost"] = np.vstack([network["gencost"], [2, 0, 0, 3, 0, 50, 0]])
    prices = vscopf.solve(vscopf.load_study(network, outages=["gen 1"], after_outage={"pickup": "headroom"})).prices
    assert prices.limits.worth["shortfall after outage"].item() == pytest.approx(50 - 19, rel=1e-4)
    assert (prices.ends.upper["output", "bus 2"], prices.buses[3]) == pytest.approx((50 - 19, 50), rel=1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [3, 21])
def test_a_share_of_the_random_studies(seed):
    prices = list(compared(binding_study(seed), np.random.default_rng(0), idle=0, loads=1))
    assert len({price.kind for price in prices}) >= 4
    assert all(price.error <= AGREES for price in prices), prices
