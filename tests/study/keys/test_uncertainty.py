"""The expected costs of wind and sun, against quadrature over the weather itself."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import vscopf
from vscopf.core.uncertainty import Uncertainty
from vscopf.study.keys.wind_and_sun import Solar, Wind

RATING = 60.0
winds = st.builds(
    Wind, st.floats(2, 30), st.floats(0.4, 15), st.floats(0, 6), st.floats(7, 18), st.floats(18, 40) | st.just(np.inf)
)
suns = st.builds(Solar, st.floats(3, 8), st.floats(0.05, 1.5), st.floats(500, 1200), st.floats(10, 500), st.booleans())


def by_quadrature(resource, p_mw):
    """The expected shortfall and surplus."""
    if isinstance(resource, Wind):
        weather, speeds = stats.weibull_min(resource.shape, scale=resource.scale), [resource.cut_in, resource.rated]
        kinks = [*speeds, resource.cut_out, np.interp(p_mw, [0, RATING], speeds)]

        def power(v):
            return np.interp(v, speeds, [0, RATING]) * (v < resource.cut_out)
    else:
        weather, linear = stats.lognorm(resource.sigma, scale=np.exp(resource.mu)), p_mw / RATING * resource.standard
        kinks = [resource.knee, resource.standard, max(linear, 0), np.sqrt(max(linear, 0) * resource.knee)]

        def power(g):
            share = g * np.minimum(g / resource.knee, 1) / resource.standard
            return RATING * (np.minimum(share, 1) if resource.capped else share)

    edges = np.unique([0, 1, *weather.sf(kinks)])

    def expected(sign):
        parts = integrate.tanhsinh(
            lambda u: np.maximum(sign * (p_mw - power(weather.isf(u))), 0), edges[:-1], edges[1:]
        )
        return np.nansum(parts.integral)

    return expected(1), expected(-1)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(winds | suns, st.floats(-5, RATING + 20))
def test_shortfall_and_surplus_are_those_of_quadrature(resource, p_mw):
    unit = Uncertainty(resource, RATING, 3.0, 1.5)
    shortfall, surplus = by_quadrature(resource, p_mw)
    assert (unit.shortfall_mw(p_mw), unit.surplus_mw(p_mw)) == pytest.approx((shortfall, surplus), abs=1e-7)
    assert unit(p_mw) == pytest.approx(3 * shortfall + 1.5 * surplus, abs=1e-6)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(winds | suns)
def test_the_solvers_forms_are_the_cost_and_its_tangents(resource):
    unit, p, at = Uncertainty(resource, RATING, 3.0, 1.5), ca.SX.sym("p"), np.linspace(0, RATING, 9)
    cost = unit.smooth(p, ca)
    value, slope, bend = (
        each.full().ravel() for each in ca.Function("f", [p], [cost, *ca.hessian(cost, p)[::-1]])(at[None])
    )
    assert value == pytest.approx(unit(at), abs=1e-9) and np.isfinite([slope, bend]).all()
    assert slope[1:] == pytest.approx(unit.tangents(at)[1:, 0], abs=1e-9)
    everywhere = np.linspace(-5, RATING + 5, 300)
    assert (unit.tangents(at) @ [everywhere, np.ones(300)] <= unit(everywhere) + 1e-9).all()


def test_the_benchmarks_units_cost_what_a_separate_model_gives():
    costs = [each for each in vscopf.load_study("ieee30-wind-solar").network.units.cost if each.uncertainty]
    known = [[46.686475, 67.283352, 119.771037], [43.527087, 66.328197, 124.554372], [45.809132, 56.805768, 112.537446]]
    assert np.array([cost(np.array([5.0, 20, 40])) for cost in costs]) == pytest.approx(np.array(known), abs=1e-6)
