"""Runs independent jobs on local processes or on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from joblib import Parallel, delayed, parallel_config

from hiddendiff.errors import OptionError, UnsupportedError
from hiddendiff.runtime import workers

if TYPE_CHECKING:
    from distributed import Client

Scheduler: TypeAlias = "str | Client | None"  # a Dask scheduler's address, or a client of one
Work = Callable[..., Any]
Jobs = Sequence[tuple[Any, ...]]
# Calls a function with each job's arguments, and yields the outcomes as they finish.
Runner = Callable[[Work, Jobs], Iterator[Any]]
_CONNECT_SECONDS = 10  # Dask's own 30 is a long wait for a mistyped address


def _on_processes(cores: int, on_exit: ExitStack, work: Work, jobs: Jobs) -> Iterator[Any]:
    with parallel_config("loky", inner_max_num_threads=1):
        parallel = Parallel(
            workers.most_processes(cores),
            return_as="generator_unordered",
            batch_size=1,
            initializer=workers.end_with_parent,
        )
    outcomes = parallel(delayed(work)(*job) for job in jobs)
    on_exit.callback(_abandon, outcomes)
    return outcomes


def _abandon(outcomes: Any) -> None:
    """Stop any jobs that are left. joblib's warning of that would bury the error that caused it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        outcomes.close()


def _on_cluster(client: "Client", on_exit: ExitStack, work: Work, jobs: Jobs) -> Iterator[Any]:
    from distributed import as_completed

    # Dask would take a dataclass argument apart and rebuild it; a partial it sends whole.
    futures = [client.submit(partial(work, *job), pure=False) for job in jobs]
    on_exit.callback(client.cancel, futures)
    return (future.result() for future in as_completed(futures, loop=client.loop))


@contextmanager
def _client(scheduler: Scheduler) -> Iterator["Client"]:
    """The user's own client, which is left open, or a new one, which is closed."""
    try:
        from distributed import Client
    except ImportError:
        raise UnsupportedError(
            'Dask is optional. In a checkout of hiddendiff, install it with: pip install ".[dask]"'
        ) from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running":
            raise OptionError(f"The Dask client is {scheduler.status}. Pass one that is running.")
        yield scheduler
        return
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except TypeError:
        raise OptionError(
            f"The scheduler must be a Dask Client or an address, not {scheduler!r}."
        ) from None
    except (OSError, ValueError) as error:
        raise OptionError(f'No Dask scheduler answers at "{scheduler}": {error}') from None
    with client:
        yield client


@contextmanager
def runner(cores: int, scheduler: Scheduler) -> Iterator[Runner]:
    """On a Dask cluster or, without one, on so many processes. Leaving cancels unfinished jobs."""
    with ExitStack() as on_exit:
        if scheduler is None:
            yield partial(_on_processes, cores, on_exit)
        else:
            yield partial(_on_cluster, on_exit.enter_context(_client(scheduler)), on_exit)
