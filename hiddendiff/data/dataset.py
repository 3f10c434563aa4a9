"""The dataset: a user's rows, and the arrays that the filters take."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.series import FEWEST_OBSERVATIONS, MEASURE, Array, as_series, looks_like_prices
from hiddendiff.data.timeline import check_order, label
from hiddendiff.data.zeros import Zeros, find_zeros, stand_in
from hiddendiff.errors import DataError

_MOST_FILLING = 20


@dataclass(frozen=True, eq=False)
class Dataset:
    """A series ready for inference.

    `given` is the user's own. `y` is what methods see: NaN where missing, `zeros` replaced,
    and gaps of whole steps filled with NaN, so that `y[rows]` lines up with `given`. `gaps` is
    None for even steps; otherwise it holds each interval between observations, in steps.
    `columns` holds the covariates and any second series, on the index of `given`.
    """

    given: pd.Series
    y: Array
    rows: Array
    zeros: Zeros
    times: Array | None = None
    gaps: Array | None = None
    columns: pd.DataFrame | None = None
    side: dict[str, Array] = field(default_factory=dict)  # those columns, lined up with `y`

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def seen(self) -> Array:
        """Where `y` is not missing."""
        return ~np.isnan(self.y)

    @cached_property
    def present(self) -> Array:
        """The values of `y` that are not missing."""
        return self.y[self.seen]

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
        """The `side` at one time, or at some."""
        return {name: column[t] for name, column in self.side.items()}

    def part(self, start: int, stop: int) -> "Dataset":
        """These entries of `y`, with their zeros replaced as they are in the whole."""
        kept = slice(*np.searchsorted(self.rows, [start, stop]))
        return Dataset(
            self.given.iloc[kept],
            self.y[start:stop],
            self.rows[kept] - start,
            self.zeros._replace(where=self.zeros.where[kept]),
            None if self.times is None else self.times[kept],
            None if self.gaps is None else self.gaps[start : stop - 1],
            None if self.columns is None else self.columns.iloc[kept],
            {name: column[start:stop] for name, column in self.side.items()},
        )

    def without(self, times: Any) -> "Dataset":
        """The same, with nothing observed at these times."""
        y, side = self.y.copy(), dict(self.side)
        y[times] = np.nan
        if MEASURE in side:
            side[MEASURE] = side[MEASURE].copy()
            side[MEASURE][times] = np.nan
        return replace(self, y=y, side=side)

    def describe(self, position: int | np.integer) -> str:
        """Name the observation at this position of `y` as its owner knows it."""
        row = min(int(np.searchsorted(self.rows, position)), len(self.rows) - 1)
        return f"{self.given.iloc[row]:g} at {label(self.given.index[row])}"


def prepare(data: Any, *, model: str, returns: bool, dt: float, times: Any = None) -> Dataset:
    """Check a series for the model of this name, which takes `returns` or not."""
    given = as_series(data)
    check_order(given.index)
    y = given.to_numpy(copy=True)
    present = y[~np.isnan(y)]
    if returns and (evidence := looks_like_prices(present)):
        what = "The series" if given.name is None else f'Column "{given.name}"'
        raise DataError(
            f'{what} looks like prices ({evidence}), but model "{model}" takes returns. '
            "Pass --prices, or call hd.log_returns."
        )
    zeros = find_zeros(y, given.index) if returns else Zeros(np.zeros(0, bool))
    if zeros.total:
        y[zeros.where] = np.nan if zeros.filled else stand_in(y, zeros)
    rows, gaps = np.arange(len(y)), None
    if times is not None:
        times = _checked_times(times, len(y))
        gaps = np.diff(times) / dt
        whole = np.rint(gaps)
        if np.allclose(gaps, whole, rtol=1e-7, atol=0) and whole.sum() < _MOST_FILLING * len(y):
            rows, gaps, kept = np.r_[0, np.cumsum(whole)].astype(int), None, y
            y = np.full(rows[-1] + 1, np.nan)
            y[rows] = kept
    return Dataset(given, y, rows, zeros, times, gaps)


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


def _checked_times(times: Any, count: int) -> Array:
    array = np.asarray(times)
    if array.dtype.kind not in "fiu" or array.shape != (count,) or not np.isfinite(array).all():
        raise DataError(
            f"times must be {count} finite numbers, one for each observation, in the unit of dt. "
            "hd.times_from_dates converts dates."
        )
    if (back := np.flatnonzero(array[1:] <= array[:-1])).size:
        raise DataError(f"times must increase, but {array[back[0] + 1]} follows {array[back[0]]}.")
    return array.astype(float)
