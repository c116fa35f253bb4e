"""Running independent searches through joblib, on this machine or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Integral
from pickle import PicklingError
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from joblib import Parallel, delayed, effective_n_jobs, parallel_config

from vscopf._util.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Cluster: TypeAlias = "Client | str"  # a Dask client, or the address of its scheduler
Key = TypeVar("Key")
Value = TypeVar("Value")


def check_jobs(jobs: object) -> None:
    """Raise unless `jobs` is a number of processes, or -1 for one on each core."""
    if isinstance(jobs, bool) or not isinstance(jobs, Integral) or not (jobs == -1 or int(jobs) >= 1):
        raise InputError(f"jobs = {jobs!r} must be a whole number of at least 1, or -1 for every core")


@contextmanager
def workers(jobs: int, cluster: "Cluster | None" = None) -> Iterator[int]:
    """Send the work of this block to `cluster`, if there is one. Gives the number of calls that can run at once."""
    with ExitStack() as stack:
        if cluster is not None:
            try:
                from distributed import Client
            except ImportError:
                raise InputError("a cluster needs Dask: install vscopf with its [dask] extra") from None
            try:
                client = cluster if isinstance(cluster, Client) else stack.enter_context(Client(cluster))
            except (OSError, TypeError, ValueError) as error:
                raise InputError(f"cluster {cluster!r}: cannot connect: {error}") from error
            stack.enter_context(parallel_config(backend="dask", client=client))
        try:
            count = effective_n_jobs(jobs if cluster is None else -1)
        except TimeoutError:
            raise InputError(
                f"cluster {cluster!r}: it has no worker, and none arrived in time; start one, and try again"
            ) from None
        yield count


def as_finished(function: Callable[..., Value], tasks: Iterable[tuple], jobs: int) -> Iterator[Value]:
    """Yield `function(*arguments)` for each task as it finishes. `tasks` is read only a little ahead of the work."""
    parallel = Parallel(jobs, return_as="generator_unordered", batch_size=1)
    try:
        yield from parallel(delayed(function)(*arguments) for arguments in tasks)
    except PicklingError as error:
        raise InputError(
            "your function or algorithm holds something that cannot be sent to another process, such as an open "
            "file or a lock; pass jobs=1"
        ) from error


def run_all(function: Callable[..., Value], tasks: Mapping[Key, tuple], jobs: int) -> Iterator[tuple[Key, Value]]:
    """Yield (key, function(*arguments)) for each task as it finishes."""
    return as_finished(_keyed, ((key, function, arguments) for key, arguments in tasks.items()), jobs)


def _keyed(key: Key, function: Callable[..., Value], arguments: tuple) -> tuple[Key, Value]:
    return key, function(*arguments)
