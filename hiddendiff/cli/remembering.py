"""Saved results: how their file was read, so that later files are read alike; and their clock.

That memory is JSON in the attribute `reading`. Flags that say what the numbers mean can never change. Flags
that say how a file is written describe that file, and a later one may have its own.
"""

import json
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.reading_flags import FORMAT_FLAGS, ReadingFlags, spelt
from hiddendiff.data.series import Array
from hiddendiff.data.transforms import span_of
from hiddendiff.errors import DataError, OptionError
from hiddendiff.results.container import SERIES, attributes, data_of
from hiddendiff.results.panel import fitted_series

ATTRIBUTE = "reading"
_MEANING = ("prices", "log", "demean", "scale", "step", "covariate_prices")
# These two change which values a file holds. The rest of its format the reader can find alone.
_CONTENT = ("missing", "duplicates")
_WHOLE = 1e-6  # a number of steps this near a whole one is whole, but for rounding error


@dataclass(frozen=True)
class Memory:
    """How one series was read.

    Attributes
    ----------
    reading
        The flags, with the whole headings of the columns that were found.
    found_unaided
        Whether the column was found without `--column`.
    mean
        What `--demean` subtracted.
    last_row
        The label of the series' last row, as text.
    last_prices
        For each column of prices, its last few, with the last one's label and the longest break.
        With them, a file that holds only later prices loses no return.
    by, series
        In a long table, the column of names and this series' name.
    headings
        The headings of that long table.
    """

    reading: ReadingFlags
    found_unaided: bool = False
    mean: float | None = None
    last_row: str | None = None
    last_prices: dict[str, dict[str, Any]] = field(default_factory=dict)
    by: str | None = None
    series: str | None = None
    headings: list[str] = field(default_factory=list)

    def to_json(self) -> str:
        """One flat object, of the flags that were given and the other attributes."""
        own = {name: value for name, value in vars(self).items() if name != "reading"}
        return json.dumps(self.reading.given() | own)

    def completed(self, typed: ReadingFlags, with_format: bool = True) -> ReadingFlags:
        """The typed flags, and the remembered ones for the rest. A contradiction is refused."""
        remembered = self.reading.given()
        for name, value in typed.given().items():
            before = remembered.get(name, 1.0 if name == "scale" else None)
            if name in _MEANING and _canonical(name, value) != _canonical(name, before):
                raise contradiction(name, value, before)
        if not with_format:
            dropped = set(FORMAT_FLAGS) - set(_CONTENT)
            remembered = {name: v for name, v in remembered.items() if name not in dropped}
        return ReadingFlags(**remembered | typed.given())


def contradiction(name: str, typed: Any, remembered: Any) -> OptionError:
    """The refusal of a flag that differs from that of the fit."""
    before = "without it" if remembered is None else f"with {spelt(name, remembered)}"
    return OptionError(
        f"{spelt(name, typed)} disagrees with the result, whose data were read {before}. Drop the "
        "flag, since the result remembers how to read; or fit the whole series again."
    )


def _canonical(name: str, value: Any) -> Any:
    """A flag's value, in a form that is the same for all its spellings: 24h is 1D."""
    if name == "covariate_prices":
        return set(flags.names(value))
    if name == "step" and value:
        return span_of(value) or value.upper()
    return value


def memory_of(result: Any) -> Memory | None:
    """What the result remembers; None if it was made in Python, or by an earlier release."""
    text = attributes(result).get(ATTRIBUTE)
    if text is None:
        return None
    stored = json.loads(text)
    reading = ReadingFlags(**_fields_of(ReadingFlags, stored))
    memory = Memory(reading, **_fields_of(Memory, stored))
    if memory.last_row != str(data_of(result)[0].index[-1]):  # days have been added in Python
        return replace(memory, last_prices={})
    return memory


def _fields_of(kind: type, stored: dict[str, Any]) -> dict[str, Any]:
    return {each.name: stored[each.name] for each in fields(kind) if each.name in stored}


def remember(result: Any, memory: Memory) -> Any:
    """Note in a result of one series how it was read, and return it."""
    memory = replace(memory, last_row=str(data_of(result)[0].index[-1]))
    for holder in (result, result["posterior"]):
        holder.attrs[ATTRIBUTE] = memory.to_json()
    return result


def load_result(file: str | Path, series: str | None) -> Any:
    """A saved result of one series: the file's own, or the one that --series names."""
    result = hd.load(file)
    if SERIES not in result.attrs:
        if series is not None:
            raise OptionError(f'"{file}" holds one series: drop --series.')
        return result
    if series is None:
        first = fitted_series(result)[0]
        raise OptionError(f'"{file}" holds many series. Name one, as in --series "{first}".')
    return hd.select_series(result, series)


def times_after(result: Any, dates: pd.Index, step: str) -> Array:
    """The times of these dates, on the clock of a result that was fitted with this --step."""
    past, past_times = data_of(result)
    assert past_times is not None
    every_date = past.index.union(dates)
    clock = hd.times_from_dates(every_date, hd.model_of(result).state.dt, step)
    origin = clock[every_date.get_loc(past.index[0])] - past_times[0]
    return clock[every_date.get_indexer(dates)] - origin


def future_times(result: Any, covariates: pd.DataFrame | None, horizon: int) -> Array | None:
    """The times of the covariates' next dates, after a fit with --step; otherwise None."""
    memory = memory_of(result)
    step = None if memory is None else memory.reading.step
    if step is None or covariates is None or not isinstance(covariates.index, pd.DatetimeIndex):
        return None
    past, past_times = data_of(result)
    assert past_times is not None
    dates = covariates.index[covariates.index > past.index[-1]]
    if step.upper() == "B":
        dates = dates[dates.day_of_week < 5]  # Monday to Friday
    times = times_after(result, dates, step)

    def is_whole_step(times: Array) -> Array:
        steps = (times - past_times[-1]) / hd.model_of(result).state.dt
        return np.abs(steps - np.rint(steps)) <= _WHOLE

    if is_whole_step(past_times).all():  # a weekly series stays weekly beside daily covariates
        times = times[is_whole_step(times)]
    if len(times) < horizon:
        raise DataError(
            f"The --future file has {len(times)} rows for the steps after the fit, and --horizon is "
            f"{horizon}. Add rows, or lower --horizon."
        )
    return times[:horizon]
