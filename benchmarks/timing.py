"""What the speed benchmarks share."""

import os
import subprocess
import sys
import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import hiddendiff as hd

LONG_SERIES = """
import re, time, hiddendiff as hd
model = hd.load_model("{model}")
job, y = lambda y: {call}, model.simulate({n}, 1)["y"]
job(y[:500])
began = time.perf_counter()
job(y)
took, status = time.perf_counter() - began, open("/proc/self/status").read()
print(took, int(re.search("VmHWM:(.+)kB", status)[1]) / 1024)
"""


@contextmanager
def one_core() -> Iterator[None]:
    """Pin this process, and those that it starts, to one core."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def seconds(*jobs: Callable[[], Any], repeats: int = 11) -> np.ndarray:
    """Each job's median time. They take turns, after one turn that is not counted."""
    times = [[timeit.timeit(job, number=1) for job in jobs] for _ in range(1 + repeats)]
    return np.median(times[1:], axis=0)


def work(
    model: Any, y: Any, method: str, seed: int = 1, cores: int = 1, **options: Any
) -> np.ndarray:
    """One fit's smallest bulk ESS, and its seconds with all tuning and checks."""
    result = hd.fit(model, y, method, seed=seed, cores=cores, **options)
    return np.array([hd.summary(result)["ess"].min(), result.attrs["seconds"]])


def rate(*fits: np.ndarray) -> float:
    """ESS for each second, over all the fits: a slow or poor one counts in full."""
    size, took = np.sum(fits, axis=0)
    return float(size / took)


def show(what: str, above: float, below: float) -> None:
    """One line of the table."""
    print(f"{what}: {above:.4g} / {below:.4g} = {above / below:.3g}", flush=True)


def python(*words: str, **environment: str) -> str:
    """What a new Python process prints."""
    command, settings = [sys.executable, *words], os.environ | environment
    return subprocess.check_output(command, env=settings, stderr=subprocess.DEVNULL, text=True)


def in_new_process(model: str, call: str, n: int) -> list[float]:
    """The seconds of a call on n simulated points, once warm, and the process's peak memory in MB."""
    return [
        float(word)
        for word in python("-c", LONG_SERIES.format(model=model, call=call, n=n)).split()
    ]
