"""Runs independent jobs on local processes or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from hiddendiff.errors import OptionError, UnsupportedError
from hiddendiff.runtime import workers

if TYPE_CHECKING:
    from distributed import Client

Scheduler: TypeAlias = "str | Client | None"  # a Dask scheduler's address, or a client of one
_CONNECT_SECONDS = 10  # Dask's own 30 is a long wait for a mistyped address


@contextmanager
def runner(cores: int, scheduler: Scheduler) -> Iterator[workers.Map]:
    """A `map` that yields outcomes as they finish: on a Dask cluster, or else on `cores` processes.

    An error in the block, or Ctrl-C, cancels the unfinished jobs.
    """
    if scheduler is None and workers.most_processes(cores) == 1:
        yield map
        return
    pool = workers.process_pool(cores, reuse=True) if scheduler is None else _cluster(scheduler)
    with pool as executor:
        yield partial(_unordered_map, executor)


def _unordered_map(executor: Executor, work: Callable, *arguments: Iterable) -> Iterator[Any]:
    # Dask would take a dataclass argument apart and rebuild it; a partial it sends whole.
    futures = [executor.submit(partial(work, *job)) for job in zip(*arguments, strict=True)]
    return (future.result() for future in as_completed(futures))


@contextmanager
def _cluster(scheduler: Scheduler) -> Iterator[Executor]:
    """An executor on the user's own client, which is left open, or on a new one, which is closed."""
    try:
        from distributed import Client
    except ImportError:
        raise UnsupportedError(
            'Dask is optional. In a checkout of hiddendiff, install it with: pip install ".[dask]"'
        ) from None
    with ExitStack() as on_exit:
        try:
            client = scheduler
            if not isinstance(client, Client):
                client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                on_exit.enter_context(client)
        except TypeError:
            raise OptionError(
                f"The scheduler must be a Dask Client or an address, not {scheduler!r}."
            ) from None
        except (OSError, ValueError) as error:
            raise OptionError(f'No Dask scheduler answers at "{scheduler}": {error}') from None
        if client.status != "running":
            raise OptionError(f"The Dask client is {client.status}. Pass one that is running.")
        executor = client.get_executor(pure=False)
        on_exit.callback(executor.shutdown, wait=False)  # which cancels what has not finished
        yield executor
