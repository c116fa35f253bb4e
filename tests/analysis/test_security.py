"""Limits after outages, lost units and split networks."""

import copy
import re

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from by_hand import edited
from cases import bus, case, gen, line, stock, swept, tables, two_plants

import vscopf
from vscopf.check.cases import check_cases
from vscopf.check.verify import new_runpp_model

BAND = {"vm_min": 0.9, "vm_max": 1.1}


# From an independent power flow with reactive limits.
@pytest.mark.parametrize(
    ("name", "pickup", "expected"),
    [
        ("case9", "slack", {"gen 1": 0.36205, "gen 2": 0.88851}),
        ("case9", "headroom", {"gen 1": 0.39508, "gen 2": 1.02089, "3-6": 1.04569}),
        ("case39", "slack", {"gen 2": 0.17982, "gen 9": 0.10538}),
        (
            "case39",
            "headroom",
            {"gen 2": 0.15033, "gen 9": 0.18164, "6-31": 0.15355, "16-19": 0.26213, "19-20": 0.33014},
        ),
    ],
)
def test_margins_after_lost_units_and_splits(name, pickup, expected):
    study = vscopf.load_study(stock(name), outages=list(expected), after_outage={"pickup": pickup})
    found = vscopf.margin(study).outages.margin
    assert [found[outage.name] for outage in study.outages] == pytest.approx(list(expected.values()), abs=1e-4)


def test_a_negative_margin_does_not_say_that_all_that_load_must_go():
    found = vscopf.margin(stock("case39"), outages=["gen 10"])
    assert found.margin < 0
    assert "where the problem is local, far less load need be shed" in repr(found)


@pytest.mark.parametrize("pickup", ["slack", "headroom"])
def test_a_batch_of_units_and_splits_equals_editing_the_network(pickup):
    network = tables("case39")
    network["gen"][9, 3:5] = np.inf, -np.inf  # it takes over from the slack, and an edited case cannot limit its slack
    found = vscopf.margin(vscopf.load_study(network, outages=["units", "splits"], after_outage={"pickup": pickup}))
    output = network["gen"][:, 1].copy()
    output[1] += (
        found.load_mw + vscopf.margin(network, q_limits=False).loss_mw - output.sum()
    )  # the slack's solved output
    table = found.outages.drop("intact")
    assert len(table) == 21
    for name, row in table.iterrows():
        by_hand, _, lost, _ = edited(network, name, output, pickup)
        alone = vscopf.margin(by_hand)
        assert (row.margin, row.stop) == (pytest.approx(alone.margin, abs=1e-6), alone.stop), name
        assert (row.lost_generation_mw, row.lost_load_mw) == pytest.approx(lost)
        assert row.vm_min == pytest.approx(alone.curve.iloc[0].min() if alone.margin > 0 else np.nan, nan_ok=True)


@pytest.mark.parametrize(
    "group",
    ["branch 1 + branch 2 + gen 3", ["1-2", "1-5", "gen 3"], {"name": "corridor", "elements": ["1-2", "gen 3", "1-5"]}],
)
def test_a_group_goes_out_together(group):
    network = tables("case14")
    network["gen"][1, 3:5] = np.inf, -np.inf  # as above
    table = vscopf.margin(network, outages=[group]).outages.drop("intact")
    network["gen"][2, 7], network["bus"][:2, 1] = 0, [4, 3]  # the slack is cut off, and the largest unit takes over
    assert table.margin.tolist() == pytest.approx([vscopf.margin(network).margin], abs=1e-6)
    assert table.index[0] == ("corridor" if isinstance(group, dict) else "branch 1 + branch 2 + gen 3")


def test_the_loss_of_the_only_unit_is_listed_as_left_out():
    found = vscopf.margin(case([bus(1, 3), bus(2, 1, 10)], [gen(1)], [line(1, 2, 0.1)]), outages=["units", "splits"])
    assert found.outages.stop["gen 1"] == "leaves no unit to be the slack"
    assert found.outages.lost_load_mw["branch 1"] == 10
    assert "1 outage (leaves no unit to be the slack)" in repr(found)


def runpp_after(net, element, index):
    """With reactive limits: each round, the generator that is furthest wrong goes onto its limit or comes off it."""
    net = copy.deepcopy(net)
    net[element].loc[index, "in_service"] = False
    gens, limited = net.gen.copy(), np.zeros(len(net.gen))
    stand_ins = pp.create_sgens(net, gens.bus, gens.p_mw, in_service=False)
    for _ in range(30):
        net.gen["in_service"], net.sgen.loc[stand_ins, "in_service"] = limited == 0, limited != 0
        net.sgen.loc[stand_ins, "q_mvar"] = np.where(limited > 0, gens.max_q_mvar, gens.min_q_mvar)
        pp.runpp(net, numba=False)
        q, rise = net.res_gen.q_mvar, net.res_bus.vm_pu[gens.bus].to_numpy() - gens.vm_pu
        wrong = np.where(limited == 0, np.maximum(q - gens.max_q_mvar, gens.min_q_mvar - q) / 100, limited * rise)
        if wrong.max() < 1e-7:
            return net
        k = wrong.argmax()
        limited[k] = 0 if limited[k] else np.sign(q.iloc[k] - gens.max_q_mvar.iloc[k])
    pytest.fail("the generators do not settle")


