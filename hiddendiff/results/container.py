"""Builds the container, and reads back what was put in it.

Attributes hold only text and numbers, which is all that netCDF takes; the rest is JSON text.
"""

import json
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hiddendiff import errors
from hiddendiff.data.dataset import Dataset, padded
from hiddendiff.data.rows import Rows
from hiddendiff.data.series import MEASURE
from hiddendiff.errors import DataError
from hiddendiff.model import Array, Model, parse_model
from hiddendiff.results.answer import QUASI_POSTERIOR, SAMPLING, Answer, Variables
from hiddendiff.results.arviz_versions import Result, pack, unpack
from hiddendiff.results.stored_index import from_coordinate, to_coordinate

FORMAT = 3  # the newest; a result is written in the oldest format that can hold it
SERIES = "series"  # the dimension, and the attribute, of a result for many series
WHOLE_SERIES = "y_with_gaps"
_NOTES = {
    SAMPLING: (
        "The draws are from the estimator's sampling distribution, not from a posterior. Read their "
        "median, which is the estimate, and their central 95% range, which is its interval; not "
        'their mean and sd. ArviZ 1: az.summary(result, kind="stats_median", ci_prob=0.95). '
        'ArviZ 0.23: az.summary(result, kind="stats", stat_focus="median", hdi_prob=0.95).'
    ),
    QUASI_POSTERIOR: "The draws are from a quasi-posterior: moments stand for the likelihood.",
}
_THINNED_NOTE = (
    "The draws are some of those from the estimator's sampling distribution, not from a "
    "posterior. For the estimate and its interval, read hd.summary."
)
_LIBRARIES = ("hiddendiff", "numpy", "scipy", "numba", "arviz", "pymc", "particles", "pystan")


class Run(NamedTuple):
    """One method's run on one series."""

    method: str
    model: Model
    series: Dataset
    options: dict[str, Any]
    seed: int
    seconds: float
    answer: Answer
    warnings: list[Warning]


@cache
def versions() -> dict[str, str]:
    """The installed versions of the libraries that can affect a result."""
    found = {}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[library] = version(library)
    return found


def build(run: Run) -> Result:
    """Pack a run for ArviZ: its draws, its data, and all that is needed to run it again."""
    answer = run.answer
    source = run.series.source
    names = list(run.model.free or run.model.fixed)
    attrs = {
        "format_version": max(run.model.format, _format_of(run.series)),
        "method": run.method,
        "kind": answer.kind,
        "model": run.model.name,
        "spec": run.model.to_toml(),
        "options": json.dumps(run.options),
        "seed": run.seed,
        "seconds": run.seconds,
        "versions": json.dumps(versions()),
        "warnings": json.dumps([[type(w).__name__, str(w)] for w in run.warnings]),
        "zero_returns": run.series.zeros.total,
        **({"note": _NOTES[answer.kind]} if answer.kind in _NOTES else {}),
        **answer.statistics,
    }
    chains, draws = answer.draws.shape[:2]
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws), "parameter": names}
    coordinates["time"], zone = to_coordinate(source.index)

    def dataset(variables: dict[str, Any], **own: Any) -> xr.Dataset:
        data = xr.Dataset(variables, attrs=own)
        return data.assign_coords({dim: v for dim, v in coordinates.items() if dim in data.dims})

    per_draw = ("chain", "draw")
    posterior = {name: (per_draw, answer.draws[..., j]) for j, name in enumerate(names)}
    groups = {"posterior": dataset(posterior, **attrs)}
    column = {} if source.y.name is None else {"column": str(source.y.name)}
    observed = {"y": ("time", source.y.to_numpy())}
    groups["observed_data"] = dataset(observed, **zone, **column)
    if constant := _constant_data(source):
        groups["constant_data"] = dataset(constant)
    if answer.sample_stats:
        groups["sample_stats"] = dataset({n: (per_draw, v) for n, v in answer.sample_stats.items()})
    if answer.point is not None:
        table: dict[str, Any] = {key: ("parameter", v) for key, v in answer.columns().items()}
        table["on_bound"] = ("parameter", answer.point.on_bound)
        table["covariance"] = (("parameter", "other"), answer.point.covariance)
        estimate = dataset(table, intervals=answer.point.intervals)
        groups["point_estimate"] = estimate.assign_coords(other=names)
    groups |= {name: dataset(_on_every_row(own, source)) for name, own in answer.groups.items()}
    return pack(groups, attrs)


def _on_every_row(variables: Variables, source: Rows) -> Variables:
    """With NaN for the rows before the filter began, in the variables that run over time."""
    return {
        name: (dims, padded(values, len(source), dims.index("time")) if "time" in dims else values)
        for name, (dims, values) in variables.items()
    }


def _format_of(series: Dataset) -> int:
    """Format 3 is the first in which the filter may begin late, or a covariate be missing."""
    return 3 if series.first or not series.has_covariates[series.rows].all() else 1


def _constant_data(source: Rows) -> dict[str, Any]:
    constant: dict[str, Any] = {} if source.times is None else {"times": ("time", source.times)}
    if source.measure is not None:
        constant[MEASURE] = ("time", source.measure)
    if len(source.covariates.columns):
        constant["covariate"] = ("covariate", np.array(source.covariates.columns.tolist()))
        constant["covariates"] = (("time", "covariate"), source.covariates.to_numpy())
    return constant


