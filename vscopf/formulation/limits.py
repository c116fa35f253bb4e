"""The limits (4) to (8) of a study, measured on a batch of operating points."""

import numpy as np
import pandas as pd

from vscopf.formulation.per_unit import System
from vscopf.model.costs import Zones
from vscopf.model.points import Points
from vscopf.model.study import Study

TOLERANCE = 1e-6  # per unit: a smaller violation is none


class Constraints:
    """Each limit is one column: a measured value, per unit, between `lower` and `upper`."""

    def __init__(self, study: Study, system: System) -> None:
        network, self._system = study.network, system
        units, nodes, branches = network.units, network.nodes, network.branches
        self._base = base = network.base_mva
        unit_names, branch_names = np.array(network.unit_labels), np.array(network.branch_labels, dtype=str)
        bus_names = ("bus " + nodes.label).to_numpy(str)
        low, high = units.p_min_mw.to_numpy(), units.p_max_mw.to_numpy()
        self._zones = zones = Zones(low, high, list(units.zones_mw))
        zone_names = [
            f"{unit_names[u]}, {a:g} to {b:g} MW" for u, a, b in zip(zones.unit, zones.start, zones.end, strict=True)
        ]

        self._units = u = np.flatnonzero(units.controllable | units.slack)
        self._static = s = np.flatnonzero(units.controllable & ~system.regulates)
        self._plants = g = np.flatnonzero(system.held & network.has_bus)
        self._buses = b = np.flatnonzero(network.has_bus)
        self._rated = r = np.flatnonzero(np.isfinite(branches.rating_mva))
        a = np.flatnonzero(np.isfinite(branches[["angle_min_degree", "angle_max_degree"]]).any(axis=1))
        self._outer = network.has_bus[network.ends[r]].T  # a star point is not a terminal, so it has no rating
        self._angle_ends = network.ends[a].T

        groups = [
            ("output", unit_names[u], low[u], high[u], "MW", base),
            ("depth in zone", zone_names, -np.inf, 0.0, "MW", base),
            ("reactive output", bus_names[g], system.q_min[g] * base, system.q_max[g] * base, "MVAr", base),
            ("reactive output", unit_names[s], units.q_min_mvar[s], units.q_max_mvar[s], "MVAr", base),
            ("voltage", bus_names[b], nodes.vm_min[b], nodes.vm_max[b], "pu", 1.0),
            ("flow", branch_names[r], -np.inf, branches.rating_mva[r], "MVA", base),
            ("angle", branch_names[a], branches.angle_min_degree[a], branches.angle_max_degree[a], "°", 180 / np.pi),
        ]
        columns = ("limit", "at", "lower", "upper", "unit", "scale")
        self._table = pd.DataFrame(
            {
                name: np.concatenate([np.broadcast_to(group[k], len(group[1])) for group in groups])
                for k, name in enumerate(columns)
            }
        )
        self.lower, self.upper = ((self._table[side] / self._table.scale).to_numpy() for side in ("lower", "upper"))

    def measure(self, points: Points) -> np.ndarray:
        """(points, limits)."""
        flows = np.abs(points.from_power[:, self._rated]), np.abs(points.to_power[:, self._rated])
        near, far = self._angle_ends
        values = [
            points.p[:, self._units],
            self._zones.depth(points.p * self._base) / self._base,
            self._system.at_nodes(points.q * self._system.regulates)[:, self._plants],
            points.q[:, self._static],
            np.abs(points.voltage[:, self._buses]),
            np.maximum(flows[0] * self._outer[0], flows[1] * self._outer[1]),
            np.angle(points.voltage[:, near] * points.voltage[:, far].conj()),
        ]
        return np.concatenate(values, axis=1)

    def excess(self, points: Points) -> np.ndarray:
        """(points, limits): by how much each limit is passed; negative where there is room."""
        values = self.measure(points)
        return np.maximum(self.lower - values, values - self.upper)

    def table(self, point: Points, margin: float, required: float, worst: str) -> pd.DataFrame:
        """One point's limits, the margin (9) last, in the users' units. `excess_pu` is as in `excess`."""
        table = self._table.assign(value=self.measure(point)[0] * self._table.scale, excess_pu=self.excess(point)[0])
        if required:
            row = {"limit": "margin", "at": worst, "lower": required, "upper": np.inf, "unit": "", "scale": 1.0}
            table.loc[len(table)] = row | {"value": margin, "excess_pu": required - margin}
        table["violation"] = (table.excess_pu * table.scale).where(table.excess_pu > TOLERANCE, 0.0)
        return table.set_index(["limit", "at"])[["value", "lower", "upper", "violation", "unit", "excess_pu"]]
