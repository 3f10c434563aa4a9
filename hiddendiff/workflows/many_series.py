"""`hd.fit_each`."""

import hashlib
import json
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff import errors, progress
from hiddendiff.data.tables import as_table
from hiddendiff.distributing import runner
from hiddendiff.errors import DataError, FailedSeriesWarning, FitError, UnsupportedError
from hiddendiff.files import PathLike, require_folder, write_text
from hiddendiff.filtering.observing import observe
from hiddendiff.fitting import checked_series, describe_failure, resolve_cores, run_method
from hiddendiff.methods.table import find
from hiddendiff.model.loading import load_model
from hiddendiff.model.spec import Model
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result, pack, unpack
from hiddendiff.results.panel import joined
from hiddendiff.results.storage import load, save
from hiddendiff.seeds import Seed, resolve_seed

_FORMAT = 2


def fit_each(
    model: Model | PathLike,
    table: Any,
    method: str = "exact",
    *,
    seed: Seed = None,
    times: Any = None,
    covariates: Any = None,
    out: PathLike | None = None,
    cores: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Result:
    """Fit one model to every column of a table, each on its own.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    table
        A DataFrame, or a dict of series. NaN is a missing observation.
    method
        As for `fit`.
    seed
        An integer or a NumPy generator. Each column gets the numbers that `fit` gives with it.
    times, covariates
        As for `fit`, and the same for every column.
    out
        A folder in which each fit is stored as it finishes. A rerun fits only the columns that are
        missing there, or whose data have changed.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    scheduler
        The address of a Dask scheduler. The numbers do not depend on it.
    **options
        The method's own options.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        Every group has the dimension `series`, and the group `fits` has each column's `error` and
        `warnings`. Pass it to `summary`, `select_series`, `save` or ArviZ.

    Raises
    ------
    FitError
        If no column could be fitted.

    Warns
    -----
    FailedSeriesWarning
        For each column that could not be fitted. The others go on.
    HiddendiffWarning
        Once for each kind of warning, with the columns that raised it.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> table = {name: hd.load_model("cir").simulate(200, seed)["y"] for seed, name in enumerate("ab")}
    >>> hd.fit_each("cir", table, "qml", seed=1, cores=1)["posterior"]["mu"].dims
    ('chain', 'draw', 'series')
    """
    model, frame = load_model(model), _checked_table(table)
    if model.observation.log_measure_density is not None:
        raise UnsupportedError(
            f'Model "{model.name}" takes two columns for one fit: use hd.fit for each pair.'
        )
    if model.free:
        find(method).require(model)
    settings = {"format": _FORMAT, "model": model.to_toml(), "method": method}
    settings["options"] = find(method).options(options).model_dump()
    folder = None if out is None else require_folder(out)
    seed = resolve_seed(seed) if folder is None else _claim(folder, settings, seed)
    files = {name: folder and folder / _file_name(frame[name], times, covariates) for name in frame}
    outcomes = {name: load(file) for name, file in files.items() if file and file.is_file()}
    work = partial(_fit_column, model, method, seed, times, covariates, options)
    with (
        runner(resolve_cores(cores), scheduler) as run,
        progress.task("series", len(files)) as advance,
    ):
        advance(len(outcomes))
        for name, outcome in run(work, [(frame[name],) for name in frame if name not in outcomes]):
            outcomes[name] = outcome if isinstance(outcome, str) else pack(*outcome)
            if (file := files[name]) and not isinstance(outcome, str):
                save(outcomes[name], file)
            advance(1)
    outcomes = {name: outcomes[name] for name in frame}
    _warn(outcomes)
    return joined(outcomes)


def _checked_table(table: Any) -> pd.DataFrame:
    try:
        frame = as_table(table)
    except DataError as error:
        raise DataError(
            str(error).replace("Covariates", "The series").replace("covariates", "series")
        ) from None
    if not frame.shape[1]:
        raise DataError("The table has no columns.")
    name, count = Counter(frame.columns).most_common(1)[0]
    if count > 1:
        raise DataError(f'{count} columns are called "{name}".')
    return frame


def _fit_column(
    model: Model,
    method: str,
    seed: int,
    times: Any,
    covariates: Any,
    options: dict[str, Any],
    y: pd.Series,
) -> tuple[str, Any]:
    """The column's name, with its result's groups and attributes or else the text of its error."""
    try:
        with progress.shown_by():
            series = (checked_series if model.free else observe)(model, y, times, covariates)
            result = container.build(run_method(model, series, method, seed, 1, options))
    except Exception as error:
        return str(y.name), describe_failure(error)
    return str(y.name), (unpack(result), container.attributes(result))


def _file_name(y: pd.Series, times: Any, covariates: Any) -> str:
    """It depends on the data, so that a stored fit is never taken for that of other data."""
    digest = hashlib.sha256(y.to_csv().encode())
    for more in (times, covariates):
        digest.update(b"" if more is None else pd.DataFrame(more).to_csv().encode())
    return f"{''.join(filter(str.isalnum, str(y.name)))[:40]}-{digest.hexdigest()[:16]}.nc"


def _claim(folder: Path, settings: dict[str, Any], seed: Seed) -> int:
    """Begin these fits in the folder, or check that it holds them; return their seed."""
    file = folder / "fits.json"
    if not file.is_file():
        if any(folder.glob("[!.]*")):
            raise DataError(f'"{folder}" holds something other than these fits. Name a new folder.')
        write_text(file, json.dumps(settings | {"seed": resolve_seed(seed)}, indent=1))
        seed = None
    try:
        stored = dict(json.loads(file.read_text(encoding="utf-8")))
    except (ValueError, TypeError):
        raise DataError(f'"{file}" is damaged. Name a new folder.') from None
    wanted = json.loads(json.dumps(settings)) | (
        {} if seed is None else {"seed": resolve_seed(seed)}
    )
    if different := [key for key in wanted if wanted[key] != stored.get(key)]:
        raise DataError(
            f'"{folder}" holds other fits: they differ in {", ".join(different)}. Name a new folder, '
            "or repeat the first settings to resume them."
        )
    return int(stored["seed"])


def _warn(outcomes: dict[str, Any]) -> None:
    failures = {name: each for name, each in outcomes.items() if isinstance(each, str)}
    if len(failures) == len(outcomes):
        name, reason = next(iter(failures.items()))
        raise FitError(f'No column could be fitted. The first, "{name}", gave {reason}')
    for name, reason in failures.items():
        warnings.warn(f'Series "{name}" has no fit. {reason}', FailedSeriesWarning, stacklevel=3)
    raised: dict[str, dict[str, str]] = {}
    for name in (name for name in outcomes if name not in failures):
        for kind, message in container.warnings_of(outcomes[name]):
            raised.setdefault(kind, {}).setdefault(name, message)
    for kind, messages in raised.items():
        name, message = next(iter(messages.items()))
        text = (
            f"{', '.join(messages)}. For {name}: {message}"
            if len(messages) > 1
            else f"{name}: {message}"
        )
        warnings.warn(text, getattr(errors, kind), stacklevel=3)
