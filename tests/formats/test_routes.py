"""Every route from a network to a margin gives the same grid, or says what it has lost."""

import warnings

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from cases import examples, stock, tables, two_plants
from experiments.devices import random_keys, random_net, random_raw
from experiments.routes import differences
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from planner_files import THREE_BUSES, TWO_BUSES, mixed_raw, plus, write_raw

import vscopf
from vscopf.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROUTES = ["init", "save", "to_pandapower", "saved result", "export solved.m", "export solved.json"]
BANK = "205,1,0,1,1.05,0.95,0,100,'',{stored},2,5,1,8"


def said_by(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


def after_init(path):
    assert main(["init", str(path), "--out", str(path.with_suffix(".toml"))]) == 0
    return vscopf.load_study(path.with_suffix(".toml"))


@pytest.mark.parametrize("make", [random_raw, random_net])
@settings(max_examples=examples(3), phases=[Phase.generate])
@given(seed=st.integers(0, 10_000))
def test_a_random_network_is_the_same_by_every_route(make, tmp_path_factory, seed):
    folder = tmp_path_factory.mktemp("routes")
    found = list(differences(make(seed, folder), folder, *random_keys(seed)))
    assert [each.route for each in found] in (ROUTES, ROUTES[:3])
    assert [each for each in found if each.size > 1e-6] == []


def test_the_comparison_of_routes_sees_a_shunt_that_is_lost(tmp_path, monkeypatch):
    def without_shunts(study):
        net = whole(study)
        net.shunt["in_service"] = False
        return net

    whole = vscopf.Study.to_pandapower
    monkeypatch.setattr(vscopf.Study, "to_pandapower", without_shunts)
    path = write_raw(tmp_path, plus(THREE_BUSES, shunt="3,'1',1,0,9"))
    sizes = {each.route: each.size for each in differences(path, tmp_path, {}, {})}
    assert list(sizes) == ROUTES
    assert [route for route, size in sizes.items() if size > 1e-6] == ["to_pandapower"]


@pytest.mark.parametrize("stored", [0, 5, 10, 18, 7.5])
def test_a_control_starts_at_its_stored_setting(tmp_path, stored):
    path = write_raw(tmp_path, plus(TWO_BUSES, bank=BANK.format(stored=stored)))
    study = after_init(path)
    source = 1 / (1 - 0.2 * stored / 100)  # the Thevenin voltage behind the line and the capacitor
    margin = 100 * source / (2 * 0.2 * (20 + np.hypot(50, 20))) - 1
    assert study.shunts and vscopf.margin(study).margin == pytest.approx(margin, abs=1e-6)


def test_the_study_of_a_unit_that_only_pumps_loads(tmp_path):
    path = write_raw(tmp_path, plus(THREE_BUSES, gen="2,'P',-4,0,5,-5,1.01,0,100,0,1,0,0,1,1,100,-1,0"))
    assert vscopf.margin(after_init(path)).margin == pytest.approx(vscopf.margin(path).margin, abs=1e-9)


def test_a_unit_on_a_load_bus_holds_no_voltage_in_a_net():
    network = tables("case9")
    network["bus"][2, 1] = 1
    study = vscopf.load_study(network)
    assert vscopf.margin(study).margin == pytest.approx(1.0295, abs=1e-4)
    assert vscopf.margin(study.to_pandapower()).margin == pytest.approx(vscopf.margin(study).margin, abs=1e-6)


def test_an_export_says_what_it_cannot_hold(tmp_path):
    units = [{"bus": 1, "valve_e": 9, "valve_f": 0.1}, {"bus": 2, "zones_mw": [[20, 25]]}]
    result = vscopf.solve(two_plants(), units=units, min_margin=0)
    for call in result.to_pandapower, lambda: result.export(tmp_path / "solved.m"):
        assert "cannot hold the valve points of gen 1; the prohibited zones of gen 2" in said_by(call)
    plain = vscopf.solve(two_plants(), min_margin=0)
    assert not said_by(lambda: plain.export(tmp_path / "plain.m"))


def test_an_export_says_which_names_change(tmp_path):
    assert "names change in a pandapower net: gen 1 is ext_grid 0, gen 2 is gen 0" in said_by(
        vscopf.load_study(stock("case9")).to_pandapower
    )
    result = vscopf.solve(pandapower.networks.case9())
    assert "the number of each bus is 1 higher" in said_by(lambda: result.export(tmp_path / "solved.m"))


def test_a_unit_keeps_its_planners_name_when_its_index_changes(tmp_path):
    study = vscopf.load_study(write_raw(tmp_path, mixed_raw()))
    own, as_a_net = (vscopf.margin(each, outages=["2 3"]).outages for each in (study, study.to_pandapower()))
    assert "gen 4" in own.index and "gen 2" in as_a_net.index
    for table in own, as_a_net:
        assert table.set_index("file_id").lost_generation_mw["2 3"] == 5


def test_a_net_with_blank_controllable_cells_is_read():
    net = pandapower.networks.case9()
    margin = vscopf.margin(net).margin
    pp.create_sgen(net, 4, 0)
    for table in "gen", "sgen", "load", "ext_grid":
        net[table]["controllable"] = None
    assert vscopf.margin(net).margin == pytest.approx(margin, abs=1e-9)
