"""The named objectives, and what a solution's multipliers say."""

import re

import numpy as np
import pytest
from cases import bus, case, gen, line, stock, two_bus, two_bus_margin, two_plants
from pypower.api import opf, ppoption

import vscopf
from vscopf.formats.matpower.case_files import case_to_dict, read_case

# The ten cases of Biswas, Suganthan, Mallipeddi and Amaratunga (2018). The values are from a separate IPOPT model.
BEST = [
    800.411101,
    646.400613,
    0.136281,
    0.204817,
    3.083883,
    832.069002,
    1040.110085,
    813.109667,
    814.151564,
    964.116954,
]


@pytest.mark.parametrize("number", range(1, 11))
def test_the_ten_cases(number):
    found = vscopf.solve(f"ieee30-case{number}")
    assert found.cost == pytest.approx(BEST[number - 1], rel=2e-5)
    assert found.verdict.cost == pytest.approx(found.cost)
    assert sum(weight * found.terms[term] for term, weight in found.objective.weights.items()) == pytest.approx(
        found.cost
    )
    if number == 1:
        terms = found.terms[["emission", "losses", "voltage_deviation", "l_index"]]
        assert terms.tolist() == pytest.approx([0.366352, 9.0046, 0.916103, 0.137880], rel=1e-4)


def test_the_l_index_of_two_buses_is_the_drop_over_the_voltage():
    found = vscopf.solve(two_bus(), objective="l_index")
    near, far = found.point.voltage[0]
    assert (found.cost, abs(near)) == pytest.approx((abs(near - far) / abs(far), 1.1), rel=1e-5)


@pytest.mark.parametrize("algorithm", ["hybrid", "jade"])
def test_the_margin_is_maximised(algorithm):
    found = vscopf.solve(two_bus(), algorithm, 2000, objective="margin")
    assert (-found.cost, found.margin) == pytest.approx([two_bus_margin(v=1.1)] * 2, abs=1e-4)
    assert f"can carry {100 * found.margin:.4g}% more load" in found.verdict.message


def test_the_largest_margin_after_outages_cannot_be_required_any_higher():
    study = vscopf.load_study(stock("case9"), outages="all")
    largest = vscopf.solve(study, objective="margin").margin
    assert vscopf.solve(study, min_margin=largest - 1e-4).feasible
    assert vscopf.solve(study, "jade", 2000, objective="margin").margin <= largest + 1e-6


@pytest.mark.parametrize("objective", [{"cost": 1, "voltage_deviation": 100}, "emission", {"cost": 2, "margin": 50}])
def test_evolution_minimises_the_same_objective_as_the_hybrid(objective, tmp_path):
    units = [{"bus": 1, "emission": [1, 0.01, 0.002, 0.1, 0.02]}, {"bus": 2, "emission": [1, 0.03, 0.001, 0, 0]}]
    study = vscopf.load_study(two_plants(), units=units, objective=objective)
    exact, evolved = vscopf.solve(study), vscopf.solve(study, "lshade", 3000)
    assert exact.cost - 1e-5 * abs(exact.cost) < evolved.cost == pytest.approx(exact.cost, rel=1e-3)
    exact.save(tmp_path / "result.json")
    assert vscopf.load_result(tmp_path / "result.json").objective == exact.objective


def test_an_objective_has_a_name_and_a_label():
    labels = [
        vscopf.Problem(two_plants(), objective).objective.label
        for objective in (
            "cost",
            "losses",
            "cost=1,voltage_deviation=100",
            {"cost": 1, "margin": 2},
            lambda at: at.loss,
        )
    ]
    assert labels == ["Cost per hour", "Losses (MW)", "cost + 100 voltage_deviation", "cost - 2 margin", "Objective"]


def test_a_network_without_costs_solves_for_losses():
    found = vscopf.solve(two_bus(50, 0, 0.2, 0.02) | {"gencost": None}, objective="losses")
    assert found.cost == pytest.approx(100 * 0.02 * (0.5 / found.voltages.vm_pu[2]) ** 2)
    assert found.voltages.vm_pu[1] == pytest.approx(1.1, abs=1e-5)