def worst_after_outages(result):
    """The heaviest flow, as a share of the normal rating, and the extreme voltages, by a plain loop of runpp."""
    net, ratings, figures = result.to_pandapower(), result.study.network.branches.rating_mva.to_numpy(), []
    for outage in result.study.cases[1:]:
        (place,) = [
            (element, index)
            for element in ("line", "trafo")
            for index in net[element].index[net[element].case_row == outage.branches[0]]
        ]
        after, shares = runpp_after(net, *place), []
        for element, ends in ("line", ("from", "to")), ("trafo", ("hv", "lv")):
            flows = [
                np.hypot(*(after[f"res_{element}"][name] for name in (f"p_{end}_mw", f"q_{end}_mvar"))) for end in ends
            ]
            shares += list(np.maximum(*flows) / ratings[net[element].case_row])
        figures.append((max(shares), after.res_bus.vm_pu.min(), after.res_bus.vm_pu.max()))
    heaviest, lowest, highest = np.array(figures).T
    return heaviest.max(), lowest.min(), highest.max()


# Local optima of a separate IPOPT model.
@pytest.mark.parametrize(("name", "factor", "cost"), [("case5", 1.0, 22896.14), ("case39", 1.4, 42465.91)])
def test_a_secure_optimum_survives_a_plain_loop_of_runpp(name, factor, cost):
    study = vscopf.load_study(stock(name), outages="all", min_margin=0, after_outage=BAND | {"rating_factor": factor})
    found = vscopf.solve(study)
    assert found.cost == pytest.approx(cost, rel=2e-5)
    heaviest, lowest, highest = worst_after_outages(found)
    assert factor - 1e-4 < heaviest < factor + 1e-6 and lowest > 0.9 - 1e-6 and highest < 1.1 + 1e-6
    assert "flow after outage" in found.binding.index.get_level_values("limit")
    assert re.search(
        r"(?s)confirms .* the limits after .*Checked after \d+ outages.*the loss of a unit", found.verdict.message
    )


@pytest.mark.parametrize("algorithm", ["jade", "de2", "lshade"])
def test_evolution_keeps_the_limits_after_outages(algorithm):
    study = vscopf.load_study(stock("case5"), outages="all", after_outage=BAND | {"rating_factor": 1.0})
    found = vscopf.solve(study, algorithm, 3000)
    assert found.cost > 22896.1
    assert worst_after_outages(found)[0] < 1 + 1e-6


def test_secure_means_every_kind_with_headroom_and_a_frontier_keeps_it():
    study = vscopf.load_study(stock("case9"), secure=True)
    assert study.after_outage[1:] == ("rating B", 0.9, 1.1, "headroom", None)
    own = vscopf.load_study(study, after_outage={"vm_min": 0.8, "rating_factor": 2, "pickup": "slack"}, outages="units")
    assert (own.after_outage[1:], len(own.outages)) == (("2 times the normal rating", 0.8, 1.1, "slack", None), 3)
    table = vscopf.frontier(study, [0, 0.4])
    assert table.feasible.all()
    for found in table.results.values():
        assert "12 outages (6 of a branch, 3 of a unit, 3 splitting the network)" in found.verdict.message
        assert vscopf.margin(vscopf.load_study(found.to_pandapower(), secure=True)).violations.empty


def test_a_plain_n_1_result_warns_of_overloads():
    found = vscopf.solve(stock("case39"), outages="all")
    loading = found.stability.outages.loading_percent.drop("intact")
    assert f"Warning: {(loading > 100.01).sum()} of 35 outages overload a branch" in repr(found)
    assert f"at {loading.max():.0f}% of its rating" in repr(found)
    assert loading.max() == pytest.approx(100 * worst_after_outages(found)[0], rel=1e-6)
    assert "Not checked: flows after an outage; voltages after an outage; the loss of a unit; 11 outages" in repr(found)


def test_margin_reports_the_limits_that_outages_break():
    network = two_plants()
    network["branch"][:, 5] = 80
    found = vscopf.margin(vscopf.load_study(network, outages="all", after_outage={"rating_factor": 1.1}))
    assert sorted(found.violations.outage) == ["branch 1", "branch 2"]
    assert (found.violations.upper.tolist(), found.violations.value.min() > 100) == (pytest.approx([88, 88]), True)
    assert "2 of the outages break a limit" in repr(found)


def three_areas():
    """Bus 2's unit must stay low for the loss of branch 1 and run high for the loss of branch 4. Bus 4 has no cure."""
    buses = [bus(1, 3), bus(2, 2), bus(3, 1, 100), bus(4, 1, 30)]
    gens = [gen(1, limits=(0, 200)), gen(2, 30, limits=(0, 100))]
    lines = [(2, 3, 200), (2, 3, 40), (1, 3, 50), (1, 3, 200), (1, 4, 100), (1, 4, 20)]
    return case(buses, gens, [line(near, far, 0.05, rating=mva) for near, far, mva in lines], [(10, 0), (20, 0)])


