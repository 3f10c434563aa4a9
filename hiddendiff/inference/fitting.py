"""Runs one method on one series."""

import inspect
import json
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hiddendiff import errors
from hiddendiff.data.dataset import Dataset, require_information
from hiddendiff.filtering import filter_for
from hiddendiff.filtering.dataset import model_for, observe, require_identified
from hiddendiff.inference.screening import screen
from hiddendiff.methods.contract import Estimator, Problem
from hiddendiff.methods.custom import Method
from hiddendiff.methods.registry import METHODS, find, list_methods
from hiddendiff.methods.stored_methods import method_of
from hiddendiff.model import Model
from hiddendiff.results import container
from hiddendiff.results.answer import KNOWN, Answer
from hiddendiff.results.arviz_versions import Result
from hiddendiff.runtime import progress, workers
from hiddendiff.runtime.files import PathLike
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores

Work = Callable[[Problem, dict[str, Any]], Answer]
_COPIES = 400  # draws of a model with nothing to estimate: as many as `check` makes replicas
_TOLERANCE = 1e-3  # of such a model's log-likelihood; a smaller one takes a finer grid


def fit(
    model: Model | PathLike,
    y: Any,
    method: str | Estimator = "exact",
    *,
    seed: Seed = None,
    times: Any = None,
    covariates: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Result:
    """Estimate a model's parameters from one series.

    If every parameter is fixed, nothing is estimated: the result holds those values, for `states`,
    `forecast`, `residuals` and `update`.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    y
        The observations, oldest first: a list, an array or a Series, whose index is kept. NaN is a
        missing observation. With a realized measure, a table of two columns.
    method
        One of the methods under Notes, or your own `Method`. The default is the exact posterior.
    seed
        An integer or a NumPy generator. Without one, a seed is drawn and kept in the result.
    times
        Uneven observation times, in the unit of the model's `dt`; see `times_from_dates`.
    covariates
        A table with the columns that the model names: see `Model.with_covariates`. Its rows are
        matched to those of y by date.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.
    **options
        The method's own options, which are listed under Notes.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        What `pm.sample` returns on this installation. Pass it to `summary`, `states`, `forecast` or
        ArviZ.

    Raises
    ------
    DataError
        If the series cannot be used, as when prices are given to a model of returns.
    UnsupportedError
        If the method cannot run on this model. The message names those that can.
    FitError
        If the method ran and found no answer.

    Warns
    -----
    HiddendiffWarning
        For each reason to doubt the answer. They stay in the result: see `warnings_of`.

    Notes
    -----
    The methods, and their options with the defaults:

    {options}

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "mle", seed=1, intervals="wald")
    >>> hd.summary(result)["estimate"].round(1).to_dict()
    {'kappa': 0.3, 'mu': 1.0, 'sigma2': 0.2}
    """
    model = model_for(model, covariates, y)
    find(method).options(options)
    series = (checked_series if model.free else observe)(model, y, times, covariates)
    with progress.shown(progressbar):
        run = run_method(model, series, method, resolve_seed(seed), resolve_cores(cores), options)
    errors.warn_of(run.warnings)
    return container.build(run)


_OPTIONS_HELP = "\n\n".join(method.help() for method in METHODS.values())
fit.__doc__ = inspect.cleandoc(fit.__doc__ or "").replace("{options}", _OPTIONS_HELP)


def refit(result: Result, *, progressbar: bool = True) -> Result:
    """Run a fit again, from the model, data, options and seed stored in its result.

    Parameters
    ----------
    result
        A result of `fit` or of `load`. If it is of your own `Method`, define that first.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        A new result. With the same versions of the libraries, its numbers are the same.

    Warns
    -----
    HiddendiffWarning
        As for `fit`.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> hd.summary(hd.refit(result)).equals(hd.summary(result))
    True
    """
    attrs = container.attributes(result)
    y, times, covariates = container.inputs_of(result)
    keywords = json.loads(attrs["options"]) | {"seed": int(attrs["seed"])}
    model = container.model_of(result)
    keywords |= {"times": times, "covariates": covariates, "progressbar": progressbar}
    return fit(model, y, method_of(attrs), **keywords)


def checked_series(model: Model, y: Any, times: Any = None, covariates: Any = None) -> Dataset:
    """The series, once it is known that this model can be estimated from it."""
    if not model.free:
        message = "Every parameter is fixed: nothing to estimate. See hd.fit and hd.log_likelihood."
        raise errors.ModelError(message)
    series = observe(model, y, times, covariates)
    require_information(series)
    require_identified(model, series)
    return series


def run_method(
    model: Model,
    series: Dataset,
    method: str | Estimator,
    seed: int,
    cores: int,
    options: dict[str, Any],
    work: Work | None = None,
    faults: list[Warning] | None = None,
) -> container.Run:
    """Time one method. It is handed the model without its simulation values.

    `work`, if given, is run in place of the method itself. `faults`, if given, are the warnings of
    a screening that has been done already.
    """
    method = find(method)
    if model.free:
        method.require(model, series)
    settings = method.options(options)
    problem = Problem(model.without_values(), series, np.random.default_rng(seed), cores)
    attributes = method.attributes
    with workers.one_blas_thread:
        faults = screen(problem.model, series) if faults is None else faults
        problem.warnings += faults
        began = time.perf_counter()
        if work is None:
            work = method.answer if model.free else _fixed_values
        try:
            answer = work(problem, settings)
        except errors.FitError as error:  # a fault in the data is the likeliest cause
            conflicts = (fault for fault in faults if isinstance(fault, errors.DataConflictWarning))
            error.args = (" ".join(map(str, [error, *conflicts])),)
            raise
        seconds = time.perf_counter() - began - problem.audit_seconds
    answer.statistics |= attributes
    if not np.isfinite(answer.draws).all():
        raise errors.FitError(f'Method "{method}" broke down: some of its draws are not finite.')
    raised = problem.warnings
    return container.Run(method.name, model, series, settings, seed, seconds, answer, raised)


def _fixed_values(problem: Problem, options: dict[str, Any]) -> Answer:
    """With nothing to estimate, every draw is the fixed values."""
    if not problem.series.seen.any():
        raise errors.DataError("Every value of the series is missing.")
    values = problem.model.fixed
    log_likelihood = filter_for(problem.model, problem.series).log_likelihood(values, _TOLERANCE)
    draws = np.tile(list(values.values()), (1, _COPIES, 1))
    return Answer(KNOWN, draws, statistics={"log_likelihood": log_likelihood})


def chosen_methods(model: Model, methods: Any) -> dict[str, Estimator]:
    """The methods by name. "all" stands for every installed one that can run."""
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",")]
    listed: list[Any] = []
    for method in methods if isinstance(methods, Iterable) else [methods]:
        is_all = isinstance(method, str) and method == "all"
        listed += [n for n in list_methods(model) if find(n).installed] if is_all else [method]
    if not listed:
        raise errors.OptionError("Name at least one method.")
    chosen: dict[str, Estimator] = {}
    for method in map(find, listed):
        if chosen.setdefault(method.name, method) is not method:
            raise errors.OptionError(f'Two methods are called "{method}". Rename one.')
    return chosen


def options_by_method(chosen: Mapping[str, Estimator], options: Any) -> dict[str, dict[str, Any]]:
    """Each chosen method's options, checked and complete. The user's go by name, or by `Method`."""
    given = {str(method): own for method, own in (options or {}).items()}
    for name, own in given.items():
        if name not in chosen or not isinstance(own, dict):
            raise errors.OptionError(
                f'Options go by method, as in {{"exact": {{"draws": 500}}}}, and only to the '
                f'methods that run ({", ".join(chosen)}); "{name}" does not fit that.'
            )
    return {name: method.options(given.get(name, {})) for name, method in chosen.items()}


def as_arguments(chosen: Mapping[str, Estimator]) -> list[str | Method]:
    """The methods as a user passes them, for the call that reproduces a report."""
    return [each if isinstance(each, Method) else name for name, each in chosen.items()]


def describe_failure(error: Exception) -> str:
    """Why a method failed, for a table in which the others go on."""
    return f"{type(error).__name__}: {error}"
