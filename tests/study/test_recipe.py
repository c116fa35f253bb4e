"""A study is one recipe: whatever a user changes in it is honoured by every call, or refused with the call to use."""

import copy
import dataclasses
import pickle
from collections import UserDict

import numpy as np
import pytest
from cases import stock, two_plants

import vscopf
from vscopf.study import recipe as recipes

SECURE = {"outages": ["1-2"], "after_outage": {"rating_factor": 2}, "growth": [{"bus": 3, "load_mw": 10}]}


def rated_plants():
    network = two_plants()
    network["branch"][:, 5] = 200
    return network


def test_a_change_to_the_settings_reaches_every_call_and_the_saved_files(tmp_path):
    study = vscopf.load_study(two_plants(), units=[{"bus": 2, "p_max_mw": 70}], best_known=1595)
    study.settings["load_scale"] = np.float64(1.2)
    study.settings["units"][0]["p_max_mw"] = 30
    result = vscopf.solve(study)
    assert result.dispatch.p_mw.tolist() == pytest.approx([90, 30]) and result.study.best_known is None
    assert vscopf.margin(study).load_mw == study.to_pandapower().load.p_mw.sum() == pytest.approx(120)

    study.save(tmp_path / "study.toml")
    result.save(tmp_path / "result.json")
    for saved in tmp_path / "study.toml", vscopf.load_result(tmp_path / "result.json"):
        assert vscopf.solve(saved).cost == pytest.approx(result.cost)


def test_a_key_that_is_taken_out_of_the_settings_no_longer_applies():
    study = vscopf.load_study(rated_plants(), **SECURE, min_margin=0.5)
    del study.settings["min_margin"], study.settings["after_outage"]["rating_factor"]
    fresh = vscopf.load_study(study)
    assert (fresh.min_margin, fresh.after_outage.rating_mva, len(fresh.outages)) == (0.06, None, 1)


def test_a_faulty_setting_is_named_and_is_not_saved(tmp_path):
    study = vscopf.load_study(two_plants())
    study.settings["min_margn"] = 0.2
    for call in vscopf.solve, lambda study: study.save(tmp_path / "study.toml"):
        with pytest.raises(vscopf.InputError, match="unknown key 'min_margn'; did you mean 'min_margin'"):
            call(study)
    assert not list(tmp_path.iterdir())


def test_a_result_is_saved_with_the_study_that_was_solved(tmp_path):
    result = vscopf.solve(two_plants())
    result.study.settings["load_scale"] = 1.5
    result.save(tmp_path / "result.json")
    assert "load_scale" not in vscopf.load_result(tmp_path / "result.json").study.settings
    with pytest.raises(vscopf.InputError, match="does not take the key load_scale"):
        result.retest()


@pytest.mark.parametrize(
    ("name", "key"),
    [("min_margin", "min_margin"), ("taps", "taps"), ("fixed_shunts", "shunts"), ("network", "network")],
)
def test_an_assignment_is_refused_with_the_call_to_use(name, key):
    with pytest.raises(dataclasses.FrozenInstanceError, match=rf"load_study\(study, {key}=\.\.\.\)"):
        setattr(vscopf.load_study(two_plants()), name, None)


@pytest.mark.parametrize(
    ("change", "key"),
    [
        (lambda study: study.after_outage.rating_mva.fill(10), "after_outage"),
        (lambda study: study.growth.fill(1), "growth"),
        (lambda study: dataclasses.replace(study, outages=()), "outages"),
    ],
)
def test_a_change_to_what_is_derived_is_refused_and_reaches_no_other_study(change, key, tmp_path):
    original = vscopf.load_study(rated_plants(), **SECURE)
    study = vscopf.load_study(original)
    study = change(study) or study
    for call in vscopf.solve, vscopf.margin, lambda study: study.save(tmp_path / "study.toml"):
        with pytest.raises(vscopf.InputError, match=rf"load_study\(study, {key}=\.\.\.\)"):
            call(study)
    assert vscopf.load_study(original).after_outage.rating_mva.tolist() == [400] * 3


