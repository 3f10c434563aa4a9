"""Fits one model to each of many series: `hd.fit_each`, and the folder in which it can resume."""

import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff import errors
from hiddendiff.data.matching import on_index
from hiddendiff.data.members import Member, Needs, members_of
from hiddendiff.data.tables import as_frame
from hiddendiff.errors import DataError, FailedSeriesWarning, FitError, HiddendiffError
from hiddendiff.filtering.dataset import model_for, observe
from hiddendiff.inference.fitting import checked_series, describe_failure, run_method
from hiddendiff.inference.screening.zero_returns import note_zeros_of_each
from hiddendiff.methods.contract import Estimator
from hiddendiff.methods.registry import find
from hiddendiff.methods.stored_methods import method_of, require_same_versions, versions_of
from hiddendiff.model import Model, load_model, parse_model
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result, pack, unpack
from hiddendiff.results.panel import joined
from hiddendiff.results.storage import load, save
from hiddendiff.runtime import progress
from hiddendiff.runtime.files import PathLike, require_folder
from hiddendiff.runtime.resuming import Json, ResumableFolder, Scheduler, as_read_back, run_jobs
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores

_FIRST_FORMAT = 2  # the first that had such folders
_NAME_LENGTH = 40  # leaves room under the shortest limit on a path, Windows' 260 characters
_DIGEST_LENGTH = 16  # hexadecimal digits: 64 bits, too many to agree by chance


def fit_each(
    model: Model | PathLike,
    table: Any,
    method: str | Estimator = "exact",
    *,
    by: str | None = None,
    column: str | Sequence[str] | None = None,
    seed: Seed = None,
    times: Any = None,
    covariates: Any = None,
    out: PathLike | None = None,
    cores: int | None = None,
    scheduler: Scheduler = None,
    progressbar: bool = True,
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
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.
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

    Notes
    -----
    With two levels of column names, a level that all columns share is left out of the series' names:
    ("Close", "A") is "A", and otherwise "Close A". Columns such as ("y", "A") and ("rain", "A") form
    the one series "A", if `rain` is a covariate of the model or is called `measure`.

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
    method = find(method)
    if model.free:
        method.require(model)
    method.options(options)
    folder = None if out is None else FitsFolder(require_folder(out))
    if folder is not None and (stored := folder.settings()) is not None:
        seed = stored["seed"] if seed is None else seed
        require_same_versions({method.name: method}, stored)
    call = (model, method, options, resolve_seed(seed))
    work = partial(_fit_one, *call)
    jobs = {member.name: member for member in members}
    settings = partial(fit_settings, *call)
    with progress.shown(progressbar):
        outcomes = run_jobs("series", work, jobs, settings, folder, resolve_cores(cores), scheduler)
    failures = {name: each for name, each in outcomes.items() if isinstance(each, str)}
    results = {name: pack(*each) for name, each in outcomes.items() if name not in failures}
    _warn(results, failures)
    note_zeros_of_each(results)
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


def _fit_one(
    model: Model, method: Estimator, options: dict[str, Any], seed: int, member: Member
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


class FitsFolder(ResumableFolder):
    """`fits.json` holds the settings, and a netCDF file each series' fit.

    A job is a `Member`. Its outcome is its result's groups and attributes, or an error's text.
    """

    settings_name = "fits.json"
    required_keys = frozenset({"format", "model", "method", "options", "seed"})
    contents = "these fits"
    other_contents = "other fits: they differ"

    def finished(self, jobs: Mapping[str, Member]) -> dict[str, Any]:
        stored = {name: _stored_fit(self._file_of(member)) for name, member in jobs.items()}
        return {name: as_outcome(result) for name, result in stored.items() if result is not None}

    def store(self, name: str, job: Member, outcome: Any) -> None:
        if not isinstance(outcome, str):  # a rerun tries a failed series again
            save(pack(*outcome), self._file_of(job))

    def settings(self) -> Json | None:
        """If their own file is damaged, the settings are recovered from any stored fit."""
        if (stored := super().settings()) is not None or not self.settings_file.is_file():
            return stored
        for file in sorted(self.path.glob("[!.]*.nc")):
            if (result := _stored_fit(file)) is not None:
                attrs = container.attributes(result)
                model = container.model_of(result)
                options = json.loads(attrs["options"])
                return fit_settings(model, method_of(attrs), options, int(attrs["seed"]))
        return None

    def differences(self, wanted: Json, stored: Json) -> list[str]:
        """An earlier release's settings first get the defaults that have been added since."""
        if stored != wanted:
            with suppress(HiddendiffError):  # they are then compared as they stand
                model = parse_model(stored["model"])
                method = find(stored["method"])
                stored = fit_settings(model, method, stored["options"], stored["seed"])
        return super().differences(wanted, stored)

    def _file_of(self, member: Member) -> Path:
        """Its name depends on the data, so that a stored fit is never taken for that of other data."""
        digest = hashlib.sha256(member.y.to_csv().encode())
        for more in (member.times, member.covariates):
            digest.update(b"" if more is None else pd.DataFrame(more).to_csv().encode())
        stem = "".join(filter(str.isalnum, member.name))[:_NAME_LENGTH]
        return self.path / f"{stem}-{digest.hexdigest()[:_DIGEST_LENGTH]}.nc"


def fit_settings(model: Model, method: Estimator, options: dict[str, Any], seed: int) -> Json:
    """All that decides the fits but the data, as `fits.json` holds it."""
    settings = {
        "format": max(_FIRST_FORMAT, model.format),
        "model": model.to_toml(),
        "method": method.name,
        "options": method.options(options),
        "seed": seed,
        **versions_of({method.name: method}),
    }
    return as_read_back(settings)


def as_outcome(result: Result) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `pack`. Unlike a result, they pass between processes without ArviZ."""
    return unpack(result), container.attributes(result)


def _stored_fit(file: Path) -> Result | None:
    """The result in a file; None if there is none or it is damaged, so that it is made again."""
    try:
        result = load(file)
        container.inputs_of(result)
        container.draws_of(result)
        container.warnings_of(result)
    except MemoryError:
        raise
    except Exception:  # damage shows as errors of many kinds
        return None
    return result
