"""The calls that come naturally in a notebook, each against another way to the same answer."""

import copy
import inspect

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import stock
from matplotlib.figure import Figure

import vscopf
from vscopf import InputError, plot
from vscopf.analysis.statistics import fewest_trials, pairwise


@pytest.fixture(scope="module")
def result():
    return vscopf.solve("ieee30-classic", min_margin=1.3)


@pytest.fixture(scope="module")
def table():
    return vscopf.compare("ieee30-paper", ["jade-vps:20", "de1:20", "jde:20"], 2, 600, jobs=1)


def test_a_result_is_measured_at_its_own_dispatch(result):
    net = result.to_pandapower()
    assert vscopf.margin(result).margin == pytest.approx(1.3, abs=1e-3) != vscopf.margin(result.study).margin
    for keys in {"outages": ["2-5"]}, {"q_limits": False}, {"stress": {"sink": [30]}}:
        assert vscopf.margin(result, **keys).margin == pytest.approx(vscopf.margin(net, **keys).margin, abs=1e-5)
    ours, theirs, stored = (vscopf.qv_curve(each, 30, outage="27-30") for each in (result, net, result.study))
    assert ours.reserve_mvar == pytest.approx(theirs.reserve_mvar, rel=1e-4) != stored.reserve_mvar


@pytest.mark.parametrize("keys", [{"load_scale": 1.1}, {"stress": {"loads": "voltage-dependent"}}, {"shunts": []}])
def test_a_key_that_would_move_a_results_point_is_refused(result, keys):
    with pytest.raises(InputError, match=f"does not take the key {next(iter(keys))}"):
        vscopf.margin(result, **keys)


def test_a_failed_result_has_no_margin_to_measure():
    with pytest.raises(InputError, match="no feasible point"):
        vscopf.margin(vscopf.solve(stock("case9"), "jade", 20, min_margin=9, time_limit=1e-9))


def test_every_call_takes_a_studys_keys():
    case9, heavier = stock("case9"), vscopf.solve(vscopf.load_study(stock("case9"), load_scale=1.1))
    assert vscopf.solve(case9, load_scale=1.1).cost == heavier.cost > 5297 * 1.1
    assert vscopf.solve(heavier, load_scale=1).cost == pytest.approx(5296.686, abs=1e-3)
    assert vscopf.frontier(case9, [0.06], load_scale=1.1).cost[0.06] == pytest.approx(heavier.cost)
    assert vscopf.pareto(case9, ["cost", "losses"], 2, load_scale=1.1).cost[0] == pytest.approx(heavier.cost, rel=1e-5)
    assert vscopf.compare(case9, "hybrid", 1, load_scale=1.1)["mean"].item() == pytest.approx(heavier.cost)
    assert len(vscopf.margin(case9, secure=True).studied) == 13
    with pytest.raises(InputError, match="unknown key 'secur'.*secure"):
        vscopf.solve(case9, secur=True)


@pytest.mark.parametrize("family", ["matpower", "pandapower"])
def test_load_keys_are_the_net_edited_by_hand(family, tmp_path):
    net, bus = pn.case14(), 13 + (family == "matpower")
    keys = {"load_scale": 1.05, "loads": [{"bus": bus, "p_mw": 20}, {"bus": bus - 7, "p_mw": 3, "q_mvar": -1}]}
    study = vscopf.load_study(stock("case14") if family == "matpower" else copy.deepcopy(net), **keys)
    net.load.loc[net.load.bus == 13, "p_mw"] = 20
    pp.create_load(net, 6, 3, -1)
    net.load["scaling"] = 1.05
    assert vscopf.margin(study).margin == pytest.approx(vscopf.margin(net).margin, abs=1e-5)
    pp.runpp(net, numba=False)
    pp.runpp(ours := study.to_pandapower(), numba=False)
    assert ours.res_bus.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)
    solved = vscopf.solve(study, outages="all")
    assert solved.dispatch.p_mw.sum() - solved.loss_mw == pytest.approx(1.05 * (259 + 5.1 + 3))
    solved.save(tmp_path / "result.json")
    solved.export(tmp_path / "solved.m")
    for each in vscopf.load_result(tmp_path / "result.json"), tmp_path / "solved.m":
        assert vscopf.margin(each, outages="all").margin == pytest.approx(solved.margin, abs=1e-5)


