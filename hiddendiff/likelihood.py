"""The exact log-likelihood, for users."""

import warnings
from collections.abc import Mapping
from typing import Any

from hiddendiff.errors import ZeroReturnsWarning
from hiddendiff.files import PathLike
from hiddendiff.filtering.observing import observe, zeros_message
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.model import checks
from hiddendiff.model.loading import load_model
from hiddendiff.model.spec import Model


def log_likelihood(
    model: Model | PathLike,
    y: Any,
    parameters: Mapping[str, float],
    *,
    times: Any = None,
    tolerance: float = 1e-4,
) -> float:
    """log p(y | parameters), with the hidden state integrated out by quadrature.

    NaN in `y` is a missing observation. The grid is refined until a finer and wider one changes
    the answer by less than `tolerance`. `times` gives uneven observation times, in the unit of dt.
    """
    model = load_model(model)
    values = model.complete(parameters, model.fixed)
    checks.number("The tolerance", tolerance, positive=True)
    series = observe(model, y, times)
    if series.zeros.total:
        warnings.warn(zeros_message(series), ZeroReturnsWarning, stacklevel=2)
    if not series.seen.any():
        return 0.0
    return Quadrature(model, series).calibrate(values, tolerance)[1]
