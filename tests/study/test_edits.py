"""An edit to a study's tables is honoured by every call, or refused with what to do instead."""

import dataclasses

import numpy as np
import pytest
from cases import stock, tables, two_plants

import vscopf
from vscopf.core.costs import Cost, Fuel


def edited_case9():
    study = vscopf.load_study(stock("case9"))
    study.network.units.loc[1, "p_max_mw"] = 50
    return study


def test_an_edit_reaches_every_call_and_the_saved_file(tmp_path):
    study = edited_case9()
    expected = vscopf.solve(vscopf.load_study(stock("case9"), units=[{"bus": 2, "p_max_mw": 50}]))
    results = [
        vscopf.solve(study),
        vscopf.solve(study, min_margin=0.06),
        vscopf.solve(vscopf.load_study(vscopf.load_study(study, name="a"), limits={"vm_max": 1.1})),
        vscopf.frontier(study, [0.1]).results[0.1],
        vscopf.compare(study, ["hybrid"], 1, 100).results["hybrid"][0],
    ]
    assert [(each.cost, each.dispatch.p_mw["gen 2"]) for each in results] == [pytest.approx((expected.cost, 50))] * 5
    assert vscopf.lower_bound(study, 0).value == pytest.approx(expected.cost, rel=1e-3)
    assert vscopf.margin(study).capacity_margin == pytest.approx((250 + 50 + 270) / 315 - 1)

    results[1].save(tmp_path / "result.json")
    reopened = vscopf.load_result(tmp_path / "result.json").study
    assert reopened.network.units.p_max_mw[1] == 50
    assert vscopf.solve(reopened, min_margin=0.1).cost == pytest.approx(expected.cost)


def test_a_later_edit_leaves_earlier_results_and_other_studies_alone():
    study = vscopf.load_study(stock("case9"))
    result, other = vscopf.solve(study), vscopf.load_study(study, min_margin=0.1)
    study.network.branches.loc[0, "rating_mva"] = 60
    study.network.buses.loc[1, "name"] = "north"
    assert result.loadings.rating_mva.iloc[0] == other.network.branches.rating_mva[0] == 250
    assert result.voltages["name"][1] == other.network.buses["name"][1] == ""
    assert vscopf.solve(study).loadings.s_mva.iloc[0] == pytest.approx(60)


def test_an_edit_can_be_undone_and_a_later_key_takes_its_place():
    study = vscopf.load_study(edited_case9())
    assert vscopf.load_study(study, units=[{"bus": 2, "p_max_mw": 300}]).network.units.p_max_mw[1] == 300
    assert vscopf.load_study(study, units=[{"bus": 2, "p_min_mw": 20}]).network.units.p_max_mw[1] == 50
    study.network.units.at[0, "cost"] = Cost((0, 7))
    rippled = vscopf.load_study(study, units=[{"bus": 1, "valve_e": 5, "valve_f": 0.1}]).network.units.cost[0]
    assert (rippled.polynomial, rippled.valve_e) == ((0, 7), 5)
    study.network.units.at[0, "cost"] = study.as_read.units.cost[0]
    study.network.units.loc[1, "p_max_mw"] = 300
    assert vscopf.load_study(study).edits == ()


def test_what_follows_from_a_table_follows_its_edits():
    keys = {
        "outages": ["gen 1"],
        "after_outage": {"rating_factor": 2},
        "units": [{"bus": 2, "zones_mw": [[40, 60], [90, 99]]}],
    }
    study = vscopf.load_study(stock("case9"), **keys)
    study.network.units.loc[1, "p_max_mw"] = 50
    study.network.branches.loc[0, "rating_mva"] = 100
    fresh = vscopf.load_study(study)
    assert (study.outages[0].slacks, fresh.outages[0].slacks, fresh.after_outage.rating_mva[0]) == ((1,), (2,), 200)
    assert fresh.network.units.loc[1, ["p_max_mw", "zones_mw"]].tolist() == [40, ()]


