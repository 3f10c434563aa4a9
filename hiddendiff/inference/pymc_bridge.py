"""The model, handed over to PyMC: with its whole path, or as one term with the path summed out."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hiddendiff.errors import ModelError, warn_of
from hiddendiff.filtering.dataset import model_for, observe
from hiddendiff.inference.fitting import checked_series
from hiddendiff.inference.screening import screen
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.registry import find
from hiddendiff.methods.starts.tuning import pilot_values
from hiddendiff.model import Model, checks
from hiddendiff.runtime.caches import writable_home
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
    model, method = model_for(model, covariates, y), find("pymc")
    series = checked_series(model, y, times, covariates)
    method.require(model, series)
    method.options({"mixture": mixture})
    problem = Problem(model.without_values(), series, np.random.default_rng(0))
    with method.load().using_pymc():
        from hiddendiff.methods.nuts.pymc.building import build

        return build(problem.model, series, pilot_values(problem), mixture).model


def pymc_distribution(
    name: str,
    model: Model | PathLike,
    parameters: Mapping[str, Any],
    *,
    observed: Any,
    times: Any = None,
    covariates: Any = None,
) -> Any:
    """Add the exact likelihood of a series, with its gradient, to the PyMC model in context.

    The hidden states are integrated out, so NUTS samples only the parameters. The spec's priors and
    bounds play no part: the PyMC model's own do.

    Parameters
    ----------
    name
        The term's name in the PyMC model.
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    parameters
        A number or a scalar PyMC variable for each parameter that the model does not fix.
    observed
        The observations, as for `fit`.
    times, covariates
        As for `fit`.

    Returns
    -------
    pytensor.tensor.TensorVariable
        The log-likelihood, which is a `pm.Potential`. So PyMC draws no predictive series from it.

    Raises
    ------
    ModelError
        If a parameter is missing, unknown or not a scalar.

    Warns
    -----
    HiddendiffWarning
        For a fault in the data, as `fit` does.
    GridWarning
        Later, if no grid confirms the likelihood to 0.01 at a point that may hold posterior mass, or
        at very many. The grid is checked at every point.

    Examples
    --------
    >>> import pymc as pm, hiddendiff as hd
    >>> y = hd.load_model("sv").simulate(300, seed=1)["y"]
    >>> with pm.Model() as own:
    ...     parameters = {"mu": pm.Normal("mu"), "phi": pm.Beta("phi", 20, 1.5), "sigma": 0.2}
    ...     _ = hd.pymc_distribution("y", "sv", parameters, observed=y)
    >>> [variable.name for variable in own.free_RVs]
    ['mu', 'phi']
    """
    with writable_home():
        import pymc as pm
        import pytensor.tensor as pt

        from hiddendiff.methods.nuts.pymc.cache import drop_damaged_files
        from hiddendiff.methods.nuts.pymc.exact_op import ExactLikelihood

        drop_damaged_files()

    model = model_for(model, covariates, observed).without_values()
    given = checks.table("parameters", parameters)
    checks.known("parameter", given, model.supports)
    symbolic = {key: value for key, value in given.items() if hasattr(value, "owner")}
    numbers = {key: value for key, value in given.items() if key not in symbolic}
    model = model.with_bounds(**dict.fromkeys(symbolic)).fix(**numbers)
    if missing := [key for key in model.free if key not in symbolic]:
        raise ModelError(f"The model needs a value or a variable for {', '.join(missing)}.")
    if shaped := [key for key, value in symbolic.items() if value.ndim]:
        raise ModelError(f"{shaped[0]} must be a scalar. For several series, call this for each.")
    if not symbolic:
        raise ModelError("No parameter is a PyMC variable: see hd.log_likelihood.")
    series = observe(model, observed, times, covariates)
    warn_of(screen(model, series))
    # The operation is compiled already, so PyTensor loses nothing by calling it through Python.
    warnings.filterwarnings("ignore", "Numba will use object mode to run ExactLikelihood")
    point = pt.stack([symbolic[key] for key in model.free])
    return pm.Potential(name, ExactLikelihood(model, series).make_node(point).outputs[0])
