"""The methods' answers, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from hiddendiff.errors import DataError, UnsupportedError
from hiddendiff.model import Array, Model
from hiddendiff.plots import style
from hiddendiff.plots.looks import looks
from hiddendiff.plots.style import Axes, Figure
from hiddendiff.results import container
from hiddendiff.results.answer import SAMPLING, TAILS
from hiddendiff.results.arviz_versions import Result
from hiddendiff.results.summaries import summary

_BINS = 240  # across a panel: about one for each point of its width
_BANDWIDTH = 0.28  # in sds: Silverman's rule for some hundreds of independent draws
_LOG_SCALE_RATIO = 100  # between the ends of a prior that is drawn on a log scale


def _by_method(results: Any) -> dict[str, Result]:
    """From a comparison, a result, or a list or dict of results."""
    if hasattr(results, "attrs"):
        results = [results]
    if not isinstance(results, Mapping):
        results = {container.attributes(result)["method"]: result for result in results}
    if not results:
        raise DataError("There is no result to plot.")
    return dict(results)


def _looks(results: dict[str, Result]) -> dict[str, dict[str, Any]]:
    """By label. A result has its method's look, unless an earlier one has taken that."""
    owners: dict[str, str] = {}
    for label, result in results.items():
        method = result.attrs["method"]
        is_taken = method in owners.values() or (method in results and method != label)
        owners[label] = str(label) if is_taken else method
    by_owner = looks(owners.values())
    return {label: by_owner[owner] for label, owner in owners.items()}


def _view(results: dict[str, Result], name: str, truth: Mapping[str, float]) -> Array:
    """A range that shows most of each method's draws, unless one is far wider than the others."""
    draws = [container.proper_draws(result)[name] for result in results.values()]
    ends = np.array([np.quantile(each, [0.005, 0.995]) for each in draws])
    low, high = np.median(ends, axis=0)
    if "exact" in results:
        low, high = ends[list(results).index("exact")]
    # The others may widen the view fourfold. Draws that are all equal have no width to go by.
    slack = 1.5 * (high - low) or 0.1 * abs(high) or 1.0
    shown = [max(ends.min(), low - slack), min(ends.max(), high + slack)]
    if name in truth:
        shown.append(truth[name])
    margin = 0.05 * np.ptp(shown) or slack
    return np.array([min(shown) - margin, max(shown) + margin])


def _label_panel(axes: Axes, name: str, truth: Mapping[str, float]) -> None:
    """The parameter's name, a few ticks, and its true value if that is known."""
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
    results = _by_method(results)
    truth = truth or {}
    model = container.model_of(next(iter(results.values())))
    estimates = {method: summary(result)["estimate"] for method, result in results.items()}
    figure, grid = style.panels(len(model.free), width)
    for axes, name, box in zip(grid, model.free, model.boxes(), strict=True):
        view = _view(results, name, truth)
        edges = np.linspace(max(view[0], box.lower), min(view[1], box.upper), _BINS + 1)
        x = (edges[1:] + edges[:-1]) / 2
        peaks = []
        if (prior := _prior_density(model, name, edges)).any():
            axes.stairs(prior, edges, fill=True, color=style.MID_GREY, label="prior")
        for method, result in results.items():
            density = _density(container.draws_of(result)[name].ravel(), edges)
            line = "--" if result.attrs["kind"] == SAMPLING else "-"
            weight = {"linewidth": 2.2, "zorder": 3} if method == "exact" else {"linewidth": 1.4}
            offsets = np.abs(x - estimates[method][name])
            marked = [int(offsets.argmin())] if offsets.min() < x[1] - x[0] else []
            look = _looks(results)[method] | {"markevery": marked}
            axes.plot(x, density, line, label=style.literal(method), markersize=5, **look, **weight)
            peaks.append(density.max())
        top = min(max(peaks), 2.5 * np.median(peaks))  # one spike must not flatten the others
        axes.set(xlim=view, ylim=(0, 1.08 * top or 1), yticks=[])
        axes.spines["left"].set_visible(False)
        _label_panel(axes, name, truth)
    title = "Markers: the estimates"
    if any(result.attrs["kind"] == SAMPLING for result in results.values()):
        title += "\nDashed: a sampling distribution, not a posterior"
    return style.finish(figure, title)


