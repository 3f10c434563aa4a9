"""The exact log-likelihood, for users."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hiddendiff.errors import warn_of
from hiddendiff.filtering import filter_for
from hiddendiff.filtering.dataset import model_for, observe
from hiddendiff.inference.screening import screen
from hiddendiff.model import Model, checks
from hiddendiff.runtime.files import PathLike


def log_likelihood(
    model: Model | PathLike,
    y: Any,
    parameters: Mapping[str, float],
    *,
    times: Any = None,
    covariates: Any = None,
    tolerance: float = 1e-4,
) -> float:
    """log p(y | parameters), with the hidden state integrated out by quadrature.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    y
        The observations, oldest first: a list, an array or a Series, whose index is kept. NaN is a
        missing observation.
    parameters
        A value for each parameter that the model does not fix.
    times
        Uneven observation times, in the unit of the model's `dt`; see `times_from_dates`.
    covariates
        A table with the columns that the model names: see `Model.with_covariates`. Its rows are
        matched to those of y by date.
    tolerance
        The grid is refined until a finer and wider one changes the answer by less than this. Beyond
        10,000 observations it is per 10,000.

    Returns
    -------
    float
        The log-likelihood.

    Raises
    ------
    GridError
        If no practical grid reaches the tolerance.

    Warns
    -----
    HiddendiffWarning
        For a fault in the data, as `fit` does.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.Model(hd.AR1(), hd.Additive("gaussian", 0.75))
    >>> value = hd.log_likelihood(model, [0.0], {"mu": 0, "phi": 0, "sigma": 0.5})
    >>> print(f"{value:.4f}")  # here y is N(0, 1), whose log density at 0 is -log(2π) / 2
    -0.9189
    """
    model = model_for(model, covariates, y)
    values = model.complete(parameters, model.fixed)
    checks.number("The tolerance", tolerance, positive=True)
    series = observe(model, y, times, covariates)
    warn_of(screen(model.without_values(), series))
    has_measure = series.measure is not None and np.isfinite(series.measure).any()
    if not (series.seen.any() or has_measure):
        return 0.0
    return filter_for(model, series).log_likelihood(values, tolerance)