def test_the_diagnosis_separates_incurable_from_conflicting_and_its_skip_list_solves(tmp_path):
    study = vscopf.load_study(three_areas(), outages="all", after_outage={"rating_factor": 1})
    found = vscopf.solve(study, evaluations=100)
    table = found.diagnosis.outages
    assert not found.feasible
    assert table.finding.tolist() == ["no cure found", "conflicts with others"]
    assert table.index[0] == "branch 5" and table.index[1] in ("branch 1", "branch 4")
    assert table.iloc[0][["limit", "bound", "violation"]].tolist() == ["flow", 20, pytest.approx(10, abs=0.01)]
    assert table.violation.iloc[1] > 0
    rest = vscopf.solve(vscopf.load_study(study, skip=found.diagnosis.skip))
    assert rest.cost == pytest.approx(found.diagnosis.cost_with_skip)
    assert "2 outages (skipped)" in rest.verdict.message
    assert f'skip = ["branch 5", "{table.index[1]}"]' in repr(found)
    found.save(tmp_path / "result.json")
    assert repr(vscopf.load_result(tmp_path / "result.json")) == repr(found)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"after_outage": {"rating_facter": 1}}, "unknown key 'rating_facter'; did you mean 'rating_factor'"),
        ({"after_outage": {"rating": "C"}}, "rating = 'C' is empty"),
        ({"after_outage": {"rating": "D"}}, "rating = 'D' is not known"),
        ({"after_outage": {"rating_factor": 1}}, "rating_factor = 1 has nothing to multiply"),
        ({"after_outage": {"rating_factor": 0}}, "rating_factor = 0 must be positive"),
        ({"after_outage": {"rating_factor": 1, "rating": "B"}}, "cannot be given as well"),
        ({"after_outage": {"vm_min": 90}}, "vm_min = 90 must be from 0 to 2"),
        ({"after_outage": {"vm_min": 1.2}, "secure": True}, "vm_min = 1.2 leaves no room"),
        ({"after_outage": {"pickup": "headrom"}}, "did you mean 'headroom'"),
        ({"outages": ["unit"]}, "outages: 'unit' is not an element or a kind; did you mean 'units'"),
        ({"outages": [[]]}, "must be"),
        ({"outages": [{"name": "a", "elements": ["1-2"]}, {"name": "a", "elements": ["1-3"]}]}, "two different"),
        ({"outages": "all", "skip": ["gen 7"]}, "skip: 'gen 7' is not a unit"),
    ],
)
def test_a_faulty_key_is_named(changes, message):
    with pytest.raises(vscopf.InputError, match=re.escape(message)):
        vscopf.load_study(two_plants(), **changes)


@pytest.mark.parametrize("name", ["example_multivoltage", swept("mv_oberrhein"), "simple_mv_open_ring_net"])
def test_pandapower_confirms_every_kind_of_outage_of_its_own_nets(name):
    """Three-winding transformers, extended wards, switches, open lines, and two islands."""
    net = getattr(pandapower.networks, name)()
    if name == "simple_mv_open_ring_net":  # for a unit that can be lost
        pp.create_sgen(net, 3, 0.1)
    net.gen["controllable"] = False
    changes = {"objective": "losses", "limits": {"vm_min": 0.5, "vm_max": 1.5}, "after_outage": {"pickup": "headroom"}}
    problem = vscopf.Problem(vscopf.load_study(net, outages=["all", "units", "splits"], **changes))
    point, runpp_model = problem.operate(np.empty((1, 0))), new_runpp_model(problem)
    assert runpp_model.solve(point)
    outages = problem.study.cases
    assert {outage.kind for outage in outages} >= {"split", "unit"}
    assert check_cases(problem, runpp_model, point, outages, 0.01).fault == ""


def test_a_solution_is_retested_under_its_files_own_names_and_emergency_ratings(tmp_path):
    result = vscopf.solve(stock("case24_ieee_rts"))
    result.export(tmp_path / "solved.m")
    result.save(tmp_path / "result.json")
    afresh = vscopf.margin(vscopf.load_study(tmp_path / "solved.m", secure=True))
    for each in result, vscopf.load_result(tmp_path / "result.json"):
        again = each.retest(secure=True)
        assert again.worst == "6-10 (branch 10)"
        for column in "margin", "loading_percent":
            assert again.outages[column].to_dict() == pytest.approx(
                afresh.outages[column].to_dict(), abs=1e-4, nan_ok=True
            )
    assert again.violations.empty
    assert len(result.retest(secure=True, after_outage={"rating_factor": 1}).violations)
    with pytest.raises(vscopf.InputError, match="retest: unknown key 'taps'"):
        result.retest(taps=[])
