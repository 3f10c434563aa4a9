"""Figures over time: the hidden path and the forecast."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.timeline import for_plotting
from hiddendiff.plots import style
from hiddendiff.plots.style import Figure
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result


def _observed(result: Result) -> tuple[pd.Series, str, str]:
    """The series, its name as a label, and the method's colour."""
    y, method = container.data_of(result)[0], result.attrs["method"]
    name = style.literal("y" if y.name is None else y.name)
    returns = container.model_of(result).observation.takes_returns
    # Black bands would hide black data.
    shade = style.colour("mle" if method == "exact" else method)
    y = y.set_axis(for_plotting(y.index))
    return y, f"{name}, return" if returns else name, shade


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
    returns, level = "volatility" in states, states.attrs.get("level", 0.9)
    figure, grid = style.panels(
        1 + returns, width, 2.2 if returns else 3.2, stacked=True, sharex=True
    )
    columns, quantity = ["median", "lower", "upper"], "hidden state"
    if returns:
        grid[0].plot(y, color=style.GREY, linewidth=0.5)
        if truth is None:
            columns, quantity = ["volatility", "volatility_lower", "volatility_upper"], "volatility"
        grid[1].set_ylabel(quantity)
    else:
        for own in ("rate", "signal"):
            if own in states and truth is None:
                columns, quantity = [own, f"{own}_lower", f"{own}_upper"], own
        grid[0].plot(y, ".", color=style.GREY, markersize=2, label="observed")
    grid[0].set_ylabel(name)
    middle, lower, upper = (states[column].to_numpy() for column in columns)
    band = {"color": shade, "alpha": 0.3, "linewidth": 0, "label": f"{level:.0%} band"}
    grid[-1].fill_between(y.index, lower, upper, **band)
    kind = states.attrs.get("kind", "smoothed")
    grid[-1].plot(y.index, middle, color=shade, linewidth=1, label=f"{kind} {quantity}")
    if truth is not None:
        grid[-1].plot(y.index, np.asarray(truth), color="black", linewidth=0.6, label="true state")
    style.tidy_dates(grid[-1])
    style.legend_below(figure)
    return figure


def plot_forecast(result: Result, forecast: pd.DataFrame, *, width: float = style.WIDTH) -> Figure:
    """The recent data, and fans for the future observations and state.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    forecast
        The output of `forecast` for that result.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> figure = hd.plot_forecast(result, hd.forecast(result, draws=4, paths=1000))
    """
    y, name, shade = _observed(result)
    figure, (top, bottom) = style.panels(2, width, 2.2, stacked=True, sharex=True)
    ahead = for_plotting(forecast.index)
    forecast = forecast.set_axis(ahead if ahead[0] != 0 else ahead + len(y))
    recent, level = y.iloc[-max(3 * len(forecast), 30) :], forecast.attrs.get("level", 0.9)
    top.plot(recent, ".-", color=style.GREY, linewidth=0.6, markersize=3, label="observed")
    for axes, prefix, label in ((top, "y", name), (bottom, "state", "hidden state")):
        ends = forecast[f"{prefix}_lower"], forecast[f"{prefix}_upper"]
        fan = {"color": shade, "alpha": 0.3, "label": f"{level:.0%} interval"}
        axes.fill_between(forecast.index, *ends, **fan)
        axes.plot(forecast[f"{prefix}_median"], ".-", color=shade, markersize=3, label="median")
        axes.set_ylabel(label)
    if "value_at_risk" in forecast:
        label = f"{forecast.attrs.get('risk_level', 0.99):.0%} value at risk"
        top.plot(-forecast["value_at_risk"], ":", color="black", label=label)
    style.tidy_dates(bottom)
    style.legend_below(figure)
    return figure
