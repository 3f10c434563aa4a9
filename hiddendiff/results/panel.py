"""Many series' results in one container, along the dimension `series`.

Each one's own attributes are JSON text in the group `fits`, beside the errors of those that failed.
Where the series have different rows, `time` holds them all, and `fits["has_row"]` says which are whose.
"""

import json
from collections.abc import Mapping
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hiddendiff.data.splitting import series_name
from hiddendiff.errors import DataError, unknown
from hiddendiff.results.arviz_versions import Groups, Result, pack, unpack
from hiddendiff.results.container import SERIES, attributes

_SHARED = ("method", "kind", "model", "spec", "options", "seed", "versions")
_UNEVEN = ("iteration", "moments", "replicate")  # their lengths differ from series to series
_FIRST_FORMAT = 2  # the first that holds many series
_OWN_ROWS_FORMAT = 3  # the first in which they may differ in their rows


def joined(names: list[str], results: dict[str, Result], failures: dict[str, str]) -> Result:
    """One container for all of `names`: each has a result, or else the text of its error."""
    own = {name: attributes(each) for name, each in results.items()}
    parts = {name: unpack(each) for name, each in results.items()}
    layouts = {name: _layout(part) for name, part in parts.items()}
    same_rows = _have_the_same_rows(list(parts.values()))
    if not same_rows and not _can_share_an_axis(list(parts.values())):
        for name, part in parts.items():
            layouts[name]["labels"] = _labels_as_json(_rows(part))
            parts[name] = _relabelled(part, pd.RangeIndex(len(_rows(part))))
    formats = [int(each["format_version"]) for each in own.values()]
    formats.append(_FIRST_FORMAT if same_rows else _OWN_ROWS_FORMAT)
    first = next(iter(own.values()))
    attrs = {"format_version": max(formats), SERIES: len(results)}
    attrs |= {key: first[key] for key in _SHARED}
    time = None if same_rows else reduce(pd.Index.union, map(_rows, parts.values()))
    groups = {group: _stacked(parts, group, time) for group in next(iter(parts.values()))}
    groups["posterior"].attrs = attrs
    raised = {name: dict(json.loads(each["warnings"])) for name, each in own.items()}
    texts = {
        "error": [failures.get(name, "") for name in names],
        "warnings": [", ".join(raised.get(name, ())) for name in names],
        "attributes": [_as_json(own.get(name, {})) for name in names],
        "layout": [_as_json(layouts.get(name, {})) for name in names],
    }
    variables = {key: (SERIES, np.array(values)) for key, values in texts.items()}
    groups["fits"] = xr.Dataset(variables, {SERIES: names})
    if time is not None:
        has_row = [time.isin(_rows(parts[name]) if name in parts else []) for name in names]
        groups["fits"]["has_row"] = ((SERIES, "time"), np.array(has_row))
    return pack(groups, attrs)


def _as_json(content: dict[str, Any]) -> str:
    return json.dumps(content, default=lambda value: value.item())


def _layout(part: Groups) -> dict[str, Any]:
    """The attributes of each group, such as the time zone, which joining would lose."""
    return {"attrs": {name: group.attrs for name, group in part.items() if name != "posterior"}}


def _rows(part: Groups) -> pd.Index:
    return part["observed_data"].indexes["time"]


def _have_the_same_rows(parts: list[Groups]) -> bool:
    """Whether all have one index, in one form and one time zone."""
    observed = [part["observed_data"].attrs for part in parts]
    forms = {(each.get("index"), each.get("time_zone")) for each in observed}
    return len(forms) == 1 and all(_rows(part).equals(_rows(parts[0])) for part in parts)


def _can_share_an_axis(parts: list[Groups]) -> bool:
    """Whether the labels are of one kind, and sorting them together keeps each series' order."""
    indexes = [_rows(part) for part in parts]
    in_order = all(index.is_unique and index.is_monotonic_increasing for index in indexes)
    return in_order and len({index.dtype.kind for index in indexes}) == 1


