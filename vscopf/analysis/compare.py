"""`compare`: algorithms × independent trials at an equal budget."""

import os
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError, check_count
from vscopf._util.escape import csv_text, latex_text
from vscopf._util.parallel import check_jobs, run_all
from vscopf._util.progress import progress_bar
from vscopf._util.resources import DATA
from vscopf.analysis import statistics
from vscopf.analysis.comparison_folder import Folder
from vscopf.analysis.result import Result
from vscopf.analysis.run import Method, Run, Runner, describe, find_algorithm
from vscopf.formulation.problem import Problem
from vscopf.model.objective import ObjectiveSpec
from vscopf.search import Algorithm

# The rows of the paper's Table 3, which names SaDE but cites jDE.
PAPER_ALGORITHMS = {
    "DE1": "de1",
    "DE2": "de2",
    "JADE-PS25": "jade:25",
    "JADE-PS50": "jade:50",
    "JADE-PS100": "jade:100",
    "JADE-vPS": "jade-vps:50",
    "SaDE": "sade",
    "jDE": "jde",
}

_WORTH_PROCESSES = 200_000  # evaluations in all; below this, starting the workers takes longer than they save
_latest: dict[uuid.UUID, Runner] = {}


class Comparison(pd.DataFrame):
    """The summary, a row an algorithm: min, mean, max, std, feasible (a share), gap_percent, mean_rank.

    It is a DataFrame that also carries `results` (a list for each algorithm), `trials` and `tests`.
    """

    _metadata = ["results", "trials", "tests"]
    results: dict[str, list[Result]]
    trials: pd.DataFrame  # a row a trial: seed, feasible, cost, margin, evaluations, solver_calls
    tests: pd.DataFrame  # a row a pair: first_wins (the chance that its trial is the cheaper), p, p_holm, better

    def csv(self) -> str:
        """The summary as CSV."""
        return csv_text(pd.DataFrame(self))

    def latex(self) -> str:
        """The summary as a booktabs table."""
        return latex_text(pd.DataFrame(self))


def paper_table() -> pd.DataFrame:
    """Table 3 as the paper prints it: min, mean, max, std."""
    return pd.read_csv(DATA / "paper-table3.csv", index_col="algorithm")


def compare(
    study: Any,
    algorithms: Any = None,
    trials: int = 10,
    evaluations: int = 5000,
    seed: int = 1,
    *,
    rule: str = "penalty",
    objective: ObjectiveSpec | None = None,
    jobs: int | None = None,
    cluster: Any = None,
    out: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run each algorithm `trials` times, and verify every answer. The table depends on `seed`, not on `jobs`.

    `algorithms` is a list of what `solve` takes, or a dict of them by label; by default, the paper's Table 3.
    `jobs` is a number of processes; by default a long comparison takes every core.
    `cluster` is a Dask client or scheduler address. With `out`, each trial is saved in that folder as it finishes,
    the same call resumes from there, and tables and figures are written at the end.
    """
    check_count("seed", seed, 0)
    check_count("trials", trials, 1)
    chosen = _labelled(PAPER_ALGORITHMS if algorithms is None else algorithms, objective)
    problem = Problem(study, objective)
    if jobs is None:
        jobs = -1 if len(chosen) * trials * evaluations >= _WORTH_PROCESSES else 1
    check_jobs(jobs)
    run = uuid.uuid4()
    tasks = {
        (label, trial): (run, problem, Run(algorithm, evaluations, _trial_seed(seed, label, trial), rule))
        for trial in range(1, trials + 1)
        for label, algorithm in chosen.items()
    }
    folder, done = None, {}
    if out is not None:
        settings = {"algorithms": [[label, describe(algorithm)] for label, algorithm in chosen.items()], "rule": rule}
        settings |= {"trials": trials, "evaluations": evaluations, "seed": seed}  # type: ignore[dict-item]
        folder = Folder(Path(out), problem, settings)
        done = folder.finished(tasks)

    waiting = {key: task for key, task in tasks.items() if key not in done}
    with progress_bar(progress, "compare", "trials", len(tasks), initial=len(done)) as bar:
        for key, result in run_all(_trial, waiting, jobs, cluster):
            done[key] = replace(result, study=problem.study)
            if folder:
                folder.save_trial(key, result)
            bar.update()

    results = {label: [done[label, trial] for trial in range(1, trials + 1)] for label in chosen}
    table = _tabulate(results, problem.study.best_known)
    if folder:
        folder.save_summary(table)
    return table


def _trial(run: uuid.UUID, problem: Problem, settings: Run) -> Result:
    """A worker keeps its first copy of the problem, whose caches are warm, and does not send the study back."""
    if run not in _latest:
        _latest.clear()
    return replace(_latest.setdefault(run, Runner(problem))(settings), study=None)  # type: ignore[arg-type]


def _labelled(algorithms: Any, objective: ObjectiveSpec | None) -> dict[str, Method]:
    if isinstance(algorithms, Mapping):
        named = [(str(label), algorithm) for label, algorithm in algorithms.items()]
    else:
        listed = [algorithms] if isinstance(algorithms, str | Algorithm) else list(algorithms)
        named = [(each if isinstance(each, str) else repr(each), each) for each in listed]
    chosen = {label: find_algorithm(algorithm, callable(objective)) for label, algorithm in named}
    if not chosen or len(chosen) < len(named):
        raise InputError(f"algorithms = {[label for label, _ in named]} must list one or more, each once")
    return chosen


def _trial_seed(seed: int, label: str, trial: int) -> int:
    """Depends on no other row of the table. `solve` with this seed repeats the trial."""
    return int(np.random.SeedSequence([seed, zlib.crc32(label.encode()), trial]).generate_state(1)[0])


def _tabulate(results: dict[str, list[Result]], best_known: float | None) -> Comparison:
    costs = pd.DataFrame({label: [result.cost for result in runs] for label, runs in results.items()})
    columns = ["seed", "feasible", "cost", "margin", "evaluations", "solver_calls"]
    rows = [
        [label, trial, *(getattr(result, name) for name in columns)]
        for label, runs in results.items()
        for trial, result in enumerate(runs, 1)
    ]
    table = Comparison(statistics.summary(costs, best_known))
    table.results, table.tests = results, statistics.pairwise(costs)
    table.trials = pd.DataFrame(rows, columns=["algorithm", "trial", *columns]).set_index(["algorithm", "trial"])
    return table
