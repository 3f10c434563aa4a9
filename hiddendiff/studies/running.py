"""Runs the replications that are still missing, on local processes or on a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from joblib import Parallel, delayed, parallel_config

from hiddendiff import progress, workers
from hiddendiff.errors import OptionError, UnsupportedError
from hiddendiff.studies.design import Design
from hiddendiff.studies.folder import Folder
from hiddendiff.studies.replication import Record, replicate

Job = tuple[int, int]  # the numbers of a cell and of a replication
Runner = Callable[[Design, list[Job]], Iterator[Record]]  # yields records as they finish


def run_design(
    design: Design, folder: Folder | None, cores: int, scheduler: str | None
) -> list[Record]:
    """Every replication's record. This process does the storing: workers need no shared disk."""
    with _runner(cores, scheduler) as run:
        records = []
        if folder is not None:
            folder.claim(design.settings())
            records = folder.records()
        done = {(record["cell"], record["replication"]) for record in records}
        everything = [(c, r) for r in range(design.replications) for c in range(len(design.cells))]
        with progress.task("study", len(everything)) as advance:
            advance(len(done))
            for record in run(design, [job for job in everything if job not in done]):
                if folder is not None:
                    folder.add(record)
                records.append(record)
                advance(1)
    return records


def _on_processes(cores: int, design: Design, jobs: list[Job]) -> Iterator[Record]:
    with parallel_config("loky", inner_max_num_threads=1):
        parallel = Parallel(
            workers.most_processes(cores), return_as="generator_unordered", batch_size=1
        )
    return parallel(delayed(replicate)(design, *job) for job in jobs)


def _on_cluster(client: Any, design: Design, jobs: list[Job]) -> Iterator[Record]:
    from distributed import as_completed

    # Dask would take a dataclass argument apart and rebuild it; a partial it sends whole.
    futures = [client.submit(partial(replicate, design), *job, pure=False) for job in jobs]
    return (future.result() for future in as_completed(futures))


@contextmanager
def _runner(cores: int, scheduler: str | None) -> Iterator[Runner]:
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
