"""Running the trials of a comparison, here or on workers, so that one that fails loses none that finished."""

import traceback
from collections.abc import Generator, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, groupby, takewhile
from typing import Any, NamedTuple

from vscopf._util.errors import InputError
from vscopf._util.parallel import Cluster, workers
from vscopf.analysis.result import Result, restored, without_study
from vscopf.analysis.run import Run
from vscopf.analysis.runner import Runner
from vscopf.search import Algorithm
from vscopf.solvers.provenance import edited_part, loaded_code
from vscopf.study.problem import Problem

Key = tuple[str, int]  # an algorithm's label, and the trial's number
_GROUP_WORK = 1_500_000  # evaluations × buses: about a second, which is what a kill may lose
_GROUPS_A_WORKER = 4  # at least, so that the workers finish together


class TrialError(InputError):
    """An algorithm raised an exception. `finished` holds the results of the other trials, by label and number."""

    finished: dict[Key, Result]


class _Failure(NamedTuple):
    """An exception as text, since not every exception can be sent between processes."""

    summary: str
    traceback: str


Outcome = tuple[Key, dict[str, Any] | _Failure]  # a result `without_study`


def run_trials(
    problem: Problem, runs: Mapping[Key, Run], jobs: int, cluster: "Cluster | None"
) -> Generator[tuple[Key, Result], None, None]:
    """Yield each trial as it finishes. If one fails, those under way are still yielded, and then it is raised."""
    failures: dict[Key, _Failure] = {}
    with workers(jobs, cluster) as pool:
        groups = takewhile(lambda _: not failures, _groups(problem, runs, pool.at_once))
        finished: Iterable[Iterable[Outcome]]
        if pool.at_once == 1 and cluster is None:
            finished = map(partial(_run_group, Runner(problem)), groups)
        else:
            algorithms = {label: run.algorithm for (label, _), run in runs.items()}
            code = {label: loaded_code(algorithm) for label, algorithm in algorithms.items()}
            finished = pool.as_finished(_on_a_worker, ((problem, group, code) for group in groups))
        for key, outcome in chain.from_iterable(finished):
            if isinstance(outcome, _Failure):
                failures[key] = outcome
            else:
                yield key, restored(outcome | {"study": problem.study})
    if failures:
        (label, trial), failure = next(iter(failures.items()))
        error = TrialError(f"algorithm {label!r}, trial {trial} (seed {runs[label, trial].seed}): {failure.summary}")
        error.add_note(failure.traceback)
        raise error


def _groups(problem: Problem, runs: Mapping[Key, Run], worker_count: int) -> Iterator[dict[Key, Run]]:
    """Short trials go together, to share a worker's set-up and the engine's calls. One of unknown length goes alone."""
    most = len(runs) // (_GROUPS_A_WORKER * worker_count)
    buses = len(problem.study.network.buses)
    for is_evolution, stretch in groupby(runs, lambda key: isinstance(runs[key].algorithm, Algorithm)):
        keys = list(stretch)
        fitting = _GROUP_WORK // (runs[keys[0]].evaluations * buses) if is_evolution else 1
        size = max(1, min(most, fitting))
        for first in range(0, len(keys), size):
            yield {key: runs[key] for key in keys[first : first + size]}


def _on_a_worker(problem: Problem, group: Mapping[Key, Run], code: Mapping[str, Mapping[str, str]]) -> list[Outcome]:
    """`code` is the caller's, by label. A worker imports vscopf for itself, and so may have another."""
    for label, algorithm in {label: run.algorithm for (label, _), run in group.items()}.items():
        if edited := edited_part(code[label], loaded_code(algorithm)):
            raise InputError(
                f"a worker has different code from this process: {edited} differs. Restart Python after an edit, "
                "give a cluster the same installation, or pass jobs=1"
            )
    return list(_run_group(Runner(problem), group))


def _run_group(runner: Runner, group: Mapping[Key, Run]) -> Iterator[Outcome]:
    """The trials up to the first that fails."""
    results = runner.each(list(group.values()))
    for key in group:
        try:
            result = next(results)
        except (Exception, SystemExit) as error:
            yield key, _Failure(f"{type(error).__name__}: {error}", traceback.format_exc())
            return
        yield key, without_study(result)
