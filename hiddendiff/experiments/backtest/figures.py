"""Figures of a backtest."""

from collections.abc import Mapping
from itertools import cycle

import pandas as pd

from hiddendiff.data.timeline import for_plotting
from hiddendiff.plots import style
from hiddendiff.plots.residuals import pit_histogram
from hiddendiff.plots.style import Figure

_COLOURS = (style.BLUE, style.VERMILION, "#009E73", "#CC79A7", "#E69F00")  # Okabe and Ito's
_LINES = ("-", "--", "-.", ":")


def plot_leads(table: pd.DataFrame, rivals: Mapping[str, pd.DataFrame], *, width: float) -> Figure:
    """The running sum of the differences in log score, against each rival."""
    figure, (axes,) = style.panels(1, width, 3.0)
    days = for_plotting(table.index)
    for name, colour, line in zip(rivals, cycle(_COLOURS), cycle(_LINES)):
        lead = (table["log_score"] - rivals[name]["log_score"]).fillna(0).cumsum()
        axes.plot(days, lead.to_numpy(), line, color=colour, label=f"over {style.literal(name)}")
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    axes.set_ylabel("cumulative log Bayes factor")
    return style.finish(figure)


def plot_breaches(table: pd.DataFrame, level: float, *, width: float) -> Figure:
    """The returns, the value at risk beneath them, and the days that fell through it."""
    figure, (axes,) = style.panels(1, width, 3.0)
    table = table.set_axis(for_plotting(table.index))
    axes.plot(table["y"], color=style.GREY, linewidth=0.4, label="return")
    label = f"{100 * level:g}% value at risk"
    axes.plot(-table["value_at_risk"], color=style.BLUE, linewidth=0.9, label=label)
    axes.plot(table["y"][table["breach"]], "x", color=style.VERMILION, markersize=5, label="breach")
    axes.set_ylabel("return")
    return style.finish(figure)


def plot_pits(table: pd.DataFrame, *, width: float) -> Figure:
    """A histogram of where the observations fell in their forecasts."""
    figure, (axes,) = style.panels(1, width, 2.2)
    pit_histogram(axes, table["pit"], "PIT")
    return figure
