"""Threads and processes that do not outlive the work, however it ends."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from joblib.externals.loky import ProcessPoolExecutor

Map = Callable[..., Iterator[Any]]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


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
    if count == 1:
        yield map
        return
    pool = ProcessPoolExecutor(count, env=_ONE_THREAD)
    try:
        yield pool.map
    finally:
        pool.shutdown(kill_workers=True)
