"""The report on a backtest, and its figures."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import pandas as pd

from hiddendiff.data.timeline import for_plotting, label
from hiddendiff.plots import style
from hiddendiff.plots.page import Page
from hiddendiff.plots.residuals import pit_histogram
from hiddendiff.plots.style import Figure
from hiddendiff.plots.tables import as_text

if TYPE_CHECKING:
    from hiddendiff.experiments.backtest import Backtest

_SIGNIFICANCE = 0.05  # the customary level of a test
KEY = (
    "lead: by how much the first row's log score is higher; dm: Diebold and Mariano's test of that. "
    "A small p-value for the rate or the independence of breaches counts against a forecast."
)
_COLOURS = (style.BLUE, style.VERMILION, "#009E73", "#CC79A7", "#E69F00")  # Okabe and Ito's
_LINES = ("-", "--", "-.", ":")


def describe(backtest: "Backtest") -> str:
    """What was forecast, in a sentence."""
    plan = backtest.plan
    scores = backtest.table["log_score"]
    steps = "1 step" if plan.horizon == 1 else f"{plan.horizon} steps"
    span = f"from {label(scores.index[0])} to {label(scores.index[-1])}"
    window = "an expanding window" if plan.window is None else f"a rolling window of {plan.window}"
    return f"{scores.count()} forecasts, {steps} ahead, {span}, on {window}."


def backtest_page(backtest: "Backtest", others: Sequence["Backtest"]) -> Page:
    """The report, with the other backtests and the baselines as the rivals."""
    plan = backtest.plan
    table = backtest.table
    scores = backtest.compare(*others)
    name = plan.series.given.name
    title = f'Backtest of model "{plan.model.name}" on {"a series" if name is None else name}'
    models = [each.plan.model for each in (backtest, *others)]
    page = Page(title, describe(backtest), backtest.command, *models)
    page.findings += _on_scores(scores)
    for each in (backtest, *others):
        page.warnings += [f"{type(w).__name__} ({each.name}): {w}" for w in each.warnings]
    page.add("scores", "Scores", KEY, scores)
    if rivals := backtest.rivals(others):
        text = (
            "The running sum of the differences in log score. Where it rises, this model forecast "
            "better. Between Bayesian forecasts of one step, it is the log Bayes factor of those days."
        )
        page.add("leads", "Cumulative log Bayes factor", text).draw(plot_leads, table, rivals)
    if "breach" in table:
        days = table["log_score"].count()
        page.findings.append(_on_breaches(scores.iloc[0], days, plan.risk_level))
        text = "Breaches should come at the stated rate, and not in clusters."
        section = page.add("breaches", "Breaches", text, backtest.tests)
        section.draw(plot_breaches, table, plan.risk_level)
    text = "Where each observation fell in its forecast. Right forecasts give a flat histogram."
    page.add("pit", "Calibration", text).draw(plot_pits, table)
    return page


def _on_scores(scores: pd.DataFrame) -> list[str]:
    findings = [f"The log scores sum to {scores['log_score'].iloc[0]:.1f}."]
    for name, row in scores.iloc[1:].iterrows():
        lead = f"{abs(row['lead']):.1f} {'above' if row['lead'] > 0 else 'below'} {name}"
        verdict = "is beyond chance" if row["dm_p_value"] < _SIGNIFICANCE else "may be chance"
        findings.append(f"That is {lead}, which {verdict} (p = {as_text(row['dm_p_value'])}).")
    return findings


def _on_breaches(own: pd.Series, days: int, level: float) -> str:
    """`own` is the backtest's row of the scores."""
    clustered = own["independence_p_value"] < _SIGNIFICANCE
    verdict = "tend to follow" if clustered else "show no sign of following"
    return (
        f"The {100 * level:g}% value at risk was breached {own['breaches']:.0f} times, where "
        f"{(1 - level) * days:.1f} were expected (p = {as_text(own['rate_p_value'])}). "
        f"Breaches {verdict} each other (p = {as_text(own['independence_p_value'])})."
    )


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
