"""The studies that are refused before any search, and why."""

from collections.abc import Iterable

import numpy as np

from vscopf._util.errors import InputError, warn
from vscopf.core.network import ROUNDING_PU
from vscopf.core.quantities import Limit
from vscopf.core.study import StudyData
from vscopf.core.terms import TERMS

_REMEDIES = {
    "cost": 'a cost. Give costs in a study file (`vscopf init` writes one), or set objective = "losses"',
    "emission": "emission coefficients, which the term 'emission' needs. Give emission = [α, β, γ, ω, μ]",
}


def refuse_unsolvable(study: StudyData) -> None:
    """Raise if no search could succeed, or if it would solve a different problem from the one in the file."""
    network = study.network
    units, nodes = network.units, network.nodes
    if network.unmodelled:
        raise InputError(f"{network.origin}: vscopf cannot optimise with {network.unmodelled[0]}; `margin` still works")
    if network.contradictions:
        raise InputError(f"{study.name}: {network.contradictions[0]}")
    for unit in units[units.slack][units.node[units.slack].duplicated()].itertuples():
        raise InputError(f"{network.origin}: bus {unit.bus} has two slacks, so their shares are undefined; keep one")

    regulation = study.regulation
    fixed = regulation.is_plant & np.isin(regulation.node, units.node[study.regulating & ~units.controllable])
    for node in nodes.loc[regulation.held()[fixed]].itertuples():
        if not node.vm_min - ROUNDING_PU <= node.vm_pu <= node.vm_max + ROUNDING_PU:
            raise InputError(
                f"{study.name}: bus {node.label} is held at {node.vm_pu:g} pu by a unit that is not controllable, "
                f"outside its limits of {node.vm_min:g} to {node.vm_max:g}; widen those, or set controllable = true"
            )

    capacity = network.capacity_mw.sum()
    capacity -= (nodes.shunt_mw.clip(upper=0) * nodes.vm_max.clip(upper=2) ** 2).sum()
    load = (nodes.load_mw + nodes.fixed_mw).sum() - units.scheduled_mw.sum()
    if load > capacity + 1e-6 * network.base_mva and not study.stress.dependent_loads:
        raise InputError(f"{study.name}: the load, {load:.6g} MW, is beyond the units' capacity of {capacity:.6g} MW")


def check_terms(names: Iterable[str], study: StudyData) -> None:
    """Raise if no unit has the data that one of these terms needs, and warn if only some have."""
    network = study.network
    for name in names:
        column = TERMS[name].needs
        if not column:
            continue
        missing = network.units[column].isna().to_numpy()
        if missing.all():
            raise InputError(f"{study.name}: no unit has {_REMEDIES.get(column, column)}")
        has_range = (network.units.p_min_mw < network.units.p_max_mw).to_numpy()
        burns_fuel = np.array([not cost.uncertainty for cost in network.costs])  # wind and sun emit nothing
        free = np.flatnonzero(missing & network.is_dispatchable & has_range & burns_fuel)
        if len(free):
            units = ", ".join(network.unit_ids[row] for row in free[:5])
            warn(f"{study.name}: no {column} for {units}; that output is counted as free")


def check_bounds(limits: Iterable[Limit], study: StudyData) -> None:
    """Raise for a limit whose lower bound is above its upper."""
    for limit in limits:
        for place in np.flatnonzero(limit.lower > limit.upper):
            bounds = f"its lower bound {limit.lower[place]:g} is above its upper bound {limit.upper[place]:g}"
            raise InputError(f"{study.name}: the limit '{limit.name}' at {limit.at[place]}: {bounds}")
