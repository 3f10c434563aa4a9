"""Where each observation falls in its law given the earlier ones, or all others; and tests of that."""

import numpy as np
import pandas as pd
from scipy import special, stats

from hiddendiff.analysis.fitted import TOLERANCE, Fitted
from hiddendiff.analysis.predictive import PredictiveLaw, predict
from hiddendiff.filtering import Smoother, filter_for
from hiddendiff.filtering.constants import constants_by_time
from hiddendiff.model import Array, Constants, Model
from hiddendiff.model.checks import count
from hiddendiff.model.observations.coupling import cdf_given_path
from hiddendiff.results.arviz_versions import Result
from hiddendiff.runtime import progress
from hiddendiff.runtime.seeds import Seed

_DAYS_AT_ONCE = 2000  # predicted laws are wide, and may be fine
_LAGS = 10
_FOLDS = 10


def residuals(
    result: Result,
    *,
    draws: int = 20,
    seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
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
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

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
    points, series = fitted.plausible(draws), fitted.series

    uniforms = fitted.rng.uniform(size=len(series))  # to break counts' ties alike at every point
    each = fitted.each(points, lambda smoother: _transforms(smoother, uniforms), "residuals")
    with progress.shown(progressbar):
        pit, *others = np.mean(list(each), axis=0)
    # Beyond eight sds the probability rounds to 0 or 1; the score stops there.
    score = special.ndtri(np.clip(pit, 1e-15, 1 - 1e-15))
    of_measure = {"measure_pit": others[0]} if others else {}
    table = series.table({"pit": pit, "score": score} | of_measure)
    table.attrs["note"] = "In-sample: the parameters saw the whole series, each date's future too."
    return table


def _transforms(smoother: Smoother, uniforms: Array) -> Array:
    """P(Y_t ≤ y_t | earlier data) at each position: a row for y, and one for any measure."""
    series = smoother.series
    measure = series.measure
    found = np.full((1 if measure is None else 2, len(series)), np.nan)
    blocks = np.split(np.arange(len(series)), range(1, len(series), _DAYS_AT_ONCE))
    for days in blocks[int(smoother.model.state.flat) :]:  # nothing predicts a flat start
        prediction = predict(smoother, days - 1, days)[0]
        found[0, days] = PredictiveLaw.even([prediction]).pit(series.y[days], uniforms[days])
        if measure is not None:
            found[1, days] = prediction.of_measure().cdf(measure[days])
    return found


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


def loo_pit(
    result: Result, *, paths: int = 39, seed: Seed = None, progressbar: bool = True
) -> pd.Series:
    """The LOO-PIT: each observation's rank in its law given other data, earlier and later.

    Every tenth observation is left out at once, and the state is smoothed without them, at one of
    the result's draws. Each is then ranked among replicas made from the smoothed paths. Under a
    right model the ranks are uniform. A U shape means that the model predicts too narrowly.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    paths
        Replicas of each observation. More give finer ranks, and take longer.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    pandas.Series
        Values between 0 and 1, on the index of the data; NaN where an observation is missing.

    Raises
    ------
    GridError
        If the result's draws are too extreme to filter with.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> pit = hd.loo_pit(hd.fit("cir", y, "qml", seed=1), seed=1)
    >>> print(round(pit.mean(), 1))
    0.5
    """
    fitted, paths = Fitted(result, seed), count("paths", paths, 1)
    series, points, rng = fitted.series, fitted.plausible(_FOLDS), fitted.rng
    pit, accuracy = np.full(len(series), np.nan), None
    given = int(fitted.model.state.flat)  # a flat start keeps its first observation
    candidates = np.flatnonzero(series.seen)[given:]
    ties = rng.uniform(size=len(series)) if fitted.model.observation.discrete else None
    with progress.shown(progressbar), progress.task("LOO-PIT", _FOLDS) as advance:
        for fold in range(_FOLDS):
            left_out, values = candidates[fold::_FOLDS], points[fold % len(points)]
            exact = filter_for(fitted.model, series.without(left_out))
            accuracy = exact.calibrate(values, TOLERANCE, accuracy)[0]
            smoother = exact.smoother(values, accuracy)
            constants = constants_by_time(fitted.model, series, values)
            drawn = (smoother.draw_path(rng) for _ in range(paths))
            chances = [_cdf(fitted.model, constants, series.y, x, ties)[left_out] for x in drawn]
            replicas_below = (rng.uniform(size=np.shape(chances)) < chances).sum(axis=0)
            pit[left_out] = (replicas_below + rng.uniform(size=len(left_out))) / (paths + 1)
            advance(1)
    return series.table({"loo_pit": pit})["loo_pit"]


def _cdf(
    model: Model, constants: tuple[Constants, Constants], y: Array, x: Array, ties: Array | None
) -> Array:
    """P(Y_t ≤ y_t | the whole path x), with each count's tie broken by its uniform number."""
    below = cdf_given_path(model.state, model.observation, y, x, constants)
    if ties is None:
        return below
    strictly_below = cdf_given_path(model.state, model.observation, y - 1, x, constants)
    return below + ties * (strictly_below - below)
