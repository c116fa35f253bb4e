"""The settings of one run, and its algorithm by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from vscopf._util.errors import InputError, check_count, suggest
from vscopf.core.points import Points
from vscopf.search import ALGORITHMS, BOUNDS, RULES, Algorithm
from vscopf.search.algorithm import rules_of
from vscopf.solvers.optimiser import Optimiser, check_optimiser, name_of
from vscopf.solvers.provenance import record_of

HYBRID = "hybrid"
_OWN_EVALUATIONS = 2000
Method = Algorithm | Optimiser | str  # as a name, only HYBRID


@dataclass(frozen=True)
class Run:
    """The settings of one search. The hybrid also tries the points in `starts`, and goes on from `resume`."""

    algorithm: Method
    evaluations: int
    seed: int
    rule: str = "penalty"
    bounds: str | None = None
    starts: tuple[Points, ...] = ()
    resume: Any = None  # a `Solution` of IPOPT's
    follows: bool = False  # the `starts` are optima of nearly the same problem, and take the place of random ones
    record: Mapping[str, Any] = field(default_factory=dict)  # from `record_of`

    @classmethod
    def of_hybrid(cls, seed: int) -> "Run":
        """The settings of a search that vscopf makes of its own accord."""
        return cls(HYBRID, _OWN_EVALUATIONS, seed, record=record_of(HYBRID))

    def __post_init__(self) -> None:
        check_count("evaluations", self.evaluations, 1)
        check_count("seed", self.seed, 0)
        if not isinstance(self.rule, str) or self.rule not in RULES:
            raise InputError(f"unknown rule {self.rule!r}; {suggest(str(self.rule), RULES)}")
        if self.bounds is not None and (not isinstance(self.bounds, str) or self.bounds not in BOUNDS):
            raise InputError(f"unknown rule for bounds {self.bounds!r}; {suggest(str(self.bounds), BOUNDS)}")

    def to_repeat(self, rule_for_bounds: str) -> dict[str, Any]:
        """The fields of its `Result` that say how to repeat it.

        The rules are those that the run followed, wherever they were set. The hybrid and a function follow none.
        """
        settings: dict[str, Any] = {"evaluations": int(self.evaluations), "seed": int(self.seed)}
        if isinstance(self.algorithm, Algorithm):
            declared, rule = rules_of(self.algorithm, self.bounds, self.rule)
            settings |= {"rule": rule, "bounds": rule_for_bounds or declared}
        return {"settings": settings, **self.record}


def find_algorithm(algorithm: object, own_objective: bool = False) -> Method:
    """What a name such as 'jade:25' stands for. An algorithm or a function stands for itself."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if callable(algorithm):
        check_optimiser(algorithm)
        return algorithm
    if not isinstance(algorithm, str):
        raise InputError(f"algorithm = {algorithm!r} must be a name, a function or a vscopf.search.Algorithm")
    name, colon, population = algorithm.strip().lower().partition(":")
    if name == HYBRID and not colon:
        if own_objective:
            raise InputError("the hybrid cannot take an objective of your own; choose an evolutionary algorithm")
        return HYBRID
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}; {suggest(name, [*ALGORITHMS, HYBRID])}")
    if colon and not population.strip().isdecimal():
        several = "; give several algorithms as a list" if "," in population else ""
        raise InputError(f"algorithm {algorithm!r}: the population {population!r} must be a whole number{several}")
    try:
        return ALGORITHMS[name](population=int(population)) if colon else ALGORITHMS[name]()
    except ValueError as error:
        raise InputError(f"algorithm {algorithm!r}: {error}") from None


def describe(algorithm: Method) -> str:
    """Its name if it has the default settings, else its settings in full."""
    if isinstance(algorithm, str):
        return algorithm
    if not isinstance(algorithm, Algorithm):
        return name_of(algorithm)
    names = [name for name, kind in ALGORITHMS.items() if type(algorithm) is kind and algorithm == kind()]
    return names[0] if names else repr(algorithm)