def test_a_load_that_is_resized_keeps_the_shares_of_its_parts():
    net, stress = pn.case9(), {"loads": "voltage-dependent", "vm_min": 0.8}
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0, 30.0
    drawn = vscopf.load_study(net).network.nodes.load_mw[4]  # by 90 MW at 1 pu
    solved = vscopf.solve(net, stress=stress, load_scale=0.9, loads=[{"bus": 4, "p_mw": drawn * 120 / 90}])
    net.load.loc[net.load.bus == 4, "p_mw"] = 120
    net.load[["p_mw", "q_mvar"]] *= 0.9
    by_hand = vscopf.solve(net, stress=stress)
    assert (solved.cost, solved.margin) == pytest.approx((by_hand.cost, by_hand.margin), rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"load_scale": -1}, "load_scale = -1"), ({"loads": [{"p_mw": 5}]}, "bus is missing"), ({"edits": []}, "tables")],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        vscopf.load_study(stock("case9"), **keys)


def edited():
    study = vscopf.load_study("ieee30-wind-solar", load_scale=0.95, outages=["6-9"], limits={"vm_max": 1.06})
    study.network.units.loc[1, "p_max_mw"] = 25
    study.network.units.loc[0, "cost"] = study.network.units.cost[1]
    study.network.units.loc[2, "emission"] = None
    study.network.nodes.loc[4, "load_mw"] = 80
    return study


@pytest.mark.parametrize(
    "make", [edited, lambda: vscopf.load_study(stock("case9"), secure=True), lambda: vscopf.load_study(pn.case9())]
)
def test_a_saved_study_is_the_same_study_wherever_its_folder_goes(make, tmp_path):
    study = make()
    study.save(tmp_path / "old" / "my study.toml")
    again = vscopf.load_study((tmp_path / "old").rename(tmp_path / "new") / "my study.toml")
    assert repr(again) == repr(study)
    for name in "buses", "nodes", "branches", "units":
        assert getattr(again.network, name).equals(getattr(vscopf.load_study(study).network, name))
    with pytest.raises(InputError, match="would overwrite the input"):
        again.save(tmp_path / "new" / "my study.toml")


def test_no_key_is_lost_under_a_saved_edit(tmp_path):
    edited().save(path := tmp_path / "edited.toml")
    assert vscopf.load_study(path, units=[{"bus": 2, "p_max_mw": 40}]).network.units.p_max_mw[1] == 40
    with pytest.raises(InputError, match="load_scale would lose the edit of load_mw"):
        vscopf.load_study(path, load_scale=1.1)
    (tmp_path / "child.toml").write_text('extends = "edited.toml"\nload_scale = 1.1')
    with pytest.raises(InputError, match="load_scale = 1.1 may clash with the edits in edited.toml"):
        vscopf.load_study(tmp_path / "child.toml")


def test_a_study_and_a_problem_show_tables():
    study = vscopf.load_study("ieee30-paper", outages=["6-9"])
    assert study._repr_html_().count("<table") == 3 and "175 to 200" in study._repr_html_()
    assert "15 controls" in repr(problem := vscopf.Problem(study)) and "<table" in problem._repr_html_()


def test_the_first_screen_is_plain_and_the_details_have_the_rest():
    found = vscopf.solve("ieee30-paper")
    jargon = "Prices: ", "depth in zone", "solver call", "nose", "Lower bound"
    assert not any(words in repr(found) for words in (*jargon, "inf", "runpp"))
    assert all(words in repr(found.details) for words in jargon)
    assert "at its lowest, 15 MW" in repr(found) and "can carry 6% more load" in repr(found)


def test_a_sorted_or_cut_table_keeps_its_methods_and_draws_its_own_rows(table):
    part = table.sort_values("mean_rank", ascending=False).head(2)[["mean", "std"]]
    assert [line.split(" &")[0] for line in part.latex().splitlines()[5:7]] == list(part.index)
    assert [each.get_text().split("\n")[0] for each in plot.boxes(part).axes[0].get_yticklabels()] == list(part.index)
    assert all(repr(each) and each._repr_html_() for each in (table.T, table.describe(), table.reset_index()))


def test_too_few_trials_are_named_and_never_significant(table):
    assert "With 2 trials no difference can be significant. That takes at least 5." in repr(table)
    assert [fewest_trials(pairs) for pairs in (0, 1, 28)] == [1, 4, 7]
    costs = vscopf.Comparison({"a": [1.0] * 3, "b": [2.0] * 3})
    assert pairwise(costs).p.item() == pytest.approx(2 / 20)


