"""How the time and memory of `margin` grow with the network, beside one SuperLU factorisation of its Jacobian."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import vscopf
from benchmarks.common import race, stock, system_of, table, timed
from vscopf.analysis.stability.sensitivity import sensitivities
from vscopf.core.outages import INTACT
from vscopf.core.points import Points
from vscopf.engine.grid.model import power_derivatives
from vscopf.engine.operating import as_given
from vscopf.engine.system import System

CASES = ("case1354pegase", "case2869pegase", "case9241pegase", "case13659pegase")


def jacobian(study: vscopf.Study) -> sp.csc_array:
    system = system_of(study)
    plan, v = system.grid.plan, as_given(system).voltage[0][system.grid.plan.order]
    y = sp.csr_array((system.grid.wiring.y, plan.y_column, plan.y_start))
    terms = sp.csr_array(sp.diags_array(v) @ (y @ sp.diags_array(v)).conj())
    by_angle, by_size = power_derivatives(terms)
    whole = sp.block_array([[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]], format="csr")
    unknown = np.flatnonzero(np.r_[~system.grid.slack[plan.order], ~system.control.held[plan.order]])
    return sp.csc_array(whole[unknown][:, unknown])


def rows() -> Iterator[tuple]:
    for name in CASES:
        study = stock(name)
        matrix = jacobian(study)
        times = race(partial(vscopf.margin, study), partial(splu, matrix), rounds=3)
        tracemalloc.start()
        found = vscopf.margin(study)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        factors = 12 * splu(matrix).nnz  # a value and an index each
        time = f"{times[0]:.2f} s", f"{1e3 * times[1]:.1f} ms", f"{times[0] / times[1]:.0f}"
        memory = f"{peak / 1e6:.0f} MB", f"{factors / 1e6:.1f} MB", f"{peak / factors:.0f}"
        yield len(study.network.buses), f"{found.margin:.4f}", *time, *memory


def sensitivity_rows() -> Iterator[tuple]:
    for name in CASES:
        study = stock(name)
        system = system_of(study, q_limits=True)
        point = as_given(system)

        def from_scratch(system: System = system, point: Points = point) -> object:
            return sensitivities(System(system.study), point, INTACT)

        tables, margin = race(from_scratch, partial(vscopf.margin, study), rounds=2)
        yield len(study.network.buses), f"{tables:.2f} s", f"{margin:.2f} s", f"{tables / margin:.2f}"


def outage_rows() -> Iterator[tuple]:
    study = stock("case_ACTIVSg2000")
    found, seconds = timed(partial(vscopf.margin, study, outages="all", progress=False))
    (one_lu,), curves = race(partial(splu, jacobian(study))), len(found.studied)
    yield study.name, curves, f"{found.margin:.6f}", f"{seconds:.0f} s", f"{seconds / curves / one_lu:.2f}"


def main() -> None:
    header = ("buses", "margin", "time", "one LU", "ratio", "peak memory", "LU factors", "ratio")
    table("`margin` with reactive limits on the PEGASE cases", header, rows())
    table("All sensitivities, against one more margin", ("buses", "tables", "margin", "ratio"), sensitivity_rows())
    table("`margin` after every outage", ("case", "curves", "margin", "time", "LUs a curve"), outage_rows())
