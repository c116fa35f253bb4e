"""The operating point that a margin or a QV curve is measured at: a network's own, or a result's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from vscopf._util.errors import InputError
from vscopf.core.points import Points
from vscopf.core.study import Study, StudySource
from vscopf.engine.operating import as_given
from vscopf.engine.system import System
from vscopf.study.keys.security import SECURITY_KEYS
from vscopf.study.load import load_study

_LEAVE_THE_POINT = (*SECURITY_KEYS, "growth", "stress")


class Solved:
    """A study with a dispatch of its own, which is a `Result`."""

    study: Study

    def solved_point(self) -> Points:
        """Raises if it is no solution."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Origin:
    """What a margin was measured on, so that more can be worked out on request."""

    study: Study
    point: Points
    dispatched: bool
    q_limits: bool

    @cached_property
    def system(self) -> System:
        return System(self.study, self.dispatched, self.q_limits)

    @classmethod
    def on(cls, system: System, point: Points) -> "Origin":
        """With a system that is planned already."""
        origin = cls(system.study, point, system.dispatched, system.q_limits)
        vars(origin)["system"] = system
        return origin


def origin_of(subject: StudySource | Solved, keys: Mapping[str, Any], q_limits: bool = True) -> Origin:
    """A result's solution, or else the network's own dispatch. `keys` replace the study's."""
    if not isinstance(subject, Solved):
        system = System(load_study(subject, **keys), q_limits=q_limits)
        return Origin.on(system, as_given(system))
    point, study = subject.solved_point(), load_study(subject.study, **keys)
    moving = [key for key, value in keys.items() if value is not None and key not in _LEAVE_THE_POINT]
    moving += ["stress.loads"] * (study.stress.dependent_loads != subject.study.stress.dependent_loads)
    if moving:
        raise InputError(
            f"{study.name}: a result is measured as it was solved, so it does not take the key {moving[0]}. Solve "
            "again with that key, or give it with the network `result.to_pandapower()`"
        )
    return Origin(study, point, dispatched=True, q_limits=q_limits)
