"""Figures of a simulation study. `cell` picks a point of its grid, by number."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from hiddendiff.errors import DataError
from hiddendiff.experiments.study.design import PRIOR
from hiddendiff.experiments.study.replication import RANK_BINS, RANKS
from hiddendiff.plots import style
from hiddendiff.plots.looks import looks
from hiddendiff.plots.style import Axes, Figure

if TYPE_CHECKING:
    from hiddendiff.experiments.study import Study

_ZERO_MSE = 1e-12  # a baseline that hits the truth has no place on a log scale


def _in_cell(study: "Study", cell: int) -> pd.DataFrame:
    """The rows of `study.estimates` that belong to this cell."""
    rows = study.estimates[study.estimates["cell"] == cell]
    if rows.empty:
        raise DataError(f"The study's cells are 0 to {len(study.design.cells) - 1}, not {cell}.")
    return rows


def _at_every_n(study: "Study", table: pd.DataFrame, cell: int) -> pd.DataFrame:
    """The rows that share this cell's truth and noise, at every n."""
    first = _in_cell(study, cell).iloc[0]
    same = table["truth"] == first["truth"]
    return table[same & (table["noise"] == first["noise"]) if "noise" in table else same]


def _look(study: "Study", method: Any) -> dict[str, Any]:
    """A method's colour and marker, the same in each of a study's figures. Baselines are grey."""
    return looks(study.design.options).get(method, style.look(method))


def plot_boxes(study: "Study", cell: int = 0, *, width: float = style.WIDTH) -> Figure:
    """Box plots of each method's estimates; of its errors, where the truth varies.

    Outliers beyond the panel are counted at its edge.

    Parameters
    ----------
    study
        The outcome of `study` or `load_study`.
    cell
        The number of a point in the study's grid, counted from 0.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> study = hd.study("cir", 200, 3, ["qml"], seed=1, cores=1)
    >>> figure = hd.plot_boxes(study)
    """
    rows = _in_cell(study, cell)
    names = study.design.model.free
    methods = list(rows["method"].unique())
    varies = study.design.cells[cell].truth == PRIOR
    figure, grid = style.panels(len(names), width, 0.7 + 0.3 * len(methods), sharey=True)
    for axes, name in zip(grid, names, strict=True):
        own = rows[rows["parameter"] == name].dropna(subset="estimate")
        values = own["estimate"] - own["true"] if varies else own["estimate"]
        target = 0.0 if varies else own["true"].iloc[0]
        # The view is set by the methods that saw the data, less their most extreme estimates.
        core = values[own["method"].isin(study.design.options)]
        low, high = np.quantile(np.r_[core, target], [0.01, 0.99])
        margin = 0.25 * (high - low) or 1.0
        low, high = min(low, target) - margin, max(high, target) + margin
        for row, method in enumerate(methods):
            each = values[own["method"] == method]
            _box(axes, each, row, _look(study, method)["color"])
            if beyond := int((~each.between(low, high)).sum()):
                note = {"transform": axes.get_yaxis_transform(), "fontsize": 7, "ha": "right"}
                axes.text(1, row - 0.3, f"{beyond} beyond", color=style.GREY, **note)
        axes.axvline(target, color="black", linestyle=":", linewidth=1)
        axes.set(title=f"{name}, error" if varies else name, xlim=(low, high))
        axes.locator_params(axis="x", nbins=4)
    grid[0].set_yticks(range(len(methods)), map(style.literal, methods))
    grid[0].set_ylim(len(methods) - 0.5, -0.7)
    return figure


def _box(axes: Axes, values: pd.Series, row: int, shade: str) -> None:
    axes.boxplot(
        values, positions=[row], widths=0.5, orientation="horizontal", manage_ticks=False,
        patch_artist=True, boxprops={"facecolor": shade, "alpha": 0.5},
        medianprops={"color": shade, "linewidth": 2},
        flierprops={"markersize": 2, "markeredgecolor": shade},
    )  # fmt: skip


