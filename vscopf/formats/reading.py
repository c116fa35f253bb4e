"""What the readers of every format share: defaults, the largest network, and sentences on what they find."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vscopf._util.errors import listed
from vscopf.core.devices import Regulator

MAX_BUSES = 200_000
MAX_BUS_NUMBER = 99_999_999  # pandapower allocates a table as long as the largest number
DEFAULT_VOLTAGE_LIMITS = (0.9, 1.1)
TAP_RATIOS = (0.5, 2.0)  # a range beyond these is in some other unit
# What a reader need not state.
BRANCH_DEFAULTS = {
    **dict.fromkeys(("winding", "name", "tap_fault", "file_id", "part_of"), ""),
    **dict.fromkeys(("rating_mva", "rating_b_mva", "rating_c_mva", "nameplate_mva", "angle_max_degree"), np.inf),
    **dict.fromkeys(("rated_vm_from", "rated_vm_to", "tap_min", "tap_max"), np.nan),
    **{"angle_min_degree": -np.inf, "tap_side": -1, "tap_ratio": 1.0, "tap_positions": 0},
}


def regulator_frame(rows: Sequence[Regulator]) -> pd.DataFrame:
    """`Network.regulators`."""
    return pd.DataFrame(rows, columns=list(Regulator._fields))


def dc_line_notes(units: pd.DataFrame) -> tuple[str, ...]:
    """What a result should say of the network's DC lines, if it has any."""
    lines = units["index"][units.element == "dcline"].unique()
    if not len(lines):
        return ()
    return (
        f"The flow on dcline {listed(lines)} stays as scheduled: it is not optimised or costed, and does not grow "
        "with the load. Each end counts as a unit for its reactive power alone.",
    )


def supplied(ends: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """(nodes,) bool: whether the branches `ends` lead from a node to a slack."""
    links = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(len(slack), len(slack)))
    _, island = connected_components(links, directed=False)
    return np.isin(island, island[slack])


def island_doubts(buses: Any, load_mw: float, generation_mw: float) -> tuple[str, ...]:
    """A sentence if there are `buses`: those with load or generation that no slack can reach."""
    if not len(buses):
        return ()
    amounts = f"{load_mw:z.6g} MW of load and {generation_mw:z.6g} MW of generation"
    return (f"no slack reaches bus {listed(buses)}, so that island is left out, with {amounts}",)
