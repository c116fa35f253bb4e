"""The flows and the units' reactive outputs at the two ends of a margin's curve: the base case, and the nose."""

import numpy as np
import pandas as pd

from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import CaseStates, Points
from vscopf.engine import cases, grid
from vscopf.engine.grid import Stop
from vscopf.engine.injections import regulating_units, running_units
from vscopf.engine.plants import Plants
from vscopf.engine.supplied import supplied
from vscopf.engine.system import System
from vscopf.report.tables import loading_table, unit_table, with_file_ids

_WITH_AN_END = (Stop.NOSE, Stop.LIMIT_INDUCED, Stop.FLOOR, Stop.EXHAUSTED)


def tables_at_the_ends(system: System, point: Points, worst: Outage) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Margin.flows` and `Margin.reactive_outputs`. A state that was not found has NaN."""
    network = system.network
    today, today_q = _state(system, point, INTACT, is_end=False)
    nose, nose_q = _state(system, point, worst, is_end=True)

    at_nose = loading_table(network, nose)[["p_from_mw", "s_mva", "loading_percent"]]
    flows = loading_table(network, today).assign(**at_nose.add_prefix("nose_"))
    limits = {name: network.units[name].to_numpy() for name in ("q_min_mvar", "q_max_mvar")}
    outputs = unit_table(network).assign(q_mvar=today_q, nose_q_mvar=nose_q, **limits)
    outputs = with_file_ids(outputs, network.units.file_id)
    return with_file_ids(flows, network.branches.file_id), outputs[~network.is_load]


def _state(system: System, point: Points, case: Outage, is_end: bool) -> tuple[CaseStates, np.ndarray]:
    """At today's load or at the end of the curve: the flows, and by unit the MVAr."""
    on, (scenario, growth) = system.grids.after(case), cases.conditions(system, point, [case])
    if is_end:
        loading, stop, state, _ = grid.collapse(on, scenario, growth)
        is_found = stop in _WITH_AN_END and loading > -1
    else:
        loading, state = 0.0, grid.states(on, scenario, growth)
        is_found = state.converged[0]
    if not is_found:
        loading, state = 0.0, state._replace(voltage=np.full_like(state.voltage, np.nan))

    loadings = np.array([loading * system.loading_scale])
    plant_q = supplied(system, point, case, loadings, np.abs(state.voltage), state.power).imag
    is_limited = system.regulation.is_plant & ~on.slack[system.regulation.node]  # other regulators may share its node
    plant_q[:, system.regulation.node[is_limited]] = state.setting[:, is_limited]
    q = Plants(system.network, regulating_units(system, case)).share(point.q, plant_q)[0]
    q_mvar = np.where(running_units(system, case) & is_found, q * system.base_mva, np.nan)
    return cases.with_flows(system, point, [case], scenario, state), q_mvar
