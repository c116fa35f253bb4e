"""The result file: from the fields of a `Result` to a JSON document, and back."""

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util import codec, files
from vscopf._util.budget import Cutoff
from vscopf._util.errors import InputError
from vscopf._util.output import FileKind, Output, kind_named
from vscopf._util.resources import DATA
from vscopf.analysis.stability.margin import Margin
from vscopf.core.outages import INTACT, SPLITS_THE_NETWORK
from vscopf.core.points import Points
from vscopf.core.terms import OWN, Objective
from vscopf.report.diagnosis import Diagnosis
from vscopf.report.prices import Prices
from vscopf.report.verdict import Verdict
from vscopf.study.document import recipe_document, recipe_from_document
from vscopf.study.study import Study

FORMAT_VERSION = 4
_KEYS = rb'\s*\{(?=.*?"format_version":)(?=.*?"feasible":)(?=.*?"verdict":)'
RESULT = kind_named("a saved result", _KEYS)
INTERRUPTED_RESULT = FileKind(
    re.compile(_KEYS + rb'.*?"stop":\s*"interrupted"', re.DOTALL).match,
    "stays as it is, since an interrupted search replaces only the result of another such search",
)
TO_REPEAT = ("settings", "algorithm_settings", "code")
_OF_THE_RUN = ("algorithm", "rule_for_bounds", "seed", "solver_calls", "stop", "versions", *TO_REPEAT)
_AS_THEY_ARE = (*_OF_THE_RUN, "controls", "limits", "history")


def _fields_of(report: Margin | Prices | Diagnosis) -> dict[str, Any]:
    return {each.name: getattr(report, each.name) for each in dataclasses.fields(report) if each.name != "origin"}


def result_output(path: Path, study: Study, stop: str) -> Output:
    """Where a result is saved. That of an interrupted search never replaces a finished one."""
    return Output(path, INTERRUPTED_RESULT if stop == Cutoff.INTERRUPTED else RESULT, study.sources)


def save_fields(fields: Mapping[str, Any], path: Path) -> None:
    """Write the file of the result that has these fields."""
    study = fields["study"]
    output = result_output(path, study, fields["stop"])
    output.check()
    as_solved = study.recipe  # whatever has been changed since, but for the name, which changes no answer
    if study.name != as_solved.name:
        as_solved = as_solved.changed({"name": study.name})
    output.write(result_text(fields, recipe_document(as_solved), output.path))


def result_text(fields: Mapping[str, Any], study: dict[str, Any], path: Path) -> str:
    """The content of the result file at `path`. `study` is from `recipe_document`."""
    stability = fields["stability"]
    document = {
        "format_version": FORMAT_VERSION,
        "feasible": fields["feasible"],
        "cost": codec.finite_or_none(fields["cost"]),
        "margin": stability and codec.finite_or_none(stability.margin),
        "evaluations": fields["evaluations"],
        "lower_bound": None if np.isnan(fields["lower_bound"]) else fields["lower_bound"],
        "verdict": fields["verdict"]._asdict(),
        **{name: fields[name] for name in _AS_THEY_ARE},
        "objective": fields["objective"].weights,
        "notes": fields["notes"],
        "prices": _fields_of(fields["prices"]),
        "diagnosis": _fields_of(fields["diagnosis"]),
        "point": fields["point"]._asdict(),
        "stability": stability and _fields_of(stability),
        "inputs": _input_names(fields["study"], path),
        "study": study,
    }
    return codec.to_text(document)