@pytest.fixture(scope="module")
def sources():
    """One grid in both families, with a DC line and a unit that is not controllable in the net."""
    case = tables("case9") | {"dcline": [[4, 7, 1, 20, 20, 0, 0, 1.02, 1.02, 0, 50, -30, 30, -30, 30, 0, 0]]}
    net = vscopf.solve(case).to_pandapower()
    net.gen.loc[1, "controllable"] = False
    return {"matpower": case, "pandapower": net}


FUELS = Cost(fuels=(Fuel(10, 90, Cost((0, 5.0))), Fuel(90, 300, Cost(points=((90, 900), (300, 9000))))))
EDITS = [
    ("units", 2, {"controllable": False, "p_mw": 60.0}),
    (
        "units",
        1,
        {"q_min_mvar": 20.0, "cost": FUELS, "zones_mw": ((80.0, 100.0),), "emission": (1.0, 0.1, 0.0, 0.0, 0.0)},
    ),
    ("units", 4, {"q_max_mvar": -5.0}),
    ("nodes", 2, {"vm_pu": 1.01}),
    ("nodes", 0, {"va_degree": 10.0}),
    ("nodes", 4, {"load_mw": 110.0, "load_mvar": 10.0, "fixed_mw": 5.0, "shunt_mvar": 12.0, "vm_max": 1.03}),
    ("branches", 0, {"rating_mva": 200.0, "rating_b_mva": 220.0, "angle_max_degree": 6.0, "name": "infeed"}),
]


@pytest.mark.parametrize("family", ["matpower", "pandapower"])
def test_every_kind_of_edit_passes_the_check_and_is_exported_and_saved(sources, family, tmp_path):
    study = vscopf.load_study(sources[family], outages=["dcline 1", "5-6"], min_margin=0.3)
    for table, row, cells in EDITS:
        for column, value in cells.items():
            getattr(study.network, table).at[row, column] = value
    result = vscopf.solve(study, evaluations=200)
    assert result.feasible and result.dispatch.iloc[2][["p_mw", "vm_pu"]].tolist() == pytest.approx([60, 1.01])

    result.save(tmp_path / "result.json")
    result.export(tmp_path / "solved.m")
    saved = vscopf.load_result(tmp_path / "result.json").study
    exports = [vscopf.load_study(each) for each in (tmp_path / "solved.m", result.to_pandapower())]
    for table, row, cells in EDITS:
        for column, value in cells.items():
            assert getattr(saved.network, table).at[row, column] == value
            for export in exports if isinstance(value, float) else ():
                assert getattr(export.network, table).at[row, column] == pytest.approx(value), column
    for export in exports:
        assert vscopf.margin(export, outages=["dcline 1", "5-6"]).margin == pytest.approx(result.margin, abs=1e-6)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        (
            "branches",
            "z",
            0.3j,
            r"network.branches, row 1: z = 0.3j cannot be set in this table; change it in the network's",
        ),
        ("branches", "tap_ratio", 1.05, "use the key taps"),
        ("buses", "shunt_mvar", 5.0, "use the key shunts"),
        ("units", "bus", 3, "bus = 3 cannot be set in this table"),
        ("units", "p_max_mw", np.nan, "p_max_mw = nan must be a number"),
        ("units", "p_mw", np.inf, "p_mw = inf must be a finite number"),
        ("units", "cost", [0, 10], "to give coefficients, use the key units"),
        ("units", "zones_mw", ((50, 40),), "start 50 is not below its end 40"),
        ("branches", "rating_mva", 0.0, "rating_mva = 0.0 must be positive; inf is no limit"),
    ],
)
def test_an_edit_that_cannot_be_honoured_is_refused(table, column, value, message):
    study = vscopf.load_study(two_plants())
    getattr(study.network, table).at[1, column] = value
    for call in vscopf.solve, vscopf.margin, vscopf.Problem, lambda study: vscopf.qv_curve(study, 3):
        with pytest.raises(vscopf.InputError, match=message):
            call(study)


