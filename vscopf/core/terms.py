"""The terms of the objective. To add one, write its function and give it a line in `TERMS`.

A study can then minimise it, weigh it against the others, or limit it by the key `max_NAME` (`min_NAME`, for one
that is maximised). The evolutionary algorithms need no more. The hybrid and the lower bound need its forms, in
`solvers/symbolic/forms.py`, and refuse a term that has none.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vscopf._util.errors import InputError
from vscopf.core.network import Network
from vscopf.core.points import Points
from vscopf.core.study import MARGIN, StudyData

OWN = "own"  # the name of a term that a user's function computes


class Term(NamedTuple):
    """One figure of an operating point."""

    label: str  # for an axis
    unit: str  # empty for money, and for a pure number
    value: Callable[[StudyData, Points], np.ndarray] | None  # (points,). None for the margin, which the engine finds
    # About how much it changes for 1 per unit of a control. That scales it beside the other limits and for IPOPT.
    slope: Callable[[StudyData], float] = lambda study: 1.0
    is_maximised: bool = False  # it then counts with a minus sign, and its key is `min_NAME`
    needs: str = ""  # a column of the units, without which it has no value


def cost(study: StudyData, points: Points) -> np.ndarray:
    """(2), (3): the fuel bill, per hour."""
    return study.network.fuel_bill(points.p * study.network.base_mva)


def cost_slope(study: StudyData) -> float:
    """The units' mean marginal cost, at their present outputs."""
    network = study.network
    outputs = network.units.p_mw.clip(network.units.p_min_mw, network.units.p_max_mw)
    marginal = [abs(float(curve(p + 1) - curve(p))) for curve, p in zip(network.costs, outputs, strict=True)]
    return float(np.mean(marginal)) * network.base_mva


def losses(study: StudyData, points: Points) -> np.ndarray:
    """The active power that the branches lose, in MW."""
    return points.loss * study.network.base_mva


def emission_coefficients(network: Network) -> np.ndarray:
    """(5, units): α, β, γ, ω and μ, for P in MW. A unit without them emits nothing."""
    return np.array([own or (0.0,) * 5 for own in network.units.emission]).T


def emission(study: StudyData, points: Points) -> np.ndarray:
    """The sum of α + β P + γ P² + ω exp(μ P), in t/h."""
    alpha, beta, gamma, omega, mu = emission_coefficients(study.network)
    p = points.p * study.network.base_mva
    return (alpha + beta * p + gamma * p**2 + omega * np.exp(mu * p)).sum(axis=1)


def emission_slope(study: StudyData) -> float:
    """The mean size of β."""
    beta = emission_coefficients(study.network)[1]
    return float(np.abs(beta).mean()) * study.network.base_mva


def load_nodes(study: StudyData) -> np.ndarray:
    """The nodes of the buses that have no plant."""
    return np.flatnonzero(study.network.has_bus & ~study.has_plant)


def voltage_deviation(study: StudyData, points: Points) -> np.ndarray:
    """The sum of the load buses' distances from 1 pu."""
    magnitude = np.abs(points.voltage[:, load_nodes(study)])
    return np.abs(magnitude - 1).sum(axis=1)


def l_index(study: StudyData, points: Points) -> np.ndarray:
    """Kessel and Glavitsch: the largest |1 - U / V| of a load bus, where U is its voltage with all load removed."""
    count = len(points.voltage)
    if not len(load_nodes(study)):
        return np.zeros(count)
    y = admittance_matrix(study, points)
    held = np.tile(study.has_plant, count)
    unloaded = points.voltage.ravel().copy()
    try:
        unloaded[~held] = -splu(y[~held][:, ~held].tocsc()).solve(y[~held][:, held] @ unloaded[held])
    except RuntimeError:  # the unloaded network resonates, so the index is not defined
        return np.full(count, np.nan)
    by_node = np.abs(1 - unloaded.reshape(count, -1) / points.voltage)
    return by_node[:, load_nodes(study)].max(axis=1)


