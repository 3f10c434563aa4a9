"""The methods' answers, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from hiddendiff.errors import DataError, UnsupportedError
from hiddendiff.model.formulas import Array
from hiddendiff.model.spec import Model
from hiddendiff.plots import style
from hiddendiff.plots.style import Axes, Figure
from hiddendiff.results import container
from hiddendiff.results.answer import SAMPLING, TAILS
from hiddendiff.results.arviz_versions import Result
from hiddendiff.results.summaries import summary

_BINS = 240
_MARKED, _DASHED = "Markers: the estimates", "\nDashed: a sampling distribution, not a posterior"


def _by_method(results: Any) -> dict[str, Result]:
    """From a comparison, a result, or a list or dict of results."""
    if hasattr(results, "attrs"):
        results = [results]
    results = getattr(results, "results", results)
    if not isinstance(results, dict):
        results = {container.attributes(result)["method"]: result for result in results}
    if not results:
        raise DataError("There is no result to plot.")
    return results


def _view(results: dict[str, Result], name: str, truth: Mapping[str, float]) -> Array:
    """A range that shows most of each method's draws, unless one is far wider than the others."""
    draws = [container.draws_of(result)[name] for result in results.values()]
    ends = np.array([np.quantile(each, [0.005, 0.995]) for each in draws])
    low, high = np.median(ends, axis=0)
    if "exact" in results:
        low, high = ends[list(results).index("exact")]
    reach = 1.5 * (high - low) or 0.1 * abs(high) or 1.0
    low, high = max(ends.min(), low - reach), min(ends.max(), high + reach)
    low, high = min(low, truth.get(name, low)), max(high, truth.get(name, high))
    margin = 0.05 * (high - low) or reach
    return np.array([low - margin, high + margin])


def _mark_truth(axes: Axes, name: str, truth: Mapping[str, float]) -> None:
    axes.set_title(name)
    axes.locator_params(axis="x", nbins=4)
    if name in truth:
        axes.axvline(truth[name], color=style.GREY, linestyle=":", label="true value")


def plot_posteriors(
    results: Any, truth: Mapping[str, float] | None = None, *, width: float = style.WIDTH
) -> Figure:
    """Each parameter's density under each method, over its prior.

    A frequentist method's sampling distribution is dashed. A marker shows each estimate.

    Parameters
    ----------
    results
        A `Comparison`, a result, a list of results, or a dict of them by label.
    truth
        True values to mark, by parameter.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> figure = hd.plot_posteriors(result, truth={"kappa": 0.3})
    """
    results, truth = _by_method(results), truth or {}
    model = container.model_of(next(iter(results.values())))
    estimates = {method: summary(result)["estimate"] for method, result in results.items()}
    figure, grid = style.panels(len(model.free), width)
    for axes, name, box in zip(grid, model.free, model.boxes(), strict=True):
        view = _view(results, name, truth)
        edges = np.linspace(max(view[0], box.lower), min(view[1], box.upper), _BINS + 1)
        x, peaks = (edges[1:] + edges[:-1]) / 2, []
        if (prior := _prior_density(model, name, edges)).any():
            axes.stairs(prior, edges, fill=True, color="#DDDDDD", label="prior")
        for method, result in results.items():
            density = _density(container.draws_of(result)[name].ravel(), edges)
            line = "--" if result.attrs["kind"] == SAMPLING else "-"
            weight = {"linewidth": 2.2, "zorder": 3} if method == "exact" else {"linewidth": 1.4}
            offsets = np.abs(x - estimates[method][name])
            marked = [int(offsets.argmin())] if offsets.min() < x[1] - x[0] else []
            look = style.look(result.attrs["method"]) | {"markevery": marked}
            axes.plot(x, density, line, label=style.literal(method), markersize=5, **look, **weight)
            peaks.append(density.max())
        axes.set(
            xlim=view, ylim=(0, 1.08 * min(max(peaks), 2.5 * np.median(peaks)) or 1), yticks=[]
        )
        axes.spines["left"].set_visible(False)
        _mark_truth(axes, name, truth)
    sampling = any(result.attrs["kind"] == SAMPLING for result in results.values())
    style.legend_below(figure, _MARKED + _DASHED * sampling)
    return figure


def _density(draws: Array, edges: Array) -> Array:
    """A kernel estimate on the bins, mirrored at the ends so that a bound shows no false dip."""
    step = edges[1] - edges[0]
    counts = np.histogram(draws, edges)[0] / (len(draws) * step)
    spread = np.subtract(*np.quantile(draws, [0.75, 0.25])) / 1.35
    return gaussian_filter1d(counts, float(np.clip(0.28 * spread / step, 1, _BINS / 10)))


def _prior_density(model: Model, name: str, edges: Array) -> Array:
    """The truncated prior's mean density in each bin; nothing where there is no prior."""
    if (prior := model.parameters[name].prior) is None:
        return np.zeros(len(edges) - 1)
    mass = np.diff(prior.cdf(np.array(model.parameters[name].box(model.supports[name]))))
    return np.diff(prior.cdf(edges)) / np.diff(edges) / mass