def test_an_attribute_that_is_a_key_can_be_replaced_or_changed_in_place():
    study = vscopf.load_study(two_plants(), objective={"cost": 1, "losses": 5}, best_known=1595)
    assert vscopf.load_study(dataclasses.replace(study, name="other")).best_known == 1595
    study.objective["losses"] = 7
    fresh = vscopf.load_study(dataclasses.replace(study, min_margin=0.3))
    assert (fresh.settings["objective"], fresh.min_margin, fresh.best_known) == ({"cost": 1, "losses": 7}, 0.3, None)
    study.settings["min_margin"] = 0.2
    with pytest.raises(vscopf.InputError, match="min_margin is 0.3, but 0.2 in its settings"):
        vscopf.load_study(dataclasses.replace(study, min_margin=0.3))


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_of_a_study_or_a_problem_is_the_same_one(copied):
    study = vscopf.load_study(rated_plants(), **SECURE, max_losses=5)
    assert vscopf.margin(copied(study)).margin == vscopf.margin(study).margin
    problem = vscopf.Problem(study)
    assert copied(problem).evaluate(problem.upper).cost == problem.evaluate(problem.upper).cost


def test_the_network_is_derived_once_however_many_requests_are_made_of_it(monkeypatch):
    derived, derive = [], recipes.derive_data
    monkeypatch.setattr(recipes, "derive_data", lambda *given: derived.append(1) or derive(*given))
    study = vscopf.load_study(stock("case9"), outages=["5-6"])
    result = vscopf.solve(study, min_margin=0.1, objective="losses")
    vscopf.margin(result)
    vscopf.frontier(study, [0.1, 0.2])
    assert len(derived) == 1


def edited(value=50, **keys):
    study = vscopf.load_study(two_plants(), units=[{"bus": 2, "p_max_mw": 70}], **keys)
    study.network.units.loc[1, "p_max_mw"] = value
    return study


def test_a_key_that_is_given_again_takes_the_place_of_an_edit():
    study = vscopf.load_study(edited(30))
    assert vscopf.solve(study, units=[{"bus": 2, "p_max_mw": 70}]).dispatch.p_mw.iloc[1] == pytest.approx(45)


@pytest.mark.parametrize("loaded_again", [False, True])
def test_an_edit_lies_over_the_settings(loaded_again):
    study = vscopf.load_study(edited()) if loaded_again else edited()
    study.settings["units"][0]["name"] = "north"
    assert vscopf.load_study(study).network.units.loc[1, ["name", "p_max_mw"]].tolist() == ["north", 50]
    study.settings["units"][0]["p_max_mw"] = 60
    with pytest.warns(UserWarning, match="the edit of p_max_mw in row 1 of network.units stays in force") as caught:
        assert vscopf.load_study(study).network.units.p_max_mw[1] == 50
    assert caught[0].filename == __file__


def test_a_study_shares_no_keys_with_its_caller_or_its_copies(tmp_path):
    weights = UserDict(cost=1, losses=3)
    study = vscopf.load_study(two_plants(), objective=weights)
    weights["losses"] = 9
    dataclasses.replace(study, name="other").settings["load_scale"] = 1.2
    study.save(tmp_path / "study.toml")
    saved = vscopf.load_study(tmp_path / "study.toml")
    assert saved.objective == {"cost": 1, "losses": 3} and "load_scale" not in saved.settings


def test_a_result_can_be_renamed(tmp_path):
    result = vscopf.solve(two_plants())
    renamed = dataclasses.replace(result, study=dataclasses.replace(result.study, name="mine"))
    renamed.save(tmp_path / "result.json")
    assert vscopf.load_result(tmp_path / "result.json").study.name == "mine"
    assert renamed.retest().margin == pytest.approx(result.margin)
