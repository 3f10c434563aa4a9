"""Threads and processes that do not outlive the work, however it ends."""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.context import BaseContext, SpawnContext, SpawnProcess
from numbers import Integral
from types import ModuleType
from typing import Any

import psutil
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from hiddendiff.errors import OptionError

Map = Callable[..., Iterator[Any]]
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")}
_ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"
_WATCH_SECONDS = 0.25  # between looks at the parent: too seldom to cost, too short to be noticed
_IDLE_SECONDS = 300  # until a worker without work ends and frees its memory, as in joblib
# By the id of the process that owns them, since a forked child cannot use them, and by their size.
_idle_pools: dict[tuple[int, int], ProcessPoolExecutor] = {}


class _OneBlasThread:
    """Inside this block, BLAS has one thread, until the last of Python's threads has left it.

    The matrices are small: its threads would only fight ours, and make sums depend on the machine.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._users += 1

    def __exit__(self, *raised: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


one_blas_thread = _OneBlasThread()


def resolve_cores(cores: int | None) -> int:
    """The number of cores to use: as given, or all."""
    if cores is None:
        return int(cpu_count())
    if isinstance(cores, bool) or not isinstance(cores, Integral) or cores < 1:
        raise OptionError(f"cores must be an integer of at least 1, not {cores!r}.")
    return int(cores)


def most_processes(wanted: int) -> int:
    """A daemon, such as a worker of `multiprocessing.Pool`, may start no process of its own."""
    return 1 if multiprocessing.current_process().daemon else wanted


def end_with_parent() -> None:
    """Called in a worker: end it, and what it has started, once its parent has gone.

    A parent that is killed runs no code, so it is the worker that must watch.
    """
    parent = multiprocessing.parent_process()
    if parent is not None:
        threading.Thread(target=_end_after, args=(parent.pid,), daemon=True).start()


def _end_after(parent_id: int) -> None:
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    for child in psutil.Process().children(recursive=True):  # such as a compiler
        with suppress(psutil.NoSuchProcess):
            child.terminate()
    os._exit(1)


class _FreshProcess(SpawnProcess):
    """A spawned process that is not told of the user's script, and so does not run it again."""

    def run(self) -> None:
        end_with_parent()
        super().run()

    def start(self) -> None:
        script = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = script


class _FreshContext(SpawnContext):
    Process = _FreshProcess


if sys.platform == "linux":

    class _ForkedProcess(multiprocessing.context.ForkProcess):
        def run(self) -> None:
            end_with_parent()
            super().run()

    class _ForkingContext(multiprocessing.context.ForkContext):
        Process = _ForkedProcess


def process_context() -> BaseContext:
    """For a library that starts its own processes: fork where that is usual, and else spawn."""
    default = multiprocessing.get_all_start_methods()[0]
    start_method = multiprocessing.get_start_method(allow_none=True) or default
    if sys.platform == "linux" and start_method == "fork":
        return _ForkingContext()
    return _FreshContext()


@contextmanager
def threads(count: int) -> Iterator[Map]:
    """A `map` over threads, for compiled code that releases the interpreter's lock."""
    pool = ThreadPoolExecutor(count)
    try:
        yield map if count == 1 else pool.map
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def processes(count: int) -> Iterator[Map]:
    """A `map` over processes, which are killed on leaving the block, by Ctrl-C too."""
    if most_processes(count) == 1:
        yield map
        return
    with process_pool(count) as pool:
        yield pool.map


@contextmanager
def process_pool(count: int, reuse: bool = False) -> Iterator[Executor]:
    """A pool of `count` processes, which end with their parent and are killed on leaving the block.

    A worker takes seconds to import the package. With `reuse`, a block that ends without an error
    therefore leaves its pool for the next such block.
    """
    key = (os.getpid(), count)
    pool = _idle_pools.pop(key, None) if reuse else None
    if pool is None or not _responds(pool):
        pool = ProcessPoolExecutor(
            count, timeout=_IDLE_SECONDS, initializer=end_with_parent, env=_ONE_THREAD
        )
    with ExitStack() as on_exit:
        on_exit.callback(pool.shutdown, kill_workers=True)
        yield pool
        if reuse:
            on_exit.pop_all()
            _idle_pools[key] = pool


def _responds(pool: Executor) -> bool:
    """Whether a pool still runs jobs. Ctrl-C at Python's prompt ends its idle workers."""
    with suppress(BrokenExecutor):
        return pool.submit(bool, 1).result()
    return False


def batches(items: Any, size: int) -> list[Any]:
    """An array in consecutive parts of this size, which is at least 1. An empty one is one part."""
    size = max(size, 1)
    return [items[begin : begin + size] for begin in range(0, len(items) or 1, size)]
