"""Uncertain units in studies, searches, the bound, prices and files."""

import numpy as np
import pytest
from cases import two_plants
from experiments.fronts import OPTIMA, with_solar

import vscopf

WIND = {"scale": 9, "shape": 2.6, "cut_in": 3, "rated": 16, "cut_out": 25}
SOLAR = {"mu": 6, "sigma": 0.6, "standard": 800, "knee": 120}


def windy(**keys):
    """The other plant's power costs 10 a MW, whatever its output."""
    farm = {"bus": 2, "p_min_mw": 0, "cost": [0, 2], "shortfall_cost": 20, "surplus_cost": 4, "wind": WIND}
    return vscopf.load_study(two_plants(), units=[{"bus": 1, "cost": [0, 10]}, farm | keys])


def best_schedule(rating=80):
    """As for a newsvendor, the chance of falling short is (10 - 2 + 4) / (20 + 4)."""
    speed = 9 * (-np.log(0.5 + np.exp(-((25 / 9) ** 2.6)))) ** (1 / 2.6)
    return rating * (speed - 3) / 13


def test_the_schedule_is_the_newsvendors_and_the_bound_proves_it():
    result = vscopf.solve(windy(), bound=True)
    (farm,) = result.uncertain_units.itertuples()
    assert farm.p_mw == pytest.approx(best_schedule(), abs=1e-4) and 0 <= result.gap < 1e-4
    assert farm.own_cost + farm.shortfall_cost + farm.surplus_cost == pytest.approx(result.dispatch.cost.iloc[1])
    assert farm.surplus_mw - farm.shortfall_mw == pytest.approx(farm.expected_mw - farm.p_mw)
    assert "Wind and sun" in repr(result) and vscopf.lower_bound(windy()).value <= result.cost
    labels = {text.get_text() for text in vscopf.plot.costs(result).legends[0].get_texts()}
    assert {"own cost", "shortfall", "surplus", "expected output"} <= labels


def test_evolution_finds_the_same_cost():
    assert vscopf.solve(windy(), "jade:15", 900).cost == pytest.approx(vscopf.solve(windy()).cost, rel=1e-6)


def test_the_price_is_the_farms_marginal_cost_once_the_other_plant_is_full():
    def solved(load):
        study = windy()
        study.network.nodes.loc[2, "load_mw"] = load
        return vscopf.solve(study)

    slope = (solved(170.01).cost - solved(169.99).cost) / 0.02
    assert slope > 15 and solved(170).prices.buses[3] == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"zones_mw": [[25, 33]], "valve_e": 8, "valve_f": 0.2},
        {
            "cost": None,
            "fuels": [{"from_mw": 0, "to_mw": 40, "cost": [0, 9]}, {"from_mw": 40, "to_mw": 80, "cost": [0, 1]}],
        },
        {"wind": None, "solar": SOLAR, "cost": None, "cost_points": [[0, 0], [20, 200], [80, 230]]},
    ],
)
def test_uncertainty_adds_to_rough_costs(keys):
    study, p = windy(**keys), np.linspace(0, 80, 80_001)
    p = p[(p <= 25) | (p >= 33)] if "zones_mw" in keys else p
    least = (study.network.units.cost[1](p) + 10 * (100 - p)).min()
    result = vscopf.solve(study)
    assert result.cost == pytest.approx(least, abs=1e-2)
    assert least - 0.1 < vscopf.lower_bound(study).value <= result.cost


def test_the_rating_follows_an_edit_and_a_saved_result_keeps_both(tmp_path):
    study = windy()
    study.network.units.loc[1, "p_max_mw"] = 40
    study.network.units.loc[0, "cost"] = windy(wind=None, solar=SOLAR).network.units.cost[1]
    result = vscopf.solve(study)
    result.save(tmp_path / "result.json")
    again = vscopf.load_result(tmp_path / "result.json")
    assert again.uncertain_units.equals(result.uncertain_units) and len(again.uncertain_units) == 2
    assert again.uncertain_units.expected_mw.iloc[1] == pytest.approx(
        windy().network.units.cost[1].uncertainty.expected_mw / 2
    )


@pytest.mark.parametrize(("name", "capped"), [("ieee30-wind-solar", False), ("ieee30-wind-solar-tax", True)])
@pytest.mark.filterwarnings("error")  # wind and sun need no emission coefficients
def test_the_benchmark_meets_the_optimum_of_a_separate_model(name, capped):
    assert vscopf.solve(with_solar(name, capped)).cost == pytest.approx(OPTIMA[name][capped], abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"wind": WIND | {"cut_in": 17}}, "units entry 2: wind: cut_in = 17 must be below rated = 16"),
        ({"wind": WIND | {"cut_out": 15}}, "cut_out = 15 must be at least rated"),
        ({"wind": WIND | {"cut_in": -1}}, "cut_in = -1 must be at least 0"),
        ({"wind": WIND | {"scale": 0}}, "scale = 0 must be positive"),
        ({"wind": WIND | {"shape": -2}}, "shape = -2 must be from"),
        ({"wind": WIND | {"shap": 2}}, "did you mean 'shape'"),
        ({"wind": {"scale": 9}}, "cut_in is missing"),
        ({"wind": 9}, "wind: expected a table"),
        ({"solar": SOLAR}, "cannot be given as well as wind"),
        ({"wind": None}, "shortfall_cost = 20 needs the key wind or solar"),
        ({"wind": None, "solar": SOLAR | {"mu": 400}}, "mu = 400 must be from .* logarithm"),
        ({"wind": None, "solar": SOLAR | {"sigma": 0}}, "sigma = 0 must be from"),
        ({"wind": None, "solar": SOLAR | {"knee": 900}}, "knee = 900 must be at most standard = 800"),
        ({"wind": None, "solar": SOLAR | {"capped": "no"}}, "capped = 'no' must be true or false"),
        ({"surplus_cost": -1}, "surplus_cost = -1 must be at least 0"),
        ({"surplus_cost": None, "shortfall_cost": None}, "give shortfall_cost or surplus_cost"),
        ({"p_max_mw": np.inf}, "p_max_mw = inf must be positive and finite"),
        ({"p_min_mw": -5}, "p_min_mw = -5 must be from 0"),
        ({"p_max_mw": 20, "controllable": False}, "p_mw = 30 must be from 0 to the unit's rating of 20"),
    ],
)
def test_a_parameter_that_makes_no_sense_is_named(keys, message):
    with pytest.raises(vscopf.InputError, match=message):
        windy(**keys)
