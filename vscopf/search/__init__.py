"""Differential evolution for any function of bounded variables, with or without constraints.

Equation numbers refer to the JADE-vPS paper that this package reproduces.
"""

from .algorithm import Algorithm
from .auto import AutoDE
from .bounds import BOUNDS
from .catalogue import ALGORITHMS
from .classic import DE1, DE2
from .jade import JADE, JADEvPS
from .jde import JDE
from .loop import Search, minimize
from .lshade import LSHADE
from .outcome import Outcome
from .population import Population
from .rules import RULES
from .sade import SaDE

__all__ = [
    "ALGORITHMS",
    "BOUNDS",
    "DE1",
    "DE2",
    "JADE",
    "JDE",
    "LSHADE",
    "RULES",
    "Algorithm",
    "AutoDE",
    "JADEvPS",
    "Outcome",
    "Population",
    "SaDE",
    "Search",
    "minimize",
]
