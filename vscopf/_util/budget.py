"""When a search must stop: a time limit, Ctrl-C, or a fixed amount of solver work."""

import time
from enum import StrEnum

from vscopf._util.stopping import watch


class Cutoff(StrEnum):
    """Why a search is cut short. The values are the words that a result gives."""

    INTERRUPTED = "interrupted"
    TIME = "time limit"
    WORK = "solver work spent"


class Budget:
    """Without a time limit, effort is counted in solver work and not in seconds, so that a seed repeats exactly."""

    def __init__(self, time_limit: float | None) -> None:
        self.time_limit = time_limit
        self._watch = watch()
        self._started = time.monotonic()

    @property
    def interrupted(self) -> bool:
        """Whether the user has asked to stop."""
        return self._watch.asked

    @property
    def stop(self) -> Cutoff | None:
        """Why the search must stop at once, if it must."""
        if self.interrupted:
            return Cutoff.INTERRUPTED
        return Cutoff.TIME if self.time_used >= 1 else None

    def used(self, share_of_work: float) -> float:
        """The share that is spent: of the time if that is limited, and else of the work."""
        return 1.0 if self.stop else self.time_used if self.time_limit else share_of_work

    @property
    def time_used(self) -> float:
        """The share of the time limit that has passed; 0 if there is none."""
        return (time.monotonic() - self._started) / self.time_limit if self.time_limit else 0.0
