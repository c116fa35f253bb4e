"""The folder of a comparison: its settings, each trial as a result file, then tables and figures."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util import codec, files
from vscopf._util.errors import InputError
from vscopf._util.fingerprint import STATE, fingerprint
from vscopf._util.output import NOTHING, Output, digest
from vscopf.analysis.comparison import Comparison
from vscopf.analysis.result import Result, load_result, restored
from vscopf.analysis.run import Run
from vscopf.analysis.saved import read_fields, result_text
from vscopf.comparison.saving import (
    FORMAT_VERSION,
    file_stem,
    held_settings,
    refuse_other_settings,
    save_settings,
    save_tables,
)
from vscopf.comparison.trials import Key
from vscopf.solvers.provenance import edited_part, is_built_in, package_versions
from vscopf.study.document import recipe_document, recipe_from_document
from vscopf.study.edits import has_changed
from vscopf.study.keys.objective import parse_objective
from vscopf.study.problem import Problem
from vscopf.study.recipe import Recipe

_MUST_MATCH = ("algorithms", "rule", "bounds", "trials", "evaluations", "seed", "objective", "study")
_OBJECTIVE = "<the objective>"
Parts = Mapping[str, str | None]  # a fingerprint, with None for a part that changes as the algorithm runs


class ComparisonFolder:
    """Opening one claims a new folder, or checks that an old one holds this very comparison."""

    def __init__(self, path: Path, problem: Problem, runs: Mapping[Key, Run], settings: dict[str, Any]) -> None:
        self.path, self.study = path, problem.study
        self._algorithms = {label: run.algorithm for (label, _), run in runs.items()}
        self._notes: list[str] = []
        self._own_objective = problem.objective.function
        records = {label: run.record for (label, _), run in runs.items()}
        self._study_document = recipe_document(self.study.recipe)
        code = self._fingerprints()  # before the objective is first called
        self._settings: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            **settings,
            "algorithm_settings": {label: record["algorithm_settings"] for label, record in records.items()},
            "objective": _objective_identity(problem),
            "study": _digest(self._study_document),
            "versions": package_versions(),
            "code_digests": {label: record["code"] for label, record in records.items()},
            "code": code,
            "rules_followed": {},
            "written": {},  # the digests of the tables and figures
        }
        if held := held_settings(path, of_several=False):
            self._resume(held)
        self.finished = {key: self._read_trial(key, run) for key, run in runs.items() if self._file(key).exists()}
        save_settings(self.path, self._settings, self.study.sources)

    def notes(self) -> list[str]:
        """On trials that were saved by another release of vscopf, of Python or of a library. They are kept."""
        now, count = package_versions(), 0
        then: dict[str, str] = {}
        for result in self.finished.values():
            others = {name: used for name, used in result.versions.items() if now.get(name, used) != used}
            then |= others
            count += bool(others)
        changes = ", ".join(f"{name} {used} (now {now[name]})" for name, used in then.items())
        on_versions = (
            f"{self.path}: {count} of its trials ran under {changes}. They are kept, though a new run could differ; "
            "delete their files to run them again"
        )
        return [on_versions, *self._notes] if count else self._notes

    def save_trial(self, key: Key, result: Result) -> None:
        """As a file that `load_result` opens."""
        file = self._file(key)
        Output(file, NOTHING, self.study.sources).write(result_text(vars(result), self._study_document, file))

    def save_summary(self, table: Comparison) -> None:
        """The summary, the tables that it carries, and the figures."""
        self._settings["rules_followed"] = table.rules.T.to_dict("list") | self._settings["rules_followed"]
        save_tables(table, self.path, self._settings, self.study.sources)

    def _read_trial(self, key: Key, run: Run) -> Result:
        """Raise if this release has saved it with other code."""
        label = key[0]
        fields = read_fields(self._file(key), self.study)
        now = package_versions()
        if fields["code"] and fields["versions"]["vscopf"] == now["vscopf"]:
            same_python = fields["versions"]["python"].split(".")[:2] == now["python"].split(".")[:2]
            if edited := edited_part(fields["code"], run.record["code"], same_python):
                raise self._different_code(label, edited)
        if not fields["rule_for_bounds"]:  # an older trial does not name its rule, but the folder does
            fields["rule_for_bounds"] = self._settings["rules_followed"].get(label, [""])[0]
        return restored(fields)

    def _different_code(self, label: str, part: str) -> InputError:
        return InputError(
            f"{self.path}: holds a comparison with different code for {label!r} ({part} has changed); choose another "
            f"folder, or delete {self._pattern(label)} to run this algorithm afresh and keep the others"
        )

    def note_changing_parts(self) -> None:
        """What the run itself has changed, such as a list that a function logs to, is no edit: it is not compared."""
        held = self._settings["code"]
        changed = {label: _changed(held[label], parts) for label, parts in self._fingerprints().items()}
        for label, names in changed.items():
            held[label] |= dict.fromkeys(names)
        if any(changed.values()):
            save_settings(self.path, self._settings, self.study.sources)

    def _resume(self, held: dict[str, Any]) -> None:
        if held["format_version"] == 1:
            held = self._from_version_1(held)
        elif held["format_version"] == 2:
            held = self._from_version_2(held)
        if held["format_version"] <= 3:
            held = self._from_version_3(held)
        if held["format_version"] <= 2 and held.get("study") != self._settings["study"] and self._was_read_alike():
            held["study"] = self._settings["study"]
        self._settings["rules_followed"] = held.get("rules_followed", {})
        self._settings["written"] = held.get("written", {})
        refuse_other_settings(self.path, held, {key: self._settings[key] for key in _MUST_MATCH})
        for label, parts in self._settings["code"].items():
            if not any(self.path.glob(self._pattern(label))):
                continue
            held_parts = _held_parts(held, label)
            if not (edited := _changed(held_parts, parts)):
                self._settings["code"][label] = held_parts
            elif held.get("versions", {}).get("vscopf") == package_versions()["vscopf"]:
                raise self._different_code(label, edited[0])
            else:  # an upgrade may have brought another Python, which compiles the same source differently
                self._notes.append(
                    f"{self.path}: the trials of {label!r} are from another release, and its code differs in "
                    f"{edited[0]}. They are kept; if you have edited it, delete {self._pattern(label)} and run again"
                )

    def _from_version_1(self, held: dict[str, Any]) -> dict[str, Any]:
        """Version 1 had no rule for bounds and no fingerprints, and its digest covered every key of the study."""
        digest = self._settings["study"]
        for trial in sorted(self.path.glob("trials/*.json"))[:1]:
            # Saving a network may tidy it, so today's study is compared as it would come back from a file too.
            as_saved = recipe_from_document(self._study_document, self.study.name)
            if _digest_of(load_result(trial).study.recipe) != _digest_of(as_saved):
                digest = "of another study"
        return held | {"bounds": None, "study": digest, "code": self._settings["code"]}

    def _from_version_2(self, held: dict[str, Any]) -> dict[str, Any]:
        """Version 2 gave some classes a `usual_bounds` that their authors had not written, and fingerprinted it."""
        code = {
            label: {
                name: part
                for name, part in _held_parts(held, label).items()
                if name in now or not name.endswith(".usual_bounds")
            }
            for label, now in self._settings["code"].items()
        }
        return held | {"code": code}

    def _from_version_3(self, held: dict[str, Any]) -> dict[str, Any]:
        """Version 3 had no digests of an objective, of the values in containers, or of its tables and figures."""
        code = {}
        for label, now in self._settings["code"].items():
            new = {name: part for name, part in now.items() if name.startswith(_OBJECTIVE) or name.endswith(STATE)}
            code[label] = {**new, **_held_parts(held, label)}
        summary = [path for pattern in ("*.csv", "*.tex", "*.png") for path in self.path.glob(pattern)]
        has_finished = (self.path / "summary.csv").is_file()
        written = {path.name: digest(files.read_bytes(path)) for path in summary if has_finished and path.is_file()}
        return held | {"code": code, "written": written}

    def _was_read_alike(self) -> bool:
        """Versions 1 and 2 had another reader of RAW and CGMES, and pandapower's own copy of the bundled network."""
        trial = min(self.path.glob("trials/*.json"), default=None)
        saved, family = load_result(trial).study if trial else None, self.study.network.family
        if saved is None or saved.network.family != family:
            return False
        same_keys = _digest(recipe_document(saved.recipe) | {family: None}) == _digest(
            self._study_document | {family: None}
        )
        # They also had each plant hold its own bus, and no other regulator.
        if not same_keys or saved.regulation.is_plain != self.study.regulation.is_plain:
            return False
        if family == "matpower":  # its case may differ in rounding and in names alone
            from vscopf.formats.matpower.case import same_problem

            return same_problem(saved.network.source, self.study.network.source)
        return not has_changed(saved.as_read, self.study.as_read)

    def _fingerprints(self) -> dict[str, Parts]:
        """By label: of the algorithm and of the objective, as far as the user wrote them."""
        of_objective = fingerprint(self._own_objective, _OBJECTIVE) if self._own_objective else {}
        found: dict[str, Parts] = {}
        for label, algorithm in self._algorithms.items():
            is_ours = isinstance(algorithm, str) or is_built_in(algorithm)
            if parts := ({} if is_ours else fingerprint(algorithm, label)) | of_objective:
                found[label] = parts
        return found

    def _pattern(self, label: str) -> str:
        return f"trials/{self._stem(label)}-*.json"

    def _stem(self, label: str) -> str:
        return f"{list(self._algorithms).index(label) + 1}-{file_stem(label)}"

    def _file(self, key: Key) -> Path:
        label, trial = key
        return self.path / "trials" / f"{self._stem(label)}-{trial:03d}.json"


