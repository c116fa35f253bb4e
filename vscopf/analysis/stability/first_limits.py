"""Where a voltage and a flow first pass their limits, on the curve of each case."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root

from vscopf._util.progress import progress_bar
from vscopf.analysis.stability.along import drawn_mw
from vscopf.core import quantities
from vscopf.core.limits import TOLERANCE, LimitSet, limit_sets
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.core.quantities import When
from vscopf.engine import cases
from vscopf.engine.system import System

NO_POWER_FLOW = "no power flow"
_QUANTITIES = {"voltage": quantities.voltage, "flow": quantities.flow}
# The shares of a curve at which a limit is looked for. At the very end a power flow need not converge.
_SHARES = (*np.linspace(0.125, 0.875, 7), 0.96, 1 - 1e-6)


def limits_by_case(
    system: System, point: Points, margins: Mapping[Outage, float], progress: bool | None = False
) -> pd.DataFrame:
    """By `outage` and `limit`: `loading`, `mw` and `at`. NaN if it is not passed between today's load and the margin.

    After an outage the limits of [after_outage] count, if the study has them. A case that has no power flow
    at today's load is past both limits at 0.
    """
    sets, rows = limit_sets(system.study), {}
    outages = [case for case in system.study.cases[1:] if case in margins]
    with progress_bar(progress, "limits", "cases", len(margins)) as bar:
        for batch in [INTACT], *cases.batches(system, point, outages):
            ends = np.array([margins[case] for case in batch])
            for name, quantity in _QUANTITIES.items():
                after = sets[When.AFTER_OUTAGE].own[quantity]
                limit = after if batch != [INTACT] and len(after.rows) else sets[When.TODAY].own[quantity]
                search = _LimitSearch(system, point, batch, LimitSet(system.study, [limit], When.LOADED))
                for case, loading, at in zip(batch, *search.first(ends), strict=True):
                    mw = drawn_mw(system, point, case, loading, None)[1] if at else np.nan
                    rows[case.name, name] = loading, mw, at
            for case in _without_power_flow(system, point, list(compress(batch, ends < 0))):
                rows |= {(case.name, name): (0.0, 0.0, NO_POWER_FLOW) for name in _QUANTITIES}
            bar.update(len(batch))
    index = pd.MultiIndex.from_tuples(list(rows), names=["outage", "limit"])
    return pd.DataFrame(list(rows.values()), index, ["loading", "mw", "at"])


def _without_power_flow(system: System, point: Points, batch: list[Outage]) -> list[Outage]:
    return list(compress(batch, ~cases.states(system, point, batch).converged)) if batch else []


class _LimitSearch:
    """Steps along the curves of a batch until each has passed a limit, and then finds the place between two steps."""

    def __init__(self, system: System, point: Points, batch: Sequence[Outage], limits: LimitSet) -> None:
        self._system = system
        self._point = point
        self._batch = batch
        self._limits = limits

    def first(self, ends: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """By case: the loading and the place, for curves that have these ends."""
        within, beyond = np.zeros(len(ends)), np.full(len(ends), np.nan)
        is_open = (ends >= 0) & np.isfinite(ends) & (len(self._limits) > 0)
        for share in 0.0, *_SHARES:
            if len(rows := np.flatnonzero(is_open)):
                is_passed = self._worst(share * ends[rows], rows) > 0
                beyond[rows[is_passed]] = share * ends[rows[is_passed]]
                within[rows[~is_passed]] = share * ends[rows[~is_passed]]
                is_open[rows[is_passed]] = False

        if len(rows := np.flatnonzero(beyond > 0)):
            bracket = within[rows], beyond[rows]
            beyond[rows] = find_root(self._worst, bracket, args=(rows,), tolerances={"xrtol": 1e-8}).x
        places = [""] * len(ends)
        if len(rows := np.flatnonzero(beyond >= 0)):
            for row, column in zip(rows, self._excess(beyond[rows], rows).argmax(axis=1), strict=True):
                limit, place = self._limits.places[column]
                places[row] = str(limit.at[place])
        return beyond, places

    def _worst(self, loadings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._excess(loadings, rows.astype(int)).max(axis=1)

    def _excess(self, loadings: np.ndarray, rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), len(self._limits)))
        is_today = loadings == 0
        if batch := [self._batch[row] for row in rows[is_today]]:
            values[is_today] = self._limits.measure(cases.states(self._system, self._point, batch))
        if batch := [self._batch[row] for row in rows[~is_today]]:
            states = cases.states_at(self._system, self._point, batch, loadings[~is_today])
            values[~is_today] = self._limits.measure(states)
        return np.nan_to_num(self._limits.excess(values) - TOLERANCE, nan=-1.0)


def first_of_all(by_case: pd.DataFrame) -> pd.DataFrame:
    """`Margin.first_limits`, from the table of `limits_by_case`."""
    rows = (
        by_case.reset_index().sort_values(["mw", "loading"], kind="stable").drop_duplicates("limit").set_index("limit")
    )
    rows.loc[rows.loading.isna(), "outage"] = ""
    return rows.loc[list(_QUANTITIES), ["loading", "mw", "at", "outage"]]


def with_limits(system: System, point: Points, outages: pd.DataFrame, by_case: pd.DataFrame) -> pd.DataFrame:
    """`Margin.outages` with `limit_mw` and `limited_by`: the first limit of each case, or else the end of its curve."""
    passed = by_case[by_case["at"] != NO_POWER_FLOW].dropna().reset_index()
    passed = passed.sort_values("loading", kind="stable").drop_duplicates("outage")
    rows = {each.outage: (each.mw, f"{each.limit} at {each.at}") for each in passed.itertuples()}
    for name in by_case.index.unique("outage").difference(passed.outage):
        margin, stop = outages.margin[name], outages.stop[name]
        mw = -np.inf if margin <= -1 else drawn_mw(system, point, system.study.case_called[name], margin, None)[1]
        rows[name] = mw, stop
    table = pd.DataFrame.from_dict(rows, "index", columns=["limit_mw", "limited_by"])
    return outages.join(table).fillna({"limited_by": ""})