def plot_coverage(study: "Study", cell: int = 0, *, width: float = style.WIDTH) -> Figure:
    """The share of 95% intervals that hold the truth, against n, with two Monte Carlo errors.

    Parameters
    ----------
    study
        The outcome of `study` or `load_study`.
    cell
        The number of a point in the study's grid, counted from 0.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> study = hd.study("cir", [200, 400], 3, ["qml"], seed=1, cores=1)
    >>> figure = hd.plot_coverage(study)
    """
    table = _at_every_n(study, study.summary, cell).dropna(subset="coverage")
    figure, grid = style.panels(len(study.design.model.free), width, sharey=True)
    for axes, name in zip(grid, study.design.model.free, strict=True):
        axes.axhline(0.95, color="black", linestyle=":", linewidth=1, label="95%")
        for method, rows in table[table["parameter"] == name].groupby("method", sort=False):
            rows = rows.sort_values("n")
            bars = {
                "yerr": 2 * rows["coverage_se"].fillna(0),
                "label": style.literal(method),
                "capsize": 2,
            }
            axes.errorbar(rows["n"], rows["coverage"], **bars, **_look(study, method))
        axes.set(title=name, xlabel="n")
    grid[0].set(ylabel="coverage", ylim=(min(grid[0].get_ylim()[0], 0.8), 1.02))
    return style.finish(figure)


def plot_error_against_time(study: "Study", cell: int = 0, *, width: float = style.WIDTH) -> Figure:
    """Each method's summed mean squared error against its seconds for one fit.

    Parameters
    ----------
    study
        The outcome of `study` or `load_study`.
    cell
        The number of a point in the study's grid, counted from 0.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        One panel. The baselines, which take no time, are lines.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> study = hd.study("cir", 200, 3, ["qml"], seed=1, cores=1)
    >>> figure = hd.plot_error_against_time(study)
    """
    table = _at_every_n(study, study.mse, cell)
    table = table[table["n"] == study.design.cells[cell].n].dropna(subset="mse")
    figure, (axes,) = style.panels(1, width, 3.2)
    lines = iter(["--", ":"])
    for row in table.itertuples():
        if row.method in study.design.options:
            bars = {
                "yerr": np.nan_to_num(row.mse_se),
                "label": style.literal(row.method),
                "linestyle": "",
            }
            axes.errorbar(row.seconds, row.mse, markersize=8, **bars, **_look(study, row.method))
        elif row.mse > _ZERO_MSE:
            axes.axhline(row.mse, color=style.GREY, linestyle=next(lines), label=row.method)
    axes.set(xscale="log", yscale="log", xlabel="seconds for one fit", ylabel="summed MSE")
    return style.finish(figure)


def plot_ranks(study: "Study", cell: int = 0, *, width: float = style.WIDTH) -> Figure:
    """Simulation-based calibration: a right posterior's bars stay within the 99% band.

    Parameters
    ----------
    study
        A study with ``truths="prior"``.
    cell
        The number of a point in the study's grid, counted from 0.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each Bayesian method and parameter.

    Raises
    ------
    DataError
        If no method in the study gives a posterior.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> quick = {"exact": {"draws": 50}}
    >>> study = hd.study("sv", 50, 2, ["exact"], truths="prior", options=quick, seed=1, cores=1)
    >>> figure = hd.plot_ranks(study)
    """
    ranked = _in_cell(study, cell).dropna(subset="rank")
    groups = ranked.groupby(["method", "parameter"], sort=False)
    if not len(groups):
        raise DataError("No method in this study gives a posterior, so there are no ranks.")
    figure, grid = style.panels(len(groups), width, 1.9, sharey=True)
    for axes, ((method, name), rows) in zip(grid, groups, strict=True):
        axes.axhspan(*stats.binom.interval(0.99, len(rows), 1 / RANK_BINS), color=style.MID_GREY)
        bins = np.linspace(0, RANKS, RANK_BINS + 1)
        axes.hist(rows["rank"], bins, rwidth=0.8, color=_look(study, method)["color"], alpha=0.75)
        axes.set(title=style.literal(f"{method}: {name}"), xlabel="rank of the true value")
    return figure
