"""The engine, on arrays alone: a grid, its batched power flow and its continuation."""

from vscopf.grid.continuation import Curve, Growth, Margins, States, Stop, curve, margins, states, warm_up
from vscopf.grid.model import Grid, Scenarios
from vscopf.grid.powerflow import Flows, branch_power, power_flow

__all__ = [
    "Curve",
    "Flows",
    "Grid",
    "Growth",
    "Margins",
    "Scenarios",
    "States",
    "Stop",
    "branch_power",
    "curve",
    "margins",
    "power_flow",
    "states",
    "warm_up",
]
