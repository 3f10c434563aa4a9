"""Gives each of many series the arguments of its own fit: observations, covariates and times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hiddendiff.data import ordering, splitting
from hiddendiff.data.matching import counts_rows, find_rows, on_index, take
from hiddendiff.data.series import MEASURE, one_column
from hiddendiff.data.tables import as_frame, as_table, date_column, is_table
from hiddendiff.data.timeline import calendar
from hiddendiff.errors import DataError, UnsupportedError, unknown

BySeries = dict[str, Any]  # by the name of the series


class Member(NamedTuple):
    """One of many series, with the arguments that `fit` would take for it."""

    name: str
    y: pd.Series | pd.DataFrame
    times: Any
    covariates: Any


@dataclass(frozen=True)
class Needs:
    """What a model takes beside y: its `inputs`, any `lags` that are offered, and a `measure`."""

    inputs: Sequence[str]
    lags: Sequence[str]
    measure: bool

    @property
    def covariates(self) -> list[str]:
        """The columns that are covariates, if they are there."""
        return [*self.inputs, *self.lags]

    @property
    def required(self) -> list[str]:
        """The columns that must be found somewhere."""
        return [*self.inputs, MEASURE] if self.measure else list(self.inputs)


def members_of(
    table: Any, by: str | None, column: Any, times: Any, covariates: Any, needs: Needs
) -> list[Member]:
    """Each series of a table. The arguments are those of `fit_each`."""
    chosen = [] if column is None else [str(name) for name in np.atleast_1d(column)]
    beside = needs.covariates
    if isinstance(times, str):  # the name of a column
        beside.append(times)
    if not needs.measure and _is_row_by_row(table, covariates, by):
        apart = as_frame(covariates)
        table = as_frame(table).assign(**{name: apart[name] for name in beside if name in apart})
        covariates = None
    parts = _parts(table, by, chosen, beside, needs, covariates is not None)
    if not parts:
        raise DataError("The table holds no series.")
    given = _covariates_by_series(covariates, by, list(parts), needs)
    members = []
    for name, part in parts.items():
        if isinstance(times, str):
            part = _in_order_of(part, times)
        own = pd.DataFrame(index=part.index)
        y = part
        if isinstance(part, pd.DataFrame):
            own = part[[each for each in dict.fromkeys(beside) if each in part]]
            y = _observed(part.drop(columns=own.columns), chosen, needs.measure)
        its_covariates = _by_time_column(given[name], part.index)
        if needs.measure and y.ndim == 1:
            y, its_covariates = _with_measure(name, y, its_covariates, needs)
        its_times = _times(name, times, own)
        own = own[[each for each in own if each in needs.covariates]]
        members.append(Member(name, y, its_times, _together(own, its_covariates)))
    return members


def _is_row_by_row(table: Any, covariates: Any, by: str | None) -> bool:
    """Whether undated covariates stand beside a long table, with a row for each of its rows."""
    if by is None or not (hasattr(table, "columns") and hasattr(covariates, "columns")):
        return False
    ours, theirs = as_frame(table), as_frame(covariates)
    if not ours.index.equals(theirs.index) or date_column(theirs) is not None:
        return False
    for name in theirs:
        if ordering.counts_time(name) and name in ours and (ours[name] != theirs[name]).any():
            return False
    return by not in theirs or (by in ours and ours[by].equals(theirs[by]))


def _parts(
    given: Any,
    by: str | None,
    chosen: list[str],
    beside: list[str],
    needs: Needs,
    has_covariates: bool,
) -> dict[str, Any]:
    """By name, each series alone or in a table with the columns that belong to it.

    `chosen` names the columns of observations, and `beside` those of covariates and times.
    """
    if splitting.holds_separate_series(given) and by not in given:
        parts = _separate(given, beside, chosen)
    else:
        table = splitting.table_of_series(given)
        level = splitting.level_of_names(table, by, [*needs.required, *chosen])
        if level is not None:
            return splitting.split_columns(table, level)
        if by is not None:
            return splitting.split_long(table, by, [*beside, *chosen])
        splitting.refuse_stacked(table, beside)
        parts = splitting.flat_columns(table)
    if any(isinstance(part, pd.DataFrame) for part in parts.values()):
        return parts
    if chosen:
        raise DataError("column= chooses among the columns of a long table, so it needs by=.")
    shared = [] if has_covariates else [name for name in beside if name in parts]
    if not shared:
        return parts
    common = pd.DataFrame({name: parts.pop(name) for name in shared})
    return {name: on_index(common, y.index).assign(**{name: y}) for name, y in parts.items()}


def _separate(given: Mapping[Any, Any], beside: list[str], chosen: list[str]) -> dict[str, Any]:
    """The entries of a dict, each with its own index. A bare number stands for a constant series."""
    named = splitting.by_name(given.items())
    longest = max((len(each) for each in named.values() if hasattr(each, "__len__")), default=0)
    parts: dict[str, Any] = {}
    for name, each in named.items():
        if is_table(each):
            table = splitting.table_of_series(each)
            splitting.refuse_stacked(table, beside)
            parts[name] = splitting.in_time_order(name, table, [*beside, *chosen])
        else:
            parts[name] = one_column([each] * longest if np.isscalar(each) else each).rename(name)
    return parts


def _observed(table: pd.DataFrame, chosen: list[str], measure: bool) -> pd.Series | pd.DataFrame:
    """The column of observations; with a `measure`, the pair if the table has both."""
    for name in chosen:
        if name not in table:
            raise DataError(unknown("column", name, table.columns))
    is_numeric = pd.api.types.is_numeric_dtype
    names = chosen or [name for name in table if is_numeric(table[name])] or list(table)
    most = 2 if measure else 1
    if not chosen and len(names) > most and "y" in names:
        names = ["y"]
    if measure and len(names) == 1 and MEASURE in table and names != [MEASURE]:
        names = [*names, MEASURE]
    if not 1 <= len(names) <= most:
        wanted = "the returns and their log measure" if measure else "the one with the observations"
        raise DataError(f"Of the columns {names}, name {wanted} with column=.")
    return table[names[0]] if len(names) == 1 else table[names]


def _covariates_by_series(given: Any, by: str | None, names: list[str], needs: Needs) -> BySeries:
    """Each series' covariates: its own if they are given by series, and otherwise the shared."""
    if given is None:
        return dict.fromkeys(names)
    found = _own_covariates(given, by, names, needs)
    if found is None:
        return dict.fromkeys(names, given)
    for name in names:
        if name not in found:
            raise DataError(f'The covariates are given by series, but not for "{name}".')
        if not is_table(found[name]) and len(needs.required) == 1:
            found[name] = one_column(found[name]).rename(needs.required[0]).to_frame()
    return found


