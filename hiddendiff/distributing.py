"""Runs independent jobs on local processes or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from joblib import Parallel, delayed, parallel_config

from hiddendiff import workers
from hiddendiff.errors import OptionError, UnsupportedError

# Calls a function with each job's arguments, and yields the outcomes as they finish.
Runner = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[Any]]


def _on_processes(cores: int, work: Callable[..., Any], jobs: Sequence[Any]) -> Iterator[Any]:
    with parallel_config("loky", inner_max_num_threads=1):
        parallel = Parallel(
            workers.most_processes(cores), return_as="generator_unordered", batch_size=1
        )
    return parallel(delayed(work)(*job) for job in jobs)


def _on_cluster(client: Any, work: Callable[..., Any], jobs: Sequence[Any]) -> Iterator[Any]:
    from distributed import as_completed

    # Dask would take a dataclass argument apart and rebuild it; a partial it sends whole.
    futures = [client.submit(partial(work, *job), pure=False) for job in jobs]
    return (future.result() for future in as_completed(futures))


@contextmanager
def runner(cores: int, scheduler: str | None) -> Iterator[Runner]:
    """On the cluster at this address or, without one, on so many processes."""
    if scheduler is None:
        yield partial(_on_processes, cores)
        return
    try:
        from distributed import Client
    except ImportError:
        raise UnsupportedError(
            'Dask is optional. In a checkout of hiddendiff, install it with: pip install ".[dask]"'
        ) from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise OptionError(f'No Dask scheduler answers at "{scheduler}": {error}') from None
    with client:
        yield partial(_on_cluster, client)
