"""The report on a comparison: its sections, in the order in which they are read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import pandas as pd

from hiddendiff.data.timeline import label
from hiddendiff.experiments.comparison import text as comparison_text
from hiddendiff.experiments.comparison import verdicts
from hiddendiff.experiments.comparison.comparing import Compared
from hiddendiff.plots import chains
from hiddendiff.plots.estimates import plot_forest, plot_posteriors, plot_prior_posterior
from hiddendiff.plots.method_checks import plot_parameter_paths
from hiddendiff.plots.page import Page, Section
from hiddendiff.plots.residuals import plot_loo_pit, plot_residuals
from hiddendiff.plots.series import plot_states
from hiddendiff.results.answer import CHAINS, LEAST_ESS, MOST_R_HAT, SAMPLING
from hiddendiff.results.arviz_versions import Result, unpack

Truth = Mapping[str, float] | None
_CHAIN_PLOTS = {
    "trace": "Each chain should look like the same noise, with no trend and no flat stretch.",
    "rank": "Chains that explore the same law share the ranks of the pooled draws evenly. A p-value "
    "on the plot is ArviZ's own test of that, on thinned draws. It is keener than R-hat.",
    "pair": "A thin ridge means that the data determine two parameters only in combination.",
}


@dataclass
class ModelChecks:
    """The hidden states, residuals and tests of one of the results."""

    result: Result
    states: pd.DataFrame
    residuals: pd.DataFrame
    loo_pit: pd.Series
    tests: pd.DataFrame
    jumps: pd.Series | None = None


def comparison_page(
    compared: Compared, checks: ModelChecks | str, command: str, truth: Truth, daily: Result | None
) -> Page:
    """`checks` is text where there is none, and says why. The filters are drawn over `daily`."""
    given, model = compared.series.given, compared.model
    subtitle = compared.description or (
        f"{given.count()} observations, {label(given.index[0])} to {label(given.index[-1])}."
    )
    diagnostics = verdicts.judged_chains(compared)
    findings = verdicts.on_estimates(compared) + verdicts.on_agreement(compared)
    findings += verdicts.on_chains(diagnostics)
    warnings = comparison_text.failures(compared) + comparison_text.warnings(compared)
    sections = _estimates(compared, truth)
    if isinstance(checks, str):
        warnings.append(f"The hidden path and the residuals are left out. {checks}")
    else:
        tests = verdicts.judged_tests(checks.tests)
        findings += verdicts.on_volatility(checks.states) + verdicts.on_fit(tests)
        sections += _model_checks(checks, tests)
    sections += _online_filters(compared, daily) + _samplers(compared, diagnostics)
    title = f'Model "{model.name}" on {"a series" if given.name is None else given.name}'
    return Page(title, subtitle, findings, warnings, sections, command, [model.to_toml()])


def _estimates(compared: Compared, truth: Truth) -> list[Section]:
    table = comparison_text.estimates(compared)
    sections = [Section("estimates", "Estimates", comparison_text.KEY, table)]
    if compared.results:
        overlay, forest = (
            partial(plot, compared, truth) for plot in (plot_posteriors, plot_forest)
        )
        sections += [
            Section("posteriors", "Distributions", "Each method, over the prior.", figure=overlay),
            Section("forest", "Intervals", "Estimates with 95% intervals.", figure=forest),
        ]
    bayesian = (each for each in compared.results.values() if each.attrs["kind"] != SAMPLING)
    if (result := compared.reference or next(bayesian, None)) is not None:
        text = "The narrower the posterior is beside the prior, the more the data have said."
        figure = partial(plot_prior_posterior, result)
        sections.append(Section("prior", "Prior against posterior", text, figure=figure))
    return sections


def _model_checks(checks: ModelChecks, tests: pd.DataFrame) -> list[Section]:
    source = f"From the parameter draws of {checks.result.attrs['method']}."
    path = partial(plot_states, checks.result, checks.states)
    one_step = (
        "A p-value under 0.01 rejects the model, and one under 0.05 is weak evidence against it. "
        "The figure shows the one-step residuals, on which the first four tests rest. The "
        "parameters were fitted to the whole series, so this is not a test of forecasts."
    )
    left_out = (
        "Each observation's rank in the law that the others give it. Under a right model the "
        "histogram is flat, and the curve stays in the band for about 95% of series."
    )
    residuals = partial(plot_residuals, checks.residuals)
    sections = [Section("path", "The hidden process", source, figure=path)]
    if checks.jumps is not None:
        days = checks.jumps.nlargest(10).rename_axis("day").reset_index()
        days["day"] = days["day"].map(label)
        sections.append(Section("jumps", "Jumps", "The days that most probably had one.", days))
    return [
        *sections,
        Section("residuals", "Does the model fit?", one_step, tests, residuals),
        Section("loo-pit", "LOO-PIT", left_out, figure=partial(plot_loo_pit, checks.loo_pit)),
    ]


def _online_filters(compared: Compared, daily: Result | None) -> list[Section]:
    text = (
        "The estimate after each observation. It should follow the exact posterior of that day, and "
        "independent runs should agree."
    )
    return [
        Section(
            f"{method}-learning",
            f"{method} through time",
            text,
            figure=partial(plot_parameter_paths, result, daily),
        )
        for method, result in compared.results.items()
        if "filtering" in unpack(result)
    ]


def _samplers(compared: Compared, diagnostics: pd.DataFrame) -> list[Section]:
    rule = (
        f"A parameter passes if its R-hat is at most {MOST_R_HAT}, and its bulk and tail effective "
        f"sample sizes are at least {LEAST_ESS}. The plots are ArviZ's."
    )
    sections = [Section("chains", "Markov chains", rule, diagnostics)] if len(diagnostics) else []
    for method, result in compared.results.items():
        for kind in chains.kinds_for(result) if result.attrs["kind"] in CHAINS else ():
            figure = partial(chains.plot_chains, result, kind)
            heading = f"{method}: {kind} plot"
            sections.append(Section(f"{method}-{kind}", heading, _CHAIN_PLOTS[kind], figure=figure))
    return sections
