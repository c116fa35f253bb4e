"""The keys of a what-if study: `out_of_service` and `generation_scale`."""

import numpy as np
import pandapower as pp
import pytest
from cases import SAVED, stock, tables
from experiments.devices import random_net, random_raw
from experiments.routes import outage_names
from pandapower.toolbox import merge_nets

import vscopf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("pickup", ["slack", "headroom"])
@pytest.mark.parametrize("make", [random_raw, random_net])
def test_an_element_out_of_service_leaves_the_margin_of_its_outage(tmp_path, make, pickup):
    study = vscopf.load_study(make(3, tmp_path), after_outage={"pickup": pickup})
    names = [*outage_names(study), *{" ".join(each.split()[:2]) for each in study.network.unit_ids if "dcline" in each}]
    assert len(names) > 15
    for name in names:
        after = vscopf.margin(study, outages=[name]).outages.margin.drop("intact").item()
        assert vscopf.margin(study, out_of_service=[name]).margin == pytest.approx(after, abs=1e-6), name


def test_it_is_the_network_with_those_rows_switched_off():
    network = tables("case39")
    network["gen"][2, 7] = network["branch"][2, 10] = 0
    found = vscopf.solve(stock("case39"), out_of_service=["gen 3", "2-3"], load_scale=0.9)
    assert found.feasible and found.cost == pytest.approx(vscopf.solve(network, load_scale=0.9).cost, rel=1e-7)
    assert "gen 3" not in found.dispatch.index and "branch 3" not in found.loadings.index
    assert vscopf.margin(stock("case39"), out_of_service=["gen 3"]).margin == pytest.approx(0.210779, abs=1e-6)


def test_with_outages_it_gives_n_1_1():
    study = vscopf.load_study(stock("case14"))
    found = vscopf.margin(study, out_of_service=["2-4"], outages="all")
    assert "branch 4" not in found.outages.index and len(found.outages) == 20
    for name in "branch 3", "branch 15":
        both = vscopf.margin(study, outages=[["2-4", name]]).outages.margin.drop("intact").item()
        assert found.outages.margin[name] == pytest.approx(both, abs=1e-6)


def test_what_it_cuts_off_is_named():
    found = vscopf.margin(stock("case9"), out_of_service=["3-6"])
    assert "Out of service: 3-6 (branch 4)" in repr(found) and 3 not in found.voltages.index
    assert "cuts off bus 3, so 0 MW of load and 85 MW of generation are left out" in repr(found)


def test_a_result_and_its_exports_have_the_element_out(tmp_path):
    result = vscopf.solve(stock("case14"), out_of_service=["2-4", "gen 3"], min_margin=0)
    result.save(tmp_path / "result.json")
    result.export(tmp_path / "solved.m")
    net = result.to_pandapower()
    pp.runpp(net, numba=False)
    assert (~net.line.in_service).sum() == 1
    np.testing.assert_allclose(net.res_bus.vm_pu, result.voltages.vm_pu, atol=1e-6)
    for each in vscopf.load_result(tmp_path / "result.json"), tmp_path / "solved.m":
        assert vscopf.margin(each).margin == pytest.approx(vscopf.margin(result).margin, abs=1e-6)


def test_an_edit_stays_with_its_element_when_the_key_changes(tmp_path):
    study = vscopf.load_study(stock("case14"), out_of_service=["gen 2"])
    study.network.units.loc[study.network.units.bus == 6, "p_max_mw"] = 7
    study.save(tmp_path / "study.toml")
    for out in [], ["gen 2"], ["gen 3", "1-2"]:
        units = vscopf.load_study(tmp_path / "study.toml", out_of_service=out).network.units
        assert units.bus[units.p_max_mw == 7].tolist() == [6]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"out_of_service": ["all"]}, "stands for many outages; name each element"),
        ({"out_of_service": ["1-9"]}, "out_of_service.*1-9"),
        ({"out_of_service": ["gen 1", "gen 2", "gen 3"]}, "out_of_service"),
        ({"generation_scale": -1}, "generation_scale = -1"),
        ({"stress": {"slack_limits": "yes"}}, "slack_limits = 'yes'"),
    ],
)
def test_a_faulty_key_is_named(keys, message):
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.load_study(stock("case9"), **keys)


def test_both_scales_together_move_along_the_curve():
    whole = vscopf.margin(stock("case39")).margin
    scaled = vscopf.margin(stock("case39"), load_scale=0.9, generation_scale=0.9).margin
    assert 0.9 * (1 + scaled) == pytest.approx(1 + whole, abs=1e-6)


def test_a_study_file_of_version_4_opens():
    study = vscopf.load_study(SAVED / "study-4.toml")
    whole = vscopf.load_study("ieee30-classic").network
    assert study.stress.slack_limits and len(study.network.branches) == len(whole.branches) - 1
    assert study.network.units.p_mw[1] == pytest.approx(0.9 * whole.units.p_mw[1])


def test_a_new_slack_in_one_island_leaves_the_others_free():
    net = merge_nets(pp.networks.case14(), pp.networks.case9(), validate=False, net2_reindex_log_level=None)
    net.load.loc[net.load.bus > 13, "scaling"] = net.gen.loc[net.gen.bus > 13, "scaling"] = 0.5
    alone = vscopf.margin(pp.networks.case14()).margin
    assert vscopf.margin(net, out_of_service=["ext_grid 1"]).margin == pytest.approx(alone, abs=1e-6)


def test_a_new_slack_goes_on_holding_its_remote_bus():
    study = vscopf.load_study(stock("case9"), regulators=[{"kind": "plant", "bus": 2, "holds": 8, "vm_pu": 1.02}])
    found = vscopf.margin(study, out_of_service=["gen 1"])
    assert found.voltages.vm_pu[8] == pytest.approx(1.02)
    assert found.margin == pytest.approx(vscopf.margin(study, outages=["gen 1"]).margin, abs=1e-6)
    result = vscopf.solve(study, out_of_service=["gen 1"], min_margin=0.5)
    assert result.feasible and result.margin > 0.5 - 1e-6


def test_an_outage_of_what_is_out_already_is_named():
    study = vscopf.load_study(stock("case14"), out_of_service=["2-4"], outages=["2-4", "2-5"])
    assert len(study.outages) == 1 and "So these outages are not studied: 2-4." in study.network.notes
