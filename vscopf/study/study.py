"""`Study`: a user's own copy of what a recipe describes. What the user changes in it makes a new recipe."""

import copy
import os
from dataclasses import FrozenInstanceError, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from vscopf._util.errors import InputError
from vscopf.core.study import StudyData
from vscopf.engine.operating import with_set_points
from vscopf.engine.system import System
from vscopf.formats.catalogue import PANDAPOWER, solved_source
from vscopf.study.edits import Edit, find_edits, has_changed
from vscopf.study.keys.apply import FILE_KEYS
from vscopf.study.keys.merging import differing_keys, plain_keys, without_best_known
from vscopf.study.keys.objective import objective_of
from vscopf.study.recipe import Recipe

_ALSO_KEYS = ("name", "objective", "min_margin", "reactive_controls", "best_known")  # attributes that equal their keys
_DERIVED = [each.name for each in fields(StudyData) if each.name not in ("network", *_ALSO_KEYS)]
# The attributes that can be changed in place, of which a study therefore has copies of its own.
_MUTABLE = ("objective", "term_bounds", "after_outage", "rating_factor", "growth", "stress")
_KEY_OF = {"fixed_shunts": "shunts", "rating_factor": "after_outage", "regulation": "regulators"}  # by attribute
_KEY_OF |= {"term_bounds": "max_losses", "term_limits": "max_losses", "as_read": "network", "unedited": "network"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(StudyData):
    """Made by `load_study`, which also makes changed copies: `load_study(study, min_margin=0.2)`.

    The tables of `network` can be edited, and so can `settings`. Every call that takes the study reads them afresh,
    and keeps its own copy. The other attributes go on describing the study as it was loaded.
    """

    settings: dict[str, Any]  # the study file's keys
    recipe: Recipe

    @classmethod
    def of(cls, recipe: Recipe) -> "Study":
        """A study of this recipe that shares nothing changeable with any other."""
        values = {each.name: getattr(recipe.data, each.name) for each in fields(StudyData)}
        values |= {name: copy.deepcopy(values[name]) for name in _MUTABLE}
        values["network"] = recipe.data.network.copy()
        return cls(**values, settings=recipe.all_keys, recipe=recipe)

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", copy.deepcopy(self.settings))  # also for `dataclasses.replace`

    @property
    def sources(self) -> tuple[Path, ...]:
        """Every file that it was read from."""
        return self.recipe.files

    @property
    def edits(self) -> tuple[Edit, ...]:
        """The edits of its tables that it was loaded with."""
        return self.recipe.effective_edits

    def save(self, path: str | os.PathLike) -> None:
        """Write a study file with every key and edit, and beside it the network, as NAME-network.m or .json."""
        from vscopf.study.saving import save_recipe

        save_recipe(self.current_recipe(), Path(path))

    def to_pandapower(self) -> Any:
        """A new net with the study's loads, limits, costs and edits, at the network's own dispatch."""
        data = self.current_recipe().data
        return solved_source(PANDAPOWER, data, with_set_points(System(data)), dispatched=False)

    def current_recipe(self) -> Recipe:
        """Its recipe, with all that the user has changed since. Raise for a change that cannot be honoured."""
        recipe, loaded = self.recipe, self.recipe.data
        for name in _DERIVED:
            if not _same(getattr(self, name), getattr(loaded, name)):
                raise InputError(f"{self.name}: its field {name} has been replaced; {_remedy(name)}")
        if has_changed(self.network, loaded.network):
            recipe = recipe.with_edits(find_edits(self.network, loaded.network, self.name))

        keys = self._current_keys()
        differing = differing_keys(keys, self.recipe.all_keys)
        if not differing:
            return recipe
        is_another_problem = differing != {"name"} or "best_known" not in recipe.keys
        if is_another_problem and "best_known" not in differing:
            keys = without_best_known(keys)
        return recipe.with_keys(keys)

    def _current_keys(self) -> dict[str, Any]:
        """`settings`, with any attribute that `dataclasses.replace` has changed."""
        keys = {key: plain_keys(value, key) for key, value in self.settings.items()}
        for key in _ALSO_KEYS:
            value = plain_keys(getattr(self, key), key)
            if value == getattr(self.recipe.data, key):
                continue
            if keys.get(key) not in (value, self.recipe.all_keys.get(key)):
                raise InputError(f"{self.name}: {key} is {value!r}, but {keys[key]!r} in its settings; {_remedy(key)}")
            keys[key] = value
        return {key: value for key, value in keys.items() if value is not None}

    def __repr__(self) -> str:
        from vscopf.report.study import study_line

        return study_line(self, objective_of(self))

    def _repr_html_(self) -> str:
        from vscopf.report.study import study_page

        return study_page(self, objective_of(self))._repr_html_()


def _remedy(attribute: str) -> str:
    key = _KEY_OF.get(attribute, attribute)
    return f"use the key, as in load_study(study, {key if key in FILE_KEYS else 'min_margin'}=...)"


def _refuse_assignment(study: Study, name: str, value: object) -> None:
    raise FrozenInstanceError(f"{study.name}: {name} cannot be assigned to; {_remedy(name)}")


Study.__setattr__ = _refuse_assignment  # type: ignore[method-assign, assignment]  # a frozen dataclass cannot define it


def _same(now: Any, loaded: Any) -> bool:
    if now is loaded:
        return True
    if isinstance(now, np.ndarray) or isinstance(loaded, np.ndarray):
        return np.array_equal(now, loaded)
    if isinstance(now, tuple) and isinstance(loaded, tuple):
        return len(now) == len(loaded) and all(map(_same, now, loaded))
    return bool(now == loaded)
