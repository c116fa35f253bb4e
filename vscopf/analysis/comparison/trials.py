"""Running the trials of a comparison, here or on workers, so that one that fails loses none that finished."""

import traceback
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from vscopf._util.errors import InputError
from vscopf._util.parallel import Cluster, as_finished, workers
from vscopf.analysis.result import Result
from vscopf.analysis.run import Run, Runner
from vscopf.formulation.problem import Problem
from vscopf.search import Algorithm

Key = tuple[str, int]  # an algorithm's label, and the trial's number
_GROUP_WORK = 1_500_000  # evaluations × buses: about a second, which is what a killed worker may lose
_GROUPS_A_WORKER = 4  # at least, so that the workers finish together


class TrialError(InputError):
    """An algorithm raised an exception. `finished` holds the results of the other trials, by label and number."""

    finished: dict[Key, Result]


class _Failure(NamedTuple):
    """An exception as text, since not every exception can be sent between processes."""

    summary: str
    traceback: str


def run_trials(
    problem: Problem, runs: Mapping[Key, Run], jobs: int, cluster: "Cluster | None"
) -> Iterator[tuple[Key, Result]]:
    """Yield each trial as it finishes. If one fails, those under way are still yielded, and then it is raised."""
    failures: dict[Key, _Failure] = {}
    with workers(jobs, cluster) as count:
        if count == 1:
            outcomes = _in_turn(problem, runs)
        else:
            tasks = ((problem, group) for group in _groups(problem, runs, count) if not failures)
            outcomes = (each for group in as_finished(_run_group, tasks, count) for each in group)
        for key, outcome in outcomes:
            if isinstance(outcome, _Failure):
                failures[key] = outcome
            else:
                yield key, replace(outcome, study=problem.study)
    if failures:
        (label, trial), failure = next(iter(failures.items()))
        error = TrialError(f"algorithm {label!r}, trial {trial} (seed {runs[label, trial].seed}): {failure.summary}")
        error.add_note(failure.traceback)
        raise error


def _in_turn(problem: Problem, runs: Mapping[Key, Run]) -> Iterator[tuple[Key, Result | _Failure]]:
    """The trials up to the first that fails, with one set-up for all. The study is left out, as it is slow to send."""
    runner = Runner(problem)
    for key, run in runs.items():
        try:
            result = runner(run)
        except (Exception, SystemExit) as error:
            yield key, _Failure(f"{type(error).__name__}: {error}", traceback.format_exc())
            return
        yield key, replace(result, study=None)  # type: ignore[arg-type]


def _run_group(problem: Problem, runs: Mapping[Key, Run]) -> list[tuple[Key, Result | _Failure]]:
    return list(_in_turn(problem, runs))


def _groups(problem: Problem, runs: Mapping[Key, Run], worker_count: int) -> Iterator[dict[Key, Run]]:
    """A worker sets up once for each group, so short trials go together. One of unknown length goes alone."""
    most = len(runs) // (_GROUPS_A_WORKER * worker_count)
    buses = len(problem.study.network.buses)
    group: dict[Key, Run] = {}
    for key, run in runs.items():
        if not isinstance(run.algorithm, Algorithm):
            yield {key: run}
            continue
        group[key] = run
        if len(group) >= most or len(group) * run.evaluations * buses >= _GROUP_WORK:
            yield group
            group = {}
    if group:
        yield group
