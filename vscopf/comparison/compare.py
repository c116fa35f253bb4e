"""`compare`: algorithms × independent trials at an equal budget."""

import os
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError, check_count, warn
from vscopf._util.parallel import Cluster, check_jobs
from vscopf._util.progress import progress_bar
from vscopf._util.resources import DATA
from vscopf._util.stopping import Stoppable, Uninterrupted
from vscopf.analysis.comparison import Comparison, check_reference, few_generations, over_studies, tabulate
from vscopf.analysis.result import Result
from vscopf.analysis.run import Method, Run, describe, find_algorithm
from vscopf.comparison.folder import ComparisonFolder
from vscopf.comparison.saving import StudiesFolder
from vscopf.comparison.studies import by_name, listed_studies
from vscopf.comparison.trials import Key, TrialError, run_trials
from vscopf.report.comparison import OWN_RULES, on_generations, on_mixed_rules
from vscopf.search import Algorithm
from vscopf.search.algorithm import rules_of
from vscopf.solvers.provenance import record_of
from vscopf.study.keys.objective import ObjectiveSpec
from vscopf.study.load import StudySource, recipe_of
from vscopf.study.problem import Problem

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


def paper_table() -> pd.DataFrame:
    """Table 3 as the paper prints it: min, mean, max, std."""
    return pd.read_csv(DATA / "paper-table3.csv", index_col="algorithm")


def compare(
    study: StudySource | Sequence[StudySource],
    algorithms: Method | Iterable[Method] | Mapping[str, Method] | None = None,
    trials: int = 10,
    evaluations: int = 5000,
    seed: int = 1,
    *,
    rule: str = "penalty",
    bounds: str | None = None,
    objective: ObjectiveSpec | None = None,
    against: str | None = None,
    jobs: int | None = None,
    cluster: "Cluster | None" = None,
    out: str | os.PathLike | None = None,
    progress: bool | None = None,
    **keys: Any,
) -> Comparison:
    """Run each algorithm `trials` times, and verify every answer. The table depends on `seed`, not on `jobs`.

    `study` may be a list of studies, or "ieee30-cases" for the field's ten. The table then has `ranks` and `wins`,
    `against` the row of that label, which by default is the one with the least mean rank.
    `algorithms` is a list of what `solve` takes, or a dict of them by label; by default, the paper's Table 3. Any
    function `f(problem, evaluations, seed)` that scores its candidates with `problem.evaluate` is an algorithm.
    `rule` ranks infeasible candidates: "penalty" or "deb". `bounds` brings back those that leave the bounds: "midway",
    "clip", "reflect" or "redraw"; by default each algorithm has its usual rule. Both apply to every
    `vscopf.search.Algorithm` that does not set its own, as `JADE(bounds="clip")` does.
    `jobs` is a number of processes; by default a long comparison takes every core.
    `cluster` is a Dask client or scheduler address. With `out`, each trial is saved in that folder as it finishes,
    the same call resumes from there, and tables and figures are written at the end. `keys` replace the study's.
    """
    check_count("trials", trials, 1)
    check_count("seed", seed, 0)
    chosen = _labelled(PAPER_ALGORITHMS if algorithms is None else algorithms, callable(objective))
    records = {label: record_of(algorithm, objective) for label, algorithm in chosen.items()}
    runs = {
        (label, trial): Run(method, evaluations, _trial_seed(seed, label, trial), rule, bounds, record=records[label])
        for trial in range(1, trials + 1)
        for label, method in chosen.items()
    }
    several = listed_studies(study)
    if against is not None:
        if several is None:
            raise InputError(f"against = {against!r} needs a list of studies; `tests` has every pair of one")
        check_reference(against, list(chosen))
    if jobs is None:
        jobs = -1 if len(several or [study]) * len(runs) * evaluations >= _WORTH_PROCESSES else 1
    check_jobs(jobs)
    settings = {
        "algorithms": [[label, describe(algorithm)] for label, algorithm in chosen.items()],
        "rule": rule,
        "bounds": bounds,
        "trials": int(trials),
        "evaluations": int(evaluations),
        "seed": int(seed),
    }

    def folder_of(problem: Problem, path: Path | None) -> ComparisonFolder | None:
        if path is None:
            return None
        folder = ComparisonFolder(path, problem, runs, settings)
        for note in folder.notes():
            warn(note)
        return folder

    def table_of(problem: Problem, folder: ComparisonFolder | None, title: str) -> Comparison:
        done = _finish(problem, runs, folder, jobs, cluster, progress, title)
        results = {label: [done[label, trial] for trial in range(1, trials + 1)] for label in chosen}
        rules = [_rules(algorithm, bounds, rule, results[label]) for label, algorithm in chosen.items()]
        table = tabulate(results, rules, problem.study.best_known)
        if folder:
            folder.save_summary(table)
        return table

    with Stoppable(), progress_bar(progress, "compare"):
        path = None if out is None else Path(out)
        problems = [Problem(recipe_of(each, **keys), objective) for each in several or [study]]
        if several is None:
            table = table_of(problems[0], folder_of(problems[0], path), "compare")
        else:
            named = by_name(problems)
            whole = None if path is None else StudiesFolder(path, named, settings)
            # Every folder is checked before any trial runs.
            folders = {name: folder_of(named[name], whole.path_of(name) if whole else None) for name in named}
            table = over_studies({name: table_of(named[name], folders[name], name) for name in named}, against)
            if whole:
                whole.save_summary(table)
    for caution in *on_mixed_rules(table.rules), *on_generations(few_generations(table)):
        warn(caution)
    return table


