"""Figures over time: the hidden path and the forecast."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.analysis import hidden_states
from hiddendiff.analysis.state_mixture import band_of
from hiddendiff.analysis.volatility import percent_factor
from hiddendiff.data.timeline import for_plotting
from hiddendiff.model.checks import count
from hiddendiff.plots import style
from hiddendiff.plots.style import Axes, Figure
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result

_DERIVED = ("volatility", "signal", "rate")  # functions of the state, in the units of the data
_HISTORY = 60  # the fewest past rows in a fan chart: a quarter of a year of trading days


def _observed(result: Result) -> tuple[pd.Series, str, str]:
    """The series, its name as a label, and the method's colour."""
    y = container.data_of(result)[0]
    name = style.literal("y" if y.name is None else y.name)
    if container.model_of(result).observation.takes_returns:
        name += ", return"
    method = result.attrs["method"]
    shade = style.BLUE if method == "exact" else style.colour(method)  # black would hide the data
    return y.set_axis(for_plotting(y.index)), name, shade


def plot_states(
    result: Result, states: pd.DataFrame, truth: Any = None, *, width: float = style.WIDTH
) -> Figure:
    """The data, and the hidden path with its band. For returns the path is their volatility.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    states
        The output of `states` for that result.
    truth
        The true states, if they are known. The path is then the state itself.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, or two for returns.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> figure = hd.plot_states(result, hd.states(result, draws=4))
    """
    y, name, shade = _observed(result)
    if "volatility" in states:
        figure, (data, path) = style.panels(2, width, 2.2, stacked=True, sharex=True)
        data.plot(y, color=style.GREY, linewidth=0.5)
    else:
        figure, (data,) = style.panels(1, width, 3.2)
        data.plot(y, ".", color=style.GREY, markersize=2, label="observed")
        path = data
    quantity = "hidden state"
    columns = ["median", "lower", "upper"]
    if truth is None and (derived := [each for each in _DERIVED if each in states]):
        quantity = derived[0]
        columns = band_of(quantity)
    path.set_ylabel(quantity)
    data.set_ylabel(name)  # second, since it prevails where the two share a panel
    if quantity == "volatility":
        _label_volatility(data, path, states)
    middle, lower, upper = states[columns].to_numpy().T
    style.band(path, y.index, lower, upper, shade, f"{states.attrs.get('level', 0.9):.0%} band")
    kind = states.attrs.get("kind", "smoothed")
    path.plot(y.index, middle, color=shade, linewidth=1, label=f"{kind} {quantity}")
    if truth is not None:
        path.plot(y.index, np.asarray(truth), color="black", linewidth=0.6, label="true state")
    return style.finish(figure)


def plot_forecast(
    result: Result,
    forecast: pd.DataFrame,
    *,
    history: int | None = None,
    width: float = style.WIDTH,
    progressbar: bool = True,
) -> Figure:
    """The recent data and hidden path, each with a fan for its future.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    forecast
        The output of `forecast` for that result.
    history
        How many past rows to show. By default three times the horizon, and at least 60.
    width
        The figure's width in inches. Below about 5, the panels stack.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels. For returns, the lower one shows their volatility.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> figure = hd.plot_forecast(result, hd.forecast(result, draws=4, paths=1000))
    """
    y, name, shade = _observed(result)
    rows = max(3 * len(forecast), _HISTORY) if history is None else count("history", history, 1)
    level = forecast.attrs.get("level", 0.9)
    past = hidden_states.states(result, level=level, progressbar=progressbar)
    past = past.set_axis(y.index).tail(rows)
    ahead = for_plotting(forecast.index)
    # An index that cannot be plotted gives positions from 0, and they must follow the data's.
    forecast = forecast.set_axis(ahead if ahead[0] != 0 else ahead + len(y))

    figure, (top, bottom) = style.panels(2, width, 2.2, stacked=True, sharex=True)
    top.plot(y.tail(rows), ".-", color=style.GREY, linewidth=0.6, markersize=3, label="observed")
    top.set_ylabel(name)
    _fan(top, forecast[["y_median", "y_lower", "y_upper"]], shade, level)
    if "value_at_risk" in forecast:
        label = f"{100 * forecast.attrs.get('risk_level', 0.99):g}% value at risk"
        top.plot(-forecast["value_at_risk"], ".:", color="black", markersize=2, label=label)

    if "volatility" in forecast:
        past, future = past[band_of("volatility")], forecast[band_of("volatility")]
        _label_volatility(top, bottom, forecast)
    else:
        past = past[["median", "lower", "upper"]]
        future = forecast[["state_median", "state_lower", "state_upper"]]
        bottom.set_ylabel("hidden state")
    middle, lower, upper = past.to_numpy().T
    style.band(bottom, past.index, lower, upper, style.GREY, f"past path, {100 * level:g}% band")
    bottom.plot(past.index, middle, color=style.GREY, linewidth=1.2)
    today = past.tail(1).set_axis(future.columns, axis=1)  # the fan opens from the last band
    _fan(bottom, pd.concat([today, future]), shade, level)
    for axes in (top, bottom):
        axes.axvline(y.index[-1], color=style.GREY, linewidth=0.6, linestyle="--")
    return style.finish(figure)


def _fan(axes: Axes, table: pd.DataFrame, shade: str, level: float) -> None:
    """A forecast's median and interval, which are the table's three columns."""
    middle, lower, upper = table.to_numpy().T
    style.band(axes, table.index, lower, upper, shade, f"{100 * level:g}% interval")
    if len(table) == 1:  # its band has no width
        axes.vlines(table.index, lower, upper, color=shade, alpha=0.3, linewidth=6)
    axes.plot(table.index, middle, ".-", color=shade, markersize=3, label="forecast median")


def _label_volatility(returns: Axes, path: Axes, table: pd.DataFrame) -> None:
    """One return's volatility on the left, a year's on the right, and percent signs where known."""
    from matplotlib.ticker import PercentFormatter

    path.set_ylabel("volatility of one return")
    scales = [returns, path]
    if per_year := table.attrs.get("periods_per_year"):
        root = np.sqrt(per_year)
        annual = path.secondary_yaxis("right", functions=(lambda v: v * root, lambda v: v / root))
        annual.set_ylabel(f"annualised (× √{per_year:g})")
        scales.append(annual)
    if factor := percent_factor(table):
        for axes in scales:
            axes.yaxis.set_major_formatter(PercentFormatter(xmax=100 / factor))
