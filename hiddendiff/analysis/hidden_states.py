"""The hidden state over time, with the parameters' uncertainty carried into it."""

import numpy as np
import pandas as pd

from hiddendiff.analysis.fitted import Fitted, checked_level
from hiddendiff.analysis.marginals import Mixture, central_first
from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import OptionError, unknown
from hiddendiff.filtering.quadrature.smoothing import Laws, Smoother
from hiddendiff.filtering.translation import state_roles
from hiddendiff.model.checks import count
from hiddendiff.model.formulas import Array, Real, Values
from hiddendiff.model.observations.base import Display
from hiddendiff.model.spec import Model
from hiddendiff.results.arviz_versions import Result
from hiddendiff.runtime.seeds import Seed

_KINDS = ("smoothed", "filtered")


def states(
    result: Result,
    kind: str = "smoothed",
    *,
    level: float = 0.9,
    draws: int = 50,
    cores: int | None = None,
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
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.

    Returns
    -------
    pandas.DataFrame
        On the index of the data: `mean`, `sd`, `median`, `lower` and `upper`. For returns,
        `volatility`, `volatility_lower` and `volatility_upper` are the median and the band of one
        return's sd. Counts have the same for their mean, the `rate`; and a state in additive noise
        with covariates, for the `signal`, which is the state plus their effect. The rate is per unit
        of any exposure, and per trial if the trials are given by row. Those columns are NaN where
        a covariate is missing, and all are NaN before a state that starts flat has begun.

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
    >>> print(hd.states(result, draws=10)["volatility"].idxmax().year)
    2018
    """
    if kind not in _KINDS:
        raise OptionError(unknown("kind of state", kind, _KINDS))
    tails, fitted = checked_level(level), Fitted(result, 0, cores)
    model, series = fitted.model, fitted.series
    observation, log = model.observation, model.observation.log_link

    def shift(values: Values) -> Real:
        """From the state, or its log, to what the observation sees."""
        obs_params = model.obs_params(values, series.covariates)
        return obs_params.offset + (obs_params.mean if observation.locates_state else 0.0)

    def laws(smoother: Smoother) -> tuple[Laws, Real]:
        return smoother.smoothed() if kind == "smoothed" else smoother.filtered(), shift(
            smoother.values
        )

    # Where that shift is uncertain, the shifted state needs a mixture of its own.
    points, levels = central_first(fitted.plausible(count("draws", draws, 1))), [0.5, *tails]
    state, first = Mixture(), shift(points[0])
    signal = Mixture(True, log) if any(np.any(shift(point) != first) for point in points) else None
    for law, own in fitted.each(points, laws, "states"):
        state.add(law)
        if signal:
            signal.add(law, own)
    quantiles = state.quantiles(levels)
    columns = dict(zip(("mean", "sd"), state.moments(), strict=True))
    columns |= dict(zip(("median", "lower", "upper"), quantiles, strict=True))
    if observation.display or np.any(first):
        name, of_signal = observation.display or Display("signal", np.asarray)
        shifted = (np.log(quantiles) if log else quantiles) + first
        shown = of_signal(signal.quantiles(levels) if signal else shifted)
        shown = np.where(_shift_is_known(model, series), shown, np.nan)
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), shown, strict=True))
    table = series.table(columns)
    table.attrs = {"kind": kind, "level": level}
    return table


def _shift_is_known(model: Model, series: Dataset) -> Array:
    """By position, whether the covariates that shift the state have values."""
    roles = state_roles(model)
    names = [column for role, column in model.covariates.coefficients.values() if role in roles]
    known = np.ones(len(series), bool)
    known[series.rows] = series.source.covariates[names].iloc[series.first :].notna().all(axis=1)
    return known


def state_paths(result: Result, draws: int = 20, *, seed: Seed = None) -> pd.DataFrame:
    """Draw whole paths of the hidden state, given all the data.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    draws
        How many paths. Each has parameter values of its own.
    seed
        An integer or a NumPy generator, to make the answer repeat.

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
    points = fitted.plausible(count("draws", draws, 1))
    points = [points[i % len(points)] for i in range(draws)]
    paths = fitted.each(points, lambda smoother: smoother.draw_path(fitted.rng), "paths")
    table = pd.DataFrame(fitted.series.by_row(np.array(list(paths)).T), fitted.series.source.index)
    return table.rename_axis(columns="draw")
