"""Every kind of price beside solving again, on random studies in which the margin or an outage binds."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import vscopf
from experiments.grids import random_grid, random_keys
from vscopf.analysis.run import HYBRID, Run
from vscopf.analysis.runner import Runner
from vscopf.core.outages import INTACT

AGREES = 0.01
STEPS = {"MW": 0.02, "MVAr": 0.02, "MVA": 0.02, "pu": 1e-4, "°": 0.005, "": 2e-4}
UNSEEN = 2e-4  # of cost: what the solver's tolerances leave in the difference of two optima


class Price(NamedTuple):
    """A slope of the cost."""

    kind: str
    at: str
    claimed: float
    below: float  # this and the next: by solving again, a step to either side
    above: float
    step: float

    @property
    def error(self) -> float:
        """From the central difference, relatively, and beyond what a step this small can show."""
        central = (self.below + self.above) / 2
        return max(abs(self.claimed - central) - UNSEEN / self.step, 0) / max(abs(central), 1e-9)

    @property
    def at_a_kink(self) -> bool:
        """The cost has no single slope here, and the price lies between the two."""
        low, high = sorted((self.below, self.above))
        return self.error > AGREES and low - AGREES * abs(low) <= self.claimed <= high + AGREES * abs(high)


Change = Callable[[vscopf.Study, float], vscopf.Study]


def binding_study(seed: int) -> vscopf.Result | None:
    """A solved study whose margin or outages raise the cost, if this seed gives one."""
    rng = np.random.default_rng(seed)
    grid = random_grid(rng)
    keys = random_keys(rng, grid)
    keys["outages"] = rng.choice(keys["outages"], 4, replace=False).tolist()
    if rng.random() < 0.6 and grid["branch"][:, 5].any():
        keys["after_outage"] |= {"rating_factor": rng.uniform(0.8, 1.2), "vm_min": 0.95, "vm_max": 1.09}
    if not (free := _solved(vscopf.load_study(grid, min_margin=0))):
        return None
    if seed % 4 == 1:  # a limit on the widest angle, a little inside it
        across = np.diff(free.voltages.va_degree.to_numpy()[free.study.network.ends])[:, 0]
        grid["branch"][np.abs(across).argmax(), 11:13] = np.array([-0.9, 0.9]) * np.abs(across).max()
    if seed % 4 == 2:  # a zone round the slack's output
        keys["units"] = [{"bus": 1, "unit": 1, "zones_mw": [free.dispatch.p_mw.iloc[0] + np.array([-8, 9])]}]
    if seed % 8 == 3:  # a lowest voltage after outages, a little above the one found
        keys["after_outage"]["vm_min"] = np.nan_to_num(
            free.retest(outages=keys["outages"]).outages.vm_min.min() + 0.003
        )
    if seed % 8 == 7:  # a highest one, which presses the intact voltages down onto their limit
        keys["after_outage"]["vm_max"], keys["limits"] = 1.03, {"vm_min": 1.0}
    study = vscopf.load_study(grid, min_margin=0, name=f"seed {seed}", **keys)
    found = _solved(study)
    if found and found.margin > 0 and rng.random() < 0.7:
        objective = {"cost": 1, "margin": 2} if rng.random() < 0.3 else "cost"
        found = _solved(vscopf.load_study(study, min_margin=found.margin * rng.uniform(1.02, 1.1), objective=objective))
    return found if found and found.prices and found.terms["cost"] > free.cost + 0.1 else None


def _solved(study: vscopf.Study) -> vscopf.Result | None:
    """Without the diagnosis that `solve` adds to a failure."""
    result = Runner(vscopf.Problem(study))(Run(HYBRID, 50, 1))
    return result if result.feasible else None


def _edit(table: str, row: int, column: str) -> Change:
    def change(study: vscopf.Study, step: float) -> vscopf.Study:
        study = vscopf.load_study(study)
        getattr(study.network, table).loc[row, column] += step
        return study

    return change


def _key_after_outage(key: str) -> Change:
    def change(study: vscopf.Study, step: float) -> vscopf.Study:
        return vscopf.load_study(study, after_outage={key: study.settings["after_outage"][key] + step})

    return change


def _narrower_zone(study: vscopf.Study, step: float) -> vscopf.Study:
    ((start, end),) = study.network.units.zones_mw[0]
    return vscopf.load_study(study, units=[{"bus": 1, "unit": 1, "zones_mw": [[start + step, end - step]]}])


def _claims(result: vscopf.Result) -> Iterator[tuple[str, str, float, str, Change]]:
    """Each price as the rise in cost for a change that raises one figure of the study, with that figure's unit."""
    study, prices = result.study, result.prices
    network, units = study.network, study.network.units
    for bus, node in network.buses.node.items():
        yield "load", f"bus {bus}", prices.buses[bus], "MW", _edit("nodes", node, "load_mw")
    if study.min_margin:
        yield (
            "margin",
            "",
            100 * prices.margin,
            "",
            lambda s, step: vscopf.load_study(s, min_margin=s.min_margin + step),
        )

    # Every limit, listed or not: one that is missing from the table must be worth nothing.
    limits = [limit.label(place, INTACT) for limit, place in vscopf.Problem(study).limits.places]
    ends, kept = prices.ends.reindex(limits, fill_value=0.0), {unit for case in study.cases for unit in case.units}
    for (limit, at), (lower, upper) in ends.iterrows():
        if limit == "output" and (row := network.unit_labels.index(at)) in np.flatnonzero(network.is_generator):
            place, columns, unit = ("units", row), ("p_min_mw", "p_max_mw"), "MW"
        elif limit == "reactive output":
            # A plant's limit is its units' sum, so one is widened that no outage takes from it.
            own = units.index[(units.bus == int(at.split()[1])) & study.regulating]
            staying = [row for row in own if row not in kept or len(own) == 1]
            if not staying or units.q_min_mvar[staying[0]] == units.q_max_mvar[staying[0]]:
                continue
            place, columns, unit = ("units", staying[0]), ("q_min_mvar", "q_max_mvar"), "MVAr"
        elif limit == "voltage":
            place, columns, unit = ("nodes", network.buses.node[int(at.split()[1])]), ("vm_min", "vm_max"), "pu"
        elif limit == "flow":
            place, columns, unit = ("branches", network.branch_labels.index(at)), (None, "rating_mva"), "MVA"
        elif limit == "angle":
            place, unit = ("branches", network.branch_labels.index(at)), "°"
            columns = "angle_min_degree", "angle_max_degree"
        else:
            if limit == "depth in zone":
                yield "zone", at, -upper, "MW", _narrower_zone
            continue
        for column, claimed in zip(columns, (lower, -upper), strict=True):
            if column:
                yield column, at, claimed, unit, _edit(*place, column)

    after = prices.ends.groupby("limit").sum().reindex(["voltage after outage"], fill_value=0.0).iloc[0]
    for key, claimed in ("vm_min", after.lower), ("vm_max", -after.upper):
        if key in study.settings["after_outage"]:
            yield f"{key} after outage", "", claimed, "pu", _key_after_outage(key)
    if "rating_factor" in study.settings["after_outage"]:
        rating = dict(zip(network.branch_labels, network.branches.rating_mva, strict=True))
        flows = [(at, worth) for (limit, at), worth in prices.limits.worth.items() if limit == "flow after outage"]
        claimed = -sum(worth * rating[at.partition(" after ")[0]] for at, worth in flows)
        yield "flow after outage", "", claimed, "", _key_after_outage("rating_factor")


def compared(result: vscopf.Result, rng: np.random.Generator, idle: int = 2, loads: int = 3) -> Iterator[Price]:
    """Every price of a limit that is not zero, `idle` of those that are, and the prices of some `loads`."""
    claims = list(_claims(result))
    groups = [
        [each for each in claims if each[0] == "load"],
        [each for each in claims if each[0] != "load" and not each[2]],
    ]
    chosen = [
        group[k] for group, size in zip(groups, (loads, idle), strict=True) for k in rng.permutation(len(group))[:size]
    ]
    for kind, at, claimed, unit, change in [*chosen, *(each for each in claims if each[0] != "load" and each[2])]:
        step = STEPS[unit]
        below, above = (_solved(change(result.study, sign * step)) for sign in (-1, 1))
        rises = result.cost - (below.cost if below else np.nan), (above.cost if above else np.nan) - result.cost
        yield Price(kind, at, claimed, rises[0] / step, rises[1] / step, step)
