"""Takes a model's columns out of one file, as the flags say and as an earlier fit took them."""

import dataclasses
import math
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading
from hiddendiff.cli.remembering import Memory, contradiction
from hiddendiff.data.dates import forms
from hiddendiff.data.matching import counts_rows
from hiddendiff.data.names import plain
from hiddendiff.data.reading.data_file import ONLY, TEXT, WORKBOOK, DataFile, FileColumn, Format
from hiddendiff.data.reading.numbers import is_number
from hiddendiff.data.transforms import Transform, between
from hiddendiff.errors import DataError, OptionError, unknown

_ONLY_FOR = {"separator": TEXT, "encoding": TEXT, "sheet": WORKBOOK}
_OBSERVED = ""  # the key of the series' own prices, which no covariate can have


class Columns:
    """The columns of a file. Each comes as a dict by series, whose one key is `ONLY` without `by`.

    Parameters
    ----------
    source
        A path or an open file.
    reading
        The flags, with any that are remembered.
    by
        The column of names, if the table is long.
    earlier
        How the series was read for its fit, if this file continues it.
    """

    def __init__(
        self, source: Any, reading: Reading, by: str | None, earlier: Memory | None
    ) -> None:
        form = Format(**{name: getattr(reading, name) for name in flags.FORMAT_FLAGS})
        names = by if earlier is None else earlier.by
        # A series from a long table may go on in another such table, or in a file of its own.
        self.file = DataFile(source, form, names, by_if_there=earlier is not None)
        self.reading = reading  # it gains what is found: whole headings, and the order of dates
        self.by = by
        self.earlier = earlier
        self.found_unaided = reading.column is None if earlier is None else earlier.found_unaided
        self.means: dict[str, float] = {}
        self.last_prices: dict[str, dict[str, Any]] = defaultdict(dict)

    def refuse_idle(self, typed: Reading) -> None:
        """Refuse a typed flag that this kind of file gives nothing to act on."""
        for name, kind in _ONLY_FOR.items():
            if name in typed.given() and self.file.kind != kind:
                raise OptionError(f"--{name} is for {kind}, and this is {self.file.kind}. Drop it.")

    def observations(self) -> dict[str, pd.Series]:
        """The series itself."""
        reading = self.reading
        column = self._named("column")
        for way, day_first in ((forms.DAY_FIRST, True), (forms.MONTH_FIRST, False)):
            if f"dates read {way}" in next(iter(column.notes.values())):
                self.reading = dataclasses.replace(self.reading, day_first=day_first)
        known_mean = None if self.earlier is None else self.earlier.mean
        series = self._transformed(
            column,
            prices=reading.prices,
            log=reading.log,
            scale=self._scale,
            demean=reading.demean if known_mean is None else False,
        )
        for name, y in series.items():
            if known_mean is not None:
                description = y.attrs["description"].removesuffix(".")
                series[name] = y - known_mean
                series[name].attrs["description"] = f"{description}; the fit's mean removed."
                self.means[name] = known_mean
            elif "mean" in y.attrs:
                self.means[name] = y.attrs["mean"]
        return series

    def log_measures(self) -> dict[str, pd.Series]:
        """The logarithm of the realized variance, in the unit of the scaled returns."""
        logs = self._transformed(self._named("measure"), log=True)
        return {name: each + 2 * math.log(abs(self._scale)) for name, each in logs.items()}

    def covariates(self, model: Any, names: list[str]) -> dict[str, pd.DataFrame]:
        """These inputs of the model: numbers, log returns, or the text of categories."""
        as_prices = flags.names(self.reading.covariate_prices)
        columns = {}
        for name in names:
            is_text = name in model.covariates.categories or self.file.holds_text(name)
            if is_text and name not in as_prices:
                columns[name] = self._transformed(self._own(self.file.labels(name)))
            else:
                numbers = self._own(self.file.numbers(name))
                columns[name] = self._transformed(numbers, name, prices=name in as_prices)
        return {
            series: pd.DataFrame({name: columns[name][series] for name in names})
            for series in columns[names[0]]
        }

    def memory(self, name: str, y: Any) -> Memory:
        """How this series has been read."""
        # The model keeps its own covariates, and a later file goes beyond the end.
        reading = dataclasses.replace(
            self.reading, end=None, mean_covariates=None, level_covariates=None
        )
        last_row = str(y.index[-1]) if len(y) else None
        mean = self.means.get(name)
        memory = Memory(reading, self.found_unaided, mean, last_row, self.last_prices[name])
        if self.earlier is not None:
            return dataclasses.replace(memory, by=self.earlier.by, series=self.earlier.series)
        return memory if self.by is None else dataclasses.replace(memory, by=self.by, series=name)

    @property
    def _scale(self) -> float:
        return 1.0 if self.reading.scale is None else self.reading.scale

    def _named(self, flag: str) -> FileColumn:
        """The column that this flag names. It may differ from the fit's only if that is not there."""
        wanted = getattr(self.reading, flag)
        before = None if self.earlier is None else getattr(self.earlier.reading, flag)
        is_there = before is not None and self.file.has(before)
        if flag == "column" and wanted == before and not is_there and self.found_unaided:
            wanted = None  # so it is here too
        column = self._own(self.file.numbers(wanted))
        if is_there and plain(column.heading) != plain(str(before)):
            raise contradiction(flag, wanted, before)
        found: dict[str, Any] = {flag: column.heading}
        self.reading = dataclasses.replace(self.reading, **found)
        return column

    def _own(self, column: FileColumn) -> FileColumn:
        """Of a long table that continues one series, that series alone."""
        if self.earlier is None or ONLY in column.series:
            return column
        name = str(self.earlier.series)
        if name not in column.series:
            raise DataError(unknown("series", name, column.series))
        return FileColumn(column.heading, {ONLY: column.series[name]}, {ONLY: column.notes[name]})

    def _transformed(
        self, column: FileColumn, key: str = _OBSERVED, **steps: Any
    ) -> dict[str, pd.Series]:
        """The column after these steps of `Transform`. Its last prices are kept under `key`."""
        start, end = self.reading.start, self.reading.end
        undated = not isinstance(next(iter(column.series.values())).index, pd.DatetimeIndex)
        if undated and self.earlier is not None and start == self.earlier.reading.start:
            start = None
        if steps.get("prices"):
            column = self._with_last_price(column, key)
            for name, prices in column.series.items():
                last = between(prices, None, end).dropna().iloc[-2:]
                if len(last):
                    kept = {"at": str(last.index[-1]), "prices": last.tolist()}
                    self.last_prices[name][key] = kept
        return column.transformed(Transform(start, end, **steps))

    def _with_last_price(self, column: FileColumn, key: str) -> FileColumn:
        """The prices, led by the last one of the fit if they all come after it."""
        last = None if self.earlier is None else self.earlier.last_prices.get(key)
        if last is None:
            return column
        prices = column.series[ONLY]
        at = _label_before(prices, last["at"], last["prices"])
        if at is None:
            return column
        first = pd.Series(last["prices"][-1:], pd.Index([at], name=prices.index.name))
        led = pd.concat([first, prices[prices.index > at]]).rename(prices.name)
        return dataclasses.replace(column, series={ONLY: led})


def _label_before(prices: pd.Series, at: str, last: list[float]) -> Any:
    """The label for the fit's last price in front of these; None if they reach back to it."""
    known = prices.dropna()
    if known.empty:
        return None
    if counts_rows(prices.index):  # without dates, only the values tell
        values = known.to_numpy()
        pair_recurs = np.any((values[:-1] == last[0]) & (values[1:] == last[-1]))
        return None if values[0] == last[-1] or pair_recurs else -1
    was_numbered = is_number(at)
    if isinstance(prices.index, pd.DatetimeIndex) == was_numbered:
        return None  # one has dates and the other none, which the update refuses
    label = pd.to_numeric(at) if was_numbered else pd.Timestamp(at)
    return label if known.index[0] > label else None
