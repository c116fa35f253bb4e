"""What every kind of search returns. `analysis.conclude` checks its points and makes the run's `Result` of it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vscopf.solvers.screening import Screen


class Multipliers(NamedTuple):
    """What the objective would gain or lose from small changes, by the multipliers of a solution."""

    by_node: np.ndarray  # per MW of load
    by_limit: pd.DataFrame  # by (limit, at): the saving if its `lower` or `upper` end were wider by one of its `unit`
    of_margin: float  # per unit of λ
    within_pieces: bool  # whether the solution is one of several pieces or positions


class Ending(NamedTuple):
    """How a search has ended."""

    screen: Screen  # with its best points, and its count of evaluations
    history: dict[str, np.ndarray]
    stop: str
    rule_for_bounds: str = ""  # of an evolutionary algorithm. The rest are the hybrid's
    solver_calls: int = 0
    multipliers: Multipliers | None = None  # of the best point, if it is one of IPOPT's optima
    lower_bound: float = np.nan  # if one ended the search
    stuck: Any = None  # IPOPT's last `Solution`, if it found no point to start from. A diagnosis goes on from it
    failure: str = ""  # a note on why it found none