def test_several_fuels_with_valve_points_match_an_exhaustive_search():
    fuels = [
        {"from_mw": 10, "to_mw": 37, "cost": [0, 9, 0.1], "valve_e": 8, "valve_f": 0.4},
        {"from_mw": 37, "to_mw": 80, "cost": [90, 10, 0.08], "valve_e": 20, "valve_f": 0.2},
    ]
    study = vscopf.load_study(two_plants(), units=[{"bus": 2, "fuels": fuels}], objective={"cost": 3})
    first, second = study.network.units.cost
    outputs = np.linspace(10, 80, 700_001)
    assert vscopf.solve(study, evaluations=200).cost == pytest.approx(
        3 * (first(100 - outputs) + second(outputs)).min()
    )


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ("l-index", "the term 'l-index' is not known; did you mean 'l_index'"),
        ({"cost": 1, "losses": np.nan}, "losses = nan must be a finite number"),
        ("cost=1,losses=much", "losses = 'much' must be a finite number"),
        ("cost=1,losses=inf", "losses = inf must be a finite number"),
        ({"margin": -1}, "margin = -1 cannot be negative"),
        ({"cost": 0}, "needs a term with a positive weight"),
        ("cost,cost", "given twice"),
        ("emission", "no unit has emission coefficients"),
    ],
)
def test_a_faulty_objective_is_named(objective, message):
    with pytest.raises(vscopf.InputError, match=re.escape(message)):
        vscopf.solve(two_plants(), objective=objective)


@pytest.mark.parametrize("name", ["case9", "case30", "case118"])
def test_bus_prices_agree_with_pypower(name):
    network = {key: np.array(value) for key, value in case_to_dict(read_case(stock(name))).items()}
    network |= {"version": "2", "baseMVA": 100.0}
    ours = vscopf.solve(stock(name), min_margin=0).prices.buses
    network["branch"][network["branch"][:, 5] == 0, 5] = 9900  # PYPOWER fails without any rating
    theirs = opf(network, ppoption(VERBOSE=0, OUT_ALL=0))
    assert theirs["success"]
    assert ours.tolist() == pytest.approx(theirs["bus"][:, 13].tolist(), rel=1e-3)


def test_prices_of_a_congested_line_by_hand():
    gens = [gen(1, limits=(0, 200)), gen(2, limits=(0, 200))]
    network = case([bus(1, 3), bus(2, 2, 100)], gens, [line(1, 2, 0.01, rating=60)], [(10, 0), (30, 0)])
    prices = vscopf.solve(network).prices
    assert prices.buses.tolist() == pytest.approx([10, 30], rel=1e-4)
    assert prices.limits.loc[("flow", "1-2")].tolist() == [pytest.approx(20, rel=1e-3), "MVA"]
    assert prices.margin == 0 and "piece" not in prices.note


def test_prices_agree_with_small_changes_where_the_margin_binds():
    def solved(load=0.0):
        network = case_to_dict(read_case(stock("case14")))
        network["bus"][3][2] += load
        return vscopf.solve(network, outages=["1-2"], min_margin=0.2)

    found = solved()
    slope = vscopf.frontier(found.study, [0.1995, 0.2005]).marginal_cost.iloc[1]
    assert found.prices.margin == pytest.approx(slope, rel=0.01) and slope > 1
    assert found.prices.buses[4] == pytest.approx(solved(0.5).cost - solved(-0.5).cost, rel=1e-3)


def test_the_worth_of_a_rating_after_an_outage_agrees_with_a_small_change():
    def solved(factor):
        after = {"rating_factor": factor}
        return vscopf.solve(vscopf.load_study(stock("case5"), outages="all", min_margin=0, after_outage=after))

    found = solved(1.0)
    worth = found.prices.limits.worth["flow after outage"]
    slope = (solved(0.999).cost - solved(1.001).cost) / 0.002
    network = found.study.network
    rating = dict(zip(network.branch_labels, network.branches.rating_mva, strict=True))
    saved = sum(per_mva * rating[at.partition(" after ")[0]] for at, per_mva in worth.items())
    assert saved == pytest.approx(slope, rel=0.01)


def test_prices_say_how_far_they_hold_or_why_there_are_none(paper):
    assert "stays in its piece" in repr(vscopf.solve(paper).details)
    none = vscopf.solve(two_plants(), "de2", 200).prices
    assert not none and "holds no prices" in repr(none)
