"""The ask-and-tell loop that every algorithm runs on."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from vscopf._util.errors import InputError, check_count

from .algorithm import Algorithm, rules_of
from .bounds import BOUNDS
from .catalogue import fresh
from .checks import Seed, as_batch, as_bounds, as_generator, look_up
from .operators import clip, uniform
from .outcome import Outcome, Record
from .population import Population, SearchState
from .rules import RULES, score

Repair = Callable[[np.ndarray, np.random.Generator], np.ndarray]


class Search(SearchState):
    """One run: `ask` for candidates and `tell` their scores until `done`, then take the `result`.

    `evaluations` is the budget. It counts the first population and is met exactly; `used` is the count so far.
    `rule` is "penalty" or "deb". `repair(x, rng)` may move each batch before it is handed out, and the moved points
    are the ones that enter `population`. `seed` is anything that `numpy.random.default_rng` takes.
    `bounds` is the rule for a trial that leaves the bounds: "midway", "clip", "reflect" or "redraw"; by default, the
    algorithm's usual one. A rule that is set on the algorithm itself takes precedence over `rule` and `bounds`.
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        algorithm: str | Algorithm = "jade",
        evaluations: int = 5000,
        seed: Seed = None,
        rule: str = "penalty",
        repair: Repair | None = None,
        *,
        bounds: str | None = None,
    ) -> None:
        check_count("evaluations", evaluations, 1)
        if repair is not None and not callable(repair):
            raise InputError(f"repair must be a function of (x, rng), not {repair!r}")
        lower, upper = as_bounds(lower, upper)
        nobody = Population.unscored(np.empty((0, len(lower))), [], None)
        super().__init__(lower, upper, nobody, as_generator(seed), int(evaluations))
        self.algorithm = fresh(algorithm)
        self._bounds = bounds
        bounds, rule = rules_of(self.algorithm, bounds, rule)
        look_up("rule for bounds", bounds, BOUNDS)
        self._rule = look_up("rule", rule, RULES)
        self._repair = repair
        self._record = Record()
        self._asked: np.ndarray | None = None
        self._parents = np.empty(0, int)

    @property
    def done(self) -> bool:
        return self.used >= self.evaluations

    @property
    def rule_for_bounds(self) -> str:
        """The one that the run follows."""
        not_yet_known = not len(self._parents)
        return rules_of(self.algorithm, self._bounds, "", self.built_in_step or not_yet_known)[0]

    def ask(self) -> np.ndarray:
        """The next candidates, (n, D). Asking again before `tell` gives the same ones."""
        if self.done:
            raise RuntimeError(f"the budget of {self.evaluations} evaluations is spent: take result()")
        if self._asked is None:
            x = self._trials() if self.used else self._first()
            x = clip(x, self.lower, self.upper)  # rounding, or a parent that `repair` moved, can leave a little outside
            if self._repair is not None:
                x = as_batch("repair", self._repair(x, self.rng), x.shape)
            self._asked = x
        return self._asked.copy()

    def tell(self, cost: ArrayLike, violations: ArrayLike | None = None) -> None:
        """Finish a generation with the `cost`, (n,), and `violations`, (n, constraints), of the asked candidates.

        A violation is 0 where its constraint holds, else positive. A candidate with a score that is not finite has
        failed, and ranks last.
        """
        if self._asked is None:
            raise RuntimeError("there are no candidates to score: call ask() before each tell()")
        batch = Population.unscored(self._asked, cost, violations)
        first = not self.used
        if first:
            batch.fitness = score(batch, self._rule)
            self.population = batch
            self.algorithm.start(self)
        else:
            self._select(batch)
        self._asked = None
        self.used += len(batch)
        self._record.add(batch, self.used, len(self.population), self.algorithm.report())
        members = None if first or self.done else self.algorithm.resize(self)
        if members is not None:
            self.population = self.population.take(members)

    def result(self) -> Outcome:
        """The best point so far, with the history."""
        if not self.used:
            raise RuntimeError("nothing has been evaluated yet: call ask() and tell() first")
        return self._record.outcome()

    def _first(self) -> np.ndarray:
        size = min(self.algorithm.starting_size(self), self.evaluations)
        return uniform(self.lower, self.upper, size, self.rng)

    def _trials(self) -> np.ndarray:
        self._parents = self.algorithm.choose(self)[: self.evaluations - self.used]
        if not len(self._parents):
            raise InputError("choose must return at least one member, or the budget would never be spent")
        current = self.population.x.take(self._parents, axis=0)
        trials = as_batch("propose", self.algorithm.propose(self, self._parents), current.shape)
        return BOUNDS[self.rule_for_bounds](self, current, trials)

    def _select(self, trials: Population) -> None:
        """Selection, (15). Fitness is relative, so members and trials are scored as one group."""
        size, parents = len(self.population), self._parents
        group = self.population.join(trials)
        group.fitness = score(group, self._rule)
        old, new = group.fitness[parents], group.fitness[size:]
        won = (new < old).nonzero()[0]
        gain = np.zeros(len(parents))
        gain[won] = old[won] - new[won]
        self.algorithm.learn(self, parents, gain)
        survivors = np.arange(size)
        survivors[parents[won]] = size + won
        self.population = group.take(survivors)


def minimize(
    function: Callable[[np.ndarray], ArrayLike | tuple[ArrayLike, ArrayLike]],
    lower: ArrayLike,
    upper: ArrayLike,
    algorithm: str | Algorithm = "jade",
    evaluations: int = 5000,
    seed: Seed = None,
    rule: str = "penalty",
    repair: Repair | None = None,
    callback: Callable[[Search], object] | None = None,
    *,
    bounds: str | None = None,
) -> Outcome:
    """Run a `Search` to its end.

    `function(x)` takes a batch, (n, D), and returns `cost` or the tuple `(cost, violations)`.
    `callback(search)` is called after each generation, the first population included.
    """
    search = Search(lower, upper, algorithm, evaluations, seed, rule, repair, bounds=bounds)
    while not search.done:
        scores = function(search.ask())
        cost, violations = scores if isinstance(scores, tuple) and len(scores) == 2 else (scores, None)
        search.tell(cost, violations)
        if callback is not None:
            callback(search)
    return search.result()
