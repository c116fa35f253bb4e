"""What a margin gains from a capacitor, a load, a generator's settings or a tap, as labelled tables."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from vscopf import grid
from vscopf.formulation import cases
from vscopf.formulation.injections import running_units
from vscopf.formulation.per_unit import System
from vscopf.model.outages import Outage
from vscopf.model.points import Points


class Sensitivities(NamedTuple):
    """Derivatives of a margin. They are NaN if its curve does not end in a collapse."""

    buses: pd.DataFrame  # name, per_mvar (of capacitor, at 1 pu), per_load_mw
    generators: pd.DataFrame  # bus, per_mw (of output), per_vm_pu (of set point; NaN for a unit that has none)
    taps: pd.DataFrame  # buses, ratio, per_ratio


def sensitivities(system: System, point: Points, case: Outage) -> Sensitivities:
    """The derivatives of the point's margin in one case. The slack makes up for any change of active power."""
    network, base = system.network, system.base_mva
    gradient = grid.gradient(system.grid_after(case), *cases.conditions(system, point, [case]))
    gradient = grid.Gradient._make(np.multiply(each, system.loading_scale) for each in gradient)
    # Added load or output grows with the rest, unless the study gives a direction of its own.
    grown = 1 + gradient.margin if system.growth is None else 1.0
    per_mw = gradient.p * grown / base

    node = network.buses.node.to_numpy()
    buses = network.buses[["name"]].assign(per_mvar=gradient.susceptance[node] / base, per_load_mw=0.0 - per_mw[node])
    running = running_units(system, case)
    by_unit = {
        "bus": network.units.bus.to_numpy(),
        "per_mw": per_mw[system.node] * running,
        "per_vm_pu": np.where(system.regulates, gradient.set_point[system.node] * running, np.nan),
    }
    generators = pd.DataFrame(by_unit, pd.Index(network.unit_ids, name="unit"))
    return Sensitivities(buses, generators, _by_tap(system, point, gradient))


def _by_tap(system: System, point: Points, gradient: grid.Gradient) -> pd.DataFrame:
    """For the study's taps, and for every other transformer whose tap could be a control."""
    network = system.network
    side = np.where(network.branches.tap_fault == "", network.branches.tap_side, -1)
    ratio = network.branches.tap_ratio.to_numpy(float, copy=True)
    for tap, setting in zip(system.study.taps, point.ratio[0], strict=True):
        side[tap.branch], ratio[tap.branch] = tap.side, setting
    rows = np.flatnonzero(side >= 0)
    columns = {
        "buses": [network.branch_buses[row] for row in rows],
        "ratio": ratio[rows],
        "per_ratio": gradient.ratio[rows, side[rows]] / ratio[rows],
    }
    return pd.DataFrame(columns, pd.Index([network.branch_ids[row] for row in rows], name="branch"))
