"""The exact engine on real series, as ratios in one run. It needs Linux; `stan` needs that extra.

    python benchmarks/engine.py DATA_FOLDER [PART ...]

The parts are fits, gradient, stan, cores, growth and compiling; all by default, which takes about
forty minutes on a machine that should be otherwise idle. See docs/speed.md.
"""

import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import particles
from particles import state_space_models

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.filtering.quadrature import Quadrature

from real_series import real_series
from timing import in_new_process, one_core, python, rate, seconds, show, work


def timed(job: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """A job's outcome and its seconds."""
    began = time.perf_counter()
    return job(*arguments, **keywords), time.perf_counter() - began


def bootstrap_filter(length: int) -> None:
    """The unit: `particles`' bootstrap filter on its StochVol model, with 1,000 particles."""
    y = np.random.default_rng(1).normal(0, 0.6, length)
    particles.SMC(state_space_models.Bootstrap(state_space_models.StochVol(), y), N=1000).run()


def fits(cases: dict[str, Any]) -> None:
    """`exact`, `hd.states` and `mle`, with default options, in units. Medians over the seeds."""
    print("case: exact + states | exact | states | mle | ESS, likelihoods | highest log-likelihood")
    for name, (model, y) in cases.items():
        hd.states(hd.fit(model, y[:200], "mle", intervals="wald"), draws=2)  # compiles
        rows = []
        with one_core():
            for seed in (1,) if name == "heston-leverage" else (1, 2, 3):
                unit = seconds(partial(bootstrap_filter, len(y)), repeats=1)[0]
                result, exact = timed(hd.fit, model, y, seed=seed, cores=1)
                states = timed(hd.states, result, cores=1)[1]
                best, mle = timed(hd.fit, model, y, "mle", cores=1)
                times = np.array([exact + states, exact, states, mle]) / unit
                counts = hd.summary(result)["ess"].min(), result.attrs["likelihood_evaluations"]
                rows.append([*times, *counts, best.attrs["log_likelihood"], unit])
        line = "{}: {:.1f} | {:.2f} | {:.2f} | {:.2f} | {:.0f}, {:.0f} | {:.4f} (unit {:.2f} s)"
        print(line.format(name, *np.median(rows, axis=0)), flush=True)


def gradient(cases: dict[str, Any]) -> None:
    """Its time over one likelihood's, and its largest relative gap from differences."""
    for name in hd.list_models():
        model, accuracy = hd.load_model(name), Accuracy(2, 1)
        values = model.fixed | model.values
        quadrature = Quadrature(model, observe(model, model.simulate(2000, 1).drop(columns="x")))
        differences = []
        for free in model.free:
            step = 1e-4 * (abs(values[free]) or 1)
            stencil = values | {free: values[free] + step * np.array([-2, -1, 1, 2])}
            differences.append(
                quadrature.evaluate(stencil, accuracy, True) @ [1, -8, 8, -1] / (12 * step)
            )
        gap = np.abs(quadrature.gradient(values, model.free, accuracy)[1] / differences - 1).max()
        usual, rng = quadrature.calibrate(values, 1e-3)[0], np.random.default_rng(1)

        def nearby(values: dict = values, rng: np.random.Generator = rng) -> dict:
            return {key: v * rng.normal(1, 1e-4) for key, v in values.items()}  # nothing is cached

        with one_core():
            jobs = partial(quadrature.gradient, names=model.free), quadrature.evaluate
            times = seconds(
                *(lambda job=job, at=usual, new=nearby: job(new(), accuracy=at) for job in jobs)
            )
        show(f"{name}: gap {gap:.0e}; seconds, gradient / likelihood", *times)


def stan(cases: dict[str, Any]) -> None:
    """Effective draws per second, against a non-centred Stan program for each model."""
    import plain_stan

    for name in ("sv-leverage", "sv-t"):
        model, y = cases[name]
        work(model, y[:200], "exact")
        with one_core():
            ours = rate(*(work(model, y, "exact", seed) for seed in (1, 2, 3)))
            peer = rate(np.array(plain_stan.sample(y.to_numpy(), name, chains=2)))
            plain = rate(work(model, y, "exact", interpolate=False))
        show(f"ESS/s on {name}, exact / Stan", ours, peer)
        show(f"ESS/s on {name}, exact without interpolation / Stan", plain, peer)


def _three_fits(model: str, y: Any, cores: int) -> float:
    work(model, y[:200], "exact")
    return sum(work(model, y, "exact", seed, cores)[1] for seed in (1, 2, 3))


def cores(cases: dict[str, Any]) -> None:
    """Fits per second on two cores: one process with two threads, and two processes with one."""
    model, y = cases["sv-leverage"]
    threads = _three_fits(model, y, 2)
    with multiprocessing.Pool(2) as pool:
        apart = pool.starmap(_three_fits, [(model, y, 1)] * 2)
    show("fits per second, two threads / two processes", 3 / threads, sum(3 / t for t in apart))


def growth(cases: dict[str, Any]) -> None:
    """Time at ten times the length, and the peak memory of a whole process."""
    for model, call, n in (
        ("sv-leverage", "hd.states(hd.fit(model, y, seed=1))", 10_000),
        ("sv", "hd.states(hd.fit(model, y, seed=1))", 10_000),
        ("sv", "hd.fit(model, y, 'mcem', seed=1)", 500),
    ):
        (short, _), (long, memory) = (in_new_process(model, call, size) for size in (n, 10 * n))
        show(f"seconds on {model} at n = {10 * n} / {n}, {call}, peak {memory:.0f} MB", long, short)


def compiling(cases: dict[str, Any]) -> None:
    """A first fit from the command line with an empty cache, against a second."""
    fit = ["fit", str(hd.sample_path("wti")), "-m", "sv", "--prices", "--start", "2016"]
    with tempfile.TemporaryDirectory() as cache:
        turns = [
            timed(python, "-m", "hiddendiff", *fit, NUMBA_CACHE_DIR=cache)[1] for _ in range(2)
        ]
    show("seconds, first fit / second", *turns)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HiddendiffWarning)
    parts = {part.__name__: part for part in (fits, gradient, stan, cores, growth, compiling)}
    for chosen in sys.argv[2:] or parts:
        parts[chosen](real_series(Path(sys.argv[1])))
