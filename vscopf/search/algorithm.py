"""What the loop asks of an algorithm."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import ClassVar

import numpy as np

from vscopf._util.errors import check_count

from .bounds import BOUNDS
from .checks import look_up
from .population import SearchState
from .rules import RULES

# The modules whose `propose` sets `built_in_step`.
_WITH_A_STEP = [f"{__package__}.{module}" for module in ("classic", "jade", "lshade", "sade")]


@dataclass
class Algorithm(ABC):
    """Subclass this and write `propose`; the other steps have defaults.

    The fields are settings. What a run learns goes in attributes set by `start`: each run works on its own copy.
    Draw random numbers from `search.rng` only, so that a seed repeats.

    `bounds` is the rule for a trial that leaves the bounds: "midway", "clip", "reflect" or "redraw". `rule` ranks
    infeasible candidates: "penalty" or "deb". Set here, they take precedence over what a run sets for all algorithms.
    """

    population: int | None = 50
    bounds: str | None = field(default=None, kw_only=True, repr=False)
    rule: str | None = field(default=None, kw_only=True, repr=False)

    usual_bounds: ClassVar[str] = "clip"  # the rule for bounds where none is chosen
    smallest: ClassVar[int] = 4  # the fewest members that the mutation can work with
    per_dimension: ClassVar[int] = 3  # members a variable, when `population` is None

    def __post_init__(self) -> None:
        if self.population is not None:
            check_count(f"the population of {type(self).__name__}", self.population, self.smallest)
        if self.bounds is not None:
            look_up("rule for bounds", self.bounds, BOUNDS)
        if self.rule is not None:
            look_up("rule", self.rule, RULES)

    def __repr__(self) -> str:
        """The settings, with the two rules only where they are chosen."""
        shown = [setting.name for setting in fields(self) if setting.repr]
        shown += [name for name in ("bounds", "rule") if getattr(self, name) and name not in shown]
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__qualname__}({settings})"

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # `@dataclass` would give a subclass a repr that hides the rules, unless the subclass has one already.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def first_size(self, dimensions: int) -> int:
        """The size of the first population."""
        return self.population or max(self.smallest, self.per_dimension * dimensions)

    def starting_size(self, search: SearchState) -> int:
        """The same, for an algorithm that takes it from more than the dimensions, such as from the budget."""
        return self.first_size(len(search.lower))

    def start(self, search: SearchState) -> None:
        """Set up the state of a run. `search.population` is the first population, already scored."""
        return

    def choose(self, search: SearchState) -> np.ndarray:
        """The distinct members that get a trial. The loop cuts the list short where the budget ends."""
        return np.arange(len(search.population))

    @abstractmethod
    def propose(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        """One trial for each index in `parents`, (n, D). The loop brings back whatever lies out of bounds."""

    def learn(self, search: SearchState, parents: np.ndarray, gain: np.ndarray) -> None:
        """Adapt, while the parents are still in the population.

        `gain` is how much fitter each trial is than its parent: 0 if it lost, infinite if it beat a failed parent.
        """
        return

    def resize(self, search: SearchState) -> np.ndarray | None:
        """The members that go on to the next generation, where a repeated index makes a copy; None keeps all."""
        return None

    def report(self) -> dict[str, float]:
        """Figures for the history, under the same names in every generation."""
        return {}


def rules_of(algorithm: Algorithm, bounds: str | None, rule: str, built_in_step: bool = True) -> tuple[str, str]:
    """The rules for bounds and for constraints that `algorithm` follows in a run that sets these for all.

    A built-in algorithm's usual rule belongs to its `propose`. A subclass inherits it only if the run has taken that
    `built_in_step`.
    """
    declared_by = next(each for each in (algorithm, *type(algorithm).__mro__) if "usual_bounds" in vars(each))
    inherited = declared_by.__module__ in _WITH_A_STEP and declared_by is not algorithm
    usual = Algorithm.usual_bounds if inherited and not built_in_step else algorithm.usual_bounds
    return algorithm.bounds or bounds or usual, algorithm.rule or rule