def plot_prior_posterior(result: Result, *, width: float = style.WIDTH) -> Figure:
    """Each parameter's posterior within the range of its prior: what the data have added.

    A prior that spans a factor of over 100 is drawn, and compared, on a log scale.

    Parameters
    ----------
    result
        A result of a Bayesian method.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.

    Raises
    ------
    UnsupportedError
        For a frequentist result.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, seed=1, draws=200)
    >>> figure = hd.plot_prior_posterior(result)
    """
    attrs = container.attributes(result)
    if attrs["kind"] == SAMPLING:
        raise UnsupportedError(f'Method "{attrs["method"]}" uses no prior. Fit with "exact".')
    model, table = container.model_of(result), summary(result)
    lows, highs = model.prior_space().quantiles(np.array(TAILS)[:, None])
    figure, grid = style.panels(len(table), width, 2.3)
    for axes, (name, row), low, high in zip(grid, table.iterrows(), lows, highs, strict=True):
        draws = container.draws_of(result)[name].ravel()
        outer = np.quantile(draws, [0.001, 0.999])
        ends, logarithmic = (min(low, outer[0]), max(high, outer[1])), 0 < 100 * low < high
        scale, spaced = (np.log, np.geomspace) if logarithmic else (np.asarray, np.linspace)
        edges = spaced(*ends, 4 * _BINS + 1)
        posterior = _density(scale(draws), scale(edges))
        prior = _prior_density(model, name, edges) * np.diff(edges)
        axes.stairs(prior / prior.max(), edges, fill=True, color="#DDDDDD", label="prior")
        look = {"color": style.colour(attrs["method"]), "label": f"{attrs['method']} posterior"}
        axes.plot((edges[1:] + edges[:-1]) / 2, posterior / posterior.max(), **look)
        share = 100 * np.ptp(scale([row.lower, row.upper])) / np.ptp(scale([low, high]))
        axes.set(title=name, xlabel=f"95% interval: {share:.3g}% of the prior's", yticks=[])
        axes.set_xscale("log" if logarithmic else "linear")
        axes.spines["left"].set_visible(False)
        axes.set_ylim(0)
    style.legend_below(figure, "Each is scaled to the same height")
    return figure


def plot_forest(
    results: Any, truth: Mapping[str, float] | None = None, *, width: float = style.WIDTH
) -> Figure:
    """Each method's estimate and 95% interval.

    An arrow points to an estimate beyond the panel, and a hollow triangle ends an interval that
    runs on beyond it.

    Parameters
    ----------
    results
        A `Comparison`, a result, a list of results, or a dict of them by label.
    truth
        True values to mark, by parameter.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> figure = hd.plot_forest([result, hd.fit("cir", y, "contrast")])
    """
    results, truth = _by_method(results), truth or {}
    tables = {method: summary(result) for method, result in results.items()}
    names = next(iter(tables.values())).index
    figure, grid = style.panels(len(names), width, 0.6 + 0.3 * len(tables), sharey=True)
    for axes, name in zip(grid, names, strict=True):
        view = _view(results, name, truth)
        if "exact" in tables:
            ends = tables["exact"].loc[name, ["lower", "upper"]]
            axes.axvspan(*ends, color="#EEEEEE", label="exact 95% interval")
        for row, table in enumerate(tables.values()):
            _draw_interval(axes, table, name, row, view)
        axes.set(xlim=view, ylim=(len(tables) - 0.5, -0.5))
        axes.set_yticks(range(len(tables)), map(style.literal, tables))
        _mark_truth(axes, name, truth)
    if any(table.attrs["kind"] == SAMPLING for table in tables.values()):
        grid[0].plot([], "--", color=style.GREY, label="confidence interval")
    if any(table.attrs["kind"] != SAMPLING for table in tables.values()):
        grid[0].plot([], "-", color=style.GREY, label="credible interval")
    style.legend_below(figure)
    return figure


def _draw_interval(axes: Axes, table: pd.DataFrame, name: str, row: int, view: Array) -> None:
    """One method's estimate and interval, with a mark for whatever lies beyond the view."""
    estimate, lower, upper = table.loc[name, ["estimate", "lower", "upper"]]
    look, line = style.look(table.attrs["method"]), "--" if table.attrs["kind"] == SAMPLING else "-"
    axes.plot(np.clip([lower, upper], *view), [row] * 2, line, color=look["color"])
    if not view[0] <= estimate <= view[1]:
        look |= {"marker": "$←$" if estimate < view[0] else "$→$", "markersize": 16}
        axes.plot(
            [],
            marker="$→$",
            markersize=12,
            linestyle="",
            color=style.GREY,
            label="estimate beyond the panel",
        )
    axes.plot(np.clip(estimate, *view), row, clip_on=False, **look)
    hollow = {"markerfacecolor": "white", "linestyle": ""}
    runs_on = (lower < view[0] <= estimate, estimate <= view[1] < upper)
    for edge, head, cut in zip(view, "<>", runs_on, strict=True):
        if cut:
            axes.plot(
                edge, row, marker=head, color=look["color"], clip_on=False, zorder=4, **hollow
            )
            axes.plot([], marker=">", color=style.GREY, label="interval runs on", **hollow)
