"""Figures sized for a journal's column or page. Each function returns a matplotlib figure and leaves pyplot alone.

Given `ax`, a plot is drawn there instead: in one for each of its panels, or in one that it divides among them.
A plot that does not apply to its argument raises `InputError`.
"""

from vscopf.plot.history import adaptation, margin_history, outputs, settings
from vscopf.plot.loadability import outages, pv_curve
from vscopf.plot.point import costs, voltages
from vscopf.plot.qv import qv_curve
from vscopf.plot.security import outage_limits
from vscopf.plot.studies import critical_difference, targets
from vscopf.plot.style import COLOURS, new_figure
from vscopf.plot.topology import network
from vscopf.plot.tradeoff import frontier, pareto
from vscopf.plot.trials import boxes, comparison_figures, convergence

__all__ = [
    "COLOURS",
    "adaptation",
    "boxes",
    "comparison_figures",
    "convergence",
    "costs",
    "critical_difference",
    "frontier",
    "margin_history",
    "network",
    "new_figure",
    "outage_limits",
    "outages",
    "outputs",
    "pareto",
    "pv_curve",
    "qv_curve",
    "settings",
    "targets",
    "voltages",
]