def _density(draws: Array, edges: Array) -> Array:
    """A kernel estimate on the bins, mirrored at the ends so that a bound shows no false dip."""
    step = edges[1] - edges[0]
    counts = np.histogram(draws, edges)[0] / (len(draws) * step)
    bandwidth = _BANDWIDTH * stats.iqr(draws, scale="normal") / step  # in bins
    return gaussian_filter1d(counts, float(np.clip(bandwidth, 1, _BINS / 10)))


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
    model = container.model_of(result)
    table = summary(result)
    lows, highs = model.prior_space().quantiles(np.array(TAILS)[:, None])
    figure, grid = style.panels(len(table), width, 2.3)
    for axes, (name, row), low, high in zip(grid, table.iterrows(), lows, highs, strict=True):
        draws = container.draws_of(result)[name].ravel()
        outer = np.quantile(draws, [0.001, 0.999])
        logarithmic = 0 < _LOG_SCALE_RATIO * low < high
        scale, spaced = (np.log, np.geomspace) if logarithmic else (np.asarray, np.linspace)
        # The bins are finer than usual, since the posterior may fill only a few of them.
        edges = spaced(min(low, outer[0]), max(high, outer[1]), 4 * _BINS + 1)
        posterior = _density(scale(draws), scale(edges))
        prior = _prior_density(model, name, edges) * np.diff(edges)
        axes.stairs(prior / prior.max(), edges, fill=True, color=style.MID_GREY, label="prior")
        look = {"color": style.colour(attrs["method"]), "label": f"{attrs['method']} posterior"}
        axes.plot((edges[1:] + edges[:-1]) / 2, posterior / posterior.max(), **look)
        share = 100 * np.ptp(scale([row.lower, row.upper])) / np.ptp(scale([low, high]))
        axes.set(title=name, xlabel=f"95% interval: {share:.3g}% of the prior's", yticks=[])
        axes.set_xscale("log" if logarithmic else "linear")
        axes.spines["left"].set_visible(False)
        axes.set_ylim(0)
    return style.finish(figure, "Each is scaled to the same height")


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
    results = _by_method(results)
    truth = truth or {}
    tables = {method: summary(result) for method, result in results.items()}
    names = next(iter(tables.values())).index
    figure, grid = style.panels(len(names), width, 0.6 + 0.3 * len(tables), sharey=True)
    for axes, name in zip(grid, names, strict=True):
        view = _view(results, name, truth)
        if "exact" in tables:
            ends = tables["exact"].loc[name, ["lower", "upper"]]
            axes.axvspan(*ends, color=style.PALE_GREY, label="exact 95% interval")
        for row, (method, table) in enumerate(tables.items()):
            _draw_interval(axes, table, name, row, view, _looks(results)[method])
        axes.set(xlim=view, ylim=(len(tables) - 0.5, -0.5))
        axes.set_yticks(range(len(tables)), map(style.literal, tables))
        _label_panel(axes, name, truth)
    if any(table.attrs["kind"] == SAMPLING for table in tables.values()):
        style.legend_entry(grid[0], "confidence interval", "--")
    if any(table.attrs["kind"] != SAMPLING for table in tables.values()):
        style.legend_entry(grid[0], "credible interval", "-")
    return style.finish(figure)


def _draw_interval(
    axes: Axes, table: pd.DataFrame, name: str, row: int, view: Array, look: dict[str, Any]
) -> None:
    """One method's estimate and interval, with a mark for whatever lies beyond the view."""
    estimate, lower, upper = table.loc[name, ["estimate", "lower", "upper"]]
    line = "--" if table.attrs["kind"] == SAMPLING else "-"
    axes.plot(np.clip([lower, upper], *view), [row] * 2, line, color=look["color"])
    if not view[0] <= estimate <= view[1]:
        look |= {"marker": "$←$" if estimate < view[0] else "$→$", "markersize": 16}
        style.legend_entry(axes, "estimate beyond the panel", marker="$→$", markersize=12)
    axes.plot(np.clip(estimate, *view), row, clip_on=False, **look)
    runs_on = (lower < view[0] <= estimate, estimate <= view[1] < upper)
    for edge, head, cut in zip(view, "<>", runs_on, strict=True):
        if cut:
            hollow = {"color": look["color"], "markerfacecolor": "white"}
            axes.plot(edge, row, head, clip_on=False, zorder=4, **hollow)
            style.legend_entry(axes, "interval runs on", marker=">", markerfacecolor="white")