def _finish(
    problem: Problem,
    runs: dict[Key, Run],
    folder: ComparisonFolder | None,
    jobs: int,
    cluster: "Cluster | None",
    progress: bool | None,
    title: str,
) -> dict[Key, Result]:
    """The result of every run: from the folder if it is there, else run now and saved."""
    done = dict(folder.finished) if folder else {}
    waiting = {key: run for key, run in runs.items() if key not in done}
    if not waiting:
        return done
    try:
        with (
            Stoppable(),
            progress_bar(progress, title, "trials", len(runs), initial=len(done)) as bar,
            closing(run_trials(problem, waiting, jobs, cluster)) as finished,
        ):
            for key, result in finished:
                with Uninterrupted():  # which does not start if the trial was cut short
                    done[key] = result
                    if folder:
                        folder.save_trial(key, result)
                bar.update()
    except TrialError as error:
        error.finished = done
        error.add_note(f"The study was {problem.study.name}.")
        raise
    except KeyboardInterrupt as stop:
        if folder:
            stop.add_note(f"{folder.path} holds the {len(done)} finished trials of {len(runs)}; the same call resumes")
        raise
    finally:
        if folder:
            folder.note_changing_parts()
    return done


def _labelled(algorithms: object, own_objective: bool) -> dict[str, Method]:
    if isinstance(algorithms, Mapping):
        labels, given = [str(label) for label in algorithms], list(algorithms.values())
    else:
        several = isinstance(algorithms, Iterable) and not isinstance(algorithms, str)
        given = list(algorithms) if several else [algorithms]  # type: ignore[call-overload]
        labels = [repr(each) if isinstance(each, Algorithm) else describe(each) for each in given]
    methods = [find_algorithm(each, own_objective) for each in given]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"algorithms = {labels} must list one or more, each once; a dict gives them labels")
    return dict(zip(labels, methods, strict=True))


def _rules(algorithm: Method, bounds: str | None, rule: str, results: list[Result]) -> list[str]:
    if not isinstance(algorithm, Algorithm):
        return [OWN_RULES, OWN_RULES]
    declared, rule = rules_of(algorithm, bounds, rule)
    return [" and ".join(dict.fromkeys(result.rule_for_bounds or declared for result in results)), rule]


def _trial_seed(seed: int, label: str, trial: int) -> int:
    """Depends on no other row of the table. `solve` with this seed repeats the trial."""
    return int(np.random.SeedSequence([seed, zlib.crc32(label.encode()), trial]).generate_state(1)[0])
