"""Running pandapower's own power flow."""

import warnings
from typing import Any

import numpy as np

from vscopf._util.stopping import Stoppable

# A net may carry options for `runpp`. These say how to solve or what to clip, not what the network is.
SOLVER_OPTIONS = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "tolerance_mva", "recycle", "numba"),
    *("enforce_q_lims", "enforce_p_lims", "check_connectivity", "only_v_results", "lightsim2grid"),
    *("use_umfpack", "permc_spec", "v_debug"),
}
_COLLAPSED_PU = 0.01


def run_power_flow(net: Any, tolerance: float = 1e-8, start: np.ndarray | None = None) -> bool:
    """`runpp` in place; whether it converged. `start` is a complex voltage for each row of `net.bus`."""
    import pandapower as pp

    options = net.user_pf_options
    net.user_pf_options = {name: value for name, value in options.items() if name not in SOLVER_OPTIONS}
    init: dict[str, Any] = {}
    if start is not None:  # lists, since pandapower compares them with a word if the net has inner nodes
        init = {"init_vm_pu": np.abs(start).tolist(), "init_va_degree": np.angle(start, deg=True).tolist()}
    elif _lacks_reactance(net):
        init = {"init_va_degree": "flat"}  # the default start is a DC power flow, which divides by x
    try:
        with Stoppable(), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a diverging run warns of overflow and singular matrices
            # pandapower does not cache its numba code, and compiling it takes longer than a solve.
            pp.runpp(net, tolerance_mva=tolerance, max_iteration=30, numba=False, lightsim2grid=False, **init)
    except pp.LoadflowNotConverged:
        return False
    finally:
        net.user_pf_options = options
    return True


def solved_voltages(net: Any) -> np.ndarray:
    """Complex, for each row of `net.res_bus`; NaN at a bus that is not supplied."""
    return net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy()))


def has_collapsed_node(net: Any) -> bool:
    """Zero voltage solves the equations of a node without load, such as an open end, but is no operating point."""
    from pandapower.pypower.idx_bus import VM

    return bool((net._ppc["bus"][:, VM] < _COLLAPSED_PU).any())


def _lacks_reactance(net: Any) -> bool:
    reactances = net.line.x_ohm_per_km, net.impedance.xft_pu, net.trafo.vk_percent.abs() - net.trafo.vkr_percent.abs()
    return not all(values.to_numpy().all() for values in reactances)
