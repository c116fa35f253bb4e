"""What binds only as the load grows, against PowSyBl's load stepping and closed forms."""

import numpy as np
import pandas as pd
import pytest
from experiments.powsybl import DEVICES, KV, margins, network_with

import vscopf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
_UCTE = """##C 2007.05.01
##N
##ZDE
DNORTH21              0 3 220.00 0.00000 0.00000 -80.000 0.00000 0.00000 -4000.0 9000.00 -9000.0
DSOUTH21              0 0        80.0000 20.0000 0.00000 0.00000
##ZXX
XBORDR21              0 2 220.00 0.00000 0.00000 0.00000 0.00000 10.0000 -10.000 30.0000 -30.000
##L
DNORTH21 DSOUTH21 1 0 0.0000 121.00 0.000000   5000
DSOUTH21 XBORDR21 1 0 0.0000 0.0500 0.000000   5000
"""


def saved(network, folder):
    network.save(folder / "network.xiidm")
    return vscopf.load_study(folder / "network.xiidm")


def with_limits(*rows):
    """On the first line: each with its side, type, value and duration."""
    network = network_with("generator", 0)
    limits = pd.DataFrame(
        rows, pd.Index(["X1"] * len(rows), name="element_id"), ["side", "type", "value", "acceptable_duration"]
    )
    network.create_loading_limits(limits.assign(name=[f"limit {k}" for k in range(len(rows))]))
    return network


@pytest.mark.parametrize("kind", DEVICES)
def test_a_margin_is_that_of_powsybls_load_stepping(tmp_path, kind):
    ours, theirs = margins(kind, 0, tmp_path)
    assert theirs > 0.1 and ours == pytest.approx(theirs, abs=1e-3)


def test_a_node_on_the_border_keeps_its_reactive_limits(tmp_path):
    (tmp_path / "border.uct").write_text(_UCTE)
    x, p, q, most = 0.25, 0.8, 0.2, 0.3
    nose = np.roots([4 * x**2 * p**2, 4 * x * q, -1 - 4 * x * most]).max() - 1
    assert vscopf.margin(tmp_path / "border.uct").margin == pytest.approx(nose, abs=1e-3)


def test_each_rating_is_that_of_the_tighter_end(tmp_path):
    ends = [("ONE", "CURRENT", 200.0, -1), ("ONE", "CURRENT", 400.0, 1200)]
    ends += [("TWO", "CURRENT", 220.0, -1), ("TWO", "CURRENT", 260.0, 1200)]
    line = saved(with_limits(*ends), tmp_path).network.branches.iloc[0]
    assert [line.rating_mva, line.rating_b_mva] == pytest.approx(np.sqrt(3) * KV * np.array([0.2, 0.26]))


def test_a_limit_in_mw_says_how_it_is_read(tmp_path):
    network = saved(with_limits(("ONE", "ACTIVE_POWER", 105.0, -1)), tmp_path).network
    assert network.branches.rating_mva[0] == 105
    assert any("MW" in note and "MVA" in note and "'X1'" in note for note in network.notes)


@pytest.mark.parametrize(("mode", "holds"), [("VOLTAGE", "voltage"), ("REACTIVE_POWER", "reactive flow")])
def test_only_a_tap_that_holds_a_voltage_regulates(tmp_path, mode, holds):
    network_with("tap changer", 0).save(tmp_path / "network.xiidm", "XIIDM", {"iidm.export.xml.version": "1.17"})
    text = (tmp_path / "network.xiidm").read_text()
    control = f'regulating="true" targetDeadband="2" regulationMode="{mode}" regulationValue="99"'
    text = text.replace('regulating="false"', control).replace("<iidm:step", '<iidm:terminalRef id="L3"/><iidm:step', 1)
    (tmp_path / "network.xiidm").write_text(text)
    network = vscopf.load_study(tmp_path / "network.xiidm").network
    assert network.regulators.holds.tolist() == [holds]
    assert any("a regulator of a flow" in note for note in network.notes) == (holds != "voltage")
