"""Cuts as further rows of a model that is compiled already, so that a round need not differentiate it again."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from vscopf.core.controls import SHUNT, TAP
from vscopf.solvers.hybrid.polar import MAGNITUDE, Polar
from vscopf.solvers.hybrid.task import Cuts, SlackVariables
from vscopf.solvers.symbolic.slopes import Slopes

PRICE = SlackVariables.PENALISED.value[1]
CLEARANCE = 2e-5  # per unit: room for what a cut leaves out, so that a short step ends within the true limit
_NEGLIGIBLE = 3e-4  # of a cut's steepest slope


def by_variable(slopes: Slopes) -> dict[str, np.ndarray]:
    """The slopes in the controls, by the names of their variables."""
    return dict(zip(("p", "static q", MAGNITUDE, TAP, SHUNT), slopes, strict=False))


def _matrix(program: Polar, cuts: Cuts) -> tuple[sp.csc_array, np.ndarray]:
    """The slopes in all the variables, and the upper bound on their product with those."""
    names = by_variable(cuts.slopes)
    slopes, positions = np.hstack(list(names.values())), [program.positions[name] for name in names]
    slopes[np.abs(slopes) < _NEGLIGIBLE * np.abs(slopes).max(axis=1, keepdims=True)] = 0
    rows, columns = slopes.nonzero()
    shape = len(slopes), len(program.variables)
    matrix = sp.csc_array((slopes[rows, columns], (rows, np.concatenate(positions)[columns])), shape)
    return matrix, slopes @ np.concatenate([cuts.at[name] for name in names]) - cuts.excess - CLEARANCE


class CutRows:
    """The model of the `compiled` solver, followed by the cuts and their slack variables."""

    def __init__(self, program: Polar, cuts: Cuts, compiled: Any) -> None:
        matrix, self._upper = _matrix(program, cuts)
        limits, self._limit_of = np.unique(cuts.columns, return_inverse=True)
        self._variables = len(program.variables)
        self._constraints = len(program.constraints)
        self._slacks = len(limits)
        passing = sp.csc_array((-np.ones(len(cuts.cases)), (np.arange(len(cuts.cases)), self._limit_of)))
        rows = ca.DM(sp.csc_matrix(sp.hstack([matrix, passing])))
        self._passed = np.zeros(self._slacks)
        np.maximum.at(self._passed, self._limit_of, cuts.excess)

        of = {name: compiled.get_function(f"nlp_{name}") for name in ("f", "g", "grad_f", "jac_g", "hess_l")}
        whole, p = ca.MX.sym("x", rows.size2()), ca.MX.sym("p", of["f"].numel_in(1))
        x = whole[: self._variables]
        on_f = ca.MX.sym("on f")
        on_g = ca.MX.sym("on g", self._constraints + rows.size1())
        penalty, values = PRICE * ca.sum1(whole[self._variables :]), rows @ whole
        self.symbols = {"x": whole, "p": p, "f": of["f"](x, p) + penalty, "g": ca.vertcat(of["g"](x, p), values)}
        f, gradient = of["grad_f"](x, p)
        g, jacobian = of["jac_g"](x, p)
        jacobian = ca.vertcat(ca.horzcat(jacobian, ca.MX(self._constraints, self._slacks)), rows)
        hessian = ca.diagcat(of["hess_l"](x, p, on_f, on_g[: self._constraints]), ca.MX(self._slacks, self._slacks))
        self.derivatives = {
            "grad_f": ca.Function(
                "grad_f", [whole, p], [f + penalty, ca.vertcat(gradient, np.full(self._slacks, PRICE))]
            ),
            "jac_g": ca.Function("jac_g", [whole, p], [ca.vertcat(g, values), jacobian]),
            "hess_lag": ca.Function("hess_lag", [whole, p, on_f, on_g], [hessian]),
        }

    def joined(self, given: dict[str, Any]) -> dict[str, np.ndarray]:
        """A solver's arguments, with those of the cuts."""
        slacks, cuts = np.ones(self._slacks), np.ones(len(self._upper))
        more = {"lbx": 0 * slacks, "ubx": np.inf * slacks, "x0": self._passed, "lam_x0": -PRICE * slacks}
        more |= {"lbg": -np.inf * cuts, "ubg": self._upper, "lam_g0": 0 * cuts}
        return {name: np.r_[np.array(values).ravel(), more[name]] for name, values in given.items()}

    def parted(self, raw: dict[str, Any]) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
        """From a solver's answer: the model's own, and by cut its multiplier and its slack variable."""
        x, on_x, on_g = (raw[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        own = {"x": x[: self._variables], "lam_x": on_x[: self._variables], "lam_g": on_g[: self._constraints]}
        return own, on_g[self._constraints :], x[self._variables :][self._limit_of]
