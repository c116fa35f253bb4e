"""Running independent searches: on this machine through joblib, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from numbers import Integral
from pickle import PicklingError
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from vscopf._util.errors import InputError
from vscopf._util.stopping import Stoppable

if TYPE_CHECKING:
    from distributed import Client

Cluster: TypeAlias = "Client | str"  # a Dask client, or the address of its scheduler
Key = TypeVar("Key")
Value = TypeVar("Value")
_WAIT_FOR_A_WORKER = 10.0  # seconds
_CANNOT_BE_SENT = (
    "your function or algorithm holds something that cannot be sent to another process, such as an open file or a "
    "lock; pass jobs=1"
)


def check_jobs(jobs: object) -> None:
    """Raise unless `jobs` is a number of processes, or -1 for one on each core."""
    if isinstance(jobs, bool) or not isinstance(jobs, Integral) or not (jobs == -1 or int(jobs) >= 1):
        raise InputError(f"jobs = {jobs!r} must be a whole number of at least 1, or -1 for every core")


class Workers(NamedTuple):
    """Where calls run."""

    at_once: int
    as_finished: Callable[[Callable[..., Any], Iterable[tuple]], Iterator[Any]]  # see the function of that name


@contextmanager
def workers(jobs: int, cluster: "Cluster | None" = None) -> Iterator[Workers]:
    """The threads of `cluster` if there is one, and else `jobs` processes on this machine."""
    if cluster is None:
        yield Workers(effective_n_jobs(jobs), partial(as_finished, jobs=jobs))
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a cluster needs Dask: install vscopf with its [dask] extra") from None
    with ExitStack() as stack:
        try:
            client = cluster if isinstance(cluster, Client) else stack.enter_context(Client(cluster))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"cluster {cluster!r}: cannot connect: {error}") from error
        if not client.nthreads():
            try:
                client.submit(int, pure=False).result(_WAIT_FOR_A_WORKER)  # a task makes an adaptive cluster start one
            except TimeoutError:
                waited = f"it has no worker, and none came in {_WAIT_FOR_A_WORKER:g} s"
                raise InputError(f"cluster {cluster!r}: {waited}; start one, and try again") from None
        threads = max(sum(client.nthreads().values()), 1)
        yield Workers(threads, partial(_on_a_cluster, client, 2 * threads))


def _on_a_cluster(
    client: "Client", ahead: int, function: Callable[..., Value], tasks: Iterable[tuple]
) -> Iterator[Value]:
    """As `as_finished`. joblib's own backend for Dask would run them in this process if the cluster has one thread."""
    from distributed import as_completed

    def submitted(arguments: tuple) -> Any:
        try:
            return client.submit(partial(function, *arguments), pure=False)
        except TypeError as error:  # Dask's word for what it cannot pickle
            raise InputError(_CANNOT_BE_SENT) from error

    futures = map(submitted, tasks)
    running = as_completed(islice(futures, ahead), loop=client.loop)
    for future in running:
        yield future.result()
        running.update(list(islice(futures, 1)))


def as_finished(function: Callable[..., Value], tasks: Iterable[tuple], jobs: int) -> Iterator[Value]:
    """Yield `function(*arguments)` for each task as it finishes. `tasks` is read only a little ahead of the work."""
    parallel = Parallel(jobs, return_as="generator_unordered", batch_size=1)
    try:
        yield from parallel(delayed(_stoppable)(function, arguments) for arguments in tasks)
    except PicklingError as error:
        raise InputError(_CANNOT_BE_SENT) from error


def _stoppable(function: Callable[..., Value], arguments: tuple) -> Value:
    """A worker gets the terminal's Ctrl-C too, and must not hand back what that has cut short."""
    with Stoppable():
        return function(*arguments)


def run_all(function: Callable[..., Value], tasks: Mapping[Key, tuple], jobs: int) -> Iterator[tuple[Key, Value]]:
    """Yield (key, function(*arguments)) for each task as it finishes."""
    return as_finished(_keyed, ((key, function, arguments) for key, arguments in tasks.items()), jobs)


def _keyed(key: Key, function: Callable[..., Value], arguments: tuple) -> tuple[Key, Value]:
    return key, function(*arguments)
