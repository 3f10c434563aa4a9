"""The user's index as a coordinate that netCDF can store, and back again.

The coordinate holds plain dates, numbers or text. Two attributes restore the rest: `time_zone`, and
`index`, which is JSON. Files from hiddendiff 0.1 lack the second, and give what they gave then.
"""

import json
import re
from contextlib import suppress
from datetime import date, datetime, timezone
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hiddendiff.data.timeline import calendar, running_level, varying_levels


def to_coordinate(index: pd.Index) -> tuple[Any, dict[str, str]]:
    """The coordinate's values, and the attributes that `from_coordinate` needs."""
    level = running_level(index)
    dates = calendar(index)
    form: dict[str, Any] = {}
    attrs = {}
    if isinstance(index, pd.MultiIndex):
        running = varying_levels(index)[0] if level.nlevels == 1 else None
        # If only one level varies, the coordinate holds it, and one row gives the others.
        rows = slice(None) if running is None else slice(1)
        columns = [index.get_level_values(j)[rows].tolist() for j in range(index.nlevels)]
        form = {"names": list(index.names), "levels": columns, "running": running}
    if dates is None or isinstance(level[0], str):
        values = level.to_numpy() if level.dtype.kind in "fium" else np.array(list(map(str, level)))
    else:
        values = (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()
        form |= {"unit": dates.unit, **_kind(level)}
        if dates.tz is not None:
            attrs["time_zone"] = _zone_name(dates)
    return values, attrs | {"index": json.dumps(form, default=str)}


def _kind(level: pd.Index) -> dict[str, Any]:
    """Which of pandas' forms of a date the labels have."""
    if isinstance(level, pd.PeriodIndex):
        return {"period": level.freqstr}
    days = isinstance(level[0], date) and not isinstance(level[0], datetime)
    return {"arrow": isinstance(level.dtype, pd.ArrowDtype), "days": days}


def _zone_name(dates: pd.DatetimeIndex) -> str:
    """A name that gives the same clock times elsewhere; failing that, UTC, for the same instants."""
    for name in (_parsed_zone(str(dates.tz)), str(timezone(dates[0].utcoffset()))):
        with suppress(KeyError, ValueError, TypeError):  # the name is not that of a zone
            if dates.tz_convert(name).tz_localize(None).equals(dates.tz_localize(None)):
                return name
    return "UTC"


def _parsed_zone(text: str) -> str:
    """dateutil prints a zone as the path of its file."""
    found = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)", text)
    return found[1] if found else text


def from_coordinate(index: pd.Index, attrs: dict[str, Any]) -> pd.Index:
    """The index that `to_coordinate` was given, from the coordinate's own index and the attributes."""
    form = json.loads(attrs.get("index", "{}"))
    if "unit" in form:
        index = index.as_unit(form["unit"])
    if "time_zone" in attrs:
        index = index.tz_localize("UTC").tz_convert(_parsed_zone(attrs["time_zone"]))
    if "period" in form:
        index = index.to_period(pd.PeriodDtype(form["period"]).freq)
    if form.get("days"):
        index = pd.Index(index.date, name=index.name)
    if form.get("arrow"):
        index = pd.Index(pd.arrays.ArrowExtensionArray(pa.array(index)), name=index.name)
    if "levels" not in form:
        return index
    levels = form["levels"]
    if form["running"] is not None:
        levels = [level * len(index) for level in levels]
        levels[form["running"]] = index
    return pd.MultiIndex.from_arrays(levels, names=form["names"])
