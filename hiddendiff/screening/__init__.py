"""Screens a series for what its model cannot describe, before any method runs.

No screen uses a method's estimate, so every method gives the same warnings about the data.
"""

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import DataConflictWarning, ZeroReturnsWarning
from hiddendiff.model.spec import Model
from hiddendiff.screening.levels import filled_forward, noise_too_large, out_of_reach, zeros_message
from hiddendiff.screening.outliers import outliers
from hiddendiff.screening.spacing import changing_spacing, wrong_step

_SCREENS = (wrong_step, changing_spacing, filled_forward)
_BY_MOMENTS = (out_of_reach, noise_too_large, outliers)


def screen(model: Model, series: Dataset) -> list[Warning]:
    """A warning for each fault, with its cause and the way out."""
    zeros: list[Warning] = [ZeroReturnsWarning(zeros_message(series))] if series.zeros.total else []
    screens = _SCREENS if model.no_moments else _SCREENS + _BY_MOMENTS
    found = filter(None, (look(model, series) for look in screens))
    return zeros + [DataConflictWarning(message) for message in found]
