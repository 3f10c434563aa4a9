"""The rivals on 1,000 points of `cir`, beside another checkout: the tables in docs/speed.md.

    python benchmarks/cir_rivals.py ANOTHER_CHECKOUT [times] [filters]

`times` runs each method with its default options on one core, after a short fit that compiles it.
`filters` measures how far the online filters are from the exact posterior, over 20 series.
"""

import io
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hiddendiff as hd

from timing import one_core, python

HERE = Path(__file__).resolve().parents[1]
LENGTH = 1000
SERIES = 20
FILTERS = ("apf", "ksapf")
SHORT_CHAINS = {"chains": 1, "draws": 20, "tune": 40}
WARM_UP = {"pmmh": SHORT_CHAINS, "pymc": SHORT_CHAINS} | {key: {"chains": 1} for key in FILTERS}


def judged(name: str, method: str, seed: int) -> pd.DataFrame:
    """One fit of a simulated series: its time, and each parameter's gap from the exact posterior."""
    y = hd.load_model(name).simulate(LENGTH, seed)["y"]
    exact = hd.summary(hd.fit(name, y, "exact", seed=seed, cores=1))
    began = time.process_time()
    result = hd.fit(name, y, method, seed=seed, cores=1)
    seconds = time.process_time() - began  # with a filter's audit; other programs do not count
    table = hd.summary(result)
    figures = {
        "method": method,
        "seed": seed,
        "seconds": seconds,
        "distance": (table["estimate"] - exact["estimate"]).abs() / exact["sd"],
        "spread": table["sd"] / exact["sd"],
        "ess": table.get("ess"),
        "r_hat": table.get("r_hat"),
        "warnings": " ".join(kind for kind, _ in hd.warnings_of(result)) or "none",
    }
    return pd.DataFrame(figures)


def measure(name: str, method: str, seeds: int) -> None:
    """Print the figures of the first `seeds` series as CSV, once the method is compiled."""
    warnings.simplefilter("ignore", hd.HiddendiffWarning)  # the table names them
    y = hd.load_model(name).simulate(LENGTH, seed=0)["y"]
    hd.fit(name, y, method, seed=0, cores=1, **WARM_UP.get(method, {}))
    print(pd.concat(judged(name, method, seed) for seed in range(1, seeds + 1)).to_csv())


def measured_in(checkout: Path, name: str, method: str, seeds: int = 1) -> pd.DataFrame:
    """`measure`, by a new process that takes the package from this checkout."""
    words = (__file__, "measure", name, method, str(seeds))
    return pd.read_csv(io.StringIO(python(*words, PYTHONPATH=str(checkout))))


def worst(figures: pd.DataFrame) -> dict[str, float]:
    """One fit's figures, each for the parameter on which it is worst."""
    rules = {"seconds": "max", "distance": "max", "ess": "min", "r_hat": "max", "warnings": "max"}
    return figures.agg(rules).to_dict()


def times(other: Path) -> None:
    """Each method's time over the other checkout's, and that of `pymc` on `cir-paper` over `cir`."""
    seconds = {}
    for method in ("contrast", "exact", *FILTERS, "pmmh", "pymc"):
        ours, theirs = (worst(measured_in(each, "cir", method)) for each in (HERE, other))
        seconds[method] = ours["seconds"]
        print(f"{method}: {ours['seconds'] / theirs['seconds']:.3f} of the time")
        print(pd.DataFrame({"this": ours, "other": theirs}).T, flush=True)
    paper = worst(measured_in(HERE, "cir-paper", "pymc"))
    print(
        f"pymc on cir-paper: {paper['seconds'] / seconds['pymc']:.2f} of its time on cir\n{paper}"
    )


def filters(other: Path) -> None:
    """Root mean squares over series and parameters: of the distance, and of the spread's log."""
    for method in FILTERS:
        for checkout in (HERE, other):
            figures = measured_in(checkout, "cir", method, SERIES)
            by_series = figures.groupby("seed").first()
            squares = (figures["distance"] ** 2).groupby(figures["seed"]).mean()
            distance = np.sqrt(squares.mean())
            log_spread = np.sqrt(np.mean(np.log(figures["spread"]) ** 2))
            print(
                f"{method} in {checkout}: {by_series['seconds'].sum():.0f} s; distance "
                f"{distance:.2f} ± {squares.sem() / (2 * distance):.2f} sds; spread off by a factor "
                f"of {np.exp(log_spread):.2f}; {(by_series['warnings'] != 'none').sum()} warn",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1] == "measure":
        measure(sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        with one_core():
            for part in (times, filters):
                if part.__name__ in sys.argv or len(sys.argv) == 2:
                    part(Path(sys.argv[1]).resolve())