def _digest_of(recipe: Recipe) -> str:
    return _digest(recipe_document(recipe))


def _digest(document: dict[str, Any]) -> str:
    """Of what decides a study's trials. Its name, its best known value and unused emission coefficients do not."""
    settings = {key: value for key, value in document["settings"].items() if key not in ("name", "best_known")}
    in_objective = "emission" in parse_objective(settings.get("objective", "cost")).weights
    if "units" in settings and not in_objective and "max_emission" not in settings:
        settings["units"] = [{key: unit[key] for key in unit if key != "emission"} for unit in settings["units"]]
    content = {key: value for key, value in document.items() if key not in ("name", "origin")} | {"settings": settings}
    return hashlib.sha256(json.dumps(codec.encode(content), sort_keys=True).encode()).hexdigest()


def _objective_identity(problem: Problem) -> object:
    """A user's own objective is known by its values at fixed points."""
    if problem.objective.function is None:
        return problem.study.objective
    candidates = np.random.default_rng(0).uniform(problem.lower, problem.upper, (8, len(problem.lower)))
    return problem.evaluate(candidates).cost


def _held_parts(held: dict[str, Any], label: str) -> Parts:
    code = held.get("code")
    parts = code.get(label) if isinstance(code, dict) else None
    return parts if isinstance(parts, dict) else {}


def _changed(held: Parts, now: Parts) -> list[str]:
    return [name for name in {**held, **now} if held.get(name, "absent") not in (None, now.get(name))]
