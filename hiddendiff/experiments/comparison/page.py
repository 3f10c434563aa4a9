"""The report on a comparison: its sections, in the order in which they are read."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
from scipy import stats

from hiddendiff.analysis import volatility
from hiddendiff.analysis.hidden_states import jump_probabilities, states
from hiddendiff.analysis.residuals import loo_pit, residual_tests, residuals
from hiddendiff.data.timeline import label
from hiddendiff.errors import HiddendiffError
from hiddendiff.experiments.comparison import findings
from hiddendiff.experiments.comparison import text as words
from hiddendiff.inference.screening.zero_returns import noted_zeros
from hiddendiff.plots.estimates import plot_forest, plot_posteriors, plot_prior_posterior
from hiddendiff.plots.method_checks import kinds_for, plot_chains, plot_parameter_paths
from hiddendiff.plots.page import Page
from hiddendiff.plots.residuals import plot_loo_pit, plot_residuals
from hiddendiff.plots.series import plot_states
from hiddendiff.results.answer import CHAINS, LEAST_ESS, MOST_R_HAT, SAMPLING
from hiddendiff.results.arviz_versions import Result, unpack
from hiddendiff.runtime.workers import resolve_cores

if TYPE_CHECKING:
    from hiddendiff.experiments.comparison import Comparison

# Each parameter draw costs a run of the filter, so the report takes only a few.
_RESIDUAL_DRAWS = 10
_STATE_DRAWS = 25
_JUMP_DAYS = 10  # rows in the table of the likeliest jumps
_CHAIN_PLOTS = {
    "trace": "Each chain should look like the same noise, with no trend and no flat stretch.",
    "rank": "Chains that explore the same law share the ranks of the pooled draws evenly. A p-value "
    "on the plot is ArviZ's own test of that, on thinned draws. It is keener than R-hat.",
    "pair": "A thin ridge means that the data determine two parameters only in combination.",
}


class ModelChecks(NamedTuple):
    """The hidden states, residuals and tests of one of the results."""

    result: Result
    states: pd.DataFrame
    residuals: pd.DataFrame
    loo_pit: pd.Series
    tests: pd.DataFrame
    jumps: pd.Series | None


def check_model(comparison: "Comparison") -> ModelChecks | str:
    """The checks at the most exact of the results, or else the reason why there are none."""
    results = comparison.results
    result = comparison.reference or results.get("mle") or next(iter(results.values()), None)
    if result is None:
        return "No method gave an answer."
    seed = comparison.seed
    has_jumps = comparison.model.step.jumps
    try:
        one_step = residuals(result, draws=_RESIDUAL_DRAWS, seed=seed, cores=comparison.cores)
        path = states(result, draws=_STATE_DRAWS, cores=comparison.cores)
        pit = loo_pit(result, seed=seed)
        tests = residual_tests(one_step)
        jumps = jump_probabilities(result, seed=seed) if has_jumps else None
    except HiddendiffError as error:
        return str(error)
    tests.loc["LOO-PIT (Kolmogorov-Smirnov)"] = stats.kstest(pit.dropna(), "uniform")[:2]
    return ModelChecks(result, path, one_step, pit, tests, jumps)


def file_stems(methods: Iterable[str]) -> dict[str, str]:
    """For each method, a name that any file system and any link can take, and that no other has."""
    stems: dict[str, str] = {}
    for method in methods:
        stem = re.sub(r"[^\w-]+", "-", method).strip("-")
        while stem.lower() in map(str.lower, stems.values()):
            stem += "_"
        stems[method] = stem
    return stems


def comparison_page(comparison: "Comparison", checks: ModelChecks | str) -> Page:
    """The report. `checks` is the outcome of `check_model`."""
    y = comparison.series.given
    title = f'Model "{comparison.model.name}" on {"a series" if y.name is None else y.name}'
    span = f"{y.count()} observations, {label(y.index[0])} to {label(y.index[-1])}."
    page = Page(title, comparison.description or span, comparison.command, comparison.model)
    diagnostics = findings.judged_chains(comparison)
    page.findings += findings.on_estimates(comparison) + findings.on_agreement(comparison)
    page.findings += words.on_failed_filters(comparison) + findings.on_chains(diagnostics)
    if comparison.results and (note := noted_zeros(next(iter(comparison.values())))):
        page.findings.append(f"{note}.")
    page.warnings += words.failures(comparison) + words.warnings(comparison)
    page.add_model(comparison.model.without_values())
    _add_estimates(page, comparison)
    if isinstance(checks, str):
        page.warnings.append(f"The hidden path and the residuals are left out. {checks}")
    else:
        _add_model_checks(page, checks)
    _add_online_filters(page, comparison)
    _add_samplers(page, comparison, diagnostics)
    return page


def _add_estimates(page: Page, comparison: "Comparison") -> None:
    if comparison.results:
        page.add("methods", "The methods", "What each is, and gives.", words.methods(comparison))
    key = " ".join([words.KEY, *words.on_errors(comparison)])
    page.add("estimates", "Estimates", key, words.judged_estimates(comparison))
    if comparison.results:
        section = page.add("posteriors", "Distributions", "Each method, over the prior.")
        section.draw(plot_posteriors, comparison, comparison.truth)
        section = page.add("forest", "Intervals", "Estimates with 95% intervals.")
        section.draw(plot_forest, comparison, comparison.truth)
    bayesian = (each for each in comparison.results.values() if each.attrs["kind"] != SAMPLING)
    if (result := comparison.reference or next(bayesian, None)) is not None:
        text = "The narrower the posterior is beside the prior, the more the data have said."
        page.add("prior", "Prior against posterior", text).draw(plot_prior_posterior, result)


def _add_model_checks(page: Page, checks: ModelChecks) -> None:
    tests = findings.judged_tests(checks.tests)
    if "volatility" in checks.states:
        page.findings.append(volatility.in_words(checks.states))
    page.findings += findings.on_fit(tests)
    text = f"From the parameter draws of {checks.result.attrs['method']}."
    page.add("path", "The hidden process", text).draw(plot_states, checks.result, checks.states)
    if checks.jumps is not None:
        days = checks.jumps.nlargest(_JUMP_DAYS).rename_axis("day").reset_index()
        days["day"] = days["day"].map(label)
        page.add("jumps", "Jumps", "The days that most probably had one.", days)
    text = (
        "A p-value under 0.01 rejects the model, and one under 0.05 is weak evidence against it. "
        "The figure shows the one-step residuals, on which the first four tests rest. The "
        "parameters were fitted to the whole series, so this is not a test of forecasts."
    )
    page.add("residuals", "Does the model fit?", text, tests).draw(plot_residuals, checks.residuals)
    text = (
        "Each observation's rank in the law that the others give it. Under a right model the "
        "histogram is flat, and the curve stays in the band for about 95% of series."
    )
    page.add("loo-pit", "LOO-PIT", text).draw(plot_loo_pit, checks.loo_pit)


def _add_online_filters(page: Page, comparison: "Comparison") -> None:
    text = (
        "The estimate after each observation. It should follow the exact posterior of that day, and "
        "independent runs should agree."
    )
    daily = comparison.daily_reference(resolve_cores(comparison.cores))
    for method, stem in file_stems(comparison).items():
        result = comparison[method]
        if "filtering" in unpack(result):
            section = page.add(f"{stem}-learning", f"{method} through time", text)
            section.draw(plot_parameter_paths, result, daily)


def _add_samplers(page: Page, comparison: "Comparison", diagnostics: pd.DataFrame) -> None:
    text = (
        f"A parameter passes if its R-hat is at most {MOST_R_HAT}, and its bulk and tail effective "
        f"sample sizes are at least {LEAST_ESS}. The plots are ArviZ's."
    )
    if len(diagnostics):
        page.add("chains", "Markov chains", text, diagnostics)
    for method, stem in file_stems(comparison).items():
        result = comparison[method]
        if result.attrs["kind"] in CHAINS:
            for kind in kinds_for(result):
                section = page.add(f"{stem}-{kind}", f"{method}: {kind} plot", _CHAIN_PLOTS[kind])
                section.draw(plot_chains, result, kind)
