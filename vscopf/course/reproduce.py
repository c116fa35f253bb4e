"""`vscopf reproduce`: run every lesson, and keep its notebook, tables and figures, with a report and a manifest."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tomli_w

from vscopf._util.errors import check_count, counted
from vscopf._util.progress import progress_bar
from vscopf._util.stopping import Stoppable
from vscopf.course.execute import LessonRun, read_lesson, run_lessons
from vscopf.course.folder import NOT_RUN, REPORT, ReportFolder
from vscopf.course.lessons import lesson_paths
from vscopf.course.parameters import defaults, typed
from vscopf.course.report import checks_in, report_html
from vscopf.formats.catalogue import FORMATS
from vscopf.solvers.provenance import package_versions
from vscopf.study.load import load_study
from vscopf.study.problem import Problem

_LEAST = {"seed": 0, "evaluations": 1, "trials": 1}


def reproduce(out: Path, parameters: Iterable[Sequence[str]]) -> int:
    """Run the course into `out`. `parameters` are (name, text) pairs, for every lesson that has that name.

    Returns 0, or 2 if a lesson failed with an InputError, or 3 if one failed otherwise. The others still run.
    """
    with Stoppable(), progress_bar(None, "reproduce") as bar:
        notebooks = {path.stem: read_lesson(path) for path in lesson_paths()}
        known = {name: value for each in notebooks.values() for name, value in defaults(each).items()}
        values = typed(parameters, known)
        inputs, for_losses = _check_shared(values)
        versions = package_versions() | {name: version(name) for name in ("matplotlib", "papermill")}
        manifest: dict[str, Any] = {"parameters": values, "versions": versions}
        manifest["lessons"] = {name: {"status": NOT_RUN} for name in notebooks}
        folder, runs = ReportFolder(out, notebooks, manifest, inputs), list[LessonRun]()
        try:
            if for_losses:
                study = folder.save_study(tomli_w.dumps(for_losses))
                bar.say(f"{values['study']} has no costs, so the lessons minimise its losses, by {study}", sys.stdout)
                values = values | {"study": str(study)}
            with closing(run_lessons(notebooks, values)) as finished:
                for run in finished:
                    manifest["lessons"][run.name] = _entry(run)
                    folder.save_lesson(run)
                    runs.append(run)
            report = report_html(sorted(runs, key=lambda run: run.name), manifest)
        except BaseException as error:
            folder.abandon()
            ended = f"the files of {counted(len(runs), 'finished lesson')}, and no report"
            error.add_note(f"{out} holds {'the earlier run, as it was' if folder.keeps_earlier else ended}")
            raise
        folder.finish(report)

    failed = [run for run in runs if run.failure]
    if failed:
        names = ", ".join(sorted(run.name for run in failed))
        print(f"vscopf: error: failed in {names}; what finished is in {out}", file=sys.stderr)
        return 2 if any(run.bad_input for run in failed) else 3
    print(f"The report is {out / REPORT}, beside the notebooks, tables and figures")
    return 0


def _check_shared(values: Mapping[str, Any]) -> tuple[Sequence[Path], dict[str, str]]:
    """A slip in one of these would fail every lesson.

    It returns the study's files. If that is a network without costs, as a planner's is, it also returns the keys of a
    study of its losses.
    """
    for name in _LEAST.keys() & values.keys():
        check_count(name, values[name], _LEAST[name])
    if "study" not in values:
        return (), {}
    study, path = load_study(values["study"]), Path(values["study"])
    lacks_costs = path.suffix.lower() in FORMATS and study.network.units.cost.isna().all()
    Problem(study, "losses" if lacks_costs else None)
    for_losses = {"name": path.name, "network": str(path.resolve()), "objective": "losses"}
    return study.sources, for_losses if lacks_costs else {}


def _entry(run: LessonRun) -> dict[str, Any]:
    outcome = {"status": "failed", "failure": run.failure} if run.failure else {"status": "finished"}
    return outcome | {"checks": checks_in(run), "parameters": run.parameters, "seconds": round(run.seconds, 1)}
