"""Speed, as ratios to peers in one run. It needs Linux and the stan extra.

    python benchmarks/speed.py POUND_DOLLAR_CSV

It takes about fifteen minutes, on a machine that should be otherwise idle. See docs/speed.md.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hiddendiff as hd

import plain_stan
from problems import problems
from timing import in_new_process, one_core, python, rate, seconds, show, work

BRIEF = {"draws": 20, "tune": 20, "chains": 1}
ENGINES = ("compiled", "particles")


def exact_work(model: Any, y: Any, seeds: range) -> list[np.ndarray]:
    """Fits with the default options, once it is warm."""
    return [work(model, y, "exact", seed) for seed in (0, *seeds)][1:]


def peer_rate(model: Any, y: Any, method: str) -> float:
    """These methods rebuild or reload their program on every call, which is not held against them."""
    overhead = min(work(model, y, method, **BRIEF)[1] for _ in range(2))
    return rate(work(model, y, method) - [0, overhead])


def against_nuts(name: str, model: Any, y: Any, peers: dict[str, Callable[[], float]]) -> None:
    """`exact` against the best peer. It runs before and after them, in case the machine drifts."""
    with one_core():
        fits = exact_work(model, y, range(1, 11))
        rates = {peer: round(measure(), 1) for peer, measure in peers.items()}
        fits += exact_work(model, y, range(11, 21))
    show(f"ESS/s on {name}, exact / best of {rates}", rate(*fits), max(rates.values()))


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


def long_series() -> None:
    """Growth of time with n, and peak memory, each in a process of its own."""

    for call in ("hd.fit(model, y, 'contrast')", "hd.log_likelihood(model, y, model.values)"):
        turns = [[in_new_process("cir", call, n) for n in (100_000, 1_000_000)] for _ in range(3)]
        (short, _), (long, memory) = np.median(turns, axis=0)
        show(f"seconds at n = 1e6 / 1e5, {call}, peak {memory:.0f} MB", long, short)


def start_up() -> None:
    """The command line's start."""
    usage = partial(python, "-m", "hiddendiff", "--help")
    numpy = partial(python, "-c", "import numpy")
    show("seconds, --help / import numpy", *seconds(usage, numpy))


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HiddendiffWarning)
    start_up()
    long_series()
    contrast()
    samplers(problems(Path(sys.argv[1])))
