"""The report on a backtest."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from hiddendiff.data.timeline import label
from hiddendiff.experiments.backtest.figures import plot_breaches, plot_leads, plot_pits
from hiddendiff.experiments.backtest.outcome import Forecasts
from hiddendiff.plots.page import Page, Section
from hiddendiff.plots.tables import as_text

KEY = (
    "lead: by how much the first row's log score is higher; dm: Diebold and Mariano's test of that. "
    "A small p-value for the rate or the independence of breaches counts against a forecast."
)


def describe(forecasts: Forecasts) -> str:
    """What was forecast, in a sentence."""
    plan, table = forecasts.plan, forecasts.table
    window = "an expanding window" if plan.window is None else f"a rolling window of {plan.window}"
    return (
        f"{table['log_score'].count()} forecasts, {plan.horizon} step{'s' * (plan.horizon > 1)} ahead, "
        f"from {label(table.index[0])} to {label(table.index[-1])}, on {window}."
    )


def _findings(forecasts: Forecasts, scores: pd.DataFrame) -> list[str]:
    findings = [f"The log scores sum to {scores['log_score'].iloc[0]:.1f}."]
    for name, row in scores.iloc[1:].iterrows():
        verdict = "is beyond chance" if row["dm_p_value"] < 0.05 else "may be chance"
        findings.append(
            f"That is {abs(row['lead']):.1f} {'above' if row['lead'] > 0 else 'below'} {name}, which "
            f"{verdict} (p = {as_text(row['dm_p_value'])})."
        )
    if "breach" in forecasts.table:
        own, level = scores.iloc[0], forecasts.plan.risk_level
        expected = (1 - level) * forecasts.table["log_score"].count()
        together = (
            "tend to follow" if own["independence_p_value"] < 0.05 else "show no sign of following"
        )
        findings.append(
            f"The {100 * level:g}% value at risk was breached {own['breaches']:.0f} times, where "
            f"{expected:.1f} were expected (p = {as_text(own['rate_p_value'])}). Breaches {together} "
            f"each other (p = {as_text(own['independence_p_value'])})."
        )
    return findings


def backtest_page(forecasts: Forecasts, others: Sequence[Forecasts], command: str) -> Page:
    """With the other backtests, and the baselines, as its rivals."""
    plan, table, scores = forecasts.plan, forecasts.table, forecasts.scores(others)
    sections = [Section("scores", "Scores", KEY, scores)]
    if rivals := forecasts.rivals(others):
        text = (
            "The running sum of the differences in log score. Where it rises, this model forecast "
            "better. Between Bayesian forecasts of one step, it is the log Bayes factor of those days."
        )
        sections.append(
            Section(
                "leads",
                "Cumulative log Bayes factor",
                text,
                figure=partial(plot_leads, table, rivals),
            )
        )
    if "breach" in table:
        text = "Breaches should come at the stated rate, and not in clusters."
        sections.append(
            Section(
                "breaches",
                "Breaches",
                text,
                forecasts.tests,
                partial(plot_breaches, table, plan.risk_level),
            )
        )
    text = "Where each observation fell in its forecast. Right forecasts give a flat histogram."
    sections.append(Section("pit", "Calibration", text, figure=partial(plot_pits, table)))
    warnings = [
        f"{type(w).__name__} ({each.name}): {w}"
        for each in (forecasts, *others)
        for w in each.warnings
    ]
    name = plan.series.given.name
    title = f'Backtest of model "{plan.model.name}" on {"a series" if name is None else name}'
    specs = list(dict.fromkeys(each.plan.model.to_toml() for each in (forecasts, *others)))
    return Page(
        title, describe(forecasts), _findings(forecasts, scores), warnings, sections, command, specs
    )
