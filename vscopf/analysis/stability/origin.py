"""The operating point that a margin or a QV curve is measured at: a network's own, or a result's."""

from collections.abc import Mapping
from typing import Any

from vscopf._util.errors import InputError
from vscopf.core.points import Points
from vscopf.engine.operating import as_given
from vscopf.engine.origin import Origin
from vscopf.engine.system import System
from vscopf.study.keys.merging import differing_keys
from vscopf.study.keys.security import SECURITY_KEYS
from vscopf.study.load import StudySource, load_study
from vscopf.study.study import Study

_LEAVE_THE_POINT = (*SECURITY_KEYS, "growth", "stress")


class Solved:
    """A study with a dispatch of its own, which is a `Result`."""

    study: Study

    def solved_point(self) -> Points:
        """Raises if it is no solution."""
        raise NotImplementedError


def origin_of(subject: StudySource | Solved, keys: Mapping[str, Any], q_limits: bool = True) -> Origin:
    """A result's solution, or else the network's own dispatch. `keys` replace the study's."""
    if not isinstance(subject, Solved):
        system = System(load_study(subject, **keys), q_limits=q_limits)
        return Origin.on(system, as_given(system))
    point = subject.solved_point()
    solved, study = subject.study, load_study(subject.study, **keys)
    changed = [key for key, value in keys.items() if value is not None]
    changed += sorted(differing_keys(study.settings, solved.recipe.all_keys) - {"name", "best_known"})
    moving = [key for key in changed if key not in _LEAVE_THE_POINT]
    if study.stress.dependent_loads != solved.stress.dependent_loads:
        moving.append("stress.loads")
    if moving:
        raise InputError(
            f"{study.name}: a result is measured as it was solved, so it does not take the key {moving[0]}. Solve "
            "again with that key, or give it with the network `result.to_pandapower()`"
        )
    return Origin(study, point, dispatched=True, q_limits=q_limits)
