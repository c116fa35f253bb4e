"""An operating point with its study, from which a margin or a QV curve is measured."""

from dataclasses import dataclass
from functools import cached_property

from vscopf.core.points import Points
from vscopf.core.study import StudyData
from vscopf.engine.system import System


@dataclass(frozen=True, eq=False)
class Origin:
    """What a margin was measured on, so that more can be worked out on request."""

    study: StudyData
    point: Points
    dispatched: bool
    q_limits: bool

    @cached_property
    def system(self) -> System:
        return System(self.study, self.dispatched, self.q_limits)

    @classmethod
    def on(cls, system: System, point: Points) -> "Origin":
        """The origin of a point whose system is planned already."""
        origin = cls(system.study, point, system.dispatched, system.q_limits)
        vars(origin)["system"] = system
        return origin
