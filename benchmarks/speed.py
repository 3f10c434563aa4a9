"""Speed, as ratios to peers in one run. It needs Linux and the stan extra.

    python benchmarks/speed.py POUND_DOLLAR_CSV

It takes about fifteen minutes, on a machine that should be otherwise idle. See docs/speed.md.
"""

import cProfile
import os
import pstats
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hiddendiff as hd
from hiddendiff.filtering.observing import observe
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.filtering.quadrature.nodes import Accuracy

import plain_stan
from problems import problems

BRIEF = {"draws": 20, "tune": 20, "chains": 1}
ENGINES = ("compiled", "particles")
PARTS = {
    "compiled filter": "advance",
    "observation densities": "emission_table",
    "surrogate": "_predict",
    "proposal": "next_proposal",
    "R-hat and ESS": "chain_answer",
}
LONG_SERIES = """
import re, time, hiddendiff as hd
model = hd.load_model("cir")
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


def exact_work(model: Any, y: Any, seeds: range) -> list[np.ndarray]:
    """Fits with the default options, once it is warm."""
    return [work(model, y, "exact", seed) for seed in (0, *seeds)][1:]


def peer_rate(model: Any, y: Any, method: str) -> float:
    """These methods rebuild or reload their program on every call, which is not held against them."""
    overhead = min(work(model, y, method, **BRIEF)[1] for _ in range(2))
    return rate(work(model, y, method) - [0, overhead])


def show(what: str, above: float, below: float) -> None:
    """One line of the table."""
    print(f"{what}: {above:.4g} / {below:.4g} = {above / below:.3g}", flush=True)


def against_nuts(name: str, model: Any, y: Any, peers: dict[str, Callable[[], float]]) -> None:
    """`exact` against the best peer. It runs before and after them, in case the machine drifts."""
    with one_core():
        fits = exact_work(model, y, range(1, 11))
        rates = {peer: round(measure(), 1) for peer, measure in peers.items()}
        fits += exact_work(model, y, range(11, 21))
    show(f"ESS/s on {name}, exact / best of {rates}", rate(*fits), max(rates.values()))


def second_core(model: Any, y: Any) -> None:
    """The same fits on one core and on two, in turns; and the likelihood alone, for the ceiling."""
    one, two = [], []
    for seed in range(1, 21):
        with one_core():
            one.append(work(model, y, "exact", seed))
        two.append(work(model, y, "exact", seed, cores=2))
    show("ESS/s of exact, two cores / one", rate(*two), rate(*one))
    points = {name: np.full(2000, value) for name, value in model.values.items()}
    likelihoods = [Quadrature(model, observe(model, y), cores).evaluate for cores in (1, 2)]
    times = seconds(*(partial(evaluate, points, Accuracy()) for evaluate in likelihoods))
    show("seconds for 2,000 likelihoods, one core / two", *times)


def profile(model: Any, y: Any) -> None:
    """Where `exact` spends its time on one core."""
    with one_core(), cProfile.Profile() as profiler:
        exact_work(model, y, range(1, 20))
    spent = pstats.Stats(profiler).get_stats_profile().func_profiles
    shares = {
        part: spent[name].cumtime / spent["run_method"].cumtime for part, name in PARTS.items()
    }
    print(", ".join(f"{part} {share:.0%}" for part, share in shares.items()), flush=True)


def samplers(data: dict[str, Any]) -> None:
    """Effective draws per second."""
    sv, returns = hd.load_model("sv-ksc").with_priors(sigma=hd.HalfNormal(1)), data["sv-ksc"]
    peers = {
        "plain Stan": lambda: rate(np.array(plain_stan.sample(returns.to_numpy()))),
        "stan": partial(peer_rate, sv, returns, "stan"),
    }
    against_nuts("pound/dollar", sv, returns, peers)
    peers = {method: partial(peer_rate, "cir", data["cir"], method) for method in ("stan", "pymc")}
    against_nuts("cir", "cir", data["cir"], peers)
    second_core(sv, returns)
    profile(sv, returns)
    with one_core():
        work(sv, returns, "pmmh", **BRIEF)
        ours, library = (rate(work(sv, returns, "pmmh", engine=e, chains=2)) for e in ENGINES)
    show("ESS/s on pound/dollar, pmmh compiled / particles", ours, library)


def contrast() -> None:
    """Time for one fit with intervals, at n = 1,000. The methods take turns."""
    y = hd.load_model("cir").simulate(1000, 1)["y"]
    options = {"contrast": {}, "ksapf": {"chains": 1, "particles": 5000}, "mle": {}}
    jobs = [partial(hd.fit, "cir", y, name, cores=1, **own) for name, own in options.items()]
    with one_core():
        ours, ksapf, mle = seconds(*jobs)
    show("seconds, ksapf / contrast", ksapf, ours)
    show("seconds, mle / contrast", mle, ours)


def python(*words: str, **environment: str) -> str:
    """What a new Python process prints."""
    command, settings = [sys.executable, *words], os.environ | environment
    return subprocess.check_output(command, env=settings, stderr=subprocess.DEVNULL, text=True)


def long_series() -> None:
    """Growth of time with n, and peak memory, each in a process of its own."""

    def measure(call: str, n: int) -> list[float]:
        return [float(word) for word in python("-c", LONG_SERIES.format(call=call, n=n)).split()]

    for call in ("hd.fit(model, y, 'contrast')", "hd.log_likelihood(model, y, model.values)"):
        turns = [[measure(call, n) for n in (100_000, 1_000_000)] for _ in range(3)]
        (short, _), (long, memory) = np.median(turns, axis=0)
        show(f"seconds at n = 1e6 / 1e5, {call}, peak {memory:.0f} MB", long, short)
    took, memory = measure("hd.states(hd.fit(model, y))", 10_000)
    print(f"fit and states at n = 10,000: {took:.1f} s, peak {memory:.0f} MB", flush=True)


def start_up() -> None:
    """The command line's start, and a first fit against a second, with an empty cache."""
    usage, numpy = (
        partial(python, "-m", "hiddendiff", "--help"),
        partial(python, "-c", "import numpy"),
    )
    show("seconds, --help / import numpy", *seconds(usage, numpy))
    fit = ["fit", str(hd.sample_path("wti")), "-m", "sv", "--prices", "--start", "2016"]
    with tempfile.TemporaryDirectory() as cache:
        for turn in ("first", "second"):
            began = time.perf_counter()
            log = python("-m", "hiddendiff", *fit, NUMBA_CACHE_DIR=cache, NUMBA_DEBUG_CACHE="1")
            took, saved = time.perf_counter() - began, log.count("data saved")
            print(f"{turn} fit: {took:.1f} s, {saved} loops compiled", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HiddendiffWarning)
    start_up()
    long_series()
    contrast()
    samplers(problems(Path(sys.argv[1])))
