"""Runs many independent jobs, on local processes or on Dask, so that an interrupted run can resume.

A folder holds the run's settings as JSON, and a file for each finished job. Every file is written
atomically, so a run that is killed leaves only whole ones.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle

from hiddendiff.errors import DataError, OptionError, require_extra
from hiddendiff.runtime import notes, progress, workers
from hiddendiff.runtime.files import PathLike, expanded, write_file

Json = dict[str, Any]
if TYPE_CHECKING:
    from distributed import Client

Scheduler: TypeAlias = "str | Client | None"  # a Dask scheduler's address, or a client of one
_CONNECT_SECONDS = 10  # Dask's own 30 is a long wait for a mistyped address


class ResumableFolder(ABC):
    """The folder of one run. A subclass says how its jobs' outcomes are stored."""

    settings_name: str  # of the file that holds the settings
    required_keys: Set[str]  # without one of these, that file is damaged
    contents: str  # for messages: what such a folder holds,
    other_contents: str  # and what it holds if its settings differ

    def __init__(self, path: PathLike) -> None:
        self.path = expanded(path)
        self.settings_file = self.path / self.settings_name

    @abstractmethod
    def finished(self, jobs: Mapping[str, Any]) -> dict[str, Any]:
        """The outcomes that are stored whole, by the job's name."""

    @abstractmethod
    def store(self, name: str, job: Any, outcome: Any) -> None:
        """Write the outcome of one job."""

    def settings(self) -> Json | None:
        """The stored settings; None if their file is absent or damaged."""
        return read_json(self.settings_file, self.required_keys)

    def differences(self, wanted: Json, stored: Json) -> list[str]:
        """The names of the settings that differ."""
        return [key for key in wanted | stored if wanted.get(key) != stored.get(key)]

    def claim(self, wanted: Json) -> None:
        """Begin a run with these settings here, or check that it is the one to resume."""
        if not self.settings_file.is_file() and any(self.path.glob("[!.]*")):
            message = (
                f'"{self.path}" holds something other than {self.contents}. Name a new folder.'
            )
            raise DataError(message)
        stored = self.settings()
        if stored is not None and (different := self.differences(as_read_back(wanted), stored)):
            raise DataError(
                f'"{self.path}" holds {self.other_contents} in {", ".join(different)}. '
                "Name a new folder, or repeat the first settings to resume."
            )
        if read_json(self.settings_file, self.required_keys) is None:
            write_file(self.settings_file, json.dumps(wanted, indent=1))


def run_jobs(
    title: str,
    work: Callable[[Any], Any],
    jobs: Mapping[str, Any],
    settings: Callable[[], Json],
    folder: ResumableFolder | None,
    cores: int,
    scheduler: Scheduler,
) -> dict[str, Any]:
    """`work(job)` for each job, by its name. Those that `folder` holds already are not run again.

    This process does the storing, so workers need no shared disk. `title` names the progress bar,
    and `settings()` gives all that decides the outcomes, as JSON data.
    """
    with runner(cores, scheduler) as run:
        outcomes = {}
        if folder is not None:
            folder.claim(settings())
            outcomes = folder.finished(jobs)
        remaining = {name: job for name, job in jobs.items() if name not in outcomes}
        with progress.task(title, len(jobs)) as advance:
            advance(len(jobs) - len(remaining))
            for name, outcome in run(partial(_run_job, work), remaining, remaining.values()):
                if folder is not None:
                    folder.store(name, jobs[name], outcome)
                outcomes[name] = outcome
                advance(1)
    return {name: outcomes[name] for name in jobs}


def _run_job(work: Callable[[Any], Any], name: str, job: Any) -> tuple[str, Any]:
    with progress.shown_by(), notes.muted():  # one bar serves the whole run, and one note
        return name, work(job)


def read_json(path: Path, required_keys: Set[str]) -> Json | None:
    """The JSON object in a file; None if the file is absent, damaged, or lacks one of the keys."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    return content if isinstance(content, dict) and content.keys() >= required_keys else None


def as_read_back(settings: Json) -> Json:
    """The settings as their file would give them: with lists for tuples, for one."""
    return dict(json.loads(json.dumps(settings)))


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
    try:
        pickled = cloudpickle.dumps(work)  # once, and here, where a failure can be explained
    except Exception as error:  # whatever an object's own pickling raises
        raise OptionError(
            f"The work cannot be sent to other processes: {error}. If a function of your own holds "
            "such an object, make it inside the function. Or use cores=1, with no scheduler."
        ) from error
    # Dask would take a dataclass argument apart and rebuild it; a partial it sends whole.
    jobs = zip(*arguments, strict=True)
    futures = [executor.submit(partial(_unpickle_and_call, pickled, *job)) for job in jobs]
    return (future.result() for future in as_completed(futures))


def _unpickle_and_call(pickled: bytes, *arguments: Any) -> Any:
    return cloudpickle.loads(pickled)(*arguments)


@contextmanager
def _cluster(scheduler: Scheduler) -> Iterator[Executor]:
    """An executor on the user's own client, which is left open, or on a new one, which is closed."""
    require_extra("dask", "distributed")
    from distributed import Client

    with ExitStack() as on_exit:
        try:
            client = scheduler
            if not isinstance(client, Client):
                client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                on_exit.enter_context(client)
        except TypeError:
            message = f"The scheduler must be a Dask Client or an address, not {scheduler!r}."
            raise OptionError(message) from None
        except (OSError, ValueError) as error:
            raise OptionError(f'No Dask scheduler answers at "{scheduler}": {error}') from None
        if client.status != "running":
            raise OptionError(f"The Dask client is {client.status}. Pass one that is running.")
        executor = client.get_executor(pure=False)
        on_exit.callback(executor.shutdown, wait=False)  # which cancels what has not finished
        yield executor
