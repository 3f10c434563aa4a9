"""Runs the replications that are still missing, on local processes or on a Dask cluster."""

from functools import partial

from hiddendiff.experiments.study.design import Design
from hiddendiff.experiments.study.folder import Folder
from hiddendiff.experiments.study.replication import Record, replicate
from hiddendiff.runtime import progress
from hiddendiff.runtime.distributing import Scheduler, runner


def run_design(
    design: Design, folder: Folder | None, cores: int, scheduler: Scheduler
) -> list[Record]:
    """Every replication's record. This process does the storing: workers need no shared disk."""
    with runner(cores, scheduler) as run:
        records = []
        if folder is not None:
            folder.claim(design.settings())
            records = folder.records(resuming=True)
        done = {(record["cell"], record["replication"]) for record in records}
        everything = [(c, r) for r in range(design.replications) for c in range(len(design.cells))]
        with progress.task("study", len(everything)) as advance:
            advance(len(done))
            for record in run(
                partial(replicate, design), [job for job in everything if job not in done]
            ):
                if folder is not None:
                    folder.add(record)
                records.append(record)
                advance(1)
    return records
