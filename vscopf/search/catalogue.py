"""The algorithms by name."""

from copy import deepcopy

from vscopf._util.errors import InputError

from .algorithm import Algorithm
from .auto import AutoDE
from .checks import look_up
from .classic import DE1, DE2
from .jade import JADE, JADEvPS
from .jde import JDE
from .lshade import LSHADE
from .sade import SaDE

ALGORITHMS: dict[str, type[Algorithm]] = {
    "de1": DE1,
    "de2": DE2,
    "jade": JADE,
    "jade-vps": JADEvPS,
    "jde": JDE,
    "sade": SaDE,
    "lshade": LSHADE,
    "auto-de": AutoDE,
}


def fresh(algorithm: str | Algorithm) -> Algorithm:
    """An instance that one run may change: a copy, or the named algorithm with its default settings."""
    if isinstance(algorithm, Algorithm):
        return deepcopy(algorithm)
    if isinstance(algorithm, type):
        raise InputError(f"algorithm must be a name or an instance: write {algorithm.__name__}(), with the brackets")
    return look_up("algorithm", algorithm, ALGORITHMS)()
