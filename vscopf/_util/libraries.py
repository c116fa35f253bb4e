"""The libraries whose tables or internals vscopf reads. In another series those can change without an error."""

import re
from importlib.metadata import PackageNotFoundError, version

from vscopf._util.errors import InputError

# The first version that is tested, and the first beyond it. A test keeps these equal to those in pyproject.toml.
TESTED = {"numba": ("0.68", "0.69"), "pandapower": ("3.5.6", "3.6"), "pypowsybl": ("1.17.1", "1.18")}


def requirement(name: str) -> str:
    """As pip takes it."""
    first, beyond = TESTED[name]
    return f"{name}>={first},<{beyond}"


def require_tested(name: str) -> None:
    """Raise if another version is installed. Call this before the import, which may itself fail with such a one."""
    try:
        installed = version(name)
    except PackageNotFoundError:  # the import will say so
        return
    first, beyond = TESTED[name]
    if not _numbers(first) <= _numbers(installed) < _numbers(beyond):
        raise InputError(
            f"{name} {installed} is installed, and vscopf could misread it, since it is tested only from {first} to "
            f'below {beyond}; run: pip install "{requirement(name)}"'
        )


def _numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", text)[:3]]
