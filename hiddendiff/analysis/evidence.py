"""The evidence of a model, and the Bayes factor of two on the same observations."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hiddendiff.analysis.fitted import Fitted, median_point, stacked
from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import ComparabilityWarning, DataError, UnsupportedError
from hiddendiff.filtering import filter_for
from hiddendiff.model import Array, Model
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result

_DRAWS = 1000  # over which a few observations' share of the evidence is averaged
_TOLERANCE = 0.01  # of each log-likelihood
_MOST_ERROR = 0.15  # the Monte Carlo error of that share, beyond which a new fit is needed
MASS_AND_DENSITY = (
    "A model of counts gives each observation a probability, and a continuous model gives it a "
    "density, which depends on the unit. Their scores cannot be compared."
)


class Evidence(NamedTuple):
    """A log evidence, and its Monte Carlo error."""

    value: float
    error: float


def scored_rows(model: Model, series: Dataset, given: int = 0) -> Array:
    """Whether the model's likelihood covers each of the user's rows, less the first `given` seen."""
    covered = series.seen.copy()
    covered[0] &= not model.state.flat
    has_value = series.by_row(1.0 * ~np.isnan(series.lag_values)) == 1
    observed_so_far = np.cumsum(has_value)
    observed_so_far += series.source.y.iloc[: series.first].count()
    return (series.by_row(1.0 * covered) == 1) & (observed_so_far > given)


def log_evidence(result: Result) -> float:
    """log p(y) under the model and its priors. To compare two models, use `log_bayes_factor`.

    Parameters
    ----------
    result
        A result of the method "exact". If every parameter is fixed, the evidence is the likelihood.

    Returns
    -------
    float
        Its Monte Carlo error is the attribute `log_evidence_error` of the result.

    Raises
    ------
    UnsupportedError
        For a result of another method, or of a model that starts flat.

    Warns
    -----
    ComparabilityWarning
        If it covers other data than a plain model's would: under lags, or with a realized measure.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.Model(hd.AR1(), hd.Additive("gaussian", 0.75)).fix(mu=0, phi=0, sigma=0.5)
    >>> print(f"{hd.log_evidence(hd.fit(model, [0.0])):.3f}")  # here y is N(0, 1)
    -0.919
    """
    evidence, fitted = _stored_evidence(result), Fitted(result, 0)
    series, reasons = fitted.series, []
    if unscored := int((~np.isnan(series.lag_values) & ~series.seen).sum()):
        reasons.append(f"leaves out the first {unscored} observation(s), which serve only as lags")
    if series.measure is not None:
        reasons.append("covers the realized measure as well as the returns")
    if reasons and (fitted.model.covariates.lags or series.measure is not None):
        warnings.warn(
            f"This evidence {' and '.join(reasons)}. It cannot be set against that of a model which "
            "covers other data: hd.log_bayes_factor compares like with like.",
            ComparabilityWarning,
            stacklevel=2,
        )
    return evidence


def _stored_evidence(result: Result) -> float:
    attrs, model = container.attributes(result), container.model_of(result)
    if model.state.flat:
        raise UnsupportedError(
            "A model that starts flat has no evidence: a flat law is no distribution. Give the "
            "state an initial law with model.with_initial."
        )
    key = "log_evidence" if model.free else "log_likelihood"
    if key not in attrs:
        raise UnsupportedError(f'Method "{attrs["method"]}" gives no evidence. Fit with "exact".')
    return float(attrs[key])


def log_bayes_factor(result: Result, other: Result) -> float:
    """By how much one series favours the first model over the second, on the log scale.

    Both evidences are taken over the observations that both models score. So the first ones, which
    a model with lags takes as given, count for neither.

    Parameters
    ----------
    result, other
        Results of the method "exact", on the same series.

    Returns
    -------
    float
        Positive if the data favour the model of `result`.

    Raises
    ------
    DataError
        If the series differ, or only one of the models has a realized measure.
    UnsupportedError
        If either result has no evidence.

    Warns
    -----
    ComparabilityWarning
        If one model is of counts and the other is not.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("sv").simulate(200, seed=1)["y"]
    >>> plain = hd.load_model("sv").fix(mu=-1, phi=0.97, sigma=0.2)
    >>> lagged = plain.with_covariates(mean=["lag1"]).fix(mean_lag1=0)
    >>> abs(hd.log_bayes_factor(hd.fit(lagged, y), hd.fit(plain, y))) < 0.01
    True
    """
    for each in (result, other):
        _stored_evidence(each)  # refuses a result that has none
    first, second = Fitted(result, 0, None), Fitted(other, 0, None)
    _require_same_data(first.series, second.series)
    if first.model.observation.discrete != second.model.observation.discrete:
        warnings.warn(MASS_AND_DENSITY, ComparabilityWarning, stacklevel=2)
    common = scored_rows(first.model, first.series) & scored_rows(second.model, second.series)
    return evidence_of_rows(result, common).value - evidence_of_rows(other, common).value


def evidence_of_rows(result: Result, kept: Array, cores: int | None = None) -> Evidence:
    """log p(the kept rows), if the others that the result's model scores are few."""
    change = _change(Fitted(result, 0, cores), kept)
    error = np.hypot(result.attrs.get("log_evidence_error", 0.0), change.error)
    return Evidence(_stored_evidence(result) + change.value, float(error))


def positions_outside(series: Dataset, kept: Array) -> Array:
    """The positions of the observations that are seen, and are not in the kept rows."""
    return series.rows[series.seen[series.rows] & ~kept]


def same_numbers(a: Array, b: Array) -> bool:
    """Whether two series are equal but for rounding error, and miss the same values."""
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)


def _require_same_data(ours: Dataset, theirs: Dataset) -> None:
    if not same_numbers(ours.source.y.to_numpy(), theirs.source.y.to_numpy()):
        raise DataError("A Bayes factor needs two fits to the same series, in the same unit.")
    measures = [each.source.measure for each in (ours, theirs) if each.source.measure is not None]
    if len(measures) == 1 or (measures and not same_numbers(*measures)):
        raise DataError(
            "The evidence of a model with a realized measure covers that measure too, and the other "
            "model does not have the same one. Compare their forecasts of the returns alone, with "
            "hd.backtest, or with hd.check and az.compare."
        )


def _change(fitted: Fitted, kept: Array) -> Evidence:
    """log p(the kept rows) − log p(y), as the posterior mean of the ratio of their likelihoods."""
    series = fitted.series
    dropped = positions_outside(series, kept)
    if not len(dropped):
        return Evidence(0.0, 0.0)
    points = fitted.thinned(_DRAWS if fitted.model.free else 1)
    likelihoods = []
    for data in (series.without(dropped, measure_too=False), series):
        exact = filter_for(fitted.model, data, fitted.cores)
        accuracy = exact.calibrate(median_point(points), _TOLERANCE)[0]
        likelihoods.append(exact.evaluate(stacked(points), accuracy.refined))
    ratios = likelihoods[0] - likelihoods[1]
    change = float(logsumexp(ratios) - np.log(len(ratios)))
    error = float(np.std(np.exp(ratios - change)) / np.sqrt(len(ratios)))
    if not error < _MOST_ERROR:
        raise DataError(
            f'The {len(dropped)} observation(s) that only model "{fitted.model.name}" scores, from '
            f"{series.describe(dropped[0])} on, weigh too much in its posterior to be taken out "
            "afterwards. Cut them from the series for both models, and pass the lags with hd.lags."
        )
    return Evidence(change, error)
