"""Backtests, updates and many series, on real data. See docs/new-days.md.

    python benchmarks/new_days.py DATA_FOLDER [PART ...]

The parts are dollar, updates, breaches and currencies; all by default. The last needs Dask.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import hiddendiff as hd

from engine import timed
from real_series import euro_returns
from timing import one_core, seconds, show


def dollar(folder: Path) -> None:
    """Kastner's (2016) comparison, and its cost."""
    y, sv = euro_returns(folder)["USD"], hd.load_model("sv")
    hd.backtest(sv, y[:300], start=290, seed=1)  # compiles
    with one_core():
        fit = seconds(partial(hd.fit, sv, y, seed=1, cores=1), repeats=5)[0]
        plain, took = timed(hd.backtest, sv, y, start=1000, seed=1, cores=1)
    show("seconds, backtest / one fit", took, fit)
    with_mean = sv.with_observation(
        hd.Returns(drift=True), drift=hd.Parameter(prior=hd.Normal(0, 0.01))
    )
    print(
        plain.compare(hd.backtest(with_mean, y, start=1000, seed=1)).round(3).to_string(),
        flush=True,
    )


def updates(folder: Path) -> None:
    """The distance from a fresh fit, and the cost of one ordinary day."""
    dollars = euro_returns(folder)["USD"]
    stocks = pd.read_csv(folder / "sp500_svdnf.csv", index_col=0, parse_dates=True)["simple_return"]
    cases = {"one day": (dollars, 1), "100 days": (dollars, 100), "1,000 days": (dollars, 1000)}
    cases["the crash of 2020-03-16"] = (stocks[:"2020-03-16"], 1)
    cases["a fall of 20% on a calm day"] = (pd.concat([dollars[:-1], 0 * dollars[-1:] - 0.2]), 1)
    for name, (y, days) in cases.items():
        result = hd.update(hd.fit("sv", y[:-days], seed=1), y[-days:], seed=1)
        fresh = hd.summary(hd.fit("sv", y, seed=2))
        gap = ((hd.summary(result)["estimate"] - fresh["estimate"]) / fresh["sd"]).abs().max()
        print(f"{name}: {gap:.3f} sd, {result.attrs['updated']}")
    old = hd.fit("sv", dollars[:-5], seed=1)

    def day_by_day() -> None:
        """Five updates, of which one searches for modes."""
        result = old
        for day in range(len(dollars) - 5, len(dollars)):
            result = hd.update(result, dollars[day : day + 1], seed=1, cores=1)

    with one_core():
        week, fit = seconds(day_by_day, partial(hd.fit, "sv", dollars, seed=1, cores=1))
    show("seconds, one day / a fresh fit", week / 5, fit)


def breaches(folder: Path, series: int = 300) -> None:
    """How often the tests reject at 5%: at the true values, and with each day's posterior."""
    sv = hd.load_model("sv")
    for name, model, count in (
        ("true values", sv.fix(**sv.values), series),
        ("exact", sv, series // 10),
    ):
        tests = [
            hd.backtest(model, sv.simulate(1500, seed)["y"], start=500, seed=seed, cores=1).tests[
                "p_value"
            ]
            for seed in range(count)
        ]
        print(name, count, (pd.DataFrame(tests) < 0.05).mean().round(3).to_dict(), flush=True)
    y = pd.read_csv(folder / "sp500_svdnf.csv", index_col=0, parse_dates=True)["simple_return"]
    print(hd.backtest(sv, y, start=1000, seed=1).compare().round(4).to_string(), flush=True)


def currencies(folder: Path) -> None:
    """`hd.fit_each` against single fits."""
    from distributed import LocalCluster

    table = euro_returns(folder)
    single = pd.concat({name: hd.summary(hd.fit("sv", y, seed=1)) for name, y in table.items()})
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        for where in ({"cores": 1}, {"cores": 2}, {"scheduler": cluster.scheduler_address}):
            results, took = timed(hd.fit_each, "sv", table, seed=1, **where)
            gap = np.abs(hd.summary(results).to_numpy() - single.to_numpy()).max()
            print(
                f"{next(iter(where))}: {took:.0f} s; the largest difference is {gap:g}", flush=True
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HiddendiffWarning)
    parts = {part.__name__: part for part in (dollar, updates, breaches, currencies)}
    for chosen in sys.argv[2:] or parts:
        parts[chosen](Path(sys.argv[1]))
