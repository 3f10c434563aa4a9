"""Screens a series for what its model cannot describe, before any method runs.

No screen uses a method's estimate, so every method gives the same warnings about the data.
"""

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import DataConflictWarning
from hiddendiff.inference.screening import levels, spacing
from hiddendiff.inference.screening.outliers import changed_scale, measure_outliers, outliers
from hiddendiff.inference.screening.zero_returns import screen_zeros
from hiddendiff.model import Model

_OF_DATES = (spacing.wrong_step, spacing.changing_spacing)
_OF_ROWS = (levels.filled_forward, levels.unused_start)
_OF_SIZES = (levels.out_of_reach, levels.noise_too_large)
_BY_PREDICTION = (outliers, measure_outliers, changed_scale)


def screen(model: Model, series: Dataset, new_from: int | None = None) -> list[Warning]:
    """A warning for each fault, with its cause and the way out.

    In an update or a backtest, the days from the position `new_from` on must also keep the unit.
    """
    found = [look(model, series) for look in (*_OF_DATES, *_OF_ROWS, *_OF_SIZES)]
    found += [look(model, series, new_from) for look in _BY_PREDICTION]
    return [*screen_zeros(series), *map(DataConflictWarning, filter(None, found))]
