"""The dataset: a user's rows, and the arrays that the filters take.

A *row* is one of the user's. A *position* is an entry of the arrays, which is one step of the model
where the rows are whole steps apart: a gap between two rows then has positions of its own.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.covariates import lag_orders, lagged, seen_before
from hiddendiff.data.rows import Rows, part_of
from hiddendiff.data.series import FEWEST_OBSERVATIONS, Array
from hiddendiff.data.timeline import label
from hiddendiff.data.zeros import Zeros, find_zeros, stand_in
from hiddendiff.errors import DataError

TIME = "<time>"  # no name that a user would give a covariate
_MOST_FILLING = 20  # gaps become missing values while that lengthens the series at most this much
_MOST_STEPS = 1_000_000  # or by this many, for a state that can take no other gap
_NEARLY_ZERO = 1e-3  # a later return below this share of the zeros' stand-in is a zero too


@dataclass(frozen=True, eq=False)
class Dataset:
    """A series ready for inference.

    Attributes
    ----------
    source
        The user's rows. The filter begins at the row `first`, which is 0 unless the state starts
        flat. `given` is the series from that row on.
    y
        What methods see, by position: NaN where missing or taken as given, and `zeros` replaced.
    rows
        The position of each row of `given`.
    gaps
        None for even steps; otherwise each interval between positions, in steps.
    covariates
        Each column by position; 0 where it has no value. The column `TIME` counts the positions from
        the start of the whole series, for laws that vary in time.
    measure
        The realized measure by position, NaN where it is missing; None if the model has none.
    holds_returns
        Whether y are changes of a price, whose zeros need replacing and whose sum is a return too.
    """

    source: Rows
    y: Array
    rows: Array
    zeros: Zeros
    gaps: Array | None = None
    covariates: dict[str, Array] = field(default_factory=dict)
    first: int = 0
    holds_returns: bool = False
    measure: Array | None = None

    @classmethod
    def of(cls, source: Rows, dt: float, holds_returns: bool, any_gap: bool) -> "Dataset":
        """Lay the rows out in steps of `dt`.

        Gaps of whole steps become missing values, unless they are long and the state takes `any_gap`.
        """
        rows, gaps = np.arange(len(source)), None
        if source.times is not None:
            gaps = np.diff(source.times) / dt
            whole = np.rint(gaps)
            most = _MOST_FILLING * len(source) + (0 if any_gap else _MOST_STEPS)
            if np.allclose(gaps, whole, 1e-7, 0) and whole.sum() < most:
                rows, gaps = np.r_[0, np.cumsum(whole)].astype(int), None
        no_zeros = Zeros(np.zeros(len(rows), bool))
        length = rows[-1] + 1
        clock = {TIME: np.arange(length)}
        blank = cls(source, np.empty(length), rows, no_zeros, gaps, clock, 0, holds_returns)
        return blank.read(len(source))

    def read(self, known: int) -> "Dataset":
        """The same rows, with the zeros of returns read as the first `known` rows say to.

        Whether zeros are rounded or filled in, and their size, then owe nothing to later rows.
        """
        source = self.source.cut(slice(self.first, None))
        given = source.y.to_numpy()
        values, zeros = given.copy(), self.zeros
        if self.holds_returns:
            zeros = find_zeros(given[:known], source.index[:known])
            if zeros.total or known < len(given):
                size = stand_in(given[:known], zeros)
                later = np.abs(given[known:] - zeros.value) < _NEARLY_ZERO * size
                zeros = zeros._replace(where=np.r_[zeros.where, later])
                values[zeros.where] = np.nan if zeros.filled else size
        columns = {str(name): column.to_numpy() for name, column in source.covariates.items()}
        for name, lag in lag_orders(columns).items():
            if zeros.filled:
                columns[name] = _lags_without(given, zeros.where, lag, columns[name])
            is_given = np.isnan(columns[name])  # a row whose lags are unknown
            values[is_given] = np.nan
        covariates = {n: self._spread(np.nan_to_num(each), 0.0) for n, each in columns.items()}
        covariates[TIME] = self.covariates[TIME]
        measure = None if source.measure is None else self._spread(source.measure, np.nan)
        y = self._spread(values, np.nan)
        return replace(self, y=y, zeros=zeros, covariates=covariates, measure=measure)

    def _spread(self, by_row: Array, between: float) -> Array:
        by_position = np.full(len(self), between)
        by_position[self.rows] = by_row
        return by_position

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def given(self) -> pd.Series:
        """The user's own values, from the row at which the filter begins."""
        return self.source.y.iloc[self.first :]

    @property
    def times(self) -> Array | None:
        """The time of each row of `given`, if the user gave times."""
        return None if self.source.times is None else self.source.times[self.first :]

    @cached_property
    def seen(self) -> Array:
        """Where `y` is not missing."""
        return ~np.isnan(self.y)

    @cached_property
    def present(self) -> Array:
        """The values of `y` that are not missing."""
        return self.y[self.seen]

    @cached_property
    def lag_values(self) -> Array:
        """By position, the values that later lags refer to: those taken as given too."""
        values = self.given.to_numpy()
        return self._spread(np.where(self.zeros.where & self.zeros.filled, np.nan, values), np.nan)

    @cached_property
    def has_covariates(self) -> Array:
        """By position, whether every covariate but the lags has a value."""
        table = self.source.covariates.iloc[self.first :]
        complete = table.drop(columns=list(lag_orders(table))).notna().all(axis=1)
        return self._spread(complete.to_numpy(), 0.0) > 0

    @cached_property
    def longest_gap(self) -> float:
        """The most steps from an observation to a missing one, or 0 if none is missing."""
        clock = np.arange(len(self)) if self.gaps is None else np.r_[0, np.cumsum(self.gaps)]
        marks, unseen = np.r_[-np.inf, clock[self.seen], np.inf], clock[~self.seen]
        after = np.searchsorted(marks, unseen)
        return float(np.minimum(marks[after] - unseen, unseen - marks[after - 1]).max(initial=0))

    @property
    def typical_gap(self) -> float:
        """The median number of steps from one entry of `y` to the next."""
        return 1.0 if self.gaps is None else float(np.median(self.gaps))

    def at(self, t: int | Array) -> dict[str, Array]:
        """The covariates at one position, or at some."""
        return {name: column[t] for name, column in self.covariates.items()}

    def rows_before(self, position: int) -> int:
        """How many rows of `given` come before this position."""
        return int(np.searchsorted(self.rows, position))

    def part(self, start: int, stop: int) -> "Dataset":
        """These positions, with their zeros replaced as they are in the whole."""
        low, high = self.rows_before(start), self.rows_before(stop)
        return Dataset(
            self.source.cut(slice(self.first + low, self.first + high)),
            self.y[start:stop],
            self.rows[low:high] - start,
            self.zeros._replace(where=self.zeros.where[low:high]),
            part_of(self.gaps, slice(start, stop - 1)),
            {name: column[start:stop] for name, column in self.covariates.items()},
            holds_returns=self.holds_returns,
            measure=part_of(self.measure, slice(start, stop)),
        )

    def starting_at(self, position: int) -> "Dataset":
        """The same source, of which the filter sees only the rows from this position on."""
        first = self.first + self.rows_before(position)
        return replace(self.part(position, len(self)), source=self.source, first=first)

    def without(self, positions: Any, measure_too: bool = True) -> "Dataset":
        """The same, with nothing observed at these positions."""
        dropped = np.zeros(len(self), bool)
        dropped[positions] = True
        measure = self.measure
        if measure is not None and measure_too:
            measure = np.where(dropped, np.nan, measure)
        return replace(self, y=np.where(dropped, np.nan, self.y), measure=measure)

    def by_row(self, values: Array) -> Array:
        """From a value at each position, along the first axis, to one for each row of the source.

        It is NaN in the rows before the filter begins.
        """
        return padded(values[self.rows], len(self.source))

    def table(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Values by position, as a table on the user's index."""
        by_row = {name: self.by_row(values) for name, values in columns.items()}
        return pd.DataFrame(by_row, index=self.source.index)

    def describe(self, position: int | np.integer) -> str:
        """Name the observation at this position of `y` as its owner knows it."""
        row = min(self.rows_before(int(position)), len(self.rows) - 1)
        return f"{self.given.iloc[row]:g} at {label(self.given.index[row])}"


def padded(values: Array, length: int, axis: int = 0) -> Array:
    """The values with NaN before them, so that this axis has this length."""
    if values.shape[axis] == length:
        return values
    widths = [(0, 0)] * values.ndim
    widths[axis] = (length - values.shape[axis], 0)
    return np.pad(values.astype(float), widths, constant_values=np.nan)


def _lags_without(given: Array, dropped: Array, lag: int, plain: Array) -> Array:
    """A lag that passes over the `dropped` values, from the `plain` one that does not.

    The plain one's first entries hold any values from before the sample.
    """
    kept = np.where(dropped, np.nan, given)
    as_early = np.searchsorted(seen_before(given), seen_before(kept))
    return np.where(seen_before(kept) < lag, plain[as_early], lagged(kept, lag))


def require_information(series: Dataset) -> None:
    """Refuse a series from which nothing can be estimated."""
    present = series.given[series.seen[series.rows]]
    if len(present) < FEWEST_OBSERVATIONS:
        raise DataError(
            f"The series is too short: it has {len(present)} values that are not missing, "
            f"and a fit needs at least {FEWEST_OBSERVATIONS}."
        )
    if np.ptp(present) <= 1e-14 * present.abs().max():
        raise DataError(f"The series is constant: every value is {present.iloc[0]:g}.")
