"""Figures of a ranking: how far each model is behind, and on which days it fell behind."""

from itertools import cycle

import numpy as np
import pandas as pd

from hiddendiff.data.timeline import for_plotting
from hiddendiff.errors import UnsupportedError
from hiddendiff.plots import style
from hiddendiff.plots.style import Figure

_ROW_HEIGHT = 0.35  # inches
_COLOURS = (style.BLUE, style.VERMILION, "#009E73", "#CC79A7", "#E69F00")  # Okabe and Ito's
_LINES = ("-", "--", ":", "-.")


def gaps_of(table: pd.DataFrame) -> dict[str, tuple[pd.Series, pd.Series]]:
    """For each score that two models or more have: its gaps from the highest, and their errors."""
    gaps = {}
    if table["probability"].notna().any():
        best = table.loc[table["log_evidence"].idxmax()]
        errors = np.hypot(table["log_evidence_error"], best["log_evidence_error"])
        errors[best.name] = 0.0
        gaps["log evidence"] = (table["log_evidence"] - best["log_evidence"], errors)
    if table["elpd_diff"].notna().any():
        gaps["elpd"] = (table["elpd_diff"], table["elpd_diff_se"])
    return gaps


def plot_scores(table: pd.DataFrame, width: float = style.WIDTH) -> Figure:
    """A panel for each score, with a row for each model of a ranking's table."""
    table = table[table["error"] == ""]
    gaps = gaps_of(table)
    if not gaps:
        raise UnsupportedError("No two models have scores that can be compared.")
    figure, panels = style.panels(len(gaps), width, 0.5 + _ROW_HEIGHT * len(table), sharey=True)
    rows = np.arange(len(table))
    for axes, (score, (gap, error)) in zip(panels, gaps.items(), strict=True):
        axes.axvline(0, color=style.MID_GREY)
        axes.errorbar(gap, rows, xerr=2 * error, fmt="o", color=style.BLUE)
        axes.set_yticks(rows, map(style.literal, table.index))
        axes.set(xlabel=f"{score}, less the highest", ylim=(len(table) - 0.5, -0.5))
    return figure


def plot_running_gaps(pointwise: pd.DataFrame, width: float = style.WIDTH) -> Figure:
    """Each model's running sum of elpd, less that of the model with the highest."""
    best = pointwise.sum().idxmax()
    gaps = pointwise.drop(columns=best).sub(pointwise[best], axis=0).cumsum()
    figure, (axes,) = style.panels(1, width)
    x = for_plotting(gaps.index)
    axes.axhline(0, color=style.GREY, linewidth=1, label=style.literal(best))
    for name, colour, line in zip(gaps, cycle(_COLOURS), cycle(_LINES), strict=False):
        axes.plot(x, gaps[name], color=colour, linestyle=line, label=style.literal(name))
    axes.set_ylabel("elpd so far, less the best's")
    return style.finish(figure)
