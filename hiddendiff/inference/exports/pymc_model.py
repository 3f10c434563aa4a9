"""`hd.pymc_model`."""

from typing import Any

import numpy as np

from hiddendiff.filtering.dataset import with_categories
from hiddendiff.inference.fitting import checked_series
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.registry import find
from hiddendiff.model.loading import load_model
from hiddendiff.model.spec import Model
from hiddendiff.runtime.files import PathLike


def pymc_model(
    model: Model | PathLike,
    y: Any,
    *,
    mixture: str = "omori",
    times: Any = None,
    covariates: Any = None,
) -> Any:
    """The PyMC model that the method "pymc" samples, to extend or to sample yourself.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    y
        The observations, oldest first: a list, an array or a Series, whose index is kept. NaN is a
        missing observation.
    mixture
        What stands for log-chi² noise: the normal mixture "omori" or "ksc", or "none" for the exact
        law.
    times
        Uneven observation times, in the unit of the model's `dt`; see `times_from_dates`.
    covariates
        A table with the columns that the model names: see `Model.with_covariates`. Its rows are
        matched to those of y by date.

    Returns
    -------
    pymc.Model
        Its variable "x" is the hidden path, and its initial values come from the data.

    Raises
    ------
    UnsupportedError
        If the method "pymc" cannot run on the model, as when it lacks priors.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> "x" in hd.pymc_model("cir", y).named_vars
    True
    """
    model, method = with_categories(load_model(model), covariates, y), find("pymc")
    series = checked_series(model, y, times, covariates)
    method.require(model, series)
    method.options({"mixture": mixture})
    problem = Problem(model.without_values(), series, np.random.default_rng(0))
    return method.load().built_for(problem, mixture).model
