"""The study behind docs/which-method.md: error against time, and what wrong models do.

    python benchmarks/which_method.py FOLDER [--cores N] [--scheduler ADDRESS]

Every method has its default options. The studies are stored in FOLDER, and a rerun resumes them.
The tables are printed, and the page's two figures are written to FOLDER.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import hiddendiff as hd
from hiddendiff.plots import style

QUICK = ["contrast", "contrast-gmm", "contrast-bayes", "qml", "mle", "exact"]
PARTICLES = ["ksapf", "pmmh"]
# Series for each length. A cell has the same series in every study, so slower methods get the first.
LADDER = [
    ("sv", QUICK, {500: 30, 2000: 30, 10_000: 20, 100_000: 8, 1_000_000: 2}),
    ("sv", PARTICLES, {500: 8, 2000: 4}),
    ("cir", QUICK, {500: 30, 2000: 30, 10_000: 20, 100_000: 6}),
    ("cir", QUICK[:3], {1_000_000: 6}),
]
VOLATILITY = {"sv": "sigma", "cir": "sigma2"}  # the state's own, which is the hardest to estimate
WRONG = {
    "right model": {},
    "Student-t noise": {"simulate_from": hd.load_model("sv-t").with_values(nu=5)},
    "outliers": {"outliers": 0.01},
    "rounded prices": {"tick": 0.3},
    "leverage ignored": {"simulate_from": "sv-leverage"},
}
WRONG_LENGTH, WRONG_SERIES = 1000, [(QUICK, 60), (PARTICLES, 6)]


def estimates(
    folder: Path, model: str, n: int, series: int, methods: list[str], **more
) -> pd.DataFrame:
    """One study's rows, without the baselines."""
    out = folder / f"{model}-{n}-{methods[0]}"
    table = hd.study(model, n, series, methods, seed=1, out=out, report=False, **more).estimates
    table = table[table["method"].isin(methods)].assign(model=model)
    covered = table["true"].between(table["lower"], table["upper"])
    return table.assign(miss=table["estimate"] - table["true"], covered=covered)


def error_against_time(folder: Path, **where) -> pd.DataFrame:
    """The RMSE of the state's volatility, and the median seconds."""
    rows = pd.concat(
        estimates(folder, model, n, series, methods, **where)
        for model, methods, lengths in LADDER
        for n, series in lengths.items()
    )
    rows = rows[rows["parameter"] == rows["model"].map(VOLATILITY)]
    return rows.groupby(["model", "method", "n"], sort=False).agg(
        rmse=("miss", lambda miss: np.sqrt((miss**2).mean())),
        seconds=("seconds", "median"),
        series=("miss", "count"),
        failures=("error", lambda errors: (errors != "").sum()),
    )


def under_wrong_models(folder: Path, **where) -> pd.DataFrame:
    """Bias and coverage when `sv` is fitted to series that it did not make."""
    rows = pd.concat(
        estimates(folder / fault, "sv", WRONG_LENGTH, series, methods, **flaws, **where).assign(
            fault=fault
        )
        for fault, flaws in WRONG.items()
        for methods, series in WRONG_SERIES
    )
    return rows.groupby(["parameter", "fault", "method"], sort=False).agg(
        bias=("miss", "mean"),
        bias_se=("miss", "sem"),
        coverage=("covered", "mean"),
        warned=("warnings", lambda names: names.str.contains("Misspec|DataConflict").mean()),
        failures=("error", lambda errors: (errors != "").sum()),
    )


def plot_times(table: pd.DataFrame, path: Path) -> None:
    """A line for each method, which runs through the lengths."""
    figure, panels = style.panels(2, style.WIDTH, 3.6)
    for axes, (model, name) in zip(panels, VOLATILITY.items(), strict=True):
        for method, rows in table.loc[model].groupby("method", sort=False):
            axes.loglog(rows["seconds"], rows["rmse"], label=method, **style.look(method))
        axes.set(title=model, xlabel="seconds for one fit", ylabel=f"RMSE of {name}")
    style.legend_below(figure)
    style.save_figure(figure, path)


def plot_faults(table: pd.DataFrame, path: Path) -> None:
    """The bias and the coverage of sigma. The one-lag contrast is left out: it is off the scale."""
    figure, (bias, coverage) = style.panels(2, style.WIDTH, 4.2, sharey=True)
    methods = [*QUICK[1:], *PARTICLES]
    for method, offset in zip(methods, np.linspace(-0.3, 0.3, len(methods)), strict=True):
        rows, places = table.loc["sigma", :, method], np.arange(len(WRONG)) + offset
        look = {"linestyle": "", **style.look(method)}
        bias.errorbar(rows["bias"], places, xerr=2 * rows["bias_se"], label=method, **look)
        coverage.plot(100 * rows["coverage"], places, **look)
    bias.axvline(0, color=style.GREY, linewidth=0.8)
    coverage.axvline(95, color=style.GREY, linewidth=0.8)
    bias.set(xlabel="bias of sigma = 0.2, ± 2 standard errors", ylim=(len(WRONG) - 0.5, -0.5))
    bias.set_yticks(range(len(WRONG)), list(WRONG))
    coverage.set(xlabel="coverage of 95% intervals, in %")
    style.legend_below(figure)
    style.save_figure(figure, path)


def main() -> None:
    """Run or resume everything."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--scheduler")
    where = vars(parser.parse_args())
    folder = where.pop("folder")
    faults = under_wrong_models(folder, **where)
    print(faults.round(3).to_string(), flush=True)
    plot_faults(faults, folder / "wrong-models.png")
    times = error_against_time(folder, **where)
    print(times.to_string(float_format="{:.3g}".format))
    plot_times(times, folder / "error-against-time.png")


if __name__ == "__main__":
    main()
