"""Each model's evidence, leave-one-out score and checks, on observations that all of them cover.

The evidence is log p(y), with the state and the parameters integrated out. The elpd is the sum of
log p(y_t | all other y). The state is integrated out of each term by the filter, and the parameters
by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017).
"""

import warnings
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from hiddendiff.analysis.checking import pointwise_terms
from hiddendiff.analysis.evidence import Evidence, evidence_of_rows, positions_outside, scored_rows
from hiddendiff.analysis.fitted import Fitted
from hiddendiff.analysis.residuals import loo_pit, residual_tests, residuals
from hiddendiff.data.dataset import Dataset
from hiddendiff.data.timeline import label
from hiddendiff.errors import DataError, ImportanceSamplingWarning, warn_of
from hiddendiff.inference.fitting import run_method
from hiddendiff.model import Array, Model
from hiddendiff.results.arviz_versions import Result, effective_size, pareto_smoothed

_MOST_PARETO_K = 0.7  # Vehtari and others' limit for a reliable term
_RESIDUAL_DRAWS = 10  # as in the report on a comparison of methods
_EVEN_WEIGHTS = 0.1  # log weights within this range need no smoothing, whatever their tail's shape


class Fit(NamedTuple):
    """A model with its dataset and its exact posterior."""

    model: Model
    series: Dataset
    result: Result


class Comparable(NamedTuple):
    """The models that share a score, the user's rows that it covers, and why any others lack it."""

    names: list[str]
    rows: Array
    reasons: dict[str, str]


def sharing_evidence(fits: Mapping[str, Fit]) -> Comparable:
    """The models whose evidences are of the same data."""
    flat = [name for name, fit in fits.items() if fit.model.state.flat]
    reasons = dict.fromkeys(flat, "a flat start is no distribution")
    measures = {name: _measure(fit.series) for name, fit in fits.items() if name not in flat}
    names = _largest_group(measures)
    for name in measures.keys() - names:
        reasons[name] = "an evidence covers any realized measure too, and the models differ in that"
    return _comparable(fits, names, reasons)


def sharing_elpd(fits: Mapping[str, Fit]) -> Comparable:
    """The models whose leave-one-out terms are given the same things."""
    names = _largest_group(
        {name: frozenset(fit.model.covariates.lags) for name, fit in fits.items()}
    )
    reason = "a left-out observation still serves as a lag, and the models differ in their lags"
    return _comparable(fits, names, dict.fromkeys(fits.keys() - names, reason))


def _measure(series: Dataset) -> bytes:
    """The realized measure, in a form that can be a key; empty if there is none."""
    measure = series.source.measure
    return b"" if measure is None else np.nan_to_num(measure, nan=np.inf).round(9).tobytes()


def _largest_group(keys: Mapping[str, Hashable]) -> list[str]:
    """The names that have the commonest key. In a tie an empty key wins, and then the first."""
    counts = Counter(keys.values())
    commonest = max(counts, key=lambda key: (counts[key], not key), default=None)
    return [name for name, key in keys.items() if key == commonest]


def _comparable(fits: Mapping[str, Fit], names: list[str], reasons: dict[str, str]) -> Comparable:
    rows = np.all([scored_rows(fits[name].model, fits[name].series) for name in names], axis=0)
    return Comparable(names, rows, {name: reasons[name] for name in fits if name in reasons})


def evidence(fit: Fit, rows: Array, seed: int, cores: int, options: dict[str, Any]) -> Evidence:
    """log p(these rows). If the others weigh too much to be taken out afterwards, it fits anew."""
    try:
        return evidence_of_rows(fit.result, rows, cores)
    except DataError:
        fewer = fit.series.without(positions_outside(fit.series, rows), measure_too=False)
    run = run_method(fit.model, fewer, "exact", seed, cores, options, faults=[])
    warn_of(run.warnings)
    found = run.answer.statistics
    return Evidence(found["log_evidence"], found["log_evidence_error"])


def leave_one_out(fit: Fit, rows: Array, draws: int, cores: int) -> tuple[pd.Series, float]:
    """log p(y_t | all other y) for each of these rows, and the Monte Carlo error of their sum."""
    fitted = Fitted(fit.result, 0, cores)
    terms = pointwise_terms(fitted, fitted.thinned(draws if fit.model.free else 1))
    terms = fit.series.by_row(terms.T)[rows]  # log p(y_t | other y, θ), with the axes (row, draw)
    log_weights, k = map(np.array, zip(*map(_weights_without, terms), strict=True))
    log_weights = special.log_softmax(log_weights, axis=1)
    elpd = special.logsumexp(terms + log_weights, axis=1)
    index = fit.series.source.index[rows]
    if unreliable := int((k > _MOST_PARETO_K).sum()):
        warnings.warn(
            f"The elpd may be too high: {unreliable} observation(s) sway the posterior so much that "
            f"Pareto k is above {_MOST_PARETO_K}. The worst is at {label(index[k.argmax()])}, with "
            f"{k.max():.2f}. The evidence does not rest on these weights.",
            ImportanceSamplingWarning,
            stacklevel=2,
        )
    # To first order, a draw moves the sum by its weights in all the rows together.
    influence = terms.shape[1] * np.exp(log_weights).sum(axis=0)
    error = influence.std() / np.sqrt(effective_size(influence[None], "mean"))
    return pd.Series(elpd, index), float(error)


def _weights_without(terms: Array) -> tuple[Array, float]:
    """The log weights that take one observation out of the posterior, and their Pareto k."""
    return (-terms, 0.0) if np.ptp(terms) < _EVEN_WEIGHTS else pareto_smoothed(-terms)


def checks(fit: Fit, seed: int, cores: int) -> pd.DataFrame:
    """The `statistic` and `p_value` of each test of the residuals, and of the LOO-PIT."""
    tests = residual_tests(residuals(fit.result, draws=_RESIDUAL_DRAWS, seed=seed, cores=cores))
    ranks = loo_pit(fit.result, seed=seed).dropna()
    tests.loc["LOO-PIT (Kolmogorov-Smirnov)"] = stats.kstest(ranks, "uniform")[:2]
    return tests


def error_of_sum(terms: pd.DataFrame) -> pd.Series:
    """The standard error of each column's sum, as ArviZ takes it: for independent terms."""
    return np.sqrt(len(terms)) * terms.std(ddof=0)