def read_fields(path: Path, study: Study | None = None) -> dict[str, Any]:
    """The fields of the result in a file. `study` stands in for its own."""
    document = codec.read_document(path, "result", FORMAT_VERSION)
    try:
        if study is None:
            recipe = recipe_from_document(document["study"], str(path))
            study = Study.of(dataclasses.replace(recipe, files=_inputs(document, path)))
        if document["format_version"] == 1:
            document = _from_version_1(document, study)
        if document["format_version"] <= 2:
            document = _from_version_2(document, study)
        if document["format_version"] <= 3:  # it does not say how to repeat the run
            document |= {name: {} for name in TO_REPEAT}
        return {
            "study": study,
            "objective": Objective(document["objective"]),
            "notes": tuple(document["notes"]),
            "prices": Prices(**document["prices"]),
            "diagnosis": Diagnosis(**document["diagnosis"] | {"skip": tuple(document["diagnosis"].get("skip", ()))}),
            "feasible": document["feasible"],
            "evaluations": document["evaluations"],
            "cost": np.nan if document["cost"] is None else document["cost"],
            "lower_bound": np.nan if document["lower_bound"] is None else document["lower_bound"],
            "verdict": Verdict(**document["verdict"]),
            "point": Points(**document["point"]),
            "stability": document["stability"] and Margin(**document["stability"]),
            **{name: document[name] for name in _AS_THEY_ARE},
        }
    except (KeyError, TypeError) as error:
        raise InputError(f"{path}: not a whole result: {type(error).__name__}: {error}") from error


def _input_names(study: Study, path: Path) -> list[str]:
    """The user's files that the study was read from. They are named from the result's folder, which may be moved."""
    return [files.relative_name(source, path) for source in study.sources if not source.is_relative_to(DATA.resolve())]


def _inputs(document: dict[str, Any], path: Path) -> tuple[Path, ...]:
    """Those of them that are still there. Before version 4 there is only the network's name, as it was typed."""
    folder, typed = path.resolve().parent, Path(document["study"]["origin"])
    likely = [*(folder / name for name in document.get("inputs", ())), typed, folder / typed]
    return tuple(dict.fromkeys(each.resolve() for each in likely if os.path.isfile(each)))  # noqa: PTH113 (never raises)


def _from_version_1(document: dict[str, Any], study: Study) -> dict[str, Any]:
    """Version 1 has no prices and no diagnosis, does not name its objective, and gave a stalled curve a margin."""
    point = Points(**document["point"])
    stability = document["stability"]
    notes = []
    base, term = study.network.base_mva, str(study.objective)
    if document["feasible"]:  # a user's own objective shows in its value
        outputs = zip(study.network.units.cost, point.p[0] * base, strict=True)
        value = point.loss[0] * base if term == "losses" else sum(cost(p) for cost, p in outputs if cost)
        term = term if np.isclose(value, document["cost"], rtol=1e-9) else OWN
    if stability:
        stability = stability | {"at_least": stability["margin"]}
        if stability["stop"] == "stalled":
            stability |= {"margin": np.nan, "collapse_load_mw": np.nan}
        if split := int((stability["outages"].stop == SPLITS_THE_NETWORK).sum()):
            notes.append(f"Left out: {split} outages that split the network.")
    no_prices = "This result holds no prices: it was saved by a version of vscopf without them. Solve its study again."
    added = {"objective": {term: 1.0}, "notes": [*notes, no_prices], "prices": {"note": no_prices}, "diagnosis": {}}
    return document | added | {"stability": stability}


def _from_version_2(document: dict[str, Any], study: Study) -> dict[str, Any]:
    """Version 2 has no shortfalls, `margin_mw` or `Prices.ends`, and its check took vscopf's word for each outage."""
    stability, notes = document["stability"], list(document["notes"])
    if stability:
        more = stability["collapse_load_mw"] - stability["load_mw"] if stability["worst"] == INTACT.label else np.nan
        stability = stability | {"outages": stability["outages"].assign(shortfall_mw=np.nan), "margin_mw": more}
    if document["feasible"] and (study.network.is_load.any() or any(case.units for case in study.cases)):
        notes.append(
            "This result was saved by a version of vscopf that could overstate security after the loss of a unit, and "
            "the margin with a dispatchable load. `retest()` measures its point again."
        )
    return document | {"stability": stability, "notes": notes, "rule_for_bounds": ""}
