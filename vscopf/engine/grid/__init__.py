"""The engine, on arrays alone: a grid, its batched power flow and its continuation."""

# ruff: noqa: E402, F401
from vscopf._util.libraries import require_tested

require_tested("numba")

from vscopf.engine.grid.continuation import Curve, States, Stop, collapse, curve, margins, states, warm_up
from vscopf.engine.grid.model import DependentLoads, Grid, Growth, Regulators, Scenarios
from vscopf.engine.grid.powerflow import PowerFlows, branch_power, power_flow
