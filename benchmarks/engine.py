"""Power flow and continuation beside lightsim2grid (KLU) and pandapower, at a mismatch of 1e-8 pu."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
from lightsim2grid.continuationPowerflow import ContinuationPowerFlow
from lightsim2grid.lightsim2grid_cpp import AlgorithmType, InjectionSweepCPP
from lightsim2grid.network import init_from_matpower

import vscopf
from benchmarks.common import race, stock, system_of, table, timed
from vscopf.core.outages import INTACT
from vscopf.engine import cases, grid
from vscopf.engine.operating import as_given
from vscopf.formats.pandapower.case_to_net import case_to_net

CASES = {"case_ieee30": 2048, "case118": 1024, "case1354pegase": 128}  # and the size of a batch
TOLERANCE = 1e-8


def peer_grid(study: vscopf.Study) -> Any:
    case = study.network.source
    peer = init_from_matpower({"baseMVA": case.base_mva, "bus": case.bus, "gen": case.gen, "branch": case.branch})
    peer.change_algorithm(AlgorithmType.NRSing_KLU)
    return peer


def batch(study: vscopf.Study, size: int) -> tuple[grid.Grid, grid.Scenarios, grid.Growth, np.ndarray]:
    """Scenarios from a flat start in which load and generation are scaled by 0.9 to 1.1."""
    system, scale = system_of(study), np.random.default_rng(0).uniform(0.9, 1.1, (size, 1))
    scenario, growth = cases.conditions(system, as_given(system), [INTACT])
    flat = np.full_like(scenario.phase, np.exp(1j * system.grids.angle[system.grid.slack][0]))
    magnitude = np.where(system.control.held, scenario.magnitude, 1.0)
    scenarios = scenario._replace(power=scale * growth.power, magnitude=magnitude, phase=flat)
    return system.grid, scenarios, growth._replace(power=scale * growth.power), scale


def power_flows() -> Iterator[tuple]:
    for name, size in CASES.items():
        study = stock(name)
        ours, scenarios, _, scale = batch(study, size)
        peer, net = peer_grid(study), case_to_net(study.network.source)
        sweep = InjectionSweepCPP(peer)
        sweep.change_algorithm(AlgorithmType.NRSing_KLU)
        load_q = [load.target_q_mvar for load in peer.get_loads()]
        targets = peer.get_gen_target_p(), peer.get_sgen_target_p(), peer.get_load_target_p(), load_q
        start = np.resize(scenarios.phase[0], peer.total_bus())
        times = race(
            partial(grid.power_flow, ours, scenarios, TOLERANCE),
            partial(sweep.compute_Vs, *(scale * np.array(target) for target in targets), start, 20, TOLERANCE),
            partial(pp.runpp, net, lightsim2grid=False),
        )
        error = np.abs(grid.power_flow(ours, scenarios).voltage - sweep.get_voltages()[:, : ours.nodes]).max()
        each = [f"{1e6 * seconds / size:.1f} µs" for seconds in times[:2]]
        yield name, *each, f"{times[1] / times[0]:.1f}×", f"{1e3 * times[2]:.0f} ms", f"{error:.0e}"


def fastest_peer(curves: Callable[[Callable[[Any], float]], list[float]], exact: np.ndarray) -> Callable[[], Any]:
    """lightsim2grid's continuation with the quickest of 36 step settings that finds every margin to 1e-4."""

    def trace(peer: Any, factor: float, **steps: Any) -> float:
        return ContinuationPowerFlow(peer, AlgorithmType.NRSing_KLU).run(factor, **steps).lam_max * (factor - 1)

    found = []
    for factor, step, least, adapt in product((2.0, 4.0), (0.05, 0.2, 0.5), (1e-3, 1e-4, 1e-5), (False, True)):
        steps = {"step": step, "step_max": max(step, 0.2), "step_min": least, "adapt_step": adapt}
        run = partial(curves, partial(trace, factor=factor, **steps))
        margins, seconds = timed(run)
        if np.abs(margins - exact).max() < 1e-4:
            found.append((seconds, run))
    finalists = [run for _, run in sorted(found, key=lambda pair: pair[0])[:4]]
    return finalists[int(np.argmin(race(*finalists, rounds=3)))]


def margins() -> Iterator[tuple]:
    for name, size in CASES.items():
        study, size = stock(name), size // 4
        ours, scenarios, growth, _ = batch(study, size)
        peer, exact = peer_grid(study), vscopf.margin(study, q_limits=False).margin
        theirs = fastest_peer(lambda trace, peer=peer: [trace(peer)], np.array([exact]))
        times = race(partial(grid.margins, ours, scenarios, growth), theirs)
        yield name, f"{1e6 * times[0] / size:.0f} µs", f"{1e3 * times[1]:.2f} ms", f"{times[1] / times[0] * size:.0f}×"


def outages() -> Iterator[tuple]:
    study = stock("case118", outages="all")
    system, peer = system_of(study), peer_grid(study)
    studied, point = study.cases[1:], as_given(system)
    case = study.network.source.branch
    is_transformer = (case[:, 8] != 0) | (case[:, 9] != 0)

    def loop(trace: Callable[[Any], float]) -> list[float]:
        found = []
        for outage in studied:
            row = outage.branches[0]
            kind = "trafo" if is_transformer[row] else "powerline"
            number = int((is_transformer[:row] == is_transformer[row]).sum())
            getattr(peer, f"deactivate_{kind}")(number)
            found.append(trace(peer))
            getattr(peer, f"reactivate_{kind}")(number)
        return found

    theirs = fastest_peer(loop, cases.margins(system, point, studied)[:, 0])
    times = race(partial(cases.margins, system, point, studied), theirs, rounds=3)
    yield "case118", len(studied), *(f"{1e3 * seconds:.0f} ms" for seconds in times), f"{times[1] / times[0]:.0f}×"


def threads() -> Iterator[tuple]:
    for name, size in list(CASES.items())[1:]:
        ours, scenarios, growth, _ = batch(stock(name), size)
        jobs = {
            "power flow": partial(grid.power_flow, ours, scenarios, TOLERANCE),
            "margin": partial(grid.margins, ours, scenarios, growth),
        }
        for what, job in jobs.items():

            def on(count: int, job: Callable[[], Any] = job, ours: grid.Grid = ours) -> np.ndarray:
                ours.threads = count
                return job()[0]

            one, two = race(partial(on, 1), partial(on, 2), rounds=25)
            yield name, what, f"{one / two:.2f}×", "yes" if np.array_equal(on(1), on(2)) else "NO"


def main() -> None:
    header = ("case", "vscopf", "lightsim2grid", "ratio")
    table("One power flow, one thread", (*header, "pandapower", "difference, pu"), power_flows())
    table("One margin without reactive limits, one thread", header, margins())
    table("All outages without reactive limits, one thread", ("case", "outages", *header[1:]), outages())
    table("Two threads against one", ("case", "batch of", "speed-up", "identical"), threads())
