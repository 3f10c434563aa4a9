"""Fits one model to each of many series: `hd.fit_each`."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from hiddendiff import errors
from hiddendiff.data.matching import on_index
from hiddendiff.data.members import Member, Needs, members_of
from hiddendiff.data.tables import as_frame
from hiddendiff.errors import DataError, FailedSeriesWarning, FitError
from hiddendiff.filtering.dataset import model_for, observe
from hiddendiff.inference.fits_folder import FitsFolder, as_outcome, fit_settings
from hiddendiff.inference.fitting import checked_series, describe_failure, run_method
from hiddendiff.methods.registry import find
from hiddendiff.model import Model, load_model
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result, pack
from hiddendiff.results.panel import joined
from hiddendiff.runtime.files import PathLike, require_folder
from hiddendiff.runtime.resuming import Scheduler, run_jobs
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores


def fit_each(
    model: Model | PathLike,
    table: Any,
    method: str = "exact",
    *,
    by: str | None = None,
    column: str | Sequence[str] | None = None,
    seed: Seed = None,
    times: Any = None,
    covariates: Any = None,
    out: PathLike | None = None,
    cores: int | None = None,
    scheduler: Scheduler = None,
    **options: Any,
) -> Result:
    """Fit one model to each of many series, on its own.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    table
        A table with a column for each series; a dict of series, which keep their own lengths and
        dates; or a long table, with `by`. NaN is a missing observation.
    method
        As for `fit`.
    by
        In a long table, the column or the level of the index that names each row's series. The
        rows are sorted by their time, and the model's covariates may be among the columns.
    column
        The long table's column of observations, if that is not plain. With a realized measure, the
        two columns.
    seed
        An integer or a NumPy generator. Each series gets the numbers that `fit` gives with it.
    times
        As for `fit`: the same for all, a dict by series, or the name of a column of a long table.
    covariates
        As for `fit`: the same for all, a dict by series, or a long table with the column `by`.
    out
        A folder in which each fit is stored as it finishes. A rerun fits only the series that are
        missing or damaged there, or whose data have changed.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    scheduler
        A Dask `Client`, which is left open, or a scheduler's address. The numbers do not depend on it.
    **options
        The method's own options.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        Every group has the dimension `series`, and the group `fits` has each one's `error` and
        `warnings`. Pass it to `summary`, `select_series`, `save` or ArviZ.

    Raises
    ------
    DataError
        If the table cannot be parted into series, as when a long one comes without `by`.
    FitError
        If no series could be fitted.

    Warns
    -----
    FailedSeriesWarning
        For each series that could not be fitted. The others go on.
    HiddendiffWarning
        Once for each kind of warning, with the series that raised it.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> table = {name: hd.load_model("cir").simulate(200, seed)["y"] for seed, name in enumerate("ab")}
    >>> hd.fit_each("cir", table, "qml", seed=1, cores=1)["posterior"]["mu"].dims
    ('chain', 'draw', 'series')
    >>> import pandas as pd
    >>> long = pd.DataFrame(table).melt(var_name="id", value_name="y")
    >>> hd.summary(hd.fit_each("cir", long, "qml", by="id", seed=1, cores=1)).shape
    (6, 4)
    """
    model = load_model(model)
    has_measure = model.observation.measure is not None
    needs = Needs(model.inputs, list(model.covariates.lags), has_measure)
    members = members_of(table, by, column, times, covariates, needs)
    model = _with_common_categories(model, members)
    if model.free:
        find(method).require(model)
    find(method).options(options)
    folder = None if out is None else FitsFolder(require_folder(out))
    if seed is None and folder is not None and (stored := folder.settings()) is not None:
        seed = stored["seed"]
    call = (model, method, options, resolve_seed(seed))
    work = partial(_fit_member, *call)
    jobs = {member.name: member for member in members}
    settings = partial(fit_settings, *call)
    outcomes = run_jobs("series", work, jobs, settings, folder, resolve_cores(cores), scheduler)
    failures = {name: each for name, each in outcomes.items() if isinstance(each, str)}
    results = {name: pack(*each) for name, each in outcomes.items() if name not in failures}
    _warn(results, failures)
    return joined(list(jobs), results, failures)


def _with_common_categories(model: Model, members: list[Member]) -> Model:
    """The model with a dummy for each category that any series has, so that all share parameters."""
    if not model.covariates or not model.inputs:
        return model
    tables = []
    for member in members:
        with suppress(DataError):  # the series' own fit reports it
            matched = on_index(as_frame(member.covariates), member.y.index)
            observed = pd.DataFrame(member.y).notna().any(axis=1).to_numpy()
            tables.append(matched[observed])
    return model_for(model, pd.concat(tables, ignore_index=True)) if tables else model


def _fit_member(
    model: Model, method: str, options: dict[str, Any], seed: int, member: Member
) -> Any:
    """The groups and attributes of one series' result, or else the text of its error."""
    checked = checked_series if model.free else observe
    try:
        series = checked(model, member.y, member.times, member.covariates)
        return as_outcome(container.build(run_method(model, series, method, seed, 1, options)))
    except Exception as error:
        return describe_failure(error)


def _warn(results: dict[str, Result], failures: dict[str, str]) -> None:
    """Warn of each failed series, and once of each kind of warning. Raise if every series failed."""
    if not results:
        name, reason = next(iter(failures.items()))
        raise FitError(f'No column could be fitted. The first, "{name}", gave {reason}')
    for name, reason in failures.items():
        warnings.warn(f'Series "{name}" has no fit. {reason}', FailedSeriesWarning, stacklevel=3)
    raised: dict[str, dict[str, str]] = {}
    for name, result in results.items():
        for kind, message in container.warnings_of(result):
            raised.setdefault(kind, {}).setdefault(name, message)
    for kind, messages in raised.items():
        name, message = next(iter(messages.items()))
        source = f"{', '.join(messages)}. For {name}" if len(messages) > 1 else name
        warnings.warn(f"{source}: {message}", getattr(errors, kind), stacklevel=3)
