"""The report on a ranking: its sections, in the order in which they are read."""

from typing import TYPE_CHECKING

import pandas as pd

from hiddendiff.data.timeline import label
from hiddendiff.experiments.comparison.findings import judged_tests, on_fit
from hiddendiff.experiments.ranking import figures
from hiddendiff.experiments.ranking import text as words
from hiddendiff.model.equations import as_html
from hiddendiff.plots.page import Page
from hiddendiff.results.container import data_of
from hiddendiff.results.summaries import summary

if TYPE_CHECKING:
    from hiddendiff.experiments.ranking import ModelComparison

_LIMITS = (
    "The evidence depends on the priors: a wider one costs its model evidence. Leave-one-out depends "
    "on them less, but it uses later data too. Neither scores forecasts, as a backtest does."
)


def ranking_page(ranking: "ModelComparison") -> Page:
    """The report."""
    title, span = "Which model?", ""
    if ranking.results:
        y = data_of(next(iter(ranking.values())))[0]
        title = f"Which model for {'this series' if y.name is None else y.name}?"
        span = f"{y.count()} observations, {label(y.index[0])} to {label(y.index[-1])}."
    page = Page(title, ranking.description or span, ranking.command, *ranking.models.values())
    page.findings += words.on_scores(ranking)
    for name in filter(ranking.tests.__contains__, ranking):
        page.findings.append(f"{name}: {' '.join(on_fit(judged_tests(ranking.tests[name])))}")
    page.findings += ranking.notes
    page.warnings += words.failures(ranking) + words.warnings(ranking)
    if ranking.results:
        _add_scores(page, ranking)
        _add_checks(page, ranking)
        _add_estimates(page, ranking)
    for place, name in enumerate(ranking.table.index, 1):
        section = page.add(f"model-{place}", f"Model {name}", "Its equations and priors.")
        section.markup = as_html(ranking.models[name].without_values())
    return page


def _add_scores(page: Page, ranking: "ModelComparison") -> None:
    page.add("ranking", "Ranking", f"{words.KEY} {_LIMITS}").markup = words.brief_html(ranking)
    if figures.gaps_of(ranking.table):
        text = (
            "Bars reach two errors either way. That of the evidence is Monte Carlo error, which more "
            "draws would shrink. That of the elpd is sampling error, which only more data would."
        )
        page.add("gaps", "How far behind", text).draw(figures.plot_scores, ranking.table)
    if len(ranking.pointwise.columns) > 1:
        text = (
            "A steady fall means that a model is a little worse every day. A step means that one "
            "observation decides: make sure that it is no error in the data."
        )
        section = page.add("running-gaps", "Where the difference arises", text)
        section.draw(figures.plot_running_gaps, ranking.pointwise)


def _add_checks(page: Page, ranking: "ModelComparison") -> None:
    p_values = {name: ranking.tests[name]["p_value"] for name in ranking if name in ranking.tests}
    if p_values:
        text = (
            "The first of these models may still be wrong. A p-value under 0.01 rejects a model, and "
            "one under 0.05 is weak evidence against it. With five tests, up to 5% of right models "
            "are rejected. The first four tests rest on the one-step residuals, with parameters "
            "that were fitted to the whole series."
        )
        page.add("checks", "Does each model fit?", text, pd.DataFrame(p_values))


def _add_estimates(page: Page, ranking: "ModelComparison") -> None:
    columns = ["estimate", "sd", "lower", "upper"]
    free = {name: summary(ranking[name])[columns] for name in ranking if ranking.models[name].free}
    if free:
        text = "Each model's exact posterior: means, sds and 95% intervals."
        page.add("estimates", "Estimates", text, pd.concat(free, names=["model"]))