def _own_covariates(given: Any, by: str | None, names: list[str], needs: Needs) -> BySeries | None:
    """The covariates by the name of their series, or None if they are shared."""

    def is_by_series(keys: Any) -> bool:
        offered = set(map(splitting.series_name, keys))
        return not offered.isdisjoint(names) and offered.isdisjoint([*needs.required, *needs.lags])

    is_dict = splitting.holds_separate_series(given)
    if is_dict and (is_by_series(given) or all(map(is_table, given.values()))):
        return splitting.by_name(given.items())
    table = as_table(given)
    if by is not None and splitting.is_long(table, by):
        return splitting.split_long(table, by, needs.required)
    if (level := splitting.level_of_names(table, None, needs.required)) is not None:
        return splitting.split_columns(table, level)
    return splitting.flat_columns(table) if is_by_series(table.columns) else None


def _by_time_column(covariates: Any, index: pd.Index) -> Any:
    """The covariates on the series' rows, if they have the columns, such as `t`, that number those."""
    if not is_table(covariates) or None in index.names or calendar(index) is not None:
        return covariates
    table = as_frame(covariates)
    if not set(index.names) <= set(table.columns):
        return covariates
    times = ordering.time_columns(table)
    if not set(index.names) <= set(times.columns):
        times = table
    labels = times.set_index(list(index.names)).index
    return take(table, find_rows(index, labels, labels), index)


def _with_measure(name: str, y: Any, covariates: Any, needs: Needs) -> tuple[pd.DataFrame, Any]:
    """The returns beside the measure that is among their covariates, and the other covariates."""
    table = pd.DataFrame() if covariates is None else as_frame(covariates)
    others = [each for each in table if each not in needs.covariates]
    found = [MEASURE] if MEASURE in others else others
    if len(found) != 1:
        raise UnsupportedError(
            f'The model takes returns and their log realized variance, but "{name}" is one column. '
            "Give a table of the two for each series, in a dict or as a long table with by=; or "
            "give the measures as covariates=, with a column for each series."
        )
    pair = y.to_frame().assign(**{MEASURE: on_index(table, y.index)[found[0]].to_numpy()})
    rest = table.drop(columns=others)
    return pair, rest if rest.shape[1] else None


def _in_order_of(part: Any, times: str) -> pd.DataFrame:
    """A series' table sorted by its column of times, unless its index labels the rows."""
    if not isinstance(part, pd.DataFrame) or times not in part:
        raise DataError(f'times="{times}" must name a column of the table.')
    if not counts_rows(part.index):
        return part
    return part.reset_index(drop=True).sort_values(times, ignore_index=True)


def _times(name: str, times: Any, own: pd.DataFrame) -> Any:
    """One series' times: a column of its `own` table, its entry in a dict, or the shared ones."""
    if isinstance(times, str):
        return own[times].to_numpy()
    if not isinstance(times, Mapping):
        return times
    named = splitting.by_name(times.items())
    if name not in named:
        raise DataError(f'The times are given by series, but not for "{name}".')
    return named[name]


def _together(own: pd.DataFrame, given: Any) -> Any:
    """The covariates that stand beside a series, with those that were given apart."""
    if not own.shape[1]:
        return given
    if given is None:
        return own
    apart = on_index(as_frame(given), own.index)
    if twice := [name for name in own if name in apart]:
        raise DataError(f'"{twice[0]}" is in both the table and the covariates. Drop one of them.')
    return pd.concat([own, apart], axis=1)
