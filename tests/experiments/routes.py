"""One network by every route: its file, `init`'s study, a saved study, a pandapower net, a saved result, an export."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import vscopf
from vscopf.formats.names import with_names
from vscopf.formats.pandapower.files.net_files import net_to_text
from vscopf.study.template import study_template

_MOST_OUTAGES = 150  # on a larger network, an even sample of those of each kind


class Figures(NamedTuple):
    """What must not depend on the route."""

    margin: float
    base_case: np.ndarray  # the voltages by bus, and the load and the losses in per unit
    outages: pd.Series  # the margin after each, by the name that a planner gives it


class Difference(NamedTuple):
    route: str
    size: float
    where: str
    said: list[str]  # the warnings of the call


def outage_names(study: vscopf.Study) -> list[str]:
    """Of every kind of single outage, as a planner calls them."""
    network = with_names(study.network)
    names = []
    for kind in "all", "splits", "units":
        found = [each for each in vscopf.load_study(study, outages=kind).outages if not each.left_out]
        for outage in found[:: 1 + len(found) // _MOST_OUTAGES]:
            if outage.branches:
                first = network.branches.loc[outage.branches[0]]
                names.append(first.part_of or first.file_id)
            else:
                names.append(network.units.file_id[network.unit_ids.index(outage.name)])
    counts = pd.Series(names, dtype=object).value_counts()
    return [name for name in counts.index[counts == 1] if name]


def figures(subject: Any, names: list[str], buses: pd.Index, stress: dict[str, Any], offset: int = 0) -> Figures:
    """`offset` has been added to the subject's bus numbers."""

    def moved(name: str) -> str:
        place, _, own = name.partition(" ")
        return f"{'-'.join(str(int(bus) + offset) for bus in place.split('-'))} {own}" if offset else name

    subject = subject if isinstance(subject, vscopf.Result) else vscopf.load_study(subject)
    intact = vscopf.margin(subject, stress=stress, outages=[])
    base = intact.origin.study.network.base_mva
    base_case = np.r_[intact.voltages.vm_pu.reindex(buses + offset), intact.load_mw / base, intact.loss_mw / base]
    outages = [{"name": f"lost {name}", "elements": [moved(name)]} for name in names]
    return Figures(intact.margin, base_case, vscopf.margin(subject, stress=stress, outages=outages).outages.margin)


def difference(first: Figures, second: Figures) -> tuple[float, str]:
    """The largest, and where it is. A figure that only one of them has differs without bound."""
    labels = ["the margin", *["the base case"] * len(first.base_case), *first.outages.index]
    ours, theirs = (
        np.r_[each.margin, each.base_case, each.outages.reindex(first.outages.index)] for each in (first, second)
    )
    is_same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    with np.errstate(invalid="ignore"):
        sizes = np.where(is_same, 0.0, np.nan_to_num(np.abs(ours - theirs) / np.maximum(1, np.abs(ours)), nan=np.inf))
    return float(sizes.max()), labels[sizes.argmax()]


def differences(path: Path, folder: Path, stress: dict[str, Any], keys: dict[str, Any]) -> Iterator[Difference]:
    """For each route of the study with these `keys`. Those of a result follow only if a search finds a solution."""
    study = vscopf.load_study(path, **keys, stress=stress)
    stress = stress | ({"slack_limits": True} if study.stress.new_slacks else {})  # which an export says to give
    names, buses = outage_names(study), study.network.buses.node.drop_duplicates().index

    def compared(route: str, own: Figures, make: Any) -> Difference:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            subject = make()
        said = [str(each.message) for each in caught]
        found = figures(subject, names, buses, stress, offset=int(any("is 1 higher" in each for each in said)))
        return Difference(route, *difference(own, found), said)

    def by_init() -> Any:
        (folder / "init.toml").write_text(study_template(vscopf.load_study(path).network, str(path)), "utf-8")
        return vscopf.load_study(folder / "init.toml", **keys)

    def as_a_net() -> Path:
        (folder / "net.json").write_text(net_to_text(study.to_pandapower()), "utf-8")
        return folder / "net.json"

    own = figures(study, names, buses, stress)
    yield compared("init", own, by_init)
    yield compared("save", own, lambda: study.save(folder / "saved.toml") or folder / "saved.toml")
    yield compared("to_pandapower", own, as_a_net)

    if (result := _some_result(study)) is not None:
        own = figures(result, names, buses, stress)
        yield compared(
            "saved result", own, lambda: result.save(folder / "r.json") or vscopf.load_result(folder / "r.json")
        )
        for name in "solved.m", "solved.json":
            yield compared(f"export {name}", own, lambda name=name: result.export(folder / name) or folder / name)


def _some_result(study: vscopf.Study) -> vscopf.Result | None:
    """The least losses, within wide limits."""
    wide = vscopf.load_study(study, objective="losses", min_margin=0, limits={"vm_min": 0.8, "vm_max": 1.2})
    wide.network.branches["rating_mva"] = np.inf
    try:
        result = vscopf.solve(
            wide, evaluations=200, time_limit=30 if len(wide.network.buses) > 100 else None, progress=False
        )
    except vscopf.InputError:
        return None
    return result if result.feasible else None
