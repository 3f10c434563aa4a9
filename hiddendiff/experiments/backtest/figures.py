"""Figures of a backtest."""

from collections.abc import Mapping

import pandas as pd

from hiddendiff.data.timeline import for_plotting
from hiddendiff.plots import style
from hiddendiff.plots.style import Figure

_LINES = (
    ("#0072B2", "-"),
    ("#D55E00", "--"),
    ("#009E73", "-."),
    ("#CC79A7", ":"),
    ("#E69F00", "-"),
)


def plot_leads(
    table: pd.DataFrame, rivals: Mapping[str, pd.DataFrame], *, width: float = style.WIDTH
) -> Figure:
    """The running sum of the differences in log score, against each rival."""
    figure, (axes,) = style.panels(1, width, 3.0)
    for number, (name, rival) in enumerate(rivals.items()):
        colour, line = _LINES[number % len(_LINES)]
        lead = (table["log_score"] - rival["log_score"]).fillna(0).cumsum().to_numpy()
        axes.plot(
            for_plotting(table.index), lead, line, color=colour, label=f"over {style.literal(name)}"
        )
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    axes.set_ylabel("cumulative log Bayes factor")
    style.tidy_dates(axes)
    style.legend_below(figure)
    return figure


def plot_breaches(table: pd.DataFrame, level: float, *, width: float = style.WIDTH) -> Figure:
    """The returns, the value at risk beneath them, and the days that fell through it."""
    figure, (axes,) = style.panels(1, width, 3.0)
    days, y, breach = for_plotting(table.index), table["y"].to_numpy(), table["breach"].to_numpy()
    axes.plot(days, y, color=style.GREY, linewidth=0.4, label="return")
    axes.plot(
        days,
        -table["value_at_risk"],
        color="#0072B2",
        linewidth=0.9,
        label=f"{100 * level:g}% value at risk",
    )
    axes.plot(days[breach], y[breach], "x", color="#D55E00", markersize=5, label="breach")
    axes.set_ylabel("return")
    style.tidy_dates(axes)
    style.legend_below(figure)
    return figure


def plot_pits(table: pd.DataFrame, *, width: float = style.WIDTH) -> Figure:
    """A histogram of where the observations fell in their forecasts."""
    figure, (axes,) = style.panels(1, width, 2.2)
    axes.hist(
        table["pit"].dropna(), bins=20, range=(0, 1), density=True, color="#0072B2", alpha=0.6
    )
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xlabel="PIT", ylabel="density")
    return figure