def test_no_other_change_to_a_table_is_dropped_in_silence():
    study = vscopf.load_study(two_plants())
    study.network.units.loc[1, "pmax"] = 50
    with pytest.warns(UserWarning, match="network.units: vscopf does not use the column pmax"):
        vscopf.margin(study)

    study = vscopf.load_study(two_plants())
    study.network.nodes.loc[2, "shunt_mvar"] = 5
    for key, value in {"shunts": [{"bus": 3, "mvar": 2}], "network": tables("case9")}.items():
        with pytest.raises(vscopf.InputError, match=f"the key {key} would lose the edit of shunt_mvar in row 2"):
            vscopf.load_study(study, **{key: value})
    study.network.branches.drop(index=2, inplace=True)
    with pytest.raises(vscopf.InputError, match="network.branches has had rows .* use the key outages"):
        vscopf.margin(study)


def test_a_comparison_does_not_resume_after_an_edit(tmp_path, monkeypatch):
    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    study = vscopf.load_study(two_plants())
    vscopf.compare(study, ["jade:5"], 1, 20, out=tmp_path)
    study.network.units.loc[1, "p_max_mw"] = 50
    with pytest.raises(vscopf.InputError, match="different study"):
        vscopf.compare(study, ["jade:5"], 1, 20, out=tmp_path)


def test_an_edit_keeps_a_replaced_field_or_says_that_it_cannot(tmp_path):
    study = dataclasses.replace(vscopf.load_study(stock("case9"), best_known=5296.69), min_margin=1.8)
    study.network.units.loc[1, "p_max_mw"] = 200
    result = vscopf.solve(study)
    assert result.margin >= result.study.min_margin == 1.8 and result.study.best_known is None
    with pytest.raises(vscopf.InputError, match="its field growth has been replaced; use the key"):
        vscopf.margin(dataclasses.replace(study, growth=np.ones((2, 9), complex)))


def test_a_zone_that_an_edit_put_out_of_reach_comes_back():
    study = vscopf.load_study(stock("case9"), units=[{"bus": 2, "zones_mw": [[120, 150]]}])
    for p_max in 100, 300:
        study.network.units.loc[1, "p_max_mw"] = p_max
        study = vscopf.load_study(study)
    assert vscopf.solve(study).dispatch.p_mw["gen 2"] == pytest.approx(120)


def test_a_whole_column_can_be_edited_though_some_rows_have_no_use_for_it(sources):
    study = vscopf.load_study(sources["matpower"])
    study.network.units["controllable"] = [1, 0, 1, 1, 1]
    study.network.units["p_max_mw"] = 200
    with pytest.warns(UserWarning, match="p_max_mw has no effect for a unit that is part of a DC line"):
        result = vscopf.solve(study)
    assert result.dispatch.p_mw.tolist()[1::2] == pytest.approx([163, 0])
    assert result.study.network.units.p_max_mw.tolist() == [200, 200, 200, 0, 0]


def test_a_cost_that_is_taken_away_is_not_exported(tmp_path):
    study = vscopf.load_study(two_plants())
    study.network.units.at[1, "cost"] = None
    with pytest.warns(UserWarning, match="no cost for gen 2"):
        vscopf.solve(study).export(tmp_path / "solved.m")
    assert vscopf.solve(tmp_path / "solved.m").cost == pytest.approx(10 * 20 + 0.1 * 20**2, abs=1e-4)


def test_a_voltage_limit_that_excludes_a_fixed_set_point_is_refused():
    study = vscopf.load_study(two_plants(), units=[{"bus": 2, "controllable": False}])
    study.network.nodes["vm_min"] = 1.01
    with pytest.raises(vscopf.InputError, match="bus 2 is held at 1 pu by a unit that is not controllable"):
        vscopf.solve(study)
