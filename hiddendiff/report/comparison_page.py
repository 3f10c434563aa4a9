"""The report on a comparison, in plain words first."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hiddendiff.comparing import REFERENCE, Compared
from hiddendiff.data.timeline import label
from hiddendiff.plots.estimates import plot_forest, plot_posteriors
from hiddendiff.plots.series import plot_residuals, plot_states
from hiddendiff.report.page import Page, Section
from hiddendiff.results.arviz_versions import Result
from hiddendiff.results.summaries import summary

_AGREES = 0.5  # exact posterior sds
_REJECTS = 0.01
_MEANINGS = {
    "shape": "the observations' distribution has another shape",
    "largest": "at least one observation is too extreme for it",
    "memory in level": "the observations are more predictable than it allows",
    "memory in size": "it misses some of the changes in volatility",
}


@dataclass
class ModelChecks:
    """The hidden states, residuals and residual tests of one of the results."""

    result: Result
    states: pd.DataFrame
    residuals: pd.DataFrame
    tests: pd.DataFrame


def comparison_page(
    compared: Compared,
    checks: ModelChecks | str,
    command: str,
    truth: Mapping[str, float] | None = None,
) -> Page:
    """`checks` is text where there is none, and says why."""
    given, model = compared.series.given, compared.model
    subtitle = compared.description or (
        f"{given.count()} observations, {label(given.index[0])} to {label(given.index[-1])}."
    )
    findings = _estimates_in_words(compared) + _agreement_in_words(compared)
    warnings = [f"{method} failed. {reason}" for method, reason in compared.failures.items()]
    warnings += [f"{', '.join(methods)}: {text}" for methods, _, text in compared.warnings]
    table = compared.table[compared.table["error"] == ""].reset_index(drop=True)
    shown = ["method", "parameter", "estimate", "sd", "lower", "upper", "distance", "seconds"]
    sections = [
        Section(
            "estimates",
            "Estimates",
            "Intervals are 95%. Distance is from the exact posterior mean, in its sds.",
            table[shown].round({"distance": 2, "seconds": 2}),
        )
    ]
    if compared.results:
        overlay, forest = (
            partial(plot, compared, truth) for plot in (plot_posteriors, plot_forest)
        )
        sections += [
            Section("posteriors", "Distributions", "Each method, over the prior.", figure=overlay),
            Section("forest", "Intervals", "Estimates with 95% intervals.", figure=forest),
        ]
    if isinstance(checks, str):
        warnings.append(f"The hidden path and the residuals are left out. {checks}")
    else:
        findings += _fit_in_words(checks)
        sections += _checks_sections(checks)
    chains = table.dropna(subset="ess")[
        ["method", "parameter", "ess", "ess_tail", "r_hat", "mcse_sd"]
    ]
    if len(chains):
        text = (
            "Trust a chain whose R-hat is at most 1.01 and whose effective sizes are 400 or more."
        )
        sections.append(Section("chains", "Markov chains", text, chains.reset_index(drop=True)))
    name = "a series" if given.name is None else given.name
    title = f'Model "{model.name}" on {name}'
    return Page(title, subtitle, findings, warnings, sections, command, [model.to_toml()])


def _checks_sections(checks: ModelChecks) -> list[Section]:
    source = f"From the parameter draws of {checks.result.attrs['method']}."
    path = partial(plot_states, checks.result, checks.states)
    residuals = partial(plot_residuals, checks.residuals)
    text = (
        "Tests on the one-step residuals. A small p-value counts against the model. The parameters "
        "were fitted to the whole series, so this is not a test of forecasts."
    )
    return [
        Section("path", "The hidden process", source, figure=path),
        Section("residuals", "Does the model fit?", text, checks.tests, residuals),
    ]


def _estimates_in_words(compared: Compared) -> list[str]:
    if not compared.results:
        return ["No method gave an answer."]
    result = compared.reference or next(iter(compared.results.values()))
    table, model = summary(result), compared.model
    each = [f"{n} = {r.estimate:.4g} ({r.lower:.4g} to {r.upper:.4g})" for n, r in table.iterrows()]
    source = "The exact posterior" if compared.reference else f"Method {result.attrs['method']}"
    findings = [f"{source} gives {', '.join(each)}, with 95% intervals."]
    k = model.state.constants(model.fixed | table["estimate"].to_dict())
    if 0 < (persistence := getattr(k, "persistence", 0)) < 1:
        steps = np.log(0.5) / np.log(persistence)
        findings.append(
            f"At those values, a shock to the hidden state halves in {steps:.3g} steps."
        )
    return findings


def _agreement_in_words(compared: Compared) -> list[str]:
    rows = compared.table.dropna(subset="distance").query(f"method != '{REFERENCE}'")
    worst = rows.loc[rows["distance"].abs().groupby(rows["method"], sort=False).idxmax()]
    near = worst["distance"].abs() < _AGREES
    findings = []
    if near.any():
        names = ", ".join(worst["method"][near])
        findings.append(
            f"Within half a posterior sd of the exact answer on every parameter: {names}."
        )
    if not near.all():
        far = (
            f"{r.method} ({r.distance:+.1f} on {r.parameter})" for r in worst[~near].itertuples()
        )
        findings.append(f"Further from it, in posterior sds: {', '.join(far)}.")
    return findings


def _fit_in_words(checks: ModelChecks) -> list[str]:
    states, findings = checks.states, []
    if "volatility" in states:
        path = states["volatility"]
        findings.append(
            f"One return's volatility was typically {path.median():.3g}. It peaked at "
            f"{path.max():.3g} ({label(path.idxmax())}), and ended at {path.iloc[-1]:.3g}."
        )
    failed = checks.tests.index[checks.tests["p_value"] < _REJECTS]
    reasons = [text for key, text in _MEANINGS.items() if any(t.startswith(key) for t in failed)]
    verdict = f"The residuals count against the model: {'; '.join(reasons)}."
    return [*findings, verdict if reasons else "The residual tests find nothing against the model."]
