"""The folder of a comparison: its settings, each trial as a result file, then tables and figures."""

import hashlib
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util import codec, files
from vscopf._util.errors import InputError
from vscopf._util.escape import csv_text
from vscopf.analysis.result import Result
from vscopf.analysis.saved import read_fields, result_text
from vscopf.formulation.problem import Problem
from vscopf.io.study.document import study_document

FORMAT_VERSION = 1
Key = tuple[str, int]  # an algorithm's label, and the trial's number


class Folder:
    """Opening one claims a new folder, or checks that an old one holds this very comparison."""

    def __init__(self, path: Path, problem: Problem, settings: dict[str, Any]) -> None:
        self.path, self.study = path, problem.study
        self._labels = [label for label, _ in settings["algorithms"]]
        self._study_document = study_document(self.study)
        settings = {"format_version": FORMAT_VERSION, **settings, **self._identity(problem)}
        if (path / "settings.json").exists():
            held = codec.read_document(path / "settings.json", "comparison", FORMAT_VERSION)
            for key, value in settings.items():
                if not _same(held.get(key), value):
                    detail = "" if key in ("study", "objective") else f" ({held.get(key)}, not {value})"
                    raise InputError(f"{path}: holds a comparison with different {key}{detail}; choose another folder")
        elif path.is_dir() and (other := [item.name for item in path.iterdir() if not item.name.startswith(".")]):
            raise InputError(f"{path}: holds other files ({other[0]}) and no comparison; choose an empty folder")
        else:
            files.write_text(path / "settings.json", codec.to_text(settings))

    def _identity(self, problem: Problem) -> dict[str, Any]:
        """A digest of the study, whatever its file is called, and a custom objective's values at fixed points."""
        content = {key: value for key, value in self._study_document.items() if key not in ("name", "origin")}
        digest = hashlib.sha256(json.dumps(codec.encode(content), sort_keys=True).encode()).hexdigest()
        if not problem.objective.function:
            return {"study": digest, "objective": problem.study.objective}
        probes = np.random.default_rng(0).uniform(problem.lower, problem.upper, (8, len(problem.lower)))
        return {"study": digest, "objective": problem.evaluate(probes).cost}

    def _file(self, key: Key) -> Path:
        label, trial = key
        name = re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:40]
        return self.path / "trials" / f"{self._labels.index(label) + 1}-{name}-{trial:03d}.json"

    def finished(self, keys: Iterable[Key]) -> dict[Key, Result]:
        """The trials that are saved already."""
        return {key: Result(**read_fields(self._file(key), self.study)) for key in keys if self._file(key).exists()}

    def save_trial(self, key: Key, result: Result) -> None:
        """As a file that `load_result` opens."""
        files.write_text(self._file(key), result_text(vars(result), self._study_document))

    def save_summary(self, table: Any) -> None:
        """The tables of a `Comparison`."""
        texts = {"summary.csv": table.csv(), "summary.tex": table.latex()}
        for name, text in (texts | {"trials.csv": csv_text(table.trials), "tests.csv": csv_text(table.tests)}).items():
            files.write_text(self.path / name, text)


def _same(held: Any, wanted: Any) -> bool:
    if isinstance(held, np.ndarray) or isinstance(wanted, np.ndarray):
        return np.shape(held) == np.shape(wanted) and np.allclose(held, wanted, rtol=1e-7, atol=0)
    return bool(held == wanted)