def admittance_matrix(study: StudyData, points: Points) -> sp.csr_array:
    """The bus admittance matrix at each point's taps and shunts, as the blocks of one block-diagonal matrix."""
    network = study.network
    count, nodes = points.voltage.shape
    behind_tap = np.ones((count, len(network.ends), 2))  # the share of its node's voltage that a branch's end sees
    for column, tap in enumerate(study.taps):
        behind_tap[:, tap.branch, tap.side] = tap.built / points.ratio[:, column]
    near, far = [0, 0, 1, 1], [0, 1, 0, 1]  # the ends that each of a branch's four admittances joins
    of_branches = network.admittance * behind_tap[..., near] * behind_tap[..., far]
    of_shunts = np.hstack([np.tile(network.shunt_admittance, (count, 1)), 1j * points.susceptance])

    shunt_nodes = [*range(nodes), *(shunt.node for shunt in study.shunts)]
    first_of_block = nodes * np.arange(count)[:, None]
    rows = first_of_block + np.r_[network.ends[:, near].ravel(), shunt_nodes]
    columns = first_of_block + np.r_[network.ends[:, far].ravel(), shunt_nodes]
    values = np.hstack([of_branches.reshape(count, -1), of_shunts])
    return sp.csr_array((values.ravel(), (rows.ravel(), columns.ravel())))


TERMS = {
    "cost": Term("Cost per hour", "", cost, cost_slope, needs="cost"),
    "losses": Term("Losses", "MW", losses, lambda study: study.network.base_mva / 10),
    "emission": Term("Emission", "t/h", emission, emission_slope, needs="emission"),
    "voltage_deviation": Term("Voltage deviation", "pu", voltage_deviation),
    "l_index": Term("L-index", "", l_index, lambda study: 0.1),
    MARGIN: Term("Negative of the margin", "", None, lambda study: study.loading_scale, is_maximised=True),
}


def term_value(name: str, study: StudyData, points: Points) -> np.ndarray:
    """(points,): the value of any term but the margin."""
    value = TERMS[name].value
    assert value, "only the engine can find a margin"
    values = value(study, points)
    if np.shape(values) != points.converged.shape:
        raise InputError(f"the term '{name}' has shape {np.shape(values)}; expected one value for each point")
    return values


def is_maximised(name: str) -> bool:
    """Whether more of a term is better. A user's own function is minimised."""
    return name in TERMS and TERMS[name].is_maximised


@dataclass(frozen=True)
class Objective:
    """What is minimised: a weighted sum of terms, or else a user's own `function` of a batch of points."""

    weights: dict[str, float]
    function: Callable[[Points], np.ndarray] | None = field(default=None, compare=False, repr=False)

    @property
    def signed(self) -> dict[str, float]:
        """The factor of each term in the sum that is minimised."""
        return {term: -weight if is_maximised(term) else weight for term, weight in self.weights.items()}

    @property
    def single(self) -> str:
        """The term, if the objective is just that one term; else ''."""
        (term, weight), *others = self.weights.items()
        return term if weight == 1 and not others else ""

    @property
    def name(self) -> str:
        """Such as 'losses' or 'cost + 100 l_index'."""
        text = ""
        for term, weight in self.weights.items():
            text += " - " if is_maximised(term) else " + "
            text += term if weight == 1 else f"{weight:g} {term}"
        return text.removeprefix(" + ").strip()

    @property
    def unit(self) -> str:
        """The unit of its value. A weighted sum has none."""
        return TERMS[self.single].unit if self.single in TERMS else ""

    @property
    def label(self) -> str:
        """Its name on an axis."""
        if self.single not in TERMS:
            return "Objective" if OWN in self.weights else self.name
        words = TERMS[self.single].label
        return f"{words} ({self.unit})" if self.unit else words