def attributes(result: Result, many: bool = False) -> dict[str, Any]:
    """The attributes of a result, which must be one of ours, and of one series unless `many`."""
    attrs = getattr(result, "attrs", {})
    if "format_version" not in attrs or "spec" not in attrs:
        raise DataError(f"Expected a result of hd.fit, not this {type(result).__name__}.")
    if SERIES in attrs and not many:
        raise DataError("This result holds many series. Take one with hd.select_series.")
    return dict(attrs)


def model_of(result: Result) -> Model:
    """The model that was fitted.

    Parameters
    ----------
    result
        A result of `fit`, by any method.

    Returns
    -------
    Model
        With its priors, bounds and fixed values.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> hd.model_of(result).free
    ('kappa', 'mu', 'sigma2')
    """
    return parse_model(attributes(result, many=True)["spec"])


def warnings_of(result: Result) -> list[tuple[str, str]]:
    """The warnings that a fit raised. They are saved and loaded with it.

    Parameters
    ----------
    result
        A result of `fit`, by any method.

    Returns
    -------
    list of (str, str)
        The name and the message of each.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> "ZeroReturnsWarning" in dict(hd.warnings_of(hd.fit("sv", y, "qml")))
    True
    """
    return [(name, message) for name, message in json.loads(attributes(result)["warnings"])]


def stored_warnings(attrs: dict[str, Any], without: tuple[str, ...] = ()) -> list[Warning]:
    """A result's warnings as objects again, but for those of some kinds."""
    pairs = json.loads(attrs["warnings"])
    return [getattr(errors, name)(message) for name, message in pairs if name not in without]


def data_of(result: Result) -> tuple[pd.Series, Any]:
    """The series that was fitted, and its `times` (None for even steps)."""
    observed = _group(result, "observed_data")
    constant = _group(result, "constant_data")
    # A checked result keeps the whole series apart, since ArviZ takes no missing observations.
    y = (constant[WHOLE_SERIES] if WHOLE_SERIES in constant else observed["y"]).to_series()
    y = y.set_axis(from_coordinate(y.index.rename("time"), observed.attrs))
    times = constant["times"].to_numpy() if "times" in constant else None
    return y.rename(observed.attrs.get("column")), times


def inputs_of(result: Result) -> tuple[pd.Series | pd.DataFrame, Any, pd.DataFrame | None]:
    """The arguments `y`, `times` and `covariates` of the fit."""
    y, times = data_of(result)
    constant = _group(result, "constant_data")
    covariates = None
    if "covariates" in constant:
        names = constant["covariate"].to_numpy().tolist()
        covariates = pd.DataFrame(constant["covariates"].to_numpy(), y.index, names)
    if MEASURE in constant:
        y = pd.concat([y, pd.Series(constant[MEASURE].to_numpy(), y.index, name=MEASURE)], axis=1)
    return y, times, covariates


def draws_of(result: Result) -> dict[str, Any]:
    """Each estimated parameter's draws, with axes (chain, draw). A hidden path is left out."""
    variables = _group(result, "posterior").items()
    return {str(name): draws.to_numpy() for name, draws in variables if "time" not in draws.dims}


def proper_draws(result: Result) -> dict[str, Any]:
    """`draws_of`, less those that only mark an open end of a confidence interval."""
    proper = _is_proper(result)
    return {name: draws[:, proper] for name, draws in draws_of(result).items()}


def _is_proper(result: Result) -> Array:
    """Along the dimension `draw`, whether it is no mark of an open end: see `sampling_draws`."""
    proper = np.ones(_group(result, "posterior").sizes["draw"], bool)
    if (point := unpack(result).get("point_estimate")) is None:
        return proper
    supports = model_of(result).supports
    for name, draws in draws_of(result).items():
        ends = point.sel(parameter=name)
        for end, extreme in ((ends["lower"], draws.min()), (ends["upper"], draws.max())):
            is_mark = (draws == extreme).any(axis=0)  # marks coincide, as other draws do not
            is_open = not supports[name].holds(float(end))
            if is_open and 1 < is_mark.sum() < len(proper) / 2:
                proper &= ~is_mark
    return proper


def typical_places(result: Result) -> Array:
    """The draws that analyses use: the proper ones, less any that `is_typical` has ruled out."""
    usable = _is_proper(result)
    statistics = unpack(result).get("sample_stats", xr.Dataset())
    if "typical" in statistics:
        usable &= statistics["typical"].to_numpy().all(axis=0)
    return np.flatnonzero(usable)


def spread(result: Result, count: int) -> Array:
    """Evenly spaced places of typical draws, for `thinned`: about `count` over all the chains."""
    places = typical_places(result)
    each = np.clip(count // _group(result, "posterior").sizes["chain"], 1, len(places))
    return places[np.linspace(0, len(places), each, endpoint=False).astype(int)]


def thinned(result: Result, kept: Array) -> Result:
    """A copy with only these draws of each chain, in every group that has the posterior's draws."""
    attrs = attributes(result)
    groups = unpack(result)
    length = groups["posterior"].sizes["draw"]
    if len(kept) == length:
        return pack(groups, attrs)
    for name, group in groups.items():
        if group.sizes.get("draw") == length and not name.startswith("prior"):
            groups[name] = group.isel(draw=kept).assign_coords(draw=np.arange(len(kept)))
    changes: dict[str, Any] = {"thinned": 1}
    if attrs["kind"] == SAMPLING:
        changes["note"] = _THINNED_NOTE
    groups["posterior"] = groups["posterior"].assign_attrs(changes)
    return pack(groups, attrs | changes)


def _group(result: Result, name: str) -> xr.Dataset:
    """One group of one series' result. Only "constant_data" may be absent, and is then empty."""
    attributes(result)  # refuses anything else
    return ({"constant_data": xr.Dataset()} | unpack(result))[name]
