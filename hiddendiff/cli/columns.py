"""Takes a model's columns out of one file, as the flags say and as an earlier fit took them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from hiddendiff.cli import flags, last_prices
from hiddendiff.cli.last_prices import LastPrices
from hiddendiff.cli.reading_flags import FORMAT_FLAGS, ReadingFlags
from hiddendiff.cli.remembering import Memory, contradiction
from hiddendiff.data.dates import forms
from hiddendiff.data.matching import counts_rows
from hiddendiff.data.names import plain
from hiddendiff.data.reading.data_file import ONLY, TEXT, WORKBOOK, DataFile, FileColumn, Format
from hiddendiff.data.timeline import label
from hiddendiff.data.transforms import Transform, between
from hiddendiff.errors import DataError, OptionError, unknown

_ONLY_FOR = {"separator": TEXT, "encoding": TEXT, "sheet": WORKBOOK}
_OBSERVED = ""  # the key of the series' own prices, which no covariate can have
_BEFORE_FIRST_ROW = -1  # in an undated file, the label of the price that opens the return of row 0


class ColumnReader:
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
        self, source: Any, reading: ReadingFlags, by: str | None, earlier: Memory | None
    ) -> None:
        # A first reading is one that has nothing to remember.
        self.earlier = earlier or Memory(ReadingFlags(), found_unaided=reading.column is None)
        form = Format(**{name: getattr(reading, name) for name in FORMAT_FLAGS})
        # A series from a long table may go on in another such table, or in a file of its own.
        self.file = DataFile(source, form, self.earlier.by or by, by_if_there=by is None)
        self.reading = replace(reading)  # a copy, to gain whole headings and the order of dates
        self.by = by
        self.remarks: list[str] = []
        self._observed: FileColumn | None = None
        # These three are by series.
        self._means: dict[str, float | None] = {}
        self._last_prices: dict[str, dict[str, LastPrices]] = defaultdict(dict)
        self._last_rows: dict[str, Any] = {}
        if self.earlier.by is not None and self.file.by is None:
            self._refuse_other_series()

    def refuse_idle(self, typed: ReadingFlags) -> None:
        """Refuse a typed flag that this kind of file gives nothing to act on."""
        for name, kind in _ONLY_FOR.items():
            if name in typed.given() and self.file.kind != kind:
                raise OptionError(f"--{name} is for {kind}, and this is {self.file.kind}. Drop it.")

    def observations(self) -> dict[str, pd.Series]:
        """The series itself. If it continues a demeaned one, it loses the mean of the fit."""
        reading = self.reading
        column = self._observed = self._named("column")
        for way in (forms.DAY_FIRST, forms.MONTH_FIRST):
            if f"dates read {way}" in next(iter(column.notes.values())):
                reading.day_first = way == forms.DAY_FIRST
        known_mean = self.earlier.mean
        demean = reading.demean and known_mean is None
        steps: dict[str, Any] = {"log": reading.log, "scale": self._scale, "demean": demean}
        series = self._transformed(column, prices=reading.prices, **steps)
        for name, y in series.items():
            if len(y):
                self._last_rows[name] = y.index[-1]
            self._means[name] = y.attrs.get("mean", known_mean)
            if known_mean is not None:
                description = y.attrs["description"].removesuffix(".")
                series[name] = y - known_mean
                series[name].attrs["description"] = f"{description}; the fit's mean removed."
        return series

    def log_measures(self) -> dict[str, pd.Series]:
        """The logarithm of the realized variance, in the unit of the scaled returns."""
        logs = self._transformed(self._named("measure"), log=True)
        return {name: each + 2 * math.log(abs(self._scale)) for name, each in logs.items()}

    def covariates(self, model: Any, names: Sequence[str]) -> dict[str, pd.DataFrame]:
        """These inputs of the model: numbers, log returns, or the text of categories."""
        columns = {}
        for name in names:
            is_prices = name in flags.names(self.reading.covariate_prices)
            is_text = name in model.covariates.categories or self.file.holds_text(name)
            read = self.file.labels if is_text and not is_prices else self.file.numbers
            columns[name] = self._transformed(self._own(read(name)), name, prices=is_prices)
        every_series = columns[names[0]]
        return {each: pd.DataFrame({n: columns[n][each] for n in names}) for each in every_series}

    def memory(self, name: str) -> Memory:
        """How this series has been read."""
        memory = replace(
            self.earlier,
            # The model keeps its own covariates, and a later file goes beyond the end.
            reading=replace(self.reading, end=None, mean_covariates=None, level_covariates=None),
            mean=self._means[name],
            last_row=str(self._last_rows[name]) if name in self._last_rows else None,
            last_prices=self._last_prices[name],
        )
        if self.by is None:
            return memory
        return replace(memory, by=self.by, series=name, headings=self.file.table.names)

    @property
    def _scale(self) -> float:
        return 1.0 if self.reading.scale is None else self.reading.scale

    def _refuse_other_series(self) -> None:
        """Refuse a file without the fit's column of names, if a new column may name another series."""
        name = str(self.earlier.series)
        for heading, cells in self.file.possible_names(name).items():
            if heading not in self.earlier.headings and cells != [name]:
                other = next(cell for cell in cells if cell != name)
                raise DataError(
                    f'The result is of series "{name}", but column "{heading}" holds "{other}". If '
                    f'that column names the series, head it "{self.earlier.by}". Otherwise drop it.'
                )

    def _named(self, flag: str) -> FileColumn:
        """The column that this flag names. It may differ from the fit's only if that is not there."""
        wanted = getattr(self.reading, flag)
        before = getattr(self.earlier.reading, flag)
        is_there = before is not None and self.file.has(before)
        if flag == "column" and wanted == before and not is_there and self.earlier.found_unaided:
            wanted = None  # the fit took its file's obvious column, so take this file's
        column = self._own(self.file.numbers(wanted))
        if is_there and plain(column.heading) != plain(before):
            raise contradiction(flag, wanted, before)
        setattr(self.reading, flag, column.heading)
        return column

    def _own(self, column: FileColumn) -> FileColumn:
        """Of a long table that continues one series, that series alone."""
        name = self.earlier.series
        if name is None or ONLY in column.series:
            return column
        if name not in column.series:
            raise DataError(unknown("series", name, column.series))
        return FileColumn(column.heading, {ONLY: column.series[name]}, {ONLY: column.notes[name]})

    def _transformed(
        self, column: FileColumn, key: str = _OBSERVED, prices: bool = False, **steps: Any
    ) -> dict[str, pd.Series]:
        """The column after these steps of `Transform`. Its last prices are kept under `key`."""
        start, end = self.reading.start, self.reading.end
        undated = not isinstance(next(iter(column.series.values())).index, pd.DatetimeIndex)
        if undated and start == self.earlier.reading.start:
            start = None  # a remembered --start cannot apply to a file without dates
        last = self.earlier.last_prices.get(key)
        last_row = None  # the label, in this file, of the fit's last price
        if ONLY in column.series:
            values = column.series[ONLY]
            if counts_rows(values.index):
                values, last_row = self._after_known_rows(values, prices)
            elif last is not None:
                last_row = last_prices.label_in(values.index, last)
            if prices and last is not None and last_row is not None:
                values = self._with_last_price(values, last, last_row)
            column = replace(column, series={ONLY: values})
        if prices:
            for name, whole in column.series.items():
                used = between(whole, None, end).loc[: self._last_rows.get(name)].dropna()
                if len(used):
                    self._last_prices[name][key] = last_prices.kept(used, last, last_row)
        return column.transformed(Transform(start, end, prices, **steps))

    @cached_property
    def _known_rows(self) -> int:
        """How many leading rows of an undated file the fit has already, as their prices tell."""
        columns = []
        for key, last in self.earlier.last_prices.items():
            column = self._observed if key == _OBSERVED else self._own(self.file.numbers(key))
            if column is not None:
                columns.append((column.series[ONLY], last))
        count = last_prices.known_rows(columns) if columns else 0
        if count == 1:
            self.remarks.append(
                "The file has no dates, and its first price is the last of the fit, so that row is "
                "taken to be the fit's last day again. If it is a new day with an unchanged price, "
                "put the fit's last row in front of it."
            )
        elif count:
            self.remarks.append(
                f"The file has no dates. By their prices, its first {count} rows are taken to be "
                "days that the fit has."
            )
        return count

    def _after_known_rows(self, values: pd.Series, is_prices: bool) -> tuple[pd.Series, int]:
        """An undated column, labelled so that no row counts twice; and the fit's last row's label."""
        known = self._known_rows
        if not known:
            return values, _BEFORE_FIRST_ROW
        if len(values) == known and self._observed is not None:
            raise DataError("There is nothing new: the file ends with the last price of the fit.")
        last_row = str(self.earlier.last_row)
        if self._observed is not None and last_row.isdigit():
            # With the result's own row numbers, the update checks that the repeated rows agree.
            return values.set_axis(values.index - known + 1 + int(last_row)), int(last_row)
        first = _BEFORE_FIRST_ROW if is_prices else 0
        return values.set_axis(values.index - known).loc[first:], _BEFORE_FIRST_ROW

    def _with_last_price(self, prices: pd.Series, last: LastPrices, at: Any) -> pd.Series:
        """The prices, led by the fit's last one under the label `at`, if they follow on from it."""
        first = prices.first_valid_index()
        if first is None or first <= at:
            return prices
        # Without --step, a long break is refused later. With it, the break is a gap in the times.
        has_times = self.reading.step is not None and isinstance(first, pd.Timestamp)
        if has_times and not last_prices.is_usual_break(last, first):
            self.remarks.append(
                f'The prices of "{prices.name}" resume on {label(first)}, after a longer break than '
                "the series has had. No return is made for that break."
            )
            return prices
        opening = pd.Series(last["prices"][-1:], pd.Index([at], name=prices.index.name))
        return pd.concat([opening, prices[prices.index > at]]).rename(prices.name)
