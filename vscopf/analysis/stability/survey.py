"""One operating point in each of a study's cases: its margin, its heaviest flow, its voltages, the limits it breaks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vscopf._util.progress import progress_bar
from vscopf.analysis.stability.tables import OUTAGE_COLUMNS, Survey, bus_numbers, no_limits
from vscopf.core.limits import BINDING, TOLERANCE, limit_sets
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import CaseStates, Points
from vscopf.core.quantities import When, branch_load
from vscopf.engine import cases as in_cases
from vscopf.engine.grid.tracer.track import Ends
from vscopf.engine.injections import lost_power
from vscopf.engine.system import System
from vscopf.report.stops import stop_words
from vscopf.report.tables import limit_table, shown_ratings, with_file_ids

_WEAKEST = 3


def survey(system: System, point: Points, cases: Sequence[Outage], progress: bool | None = False) -> Survey:
    """The point in each of `cases`, the worst first. The study's outages that are left out come last."""
    parts, near_limits = [], _NearLimits(system)
    with progress_bar(progress, "margin", "outages", len(cases)) as bar:
        for batch in in_cases.batches(system, point, cases):
            after = in_cases.states(system, point, batch)
            ends = in_cases.trace(system, point, batch, weakness=True)
            parts.append(_of_curves(system, batch, ends).assign(**_of_states(system, point, batch, after)))
            near_limits.add(batch, after)
            bar.update(len(batch))
    studied = pd.concat(parts)
    order = np.argsort(studied.margin.to_numpy(), kind="stable")
    studied["margin"] = in_cases.as_reported(studied.margin, studied.stop)
    studied["stop"] = studied.stop.map(stop_words(system.study))

    left_out = [outage for outage in system.study.outages if outage.left_out]
    rows = {outage.name: {"buses": outage.buses, "stop": outage.left_out} for outage in left_out}
    table = studied.iloc[order].reindex([*studied.index[order], *rows], columns=OUTAGE_COLUMNS)
    table = table.fillna(pd.DataFrame.from_dict(rows, "index")).fillna({"weakest": "", "heaviest": ""})
    file_ids = {outage.name: outage.file_id for outage in system.study.outages}
    table = with_file_ids(table, (file_ids.get(name, "") for name in table.index))
    return Survey(table.rename_axis("outage"), near_limits.table(), cases[order[0]])


def _of_curves(system: System, batch: list[Outage], ends: Ends) -> pd.DataFrame:
    numbers, weakest = bus_numbers(system.network), []
    for weakness in ends.weakness * system.network.has_bus:
        nodes = np.argsort(-weakness)[:_WEAKEST]
        weakest.append(", ".join(str(numbers[node]) for node in nodes if weakness[node] > 0))
    columns = {"buses": [case.buses for case in batch], "margin": ends.margin, "weakest": weakest}
    return pd.DataFrame(columns | {"stop": ends.stop}, [case.name for case in batch])


def _of_states(
    system: System, point: Points, batch: list[Outage], after: CaseStates
) -> dict[str, Sequence | np.ndarray]:
    network = system.network
    base = system.base_mva
    emergency = system.study.after_outage.rating_mva
    normal = shown_ratings(network)
    after_outage = normal if emergency is None else np.where(np.isfinite(emergency), emergency, normal)
    ratings = np.where([[case == INTACT] for case in batch], normal, after_outage)
    loading = branch_load(network, after, np.arange(len(normal)))
    percent = 100 * base * loading / np.where(ratings < np.inf, ratings, np.nan)
    percent = np.c_[np.full(len(batch), -np.inf), np.nan_to_num(percent, nan=-np.inf)]  # the first stands for none
    magnitude = np.abs(after.voltage[:, network.has_bus])
    lost_generation, lost_load = np.transpose([lost_power(system, case, point.p[0]) for case in batch])
    return {
        "loading_percent": np.where(percent.max(axis=1) >= 0, percent.max(axis=1), np.nan),
        "heaviest": np.array(["", *network.branch_labels], object)[percent.argmax(axis=1)],
        "vm_min": np.fmin.reduce(magnitude, axis=1),
        "vm_max": np.fmax.reduce(magnitude, axis=1),
        "lost_load_mw": lost_load * base,
        "lost_generation_mw": lost_generation * base,
        "shortfall_mw": np.where(after.shortfall > TOLERANCE, after.shortfall * base, 0.0),
    }


class _NearLimits:
    """Gathers every limit that an outage breaks, and for each other limit that binds, the outage that is closest."""

    def __init__(self, system: System) -> None:
        self._limits = limit_sets(system.study)[When.AFTER_OUTAGE]
        self._broken: list[tuple[Outage, int, float]] = []  # the case, the limit's column, the value
        self._closest: dict[int, tuple[float, Outage, float]] = {}  # by column: the excess, the case, the value

    def add(self, batch: list[Outage], after: CaseStates) -> None:
        values = self._limits.measure(after)
        values[[case == INTACT for case in batch]] = np.nan
        excess = np.nan_to_num(self._limits.excess(values), nan=-np.inf)
        self._broken += [(batch[row], column, values[row, column]) for row, column in np.argwhere(excess > TOLERANCE)]
        for column in np.flatnonzero(excess.max(axis=0) > -BINDING).tolist():
            row = excess[:, column].argmax()
            if column not in self._closest or excess[row, column] > self._closest[column][0]:
                self._closest[column] = excess[row, column], batch[row], values[row, column]

    def table(self) -> pd.DataFrame:
        closest = [(case, column, value) for column, (by, case, value) in self._closest.items() if by <= TOLERANCE]
        if not self._broken and not closest:
            return no_limits()
        cases, columns, values = zip(*self._broken, *closest, strict=True)
        return limit_table(self._limits, values, columns, cases).assign(outage=[case.name for case in cases])
