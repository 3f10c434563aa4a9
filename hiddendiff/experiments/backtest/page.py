"""The report on a backtest, and its figures."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import pandas as pd

from hiddendiff.analysis.verdicts import verdict
from hiddendiff.data.timeline import for_plotting
from hiddendiff.experiments.backtest import text
from hiddendiff.plots import style
from hiddendiff.plots.page import Page
from hiddendiff.plots.residuals import pit_histogram
from hiddendiff.plots.style import Figure

if TYPE_CHECKING:
    from hiddendiff.experiments.backtest import Backtest

_COLOURS = (style.BLUE, style.VERMILION, "#009E73", "#CC79A7", "#E69F00")  # Okabe and Ito's
_LINES = ("-", "--", "-.", ":")


def backtest_page(backtest: "Backtest", others: Sequence["Backtest"]) -> Page:
    """The report, with the other backtests and the baselines as the rivals."""
    plan = backtest.plan
    table = backtest.table
    scores = backtest.compare(*others)
    name = plan.series.given.name
    title = f'Backtest of model "{plan.model.name}" on {"a series" if name is None else name}'
    models = [each.plan.model for each in (backtest, *others)]
    page = Page(title, text.describe(backtest), backtest.command, *models)
    page.findings += text.findings(backtest, scores)
    page.warnings += _warnings([backtest, *others])
    if "breach" in table:
        heading = f"The {100 * plan.risk_level:g}% value at risk"
        verdicts = text.with_verdicts(scores)[text.VERDICT_COLUMNS]
        page.add("verdicts", heading, text.verdict_key(plan.horizon), verdicts)
    page.add(
        "scores", "Scores", text.KEY, scores.drop(columns="expected_breaches", errors="ignore")
    )
    if rivals := backtest.rivals(others):
        caption = (
            "The running sum of the differences in log score. Where it rises, this model forecast "
            "better. Between Bayesian forecasts of one step, it is the log Bayes factor of those days."
        )
        page.add("leads", "Cumulative log Bayes factor", caption).draw(plot_leads, table, rivals)
    if "breach" in table:
        caption = "Breaches should come at the stated rate, and not in clusters."
        tests = backtest.tests.assign(verdict=backtest.tests["p_value"].map(verdict))
        section = page.add("breaches", "Breaches", caption, tests)
        section.draw(plot_breaches, table, plan.risk_level)
    caption = "Where each observation fell in its forecast. Right forecasts give a flat histogram."
    page.add("pit", "Calibration", caption).draw(plot_pits, table)
    page.add_model(plan.model.without_values())
    return page


def _warnings(backtests: Sequence["Backtest"]) -> list[str]:
    """Each warning once, with the names of the backtests that raised it."""
    names: dict[tuple[str, str], list[str]] = {}
    for backtest in backtests:
        for warning in backtest.warnings:
            names.setdefault((type(warning).__name__, str(warning)), []).append(backtest.name)
    return [f"{kind} ({'; '.join(own)}): {message}" for (kind, message), own in names.items()]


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
