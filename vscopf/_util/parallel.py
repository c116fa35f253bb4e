"""Running independent searches through joblib, on this machine or on a Dask cluster."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from numbers import Integral
from typing import Any

from joblib import Parallel, delayed, parallel_config

from vscopf._util.errors import InputError


def check_jobs(jobs: Any) -> None:
    """Raise unless `jobs` is a number of processes, or -1 for one on each core."""
    if isinstance(jobs, bool) or not isinstance(jobs, Integral) or not (jobs == -1 or int(jobs) >= 1):
        raise InputError(f"jobs = {jobs!r} must be a whole number of at least 1, or -1 for every core")


def _keyed(key: Any, function: Callable[..., Any], arguments: tuple) -> tuple[Any, Any]:
    return key, function(*arguments)


def run_all(function: Callable[..., Any], tasks: Mapping[Any, tuple], jobs: int, cluster: Any = None) -> Iterator[Any]:
    """Yield (key, function(*arguments)) for each task as it finishes. `cluster` is a Dask client or its address."""
    with ExitStack() as stack:
        if cluster is not None:
            try:
                from distributed import Client
            except ImportError:
                raise InputError("a cluster needs Dask: install vscopf with its [dask] extra") from None
            try:
                client = cluster if isinstance(cluster, Client) else stack.enter_context(Client(cluster))
            except (OSError, ValueError) as error:
                raise InputError(f"cluster {cluster!r}: cannot connect: {error}") from error
            stack.enter_context(parallel_config(backend="dask", client=client))
        parallel = Parallel(jobs if cluster is None else -1, return_as="generator_unordered", batch_size=1)
        yield from parallel(delayed(_keyed)(key, function, arguments) for key, arguments in tasks.items())
