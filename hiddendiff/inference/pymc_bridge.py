"""The model, handed over to PyMC: with its whole path, or as one term with the path summed out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.data.rows import has_labels
from hiddendiff.errors import (
    ApproximationWarning,
    DataError,
    ModelError,
    OptionError,
    unknown,
    warn_of,
)
from hiddendiff.filtering.dataset import model_for, observe
from hiddendiff.inference.fitting import checked_series
from hiddendiff.inference.screening import screen
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.registry import find
from hiddendiff.methods.starts.tuning import pilot_values
from hiddendiff.model import Array, Model, checks
from hiddendiff.runtime.caches import writable_home
from hiddendiff.runtime.files import PathLike

_FORMS = ("tuned", "plain")
_MISSING_VALUES = "For missing values, pass the series itself as observed."


def pymc_model(
    model: Model | PathLike,
    y: Any,
    *,
    form: str = "tuned",
    mixture: str = "omori",
    times: Any = None,
    covariates: Any = None,
) -> Any:
    """The model in PyMC, with its whole hidden path, to extend or to sample yourself.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    y
        The observations, oldest first: a list, an array or a Series, whose index is kept. NaN is a
        missing observation.
    form
        "tuned" is the posterior in the coordinates that the method "pymc" samples, and is quick for
        NUTS. "plain" has named priors, a random path `x` and an observed `y` with its exact law,
        for predictive sampling, `pm.do` and `pm.compute_log_likelihood`. Its draws of y keep the
        data's own lags, and those of x begin a flat state where the data put it.
    mixture
        What stands for log-chi² noise in the tuned form: the normal mixture "omori" or "ksc", or
        "none" for the exact law.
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

    Warns
    -----
    ApproximationWarning
        If the first state does not get the model's law. Where the stationary law has no closed form
        (Euler steps), it gets a wide normal law around a rough fit to y. That law does not follow
        the parameters, in predictive draws or under `pm.do`. `Model.with_initial` avoids it.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> "x" in hd.pymc_model("cir", y).named_vars
    True
    >>> plain = hd.pymc_model("cir", y, form="plain")
    >>> [variable.name for variable in plain.basic_RVs]
    ['kappa', 'mu', 'sigma2', 'x', 'y']
    """
    if form not in _FORMS:
        raise OptionError(unknown("form", form, _FORMS))
    if form == "plain" and mixture == "ksc":
        raise OptionError('The plain form has the exact law of y. For a mixture, use form="tuned".')
    model, method = model_for(model, covariates, y), find("pymc")
    series = checked_series(model, y, times, covariates)
    method.require(model, series)
    method.options({"mixture": mixture})
    problem = Problem(model.without_values(), series, np.random.default_rng(0))
    with method.load().using_pymc():
        from hiddendiff.methods.nuts.pymc.building import build
        from hiddendiff.methods.nuts.pymc.first_state import first_law
        from hiddendiff.methods.nuts.pymc.plain import build_plain

        pilot = pilot_values(problem)
        given = problem.model, series, pilot
        built = build_plain(*given) if form == "plain" else build(*given, mixture).model
        _, departures = first_law(problem.model, pilot)
    warn_of(
        ApproximationWarning(
            f'The PyMC model departs from "{model.name}": {departure}. To avoid that, give the '
            "first state a law by model.with_initial."
        )
        for departure in departures
    )
    return built


def pymc_distribution(
    name: str,
    model: Model | PathLike,
    parameters: Mapping[str, Any],
    *,
    observed: Any,
    times: Any = None,
    covariates: Any = None,
) -> Any:
    """Add a series to the PyMC model in context, as an observed variable with its exact likelihood.

    The hidden states are integrated out, so NUTS samples only the parameters. The spec's priors and
    bounds play no part: the PyMC model's own do.

    The variable has an entry for each value that is not missing. `pm.compute_log_likelihood` gives
    log p(y_t | earlier y) for each, and a predictive draw is a whole new series.

    Parameters
    ----------
    name
        The variable's name in the PyMC model.
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    parameters
        A number or a scalar PyMC variable for each parameter that the model does not fix.
    observed
        The observations, as for `fit`; or a `pm.Data` of one dimension, which `pm.set_data` may
        later replace.
    times, covariates
        As for `fit`.

    Returns
    -------
    pytensor.tensor.TensorVariable
        The log-likelihood. The observed variable itself is the PyMC model's item `name`.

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
    >>> own.observed_RVs
    [y]
    """
    with writable_home():
        import pytensor.tensor as pt

        from hiddendiff.methods.nuts.pymc.cache import drop_damaged_files
        from hiddendiff.methods.nuts.pymc.exact_op import Likelihoods, add_distribution

        drop_damaged_files()

    container = observed if hasattr(observed, "owner") else None
    if container is not None:
        observed = _values_in(container)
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

    def screened(y: Any) -> Dataset:
        dataset = observe(model, y, times, covariates)
        warn_of(screen(model, dataset))
        return dataset

    def dataset_of(entries: Array) -> Dataset:
        if np.isnan(entries).any():
            raise DataError(f'The new data of "{name}" hold NaN. {_MISSING_VALUES}')
        if container is not None:
            return screened(entries)
        table = series.source.observed
        table.loc[table["y"].notna(), "y"] = entries
        y = table if series.measure is not None else table["y"]
        return screened(y if has_labels(observed) else y.to_numpy())

    series = screened(observed)
    likelihoods = Likelihoods(model, series, dataset_of)
    point = pt.stack([symbolic[key] for key in model.free])
    entries = likelihoods.entries if container is None else container
    return add_distribution(name, likelihoods, point, entries)


def _values_in(container: Any) -> Array:
    """The series that a `pm.Data` holds now."""
    if not hasattr(container, "get_value") or container.ndim != 1:
        raise DataError("observed must be data, or a pm.Data with one dimension.")
    values = container.get_value()
    if np.isnan(values).any():
        raise DataError(f'"{container.name}" holds NaN. {_MISSING_VALUES}')
    return values