def test_several_pv_curves_end_at_their_margins(result):
    subjects = result, vscopf.margin(result, outages=["27-30"]), result.study
    figure = plot.pv_curve(*subjects, labels=["a", "b", "c"])
    ends = [line.get_xdata()[0] for line in figure.axes[0].lines if line.get_marker() == "*"]
    assert ends == pytest.approx([result.margin, subjects[1].margin, vscopf.margin(result.study).margin])
    with pytest.raises(InputError, match="must be a list of 2"):
        plot.pv_curve(result, result, labels=["a"])


def test_a_network_is_drawn_even_without_a_power_flow():
    for scale, words in (1, "Loading (% of rating)"), (9, "no power flow found"):
        figure = plot.network(vscopf.load_study(stock("case9"), load_scale=scale))
        assert words in [each.get_text() for each in figure.findobj(lambda each: hasattr(each, "get_text"))]


def test_every_plot_draws_in_the_axes_that_it_is_given(result, table):
    run, case9 = table.results["jade-vps:20"][0], stock("case9")
    subjects = dict.fromkeys(["adaptation", "margin_history", "outputs", "settings", "costs", "voltages"], run)
    subjects |= dict.fromkeys(["outages", "outage_limits", "network", "pv_curve"], result.retest(outages="all"))
    subjects |= {"boxes": table, "convergence": table, "qv_curve": vscopf.qv_curve(result, 30)}
    subjects |= {"frontier": vscopf.frontier(case9, [0, 0.1]), "pareto": vscopf.pareto(case9, ["cost", "losses"], 3)}
    several = vscopf.compare([case9, "ieee30-paper"], ["jade:8", "auto-de"], 2, 200)
    subjects |= dict.fromkeys(["critical_difference", "targets"], several)
    plots = {name for name in plot.__all__ if inspect.isfunction(getattr(plot, name))}
    assert plots - subjects.keys() == {"new_figure", "comparison_figures"}
    for name, subject in subjects.items():
        figure = Figure((8, 4))
        other, ax = figure.subplots(1, 2)
        assert getattr(plot, name)(subject, ax=ax) is figure
        assert sum(each.has_data() for each in figure.axes) >= 1 and not other.has_data()
        assert (figure.get_size_inches().tolist(), figure.legends) == ([8, 4], [])
    panels = Figure().subplots(2, 3)
    plot.costs(run, ax=panels)
    assert np.all([[each.has_data() for each in row] for row in panels])
    with pytest.raises(InputError, match="6 panels, and ax has 3"):
        plot.costs(run, ax=panels[0])


def test_a_load_is_never_lost_to_a_key():
    net = pn.case14()
    pp.create_switch(net, 13, pp.create_bus(net, net.bus.vn_kv[13]), "b")
    with pytest.raises(InputError, match="bus = 14 is one of the joined buses 13, 14"):
        vscopf.load_study(net, loads=[{"bus": 14, "p_mw": 5}])
    with pytest.raises(InputError, match="p_mw = 7 is the second"):
        vscopf.load_study(net, loads=[{"bus": 3, "p_mw": 5}, {"bus": 3, "p_mw": 7}])


def test_loads_can_be_a_table():
    loads = pd.DataFrame([{"bus": 5, "p_mw": 100}, {"bus": 7, "q_mvar": 0}])
    nodes = vscopf.load_study(stock("case9"), loads=loads).network.nodes
    assert (nodes.load_mw.sum(), nodes.load_mvar.sum()) == (325, 80)


def test_a_key_that_would_have_no_effect_is_refused(result):
    with pytest.raises(InputError, match="in place of outages="):
        vscopf.qv_curve(result, 30, outages=["27-30"])
    with pytest.raises(InputError, match="sets min_margin itself"):
        vscopf.frontier(result, [0.5], min_margin=1)


def test_curves_whose_loads_grow_differently_are_drawn_in_megawatts(result):
    local = vscopf.margin(result, growth=[{"bus": 30, "load_mw": 10}])
    (axes,) = plot.pv_curve(local, "ieee30-classic").axes
    ends = [line.get_xdata()[0] for line in axes.lines if line.get_marker() == "*"]
    assert (axes.get_xlabel(), ends) == ("Load (MW)", pytest.approx([283.4 + 10 * local.margin, 470.8405]))


def test_a_margin_points_out_an_overload_in_its_base_case(result):
    assert "at worst 1-2 at" in repr(vscopf.margin(result.study)) and "overloads" not in repr(vscopf.margin(result))
