"""Speed, as ratios to peers in one run. It needs Linux and the stan extra.

    python benchmarks/speed.py POUND_DOLLAR_CSV

Leave the machine otherwise idle. Every method runs once, briefly, before it is timed.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import hiddendiff as hd

from problems import problems

BRIEF = {"draws": 20, "tune": 20, "chains": 1}
LONG_SERIES = """
import resource, sys, time, hiddendiff as hd
model = hd.load_model("cir")
job, y = lambda y: {call}, model.simulate({n}, 1)["y"]
job(y[:500])
began = time.perf_counter()
job(y)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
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


def seconds(job: Callable[[], Any], repeats: int = 5) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def rate(name: str, y: Any, method: str, cores: int = 1, **options: Any) -> float:
    """The smallest bulk ESS for each second after compilation, tuning included."""
    if method == "exact":
        results = [hd.fit(name, y, seed=seed, cores=cores, **options) for seed in range(6)][1:]
        return float(np.median([hd.summary(r)["ess"].min() / r.attrs["seconds"] for r in results]))

    def run(**changes: Any) -> Any:
        return hd.fit(name, y, method, seed=1, cores=cores, **options | changes)

    overhead = 0.0
    if method in ("pymc", "stan"):  # they rebuild or reload their program on every call
        run(**BRIEF)
        overhead = run(**BRIEF).attrs["seconds"]
    elif "engine" not in options:
        run(**BRIEF)
    result = run()
    return hd.summary(result)["ess"].min() / (result.attrs["seconds"] - overhead)


def show(what: str, ours: float, theirs: float) -> None:
    """One line of the table."""
    print(f"{what}: {ours:.4g} / {theirs:.4g} = {ours / theirs:.3g}", flush=True)


def samplers(data: dict[str, Any]) -> None:
    """Effective draws per second."""
    sv, cir = ("sv-ksc", data["sv-ksc"]), ("cir", data["cir"])
    with one_core():
        exact = rate(*sv, "exact")
        show("ESS/s on pound/dollar, exact / stan", exact, rate(*sv, "stan"))
        peers = {method: rate(*cir, method) for method in ("stan", "pymc")}
        show(f"ESS/s on cir, exact / best of {peers}", rate(*cir, "exact"), max(peers.values()))
        # The library's engine gets one chain, with as much tuning and sampling as any of ours.
        library = rate(*sv, "pmmh", engine="particles", chains=1)
        show(
            "ESS/s on pound/dollar, pmmh compiled / particles", rate(*sv, "pmmh", chains=1), library
        )
    show("ESS/s of exact, two cores / one", rate(*sv, "exact", cores=2), exact)


def contrast() -> None:
    """Time for one fit with intervals, at n = 1,000."""
    y = hd.load_model("cir").simulate(1000, 1)["y"]
    with one_core():
        ours = seconds(lambda: hd.fit("cir", y, "contrast", cores=1))
        peer = seconds(lambda: hd.fit("cir", y, "ksapf", chains=1, cores=1), 3)
        show("seconds, ksapf / contrast", peer, ours)
        show("seconds, mle / contrast", seconds(lambda: hd.fit("cir", y, "mle", cores=1), 3), ours)


def long_series() -> None:
    """Growth of time with n, and peak memory, each in a process of its own."""

    def measure(call: str, n: int) -> list[float]:
        code = LONG_SERIES.format(call=call, n=n)
        return [float(v) for v in subprocess.check_output([sys.executable, "-c", code]).split()]

    for call in ("hd.fit(model, y, 'contrast')", "hd.log_likelihood(model, y, model.values)"):
        (short, _), (long, memory) = measure(call, 100_000), measure(call, 1_000_000)
        show(f"seconds at n = 1e6 / 1e5, {call}, peak {memory:.0f} MB", long, short)
    print(
        f"peak MB, fit and states at n = 10,000: {measure('hd.states(hd.fit(model, y))', 10_000)[1]:.0f}"
    )


def start_up() -> None:
    """The command line's start, and a first fit against a second, with an empty cache."""

    def run(*words: str, **environment: str) -> str:
        command = [sys.executable, *words]
        return subprocess.check_output(
            command, env=os.environ | environment, stderr=subprocess.DEVNULL, text=True
        )

    usage = seconds(lambda: run("-m", "hiddendiff", "--help"), 11)
    show("seconds, --help / import numpy", usage, seconds(lambda: run("-c", "import numpy"), 11))
    fit = (
        "-m",
        "hiddendiff",
        "fit",
        str(hd.sample_path("wti")),
        "-m",
        "sv",
        "--prices",
        "--start",
        "2016",
    )
    with tempfile.TemporaryDirectory() as cache:
        for turn in ("first", "second"):
            began = time.perf_counter()
            log = run(*fit, NUMBA_CACHE_DIR=cache, NUMBA_DEBUG_CACHE="1")
            took = time.perf_counter() - began
            print(f"{turn} fit: {took:.1f} s, {log.count('data saved')} functions compiled")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HiddendiffWarning)
    start_up()  # first, while this process is small: a child's peak memory starts from its parent's
    long_series()
    contrast()
    samplers(problems(Path(sys.argv[1])))
