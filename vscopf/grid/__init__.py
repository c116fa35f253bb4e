"""The engine, on arrays alone: a grid, its batched power flow and its continuation."""

# ruff: noqa: E402, F401
from vscopf._util.libraries import require_tested

require_tested("numba")

from vscopf.grid.continuation import Curve, Ends, States, Stop, collapse, curve, margins, states, warm_up
from vscopf.grid.model import DependentLoads, Grid, Growth, Regulators, Scenarios
from vscopf.grid.powerflow import PowerFlows, branch_power, power_flow
from vscopf.grid.qv import QV, qv_curve
from vscopf.grid.sensitivity import Figure, Gradient, Linearised, margin_gradient
