"""The hidden state and its jumps over time, with the parameters' uncertainty carried into them."""

import numpy as np
import pandas as pd
from scipy.special import expit

from hiddendiff.analysis import volatility
from hiddendiff.analysis.fitted import Fitted, checked_level
from hiddendiff.analysis.marginals import central_first
from hiddendiff.analysis.state_mixture import StateMixture
from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import OptionError, UnsupportedError, unknown
from hiddendiff.filtering import Smoother
from hiddendiff.filtering.constants import constants_by_time
from hiddendiff.filtering.nodes import Marginals
from hiddendiff.filtering.translation import state_columns
from hiddendiff.model import Array, Model, StepInputs, Values
from hiddendiff.results.arviz_versions import Result
from hiddendiff.runtime import progress
from hiddendiff.runtime.seeds import Seed

_KINDS = ("smoothed", "filtered")
_PATHS = 8  # of the state at each parameter draw, over which a jump's chance is averaged


def states(
    result: Result,
    kind: str = "smoothed",
    *,
    level: float = 0.9,
    draws: int = 50,
    periods_per_year: float | None = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """The hidden state at each date, with a band that allows for uncertain parameters.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    kind
        "smoothed" conditions on all the data, and "filtered" on the data up to each date. Either
        way the parameters have seen the whole series.
    level
        The probability in the band.
    draws
        How many of the result's parameter values to mix. The time is proportional to it.
    periods_per_year
        How many returns make a year, for the annual volatility. By default the dates tell: 252 for
        weekdays, 365 for all days, 52 for weeks and 12 for months. Without dates, a `dt` such as
        1/252 does. If nothing does, volatility is not annualised.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    pandas.DataFrame
        On the index of the data, the state's `mean`, `sd`, `median`, `lower` and `upper`.

        For returns, `volatility`, `volatility_lower` and `volatility_upper` are the median and the
        band of one return's sd, jumps apart. They have the unit of the returns: percent if those are
        in percent. The columns ``annual_volatility*`` are these times the square root of the column
        `periods_per_year`, and ``attrs["periods_per_year_reason"]`` says where that came from.

        Counts have such a band for their mean, the `rate`, per unit of any exposure, and per trial
        if the trials are given by row. A state in additive noise with covariates has one for the
        `signal`, which is the state plus their effect. These bands are NaN where a covariate is
        missing, and all columns are NaN before a state that starts flat has begun.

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
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> result = hd.fit("sv", y, seed=1, draws=200)
    >>> path = hd.states(result, draws=10)
    >>> print(path["annual_volatility"].idxmax().year, path.attrs["periods_per_year"])
    2018 252.0
    """
    if kind not in _KINDS:
        raise OptionError(unknown("kind of state", kind, _KINDS))
    levels = [0.5, *checked_level(level)]

    def laws(smoother: Smoother) -> tuple[Marginals, Values]:
        law = smoother.smoothed() if kind == "smoothed" else smoother.filtered()
        return law, smoother.values

    with progress.shown(progressbar):
        fitted = Fitted(result, 0, cores)
        model, series = fitted.model, fitted.series
        year = volatility.returns_a_year(model, series, periods_per_year)
        points = central_first(fitted.plausible(draws))
        mixture = StateMixture(model, series.covariates, points)
        for law, values in fitted.each(points, laws, "states"):
            mixture.add(law, values)
        columns = dict(zip(("mean", "sd"), mixture.state.moments(), strict=True))
        quantiles = mixture.state.quantiles(levels)
        columns |= dict(zip(("median", "lower", "upper"), quantiles, strict=True))
        for name, column in mixture.displayed(levels).items():
            columns[name] = np.where(_shift_is_known(model, series), column, np.nan)
    table = series.table(columns)
    table.attrs = {"kind": kind, "level": level}
    return volatility.with_units(table, result, year)


def _shift_is_known(model: Model, series: Dataset) -> Array:
    """By position, whether the covariates that shift the state have values."""
    names = list(state_columns(model).values())
    known = np.ones(len(series), bool)
    known[series.rows] = series.source.covariates[names].iloc[series.first :].notna().all(axis=1)
    return known


def state_paths(
    result: Result, draws: int = 20, *, seed: Seed = None, progressbar: bool = True
) -> pd.DataFrame:
    """Draw whole paths of the hidden state, given all the data.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    draws
        How many paths. Each has parameter values of its own.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    pandas.DataFrame
        A column for each path, on the index of the data. The values are nodes of the quadrature
        grid.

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
    >>> hd.state_paths(result, draws=3, seed=1).shape
    (300, 3)
    """
    fitted = Fitted(result, seed)
    with progress.shown(progressbar):
        points = _repeated(fitted, draws)
        paths = list(fitted.each(points, lambda smoother: smoother.draw_path(fitted.rng), "paths"))
    table = pd.DataFrame(fitted.series.by_row(np.array(paths).T), fitted.series.source.index)
    return table.rename_axis(columns="draw")


def jump_probabilities(
    result: Result, *, draws: int = 50, seed: Seed = None, progressbar: bool = True
) -> pd.Series:
    """The probability that each return holds a jump, given all the data.

    It is exact given a path of the state, and is averaged over paths. At the default, its Monte
    Carlo error is at most 0.025.

    Parameters
    ----------
    result
        A result of `fit`, for a model with jumps.
    draws
        How many of the result's parameter values to mix. Each gives eight paths.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    pandas.Series
        On the index of the data; NaN where a return is missing.

    Raises
    ------
    UnsupportedError
        If the model has no jumps.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.load_model("sv-jumps")
    >>> y = model.simulate(200, seed=1)["y"]
    >>> y[100] = -0.1
    >>> result = hd.fit(model.fix(**model.values), y)
    >>> print(hd.jump_probabilities(result, seed=1).idxmax())
    100
    """
    fitted = Fitted(result, seed)
    model, series = fitted.model, fitted.series
    if not model.step.jumps:
        raise UnsupportedError(f'Model "{model.name}" has no jumps. Try "sv-jumps".')

    def over_paths(smoother: Smoother) -> Array:
        at = StepInputs(series.y, np.nan, *constants_by_time(model, series, smoother.values))
        paths = (smoother.draw_path(fitted.rng) for _ in range(_PATHS))
        return np.mean([expit(model.step.log_odds_of_jump(x, at)) for x in paths], axis=0)

    with progress.shown(progressbar):
        chances = np.mean(list(fitted.each(_repeated(fitted, draws), over_paths, "jumps")), axis=0)
    return series.table({"jump_probability": chances})["jump_probability"]


def _repeated(fitted: Fitted, draws: int) -> list[Values]:
    """So many parameter points, each as often as it takes."""
    points = fitted.plausible(draws)
    return [points[i % len(points)] for i in range(draws)]
