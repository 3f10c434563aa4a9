"""Many series' results in one container, along the dimension `series`.

Each one's own attributes are JSON text in the group `fits`, beside the errors of those that failed.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from hiddendiff.errors import DataError, unknown
from hiddendiff.results.arviz_versions import Result, pack, unpack
from hiddendiff.results.container import SERIES, attributes

_SHARED = ("method", "kind", "model", "spec", "options", "seed", "versions")
_UNEVEN = ("iteration", "moments")  # dimensions whose length differs from series to series


def joined(outcomes: dict[str, Result | str]) -> Result:
    """From each series' result, or the text of its error."""
    results = {name: each for name, each in outcomes.items() if not isinstance(each, str)}
    parts, first = (
        [unpack(each) for each in results.values()],
        attributes(next(iter(results.values()))),
    )
    attrs = {"format_version": 2, SERIES: len(results), **{key: first[key] for key in _SHARED}}
    groups = {}
    for name in parts[0]:
        each = [_with_coordinates(part[name]) for part in parts]
        group = xr.concat(
            each, SERIES, data_vars="all", join="outer", combine_attrs="drop_conflicts"
        )
        groups[name] = group.assign_coords({SERIES: list(results)}).transpose(*_front(group), ...)
    groups["posterior"].attrs = attrs
    own = [{} if name not in results else attributes(results[name]) for name in outcomes]
    fits = {
        "error": [each if isinstance(each, str) else "" for each in outcomes.values()],
        "warnings": [", ".join(dict(json.loads(each.get("warnings", "[]")))) for each in own],
        "attributes": [json.dumps(each, default=lambda value: value.item()) for each in own],
    }
    groups["fits"] = xr.Dataset(
        {k: (SERIES, np.array(v)) for k, v in fits.items()}, {SERIES: list(outcomes)}
    )
    return pack(groups, attrs)


def _with_coordinates(group: xr.Dataset) -> xr.Dataset:
    bare = [dim for dim in _UNEVEN if dim in group.dims and dim not in group.coords]
    return group.assign_coords({dim: np.arange(group.sizes[dim]) for dim in bare})


def _front(group: xr.Dataset) -> list[str]:
    return [dim for dim in ("chain", "draw", SERIES) if dim in group.dims]


def fitted_series(result: Result) -> list[str]:
    """The names of the series that have a fit."""
    return list(map(str, unpack(result)["posterior"][SERIES].to_numpy()))


def select_series(result: Result, name: Any) -> Result:
    """One series' own result, out of those of `fit_each`.

    Parameters
    ----------
    result
        A result of `fit_each`, or one that was saved and loaded.
    name
        The column's name.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        What `fit` gives for that column, for `states`, `forecast`, `update` and the rest.

    Raises
    ------
    DataError
        If there is no such series, or its fit failed. The message then says why.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> table = {name: hd.load_model("cir").simulate(200, seed)["y"] for seed, name in enumerate("ab")}
    >>> results = hd.fit_each("cir", table, "qml", seed=1, cores=1)
    >>> hd.summary(hd.select_series(results, "b")).shape
    (3, 4)
    """
    if SERIES not in attributes(result, many=True):
        raise DataError("This is the result of one series, and not of hd.fit_each.")
    groups, name = unpack(result), str(name)
    fits = groups.pop("fits")
    if name not in (names := list(map(str, fits[SERIES].to_numpy()))):
        raise DataError(unknown("series", name, names))
    if error := str(fits["error"].sel({SERIES: name}).item()):
        raise DataError(f'Series "{name}" has no fit. {error}')
    attrs, own = json.loads(fits["attributes"].sel({SERIES: name}).item()), {}
    for key, group in groups.items():
        own[key] = group.sel({SERIES: name}, drop=True)
        for dim in set(_UNEVEN) & set(group.dims):
            own[key] = own[key].dropna(dim, how="all")
    own["posterior"] = own["posterior"].drop_attrs().assign_attrs(attrs)
    own["observed_data"] = own["observed_data"].assign_attrs(column=name)
    return pack(own, attrs)
