"""Figures over time: the hidden path and the forecast."""

from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.timeline import for_plotting
from hiddendiff.plots import style
from hiddendiff.plots.style import Figure
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result

_DERIVED = ("volatility", "signal", "rate")  # functions of the state, in the units of the data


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
        columns = [quantity, f"{quantity}_lower", f"{quantity}_upper"]
    path.set_ylabel(quantity)
    data.set_ylabel(name)  # second, since it prevails where the two share a panel
    middle, lower, upper = states[columns].to_numpy().T
    style.band(path, y.index, lower, upper, shade, f"{states.attrs.get('level', 0.9):.0%} band")
    kind = states.attrs.get("kind", "smoothed")
    path.plot(y.index, middle, color=shade, linewidth=1, label=f"{kind} {quantity}")
    if truth is not None:
        path.plot(y.index, np.asarray(truth), color="black", linewidth=0.6, label="true state")
    return style.finish(figure)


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
    # An index that cannot be plotted gives positions from 0, and they must follow the data's.
    forecast = forecast.set_axis(ahead if ahead[0] != 0 else ahead + len(y))
    recent = y.iloc[-max(3 * len(forecast), 30) :]  # the fan takes at most a quarter of the width
    level = forecast.attrs.get("level", 0.9)
    top.plot(recent, ".-", color=style.GREY, linewidth=0.6, markersize=3, label="observed")
    for axes, prefix, label in ((top, "y", name), (bottom, "state", "hidden state")):
        ends = forecast[f"{prefix}_lower"], forecast[f"{prefix}_upper"]
        style.band(axes, forecast.index, *ends, shade, f"{level:.0%} interval")
        axes.plot(forecast[f"{prefix}_median"], ".-", color=shade, markersize=3, label="median")
        axes.set_ylabel(label)
    if "value_at_risk" in forecast:
        label = f"{forecast.attrs.get('risk_level', 0.99):.0%} value at risk"
        top.plot(-forecast["value_at_risk"], ":", color="black", label=label)
    return style.finish(figure)
