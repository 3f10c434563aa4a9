"""Does the model fit? Residuals, predictive draws, pointwise log-likelihoods and the evidence."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from hiddendiff.analysis.fitted import Fitted
from hiddendiff.data.series import MEASURE
from hiddendiff.errors import GridError, ModelError, UnsupportedError
from hiddendiff.filtering.first_state import initial_constants
from hiddendiff.filtering.quadrature.smoothing import Smoother
from hiddendiff.model.checks import count
from hiddendiff.model.formulas import Array
from hiddendiff.model.simulation import simulate
from hiddendiff.results import container
from hiddendiff.results.answer import KNOWN, SAMPLING
from hiddendiff.results.arviz_versions import Result, pack, unpack
from hiddendiff.seeds import Seed

_LAGS = 10


def residuals(
    result: Result, *, draws: int = 20, seed: Seed = None, cores: int | None = None
) -> pd.DataFrame:
    """One-step residuals: where each observation fell in the law predicted from earlier ones.

    Only the state is filtered from earlier data. The parameters were fitted to the whole series, so
    they have seen the future: these residuals are in-sample, and flatter the model's forecasts.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    draws
        How many of the result's parameter values to average over.
    seed
        An integer or a NumPy generator. Only the residuals of counts are random.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.

    Returns
    -------
    pandas.DataFrame
        On the index of the data: `pit`, which is P(Y_t ≤ y_t | earlier data), and its normal
        `score`. Under a right model the `pit` are independent and uniform. That of a count is
        drawn evenly between P(Y_t < y_t) and P(Y_t ≤ y_t). A realized measure adds `measure_pit`.

    Raises
    ------
    GridError
        If many of the result's draws are too extreme to filter with.

    Warns
    -----
    GridWarning
        If a few draws were too extreme to filter with, and are left out.
    ApproximationWarning
        If the standard errors of a frequentist fit do not hold, and draws that the data rule out
        are left out.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> list(hd.residuals(result, draws=4))
    ['pit', 'score']
    """
    fitted = Fitted(result, seed, cores)
    points, series = fitted.plausible(count("draws", draws, 1)), fitted.series

    def chances(y: Array, second: bool = False) -> Array:
        each = fitted.each(points, lambda s: s.probability_transforms(y, second), "residuals")
        return np.where(np.isnan(y), np.nan, np.mean(list(each), axis=0))[series.rows]

    pit = chances(series.y)
    if fitted.model.observation.discrete:
        pit += fitted.rng.uniform(size=len(pit)) * (chances(series.y - 1) - pit)
    # Beyond eight sds the probability rounds to 0 or 1; the score stops there.
    score = special.ndtri(np.clip(pit, 1e-15, 1 - 1e-15))
    table = pd.DataFrame({"pit": pit, "score": score}, index=fitted.series.given.index)
    if MEASURE in series.side:
        table["measure_pit"] = chances(series.side[MEASURE], second=True)
    table.attrs["note"] = "In-sample: the parameters saw the whole series, each date's future too."
    return table


def residual_tests(table: pd.DataFrame) -> pd.DataFrame:
    """Test the residuals' shape, their largest value, and their memory in level and in size.

    Parameters
    ----------
    table
        The output of `residuals`.

    Returns
    -------
    pandas.DataFrame
        A `statistic` and a `p_value` for each test. A small p-value counts against the model.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> tests = hd.residual_tests(hd.residuals(result, draws=4))
    >>> tests.shape
    (4, 2)
    """
    pit, score = table["pit"].dropna().to_numpy(), table["score"].dropna().to_numpy()
    worst = np.abs(score).max()
    tests = {
        "shape (Kolmogorov-Smirnov)": tuple(stats.kstest(pit, "uniform")),
        "largest residual": (worst, -np.expm1(len(score) * np.log1p(-2 * special.ndtr(-worst)))),
        "memory in level (Ljung-Box)": _ljung_box(score),
        "memory in size (Ljung-Box)": _ljung_box(score**2),
    }
    table = pd.DataFrame.from_dict(tests, orient="index", columns=["statistic", "p_value"])
    return table.rename_axis("test")


def _ljung_box(values: Array) -> tuple[float, float]:
    centred, n = values - values.mean(), len(values)
    lags = np.arange(1, min(_LAGS, n // 4) + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    statistic = n * (n + 2) * (correlations**2 / (n - lags)).sum()
    return statistic, stats.chi2.sf(statistic, len(lags))


def log_evidence(result: Result) -> float:
    """log p(y) under the model and its priors. A difference of two is a log Bayes factor.

    Parameters
    ----------
    result
        A result of the method "exact".

    Returns
    -------
    float
        Its Monte Carlo error is the attribute `log_evidence_error` of the result.

    Raises
    ------
    UnsupportedError
        For a result of another method, or of a model that starts flat.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> result = hd.fit("sv", y, seed=1, draws=200)
    >>> other = hd.fit("heston", y, seed=1, draws=200)
    >>> log_bayes_factor = hd.log_evidence(result) - hd.log_evidence(other)
    """
    attrs = container.attributes(result)
    if container.model_of(result).state.flat:
        raise UnsupportedError(
            "A model that starts flat has no evidence: a flat law is no distribution. Give the "
            "state an initial law with model.with_initial."
        )
    if "log_evidence" not in attrs:
        raise UnsupportedError(f'Method "{attrs["method"]}" gives no evidence. Fit with "exact".')
    return float(attrs["log_evidence"])


def check(
    result: Result, *, draws: int = 400, seed: Seed = None, cores: int | None = None
) -> Result:
    """Add the groups that ArviZ needs for predictive checks and cross-validation.

    `posterior_predictive` and `prior_predictive` hold whole new series, hidden paths included.
    `log_likelihood` holds log p(y_t | all other y, θ), so that `az.loo` estimates how well each
    observation is predicted from all the others, earlier and later. For the LOO-PIT use `loo_pit`:
    ArviZ's own would rank each observation among whole new series, which tests only the stationary
    law.

    Parameters
    ----------
    result
        A result of `fit`. A frequentist one has no posterior, and gets `posterior_predictive`
        alone.
    draws
        About how many draws to keep, over all chains.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        A thinned copy. The new groups and `observed_data` share the dimension `time`, and hold only
        the rows that were observed.

    Raises
    ------
    GridError
        If a draw is too extreme to filter with.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, seed=1, draws=200)
    >>> hd.check(result, draws=20, seed=1)["log_likelihood"]["y"].shape
    (4, 5, 300)
    """
    attrs, groups = container.attributes(result), unpack(result)
    fitted = Fitted(result, seed, cores)
    chains, length = (groups["posterior"].sizes[dim] for dim in ("chain", "draw"))
    each = min(max(count("draws", draws, 1) // chains, 1), length)
    kept = np.linspace(0, length, each, endpoint=False).astype(int)
    for name, group in groups.items():
        if "draw" in group.dims:
            groups[name] = group.isel(draw=kept).assign_coords(draw=np.arange(each))
    fitted.draws = {name: values[:, kept] for name, values in fitted.draws.items()}
    points, seen = fitted.thinned(chains * each), fitted.series.seen[fitted.series.rows]
    rows = fitted.series.rows[seen]
    _set_gaps_aside(groups, seen)

    def dataset(values: Any, chains: int) -> xr.Dataset:
        shaped = np.reshape(values, (chains, -1, len(fitted.series)))[..., rows]
        coordinates = {"chain": np.arange(chains), "draw": np.arange(shaped.shape[1])}
        coordinates["time"] = groups["observed_data"]["time"].to_numpy()
        return xr.Dataset({"y": (("chain", "draw", "time"), shaped)}, coordinates)

    groups["posterior_predictive"] = dataset([_replica(fitted, p) for p in points], chains)
    if attrs["kind"] not in (SAMPLING, KNOWN):
        terms = list(fitted.each(points, Smoother.left_out, "log-likelihood"))
        if len(terms) < len(points):
            raise GridError(
                "Some draws cannot be filtered, so the log-likelihood would have holes."
            )
        groups["log_likelihood"] = dataset(terms, chains)
        prior, replicas = _from_prior(fitted, len(points))
        groups["prior_predictive"] = dataset(replicas, 1)
        variables = {name: (("chain", "draw"), [[p[name] for p in prior]]) for name in fitted.draws}
        groups["prior"] = xr.Dataset(variables, {"chain": [0], "draw": np.arange(len(prior))})
    return pack(groups, attrs)


def _set_gaps_aside(groups: dict[str, xr.Dataset], seen: Array) -> None:
    """Leave only observed rows in `observed_data`; the whole series moves to `constant_data`."""
    if len(seen) == groups["observed_data"].sizes["time"] and not seen.all():
        whole = groups["observed_data"].rename(y=container.WHOLE_SERIES)
        constant = whole.assign(groups.get("constant_data", {})).drop_attrs()
        groups["constant_data"] = constant.rename(time="time_with_gaps")
        groups["observed_data"] = groups["observed_data"].isel(time=seen)


def _replica(fitted: Fitted, values: dict[str, float]) -> Array:
    model, series = fitted.model, fitted.series
    start = (
        float(model.state.initial_moments(initial_constants(model, series, values))[0])
        if model.state.flat
        else None
    )
    return simulate(model, values, len(series), fitted.rng, series.side, series.gaps, start)["y"]


def _from_prior(fitted: Fitted, size: int) -> tuple[list[dict[str, float]], list[Array]]:
    """Draws from the prior, truncated as in the fit to where the state is stationary, and series."""
    space, points, replicas = fitted.model.prior_space(), [], []
    for x in space.draw(20 * size, fitted.rng):
        values = space.fixed | dict(zip(space.names, x.tolist(), strict=True))
        try:
            replicas.append(_replica(fitted, values))
        except ModelError:
            continue
        points.append(values)
        if len(points) == size:
            return points, replicas
    raise ModelError("Hardly any draw from the prior gives a series that can be simulated.")
