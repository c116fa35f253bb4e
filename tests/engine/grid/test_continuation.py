import numpy as np
import pytest
from cases import bus, candidates, case, gen, line, stock, two_bus, two_bus_margin
from hypothesis import given
from hypothesis import strategies as st

import vscopf
from vscopf.core.outages import INTACT
from vscopf.engine import grid
from vscopf.engine.cases import conditions
from vscopf.formats.matpower.case_files import case_to_dict, read_case

# load_mw, loss_mw, vm_min, vm_max and the first margin: MATPOWER 8.1's runpf and runcpf without reactive limits.
# The second margin has limits that release, and is from a separate step-halving solver.
REFERENCE = {
    "case4gs": (500.0, 4.809078, 0.969005, 1.02, 4.340224, 1.838173),
    "case5": (1000.0, 5.02718, 0.989261, 1.0, 9.846247, 4.134054),
    "case9": (315.0, 4.641021, 0.995631, 1.04, 1.64124, 1.565583),
    "case14": (259.0, 13.393272, 1.01, 1.09, 3.060253, 0.777995),
    "case16ci": (28.7, 0.312777, 0.981127, 1.0, None, None),
    "case18": (11.6, 0.260188, 1.026771, 1.054549, 1.480612, 1.480612),
    "case24_ieee_rts": (2850.0, 51.246415, 0.977862, 1.05, 1.279398, 0.662936),
    "case_ieee30": (283.4, 17.556948, 0.992235, 1.082, 1.958815, 0.546751),
    "case30pwl": (189.2, 2.443803, 0.960624, 1.0, 4.478842, 1.853852),
    "case30": (189.2, 2.443803, 0.960624, 1.0, 4.478842, 1.853852),
    "case33bw": (3.715, 0.202677, 0.91309, 1.0, 2.622184, 2.622184),
    "case39": (6254.23, 43.641126, 0.982, 1.0636, 1.135698, 0.299182),
    "case57": (1250.8, 27.863752, 0.935932, 1.059797, 0.892091, 0.616845),
    "case69": (3.8021, 0.224992, 0.909188, 1.0, 2.211708, 2.211708),
    "case118": (4242.0, 132.862872, 0.943, 1.05, 2.1871, 1.080933),
    "case141": (11.944625, 0.632696, 0.927862, 1.0, 3.215304, 3.215304),
    "case300": (23525.85, 408.315582, 0.928799, 1.0735, 0.429341, 0.05899),
    "case533mt_hi": (14.873542, 0.175124, 0.958748, 1.000923, 5.961403, 5.961403),
    "case1354pegase": (73059.67, 1663.467495, 0.981907, 1.108028, 0.528227, 0.184213),
    "case1888rte": (59110.5, 980.733138, 0.842826, 1.101103, 0.641831, None),
    "case2383wp": (24558.38, 726.230361, 0.893781, 1.062686, 0.893694, 0.180767),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_stock_cases_match_matpower(name):
    *base, free, limited = REFERENCE[name]
    study = vscopf.load_study(stock(name))
    found = vscopf.margin(study, q_limits=False)
    assert [found.load_mw, found.loss_mw, found.vm_min, found.vm_max] == pytest.approx(base, abs=1e-6)
    if free:
        assert found.margin == pytest.approx(free, abs=2e-6)
    if limited:
        assert vscopf.margin(study).margin == pytest.approx(limited, abs=2e-6)


@given(st.floats(0.01, 300), st.floats(-0.5, 1.5), st.floats(0.02, 0.5), st.floats(0, 0.5), st.floats(0.9, 1.1))
def test_two_buses_match_the_closed_form(p, tangent, x, r, v):
    found = vscopf.margin(two_bus(p, p * tangent, x, r, v))
    assert 1 + found.margin == pytest.approx(1 + two_bus_margin(p, p * tangent, x, r, v), rel=1e-6)
    assert found.stop == "nose"
    assert found.collapse_load_mw == pytest.approx(p * (1 + found.margin))


def test_both_branches_lie_on_the_two_bus_curve():
    found = vscopf.margin(two_bus(50, 20, 0.2), lower_branch=True)
    scale, v = 1 + found.curve.index.to_numpy(), found.curve[2].to_numpy()
    assert (v**2 + 0.2 * 0.2 * scale) ** 2 + (0.5 * 0.2 * scale) ** 2 == pytest.approx(v**2, abs=1e-7)
    assert (np.diff(v) < 0).all()
    assert (np.diff(scale[: found.upper_points]) > 0).all()
    assert (np.diff(scale[found.upper_points :]) < 0).all()
    assert v[-1] < 0.2


def test_a_network_of_held_voltages_ends_at_a_quarter_turn():
    network = case([bus(1, 3), bus(2, 2, 100)], [gen(1), gen(2)], [line(1, 2, 0.25)])
    assert vscopf.margin(network, q_limits=False).margin == pytest.approx(3, abs=1e-7)


@pytest.mark.parametrize(("q_max", "stop"), [(40, "nose"), (300, "limit-induced bifurcation")])
def test_a_reactive_limit_gives_its_closed_form(q_max, stop):
    x, q = 0.25, q_max / 100
    found = vscopf.margin(case([bus(1, 3), bus(2, 2, 100)], [gen(1), gen(2, q=(-99, q_max))], [line(1, 2, x)]))
    at_limit = np.sqrt(1 - (1 - q * x) ** 2) / x - 1
    assert found.events[["bus", "event"]].to_numpy().tolist() == [[2, "reaches Qmax"]]
    assert found.events.loading[0] == pytest.approx(at_limit, abs=1e-7)
    assert found.stop == stop
    assert found.margin == pytest.approx(np.sqrt(0.25 + q * x) / x - 1 if stop == "nose" else at_limit, abs=1e-7)


def test_a_generator_at_its_lower_limit_regains_control():
    network = case([bus(1, 3), bus(2, 2, 50, 0, b=30)], [gen(1), gen(2, q=(-10, 9999))], [line(1, 2, 0.25)])
    found = vscopf.margin(network)
    assert found.events.event.tolist() == ["reaches Qmin", "regains voltage control"]
    assert found.curve[2].iloc[0] > 1
    assert found.margin == pytest.approx(7, abs=1e-7)


def test_twin_feeders_collapse_together():
    network = case([bus(1, 3), bus(2, 1, 50, 20), bus(3, 1, 50, 20)], [gen(1)], [line(1, 2, 0.2), line(1, 3, 0.2)])
    assert vscopf.margin(network).margin == pytest.approx(two_bus_margin(), abs=1e-7)


@pytest.mark.parametrize("at_slack", [0, 50])
def test_no_growth_stops_with_a_reason(at_slack):
    found = vscopf.margin(case([bus(1, 3, at_slack), bus(2)], [gen(1)], [line(1, 2, 0.2)]))
    assert (found.margin, found.stop) == (np.inf, "no growth away from the slack")
    assert "no growth" in repr(found)


def test_reactive_growth_at_a_generator_moves_nothing_until_its_limit():
    network = case([bus(1, 3), bus(2, 2, 0, 10)], [gen(1), gen(2, q=(0, 50))], [line(1, 2, 0.25)])
    assert vscopf.margin(network).margin == pytest.approx((0.5 + 1) / 0.1 - 1, abs=1e-6)


def test_a_direction_of_growth_can_be_given():
    found = vscopf.margin(two_bus(50, 0, 0.2), growth=[{"bus": 2, "load_mw": 10}])
    assert (found.margin, found.collapse_load_mw) == pytest.approx((20, 250))


def test_an_overloaded_network_has_a_negative_margin_and_no_base_case():
    found = vscopf.margin(two_bus(400, 100))
    assert found.margin == pytest.approx(two_bus_margin(400, 100), abs=1e-7)
    assert found.margin < 0
    assert np.isnan([found.loss_mw, found.vm_min]).all()


def test_splitting_a_generator_leaves_the_margin_unchanged():
    whole = case_to_dict(read_case(stock("case14")))
    gens = np.array(whole["gen"])
    part = gens[1].copy()
    part[[1, 3, 4]] = 11, 35, -3
    gens[1, [1, 3, 4]] -= part[[1, 3, 4]]
    split = whole | {"gen": np.vstack([gens, part]), "gencost": None}
    assert vscopf.margin(split).margin == pytest.approx(vscopf.margin(whole).margin, abs=1e-9)


def test_the_quick_test_agrees_with_the_full_curve(stressed):
    problem = vscopf.Problem(stressed)
    scores = problem.evaluate(candidates(problem, 4000))
    system, points = problem.system, scores.points
    full = np.array(
        [grid.curve(system.grid, *conditions(system, points.take([k]), [INTACT])).margin for k in range(4000)]
    )
    passes = full >= stressed.min_margin - 1e-6
    shortfall = stressed.min_margin - full[~passes]
    assert 0.2 < passes.mean() < 0.8
    assert ((scores.violations[:, -1] == 0) == passes).all()
    assert scores.violations[~passes, -1] == pytest.approx(shortfall, rel=0.01)
    near = shortfall < 0.01
    assert near.sum() > 10
    assert scores.violations[~passes, -1][near] == pytest.approx(shortfall[near], abs=1e-6)
