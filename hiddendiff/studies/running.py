"""Runs the replications that are still missing, on local processes or on a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from joblib import Parallel, delayed, parallel_config

from hiddendiff import progress
from hiddendiff.errors import OptionError, UnsupportedError
from hiddendiff.studies.design import Design
from hiddendiff.studies.folder import Folder
from hiddendiff.studies.replication import Record, replicate


def run_design(
    design: Design, folder: Folder | None, cores: int, scheduler: str | None
) -> list[Record]:
    """Every replication's record. This process does the storing: workers need no shared disk."""
    with _backend(cores, scheduler):
        records = []
        if folder is not None:
            folder.claim(design.settings())
            records = folder.records()
        done = {(record["cell"], record["replication"]) for record in records}
        everything = [(c, r) for r in range(design.replications) for c in range(len(design.cells))]
        jobs = [delayed(replicate)(design, *job) for job in everything if job not in done]
        with progress.task("study", len(everything)) as advance:
            advance(len(done))
            for record in Parallel(return_as="generator_unordered", batch_size=1)(jobs):
                if folder is not None:
                    folder.add(record)
                records.append(record)
                advance(1)
    return records


@contextmanager
def _backend(cores: int, scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        with parallel_config("loky", n_jobs=cores, inner_max_num_threads=1):
            yield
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
    with client, parallel_config("dask", n_jobs=-1):
        yield