def _labels_as_json(index: pd.Index) -> dict[str, Any]:
    labels = index.to_numpy()
    values = labels.astype("int64") if labels.dtype.kind in "mM" else labels
    dtype = "str" if labels.dtype.kind == "O" else str(labels.dtype)
    return {"dtype": dtype, "values": values.tolist()}


def _relabelled(part: Groups, labels: Any) -> Groups:
    return {
        name: group.assign_coords(time=labels) if "time" in group.dims else group
        for name, group in part.items()
    }


def _stacked(parts: dict[str, Groups], name: str, time: pd.Index | None) -> xr.Dataset:
    """One group of every series. `time` is their common axis, if their own differ."""
    each = [_with_coordinates(part[name]) for part in parts.values()]
    if time is not None and "time" in each[0].dims:
        each = [group.reindex(time=time) for group in each]
    group = xr.concat(each, SERIES, data_vars="all", join="outer", combine_attrs="drop_conflicts")
    group = group.assign_coords({SERIES: list(parts)})
    return group.transpose("chain", "draw", SERIES, ..., missing_dims="ignore")


def _with_coordinates(group: xr.Dataset) -> xr.Dataset:
    """With its uneven dimensions numbered, so that xarray can pad the shorter ones."""
    bare = [dim for dim in _UNEVEN if dim in group.dims and dim not in group.coords]
    return group.assign_coords({dim: np.arange(group.sizes[dim]) for dim in bare})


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
        The series' name.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        What `fit` gives for that series, for `states`, `forecast`, `update` and the rest.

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
    groups = unpack(result)
    fits = groups.pop("fits")
    name = _known_name(name, list(map(str, fits[SERIES].to_numpy())))
    fit = fits.sel({SERIES: name})
    if error := str(fit["error"].item()):
        raise DataError(f'Series "{name}" has no fit. {error}')
    own = {}
    for key, group in groups.items():
        own[key] = group.sel({SERIES: name}, drop=True)
        for dim in set(_UNEVEN) & set(group.dims):
            own[key] = own[key].dropna(dim, how="all")
        if "has_row" in fit and "time" in group.dims:
            own[key] = own[key].isel(time=fit["has_row"].to_numpy())
    own["observed_data"] = own["observed_data"].assign_attrs(column=name)
    layout = json.loads(fit["layout"].item()) if "layout" in fit else {"attrs": {}}
    if "labels" in layout:
        own = _relabelled(own, np.array(layout["labels"]["values"], layout["labels"]["dtype"]))
    attrs = json.loads(fit["attributes"].item())
    for key, its_attrs in (layout["attrs"] | {"posterior": attrs}).items():
        own[key] = own[key].drop_attrs(deep=False).assign_attrs(its_attrs)
    return pack(own, attrs)


def _known_name(wanted: Any, names: list[str]) -> str:
    """The name of the series that is meant.

    A tuple is a label of a MultiIndex, whose levels are left out of the names if all columns shared
    them. So every subset of its levels is tried, the longest first.
    """
    levels = wanted if isinstance(wanted, tuple) else (wanted,)
    for count in range(len(levels), 0, -1):
        for kept in combinations(levels, count):
            if series_name(kept) in names:
                return series_name(kept)
    if str(wanted) in names:
        return str(wanted)
    raise DataError(unknown("series", series_name(wanted), names))


def with_attribute(result: Result, key: str, values: Mapping[str, str]) -> Result:
    """The result of many series, with one more attribute for each, given by the series' name."""
    groups = unpack(result)
    fits = groups["fits"]
    own = fits["attributes"].to_series()
    texts = [_as_json(json.loads(text) | {key: values[name]}) for name, text in own.items()]
    groups["fits"] = fits.assign(attributes=(SERIES, np.array(texts)))
    return pack(groups, attributes(result, many=True))
