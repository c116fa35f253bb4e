import numpy as np
import pytest
from cases import bus, case, gen, line, stock, two_bus

import vscopf
from vscopf.core.outages import INTACT
from vscopf.engine import grid
from vscopf.engine.cases import conditions
from vscopf.engine.operating import as_given
from vscopf.engine.system import System


def arrays(network):
    study = vscopf.load_study(network)
    system = System(study)
    return system.grid, *conditions(system, as_given(system), [INTACT])


@pytest.mark.parametrize("loading", [-0.3, 0, 0.5, 0.77])
def test_a_state_solves_the_equations_with_each_generator_on_the_right_side(loading):
    network, scenario, growth = arrays(stock("case14"))
    found = grid.states(network, scenario, growth, loading)
    v, free = found.voltage[0], ~network.slack
    flows = grid.branch_power(network, found.voltage, scenario.ratio)[:, 0]
    injected = np.abs(v) ** 2 * network.shunt.conj()
    np.add.at(injected, network.ends.T, flows)
    assert found.power[0] == pytest.approx(injected, abs=1e-12)

    extra = (injected - scenario.power[0] - loading * growth.power[0])[free]
    by_node = np.eye(network.nodes)[network.regulators.at][:, free]
    bound, low, high = (each[0] @ by_node for each in (found.bound, growth.low, growth.high))
    held, rise = network.held(scenario.acting)[0, free], (np.abs(v) - scenario.magnitude[0])[free]
    assert extra.imag == pytest.approx(found.setting[0] @ by_node, abs=1e-10)
    assert extra.real == pytest.approx(0, abs=1e-10)
    assert extra.imag[~held] == pytest.approx(0, abs=1e-10)
    assert extra.imag[bound != 0] == pytest.approx(np.where(bound > 0, high, low)[bound != 0], abs=1e-10)
    assert (bound * rise <= 0).all()
    assert rise[held & (bound == 0)] == pytest.approx(0, abs=1e-12)
    assert ((low - 1e-9 <= extra.imag) & (extra.imag <= high + 1e-9))[held].all()
    assert (bound > 0).sum() == 4 or loading < 0.5


def test_states_lie_on_the_upper_branch_and_end_at_the_nose():
    network, scenario, growth = arrays(two_bus(50, 0, 0.2))
    scale = np.array([[1], [2.49], [2.51]])  # of 250 MW at most, these ask for 100, 249 and 251
    found = grid.states(
        network, scenario._replace(power=scale * scenario.power), growth._replace(power=scale * growth.power), 1.0
    )
    assert found.converged.tolist() == [True, True, False]
    assert np.abs(found.voltage[:2, 1]) ** 2 == pytest.approx(0.5 + np.sqrt(0.25 - (0.2 * scale[:2, 0]) ** 2), abs=1e-9)
    assert np.isnan(found.voltage[2]).all()


@pytest.mark.parametrize("kind", [2, 3])
def test_dead_nodes_count_as_if_they_were_not_there(kind):
    buses, gens = [bus(1, 3), bus(2, 2, 60, 30), bus(3, 1, 40, 10)], [gen(1), gen(2, q=(-5, 45))]
    lines = [line(1, 2, 0.2), line(2, 3, 0.1)]
    more_buses, more_gens = [bus(4, kind, 10, 5), bus(5, 1, 20, 5)], [gen(4, q=(1, 2))]
    more_lines = [line(3, 4, 0.3), line(3, 4, 0.7), line(1, 5, 0.2), line(4, 5, 0.1)]
    small = arrays(case(buses, gens, lines))
    network, scenario, growth = arrays(case(buses + more_buses, gens + more_gens, lines + more_lines))
    outage = np.array([[2, -1, 3, 4, 3]] * 8 + [[-1] * 5])
    dead = np.array([[0, 0, 0, 1, 1]] * 8 + [[0] * 5], bool)
    cut = scenario._replace(outage=outage, dead=dead)

    ends, alone = grid.margins(network, cut, growth, weakness=True), grid.margins(*small, weakness=True)
    assert ends.margin[0] == pytest.approx(alone.margin[0], abs=1e-6)
    assert ends.weakness[0] == pytest.approx([*alone.weakness[0], 0, 0], abs=1e-2)
    assert ends.margin[8] == grid.margins(network, scenario, growth).margin[0]  # in a lane that had dead nodes
    found, alone = grid.states(network, cut, growth, 0.3), grid.states(*small, 0.3)
    assert found.voltage[0] == pytest.approx([*alone.voltage[0], 0, 0], abs=1e-9)
    assert found.bound[0].tolist() == [0, 1, 0]
    assert grid.power_flow(network, cut).power[0] == pytest.approx([*grid.power_flow(*small[:2]).power[0], 0, 0])
    assert np.isnan(grid.curve(network, cut.take([0]), growth).magnitude[:, 3:]).all()
