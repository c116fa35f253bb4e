"""The folder of a reproduction. Its manifest lists the files written, so the next run replaces those and no others."""

import base64
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nbformat

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf._util.output import NOTHING, FileKind, Output, as_written, digest, kind_named
from vscopf._util.stopping import Uninterrupted
from vscopf.course.execute import LessonRun

FORMAT_VERSION = 2
MANIFEST, REPORT, STUDY = "manifest.json", "report.html", "least-losses.toml"
NOT_RUN = "not run"
_KIND = "vscopf reproduction"
_OURS = re.compile(r"report\.html|least-losses\.toml|(notebooks|figures|tables)/[\w-]+\.(ipynb|png|csv)")
_MANIFEST = kind_named("the manifest of a reproduction", b'.*"' + _KIND.encode())
# Version 1 has no digests. Its files are taken as written, but for the study, which a user is likely to add to.
_LISTED = NOTHING._replace(recognises=bool)
_UNEDITED_STUDY = NOTHING._replace(recognises=re.compile(rb'name = .*\nnetwork = .*\nobjective = "losses"\n').fullmatch)


class ReportFolder:
    """The caller keeps `manifest` up to date, and each save writes it. None of the `inputs` is replaced or removed.

    An earlier run that finished stays until `finish`. Otherwise each lesson is saved as it ends.
    """

    def __init__(
        self, path: Path, notebooks: Mapping[str, Any], manifest: dict[str, Any], inputs: Sequence[Path]
    ) -> None:
        self.path = path
        self._manifest = manifest
        self._inputs = inputs
        self._digests: dict[str, str] = {}
        self._waiting: dict[str, bytes] = {}
        self._earlier_study: bytes | None = None
        self._earlier, self.keeps_earlier = self._read_manifest()
        for name in _planned(notebooks):
            self._output(name).check()
        Output(path / MANIFEST, _MANIFEST, inputs).check()

    def save_study(self, text: str) -> Path:
        """The study that the lessons are to read, which therefore cannot wait."""
        output = self._output(STUDY)
        present = files.read_bytes(output.path) if output.path.is_file() else b""
        with Uninterrupted():
            output.write(text)
            self._earlier_study, self._digests[STUDY] = present, digest(text)
            self._earlier.pop(STUDY, None)
            self._save({})
        return output.path

    def save_lesson(self, run: LessonRun) -> None:
        """The executed notebook, and the figures and tables in it, named after their cells."""
        contents = {f"notebooks/{run.name}.ipynb": nbformat.writes(run.notebook).encode()}
        for cell in run.notebook.cells:
            shown = [output for output in cell.get("outputs", ()) if "data" in output]
            figures = [base64.b64decode(each.data["image/png"]) for each in shown if "image/png" in each.data]
            tables = [each.metadata.vscopf.csv.encode() for each in shown if "csv" in each.metadata.get("vscopf", ())]
            contents |= {_figure(run.name, cell, k): figure for k, figure in enumerate(figures)}
            contents |= {_table(run.name, cell, k): table for k, table in enumerate(tables)}
        self._save(contents)

    def finish(self, report: str) -> None:
        """Write the report, and all that has waited."""
        with Uninterrupted():
            self.keeps_earlier = False
            self._save({REPORT: report.encode()})

    def abandon(self) -> None:
        """Give an earlier run that stays its own study back."""
        if self.keeps_earlier and self._earlier_study is not None:
            output = Output(self.path / STUDY, as_written(self._digests[STUDY]))
            if self._earlier_study:
                output.write(self._earlier_study)
            else:
                output.remove()

    def _save(self, contents: Mapping[str, bytes]) -> None:
        """The manifest goes before the files, so that a run which is killed leaves none that it does not list."""
        self._waiting |= contents
        if self.keeps_earlier:
            return
        with Uninterrupted():
            for name in self._earlier:
                self._output(name).remove()
            self._earlier = {}
            self._digests |= {name: digest(content) for name, content in self._waiting.items()}
            written = {"files": sorted(self._digests), "digests": dict(sorted(self._digests.items()))}
            document = {"kind": _KIND, "format_version": FORMAT_VERSION, **self._manifest, **written}
            Output(self.path / MANIFEST, _MANIFEST, self._inputs).write(json.dumps(document, indent=1) + "\n")
            for name, content in self._waiting.items():
                self._output(name).write(content)
            self._waiting = {}

    def _output(self, name: str) -> Output:
        return Output(self.path / name, self._earlier.get(name, NOTHING), self._inputs)

    def _read_manifest(self) -> tuple[dict[str, FileKind], bool]:
        """How the earlier run's files are known again, and whether it finished."""
        file = self.path / MANIFEST
        if not file.exists():
            return {}, False
        try:
            held = json.loads(files.read_text(file))
            if held["kind"] == _KIND:
                kinds = {name: _kind(name, held) for name in held["files"] if _OURS.fullmatch(name)}
                statuses = [lesson["status"] for lesson in held.get("lessons", {}).values()]
                return kinds, REPORT in kinds and NOT_RUN not in statuses
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise InputError(f"{file}: not the manifest of a reproduction, so it stays; choose another folder")


def _kind(name: str, manifest: dict[str, Any]) -> FileKind:
    if "digests" in manifest:
        return as_written(manifest["digests"].get(name))
    return _UNEDITED_STUDY if name == STUDY else _LISTED


def _planned(notebooks: Mapping[str, Any]) -> list[str]:
    names = [REPORT]
    for lesson, notebook in notebooks.items():
        names.append(f"notebooks/{lesson}.ipynb")
        names += [name(lesson, cell, 0) for cell in notebook.cells for name in (_figure, _table)]
    return names


def _figure(lesson: str, cell: Any, k: int) -> str:
    return f"figures/{_stem(lesson, cell, k)}.png"


def _table(lesson: str, cell: Any, k: int) -> str:
    return f"tables/{_stem(lesson, cell, k)}.csv"


def _stem(lesson: str, cell: Any, k: int) -> str:
    return f"{lesson.partition('-')[0]}-{cell.id}" + (f"-{k + 1}" if k else "")
