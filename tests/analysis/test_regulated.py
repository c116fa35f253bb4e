"""A dispatch under regulators and transfers: its check, its bound, its prices and its files."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from cases import SAVED, stock, swept
from experiments.regulators import AGREES, regulated_study, sensitivity_error, trial
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import vscopf
from vscopf.analysis.stability.margin import margin_at
from vscopf.check.verify import new_runpp_model, verify
from vscopf.engine import grid, injections

EVERYTHING = {
    "regulators": [
        {"kind": "plant", "bus": 2, "holds": 4, "vm_pu": 1.02, "share_percent": 60},
        {"kind": "plant", "bus": 3, "holds": 4, "vm_pu": 1.02, "share_percent": 40},
        {"kind": "svc", "bus": 14, "vm_pu": 1.03, "min_mvar": -5, "max_mvar": 8},
        {"kind": "statcom", "bus": 11, "holds": 10, "vm_pu": 1.05, "min_mvar": -5, "max_mvar": 8},
        {"kind": "tap", "branch": "4-7", "holds": 7, "min": 0.9, "max": 1.1},
        {"kind": "shunt", "bus": 12, "min_mvar": 0, "max_mvar": 6},
    ],
    "loads": [{"current_percent": 20, "impedance_percent": 10}],
    "stress": {"sink": [9, 10, 13, 14], "source": [1, 2, 3], "share": "headroom", "vm_min": 0.9},
}
EVERYTHING["stress"] |= {"regulate": ["taps", "shunts"], "loads": "voltage-dependent"}


@pytest.fixture(scope="module")
def result():
    free = vscopf.solve(vscopf.load_study(stock("case14"), min_margin=0, **EVERYTHING))
    found = vscopf.solve(free.study, min_margin=free.margin + 0.1)
    assert found.feasible and found.cost > free.cost + 0.1
    assert found.margin == pytest.approx(found.study.min_margin, abs=1e-4)
    return found


def test_the_set_points_are_those_of_the_held_buses_and_the_plants_keep_their_shares(result):
    assert {int(name[6:]) for name in result.controls.index if name[0] == "V"} == {1, 4, 6, 8, 10, 14}
    q, most = result.dispatch.q_mvar[["gen 2", "gen 3"]].to_numpy(), np.array([50, 40])
    assert q == pytest.approx(np.minimum(max(q / [0.6, 0.4]) * np.array([0.6, 0.4]), most), abs=1e-6)


def test_prices_are_the_slopes_of_the_cost(result):
    study, step = result.study, 1e-3
    dearer = vscopf.solve(study, min_margin=study.min_margin + step)
    assert (dearer.cost - result.cost) / step / 100 == pytest.approx(result.prices.margin, rel=0.05)
    wider = [each | {"max_mvar": 8.01} if each["kind"] == "svc" else each for each in EVERYTHING["regulators"]]
    saving = (result.cost - vscopf.solve(vscopf.load_study(study, regulators=wider)).cost) / 0.01
    assert saving == pytest.approx(result.prices.ends.upper["compensation", "SVC at bus 14"], rel=0.05)


@pytest.mark.parametrize("name", ["solved.m", "solved.json", "result.json"])
def test_every_file_keeps_the_regulators_and_so_the_margin(result, tmp_path, name):
    if name == "result.json":
        result.save(tmp_path / name)
        again = vscopf.load_result(tmp_path / name).retest()
    else:
        result.export(tmp_path / name)
        again = vscopf.margin(vscopf.load_study(tmp_path / name, stress=EVERYTHING["stress"]))
    assert again.margin == pytest.approx(result.margin, abs=1e-6)
    assert again.events.event.tolist() == result.stability.events.event.tolist()


def test_format_3_keeps_its_regulators_and_its_stress():
    saved = vscopf.load_result(SAVED / "format-3-regulated.json")
    assert saved.retest().margin == pytest.approx(saved.margin, abs=1e-6)
    assert len(set(saved.study.regulation.kind)) >= 3 and saved.study.stress.dependent_loads


def test_the_plot_names_the_regulators_that_ran_out(result):
    assert any("SVC 14" in text.get_text() for text in vscopf.plot.pv_curve(result).axes[0].texts)


def wider_limits(monkeypatch):
    states = grid.states
    monkeypatch.setattr(grid, "states", lambda a, b, c, *d: states(a, b, c._replace(high=c.high + 0.02), *d))


def other_weights(monkeypatch):
    states = grid.states

    def with_others(network, *rest):
        weight = network.regulators.weight
        return states(
            network.with_regulators(network.regulators._replace(weight=np.where(weight == 0.6, 0.1, weight))), *rest
        )

    monkeypatch.setattr(grid, "states", with_others)


def equal_transfers(monkeypatch):
    monkeypatch.setattr(injections.Numbers, "positive", lambda _, room: 1.0 * (room > 0))


@pytest.mark.parametrize(
    ("fault", "said"), [(wider_limits, "passes its"), (other_weights, "its share"), (equal_transfers, "not ours")]
)
def test_the_check_sees_a_fault_in_the_engine(result, monkeypatch, fault, said):
    problem = vscopf.Problem(result.study)
    stability = margin_at(problem.system, result.point)
    fault(monkeypatch)
    verdict = verify(problem, new_runpp_model(problem), result.point, result.cost, stability)
    assert not verdict.passed and said in verdict.message


def test_outages_may_have_a_smaller_margin_of_their_own():
    study = vscopf.load_study(stock("case14"), outages=["1-5", "9-14"], min_margin=1.0)
    alike = vscopf.solve(study)
    split = vscopf.solve(vscopf.load_study(study, after_outage={"min_margin": 0.95}))
    assert split.feasible and split.cost < alike.cost - 0.1 and split.margin == pytest.approx(0.95, abs=1e-4)
    assert split.terms["margin"] == split.stability.outages.margin["intact"] >= 1
    assert (
        split.limits.loc["margin"].lower.tolist() == [0.95, 1.0]
        and "95% more load than today, after" in split.verdict.message
    )


@pytest.mark.parametrize("seed", [7, 18, *map(swept, (0, 1, 2, 4, 9))])
def test_a_random_study_is_verified_and_bounded(seed):
    assert all(value for name, value in trial(seed).items() if name != "seed")


@pytest.mark.parametrize("seed", [2, 9])
def test_sensitivities_follow_the_operating_point_too(seed):
    assert sensitivity_error(regulated_study(seed)) < AGREES


@pytest.mark.filterwarnings("ignore:.*can overstate")
def test_a_nets_own_devices_mean_what_the_keys_do(tmp_path):
    net, kv = pn.case14(), 0.208
    keys = {"loads": [{"current_percent": 30, "impedance_q_percent": 50}]}
    keys["regulators"] = [
        {"kind": "svc", "bus": 13, "vm_pu": 1.04, "min_mvar": -10, "max_mvar": 20},
        {"kind": "statcom", "bus": 10, "vm_pu": 1.06, "min_mvar": -9, "max_mvar": 9},
        {"kind": "tap", "branch": "trafo 0", "holds": 6},
        {"kind": "tap", "branch": "trafo 1", "holds": 8},
    ]
    net.trafo.loc[:1, ["tap_min", "tap_max"]] = -3, 3
    stress = {"regulate": ["taps"], "loads": "voltage-dependent"}
    by_keys = vscopf.margin(vscopf.load_study(net, stress=stress, **keys))

    net.load[["const_i_p_percent", "const_i_q_percent", "const_z_q_percent"]] = 30.0, 30.0, 50.0
    pp.create_svc(net, 13, kv**2 / 30, -(kv**2) / 20, 1.04, 140)
    pp.create_ssc(net, 10, 0, kv**2 / 100, 1.06, min_q_mvar=-9, max_q_mvar=9)
    DiscreteTapControl(net, 0, 1.0, 1.1)
    ContinuousTapControl(net, 1, 1.05)
    pp.to_json(net, tmp_path / "net.json")
    study = vscopf.load_study(tmp_path / "net.json", stress=stress)
    assert vscopf.margin(study).margin == pytest.approx(by_keys.margin, abs=1e-6)
    assert len(by_keys.events.query("event.str.contains('SVC|STATCOM|tap')")) >= 3
    assert vscopf.solve(study, min_margin=0.5).feasible


def test_constant_loads_are_what_runpp_draws():
    net = pn.case9()
    net.load["const_z_p_percent"] = 40.0
    found = vscopf.margin(net)
    pp.runpp(net, numba=False)
    assert found.load_mw == pytest.approx(net.res_load.p_mw.sum()) and abs(found.load_mw - 315) > 1
    assert "taken as constant" in repr(found)


def test_a_phase_shift_does_not_change_what_a_load_draws_beside_a_statcom():
    def load_mw(shift):
        net = pp.create_empty_network(sn_mva=10)
        slack, middle, far = pp.create_buses(net, 3, [110, 110, 20])
        pp.create_ext_grid(net, slack, 1.02)
        pp.create_line_from_parameters(net, slack, middle, 30, 0.1, 0.4, 36, 1)
        pp.create_transformer(net, middle, far, "40 MVA 110/20 kV", tap_pos=-1)
        pp.create_load(net, far, 20, 6, const_z_p_percent=100, const_z_q_percent=100)
        pp.create_ssc(net, middle, 0, 50, set_vm_pu=1.0)
        net.trafo["shift_degree"] = shift
        return vscopf.load_study(net).network.nodes.load_mw.sum()

    assert load_mw(150.0) == pytest.approx(load_mw(0.0)) and load_mw(0.0) == pytest.approx(20, rel=0.05)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [166, 282])
def test_the_widest_point_is_the_start_where_ipopt_misses_a_fold(seed):
    assert trial(seed)["solved and verified"]
