"""A frequentist estimate that a user hands in: `hd.Estimate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.errors import DataError
from hiddendiff.model import Array

_ROUNDING = 1e-6  # allowed in a correlation


class Estimate:
    """A point estimate with its covariance, as a `Method` may return or `Comparison.add` takes.

    It is treated as the built-in frequentist methods' estimates are. The 95% interval is Wald's,
    on a log or logit scale where the parameter has limits, and the draws come from that normal law.

    Parameters
    ----------
    values
        The estimate of each free parameter, by name.
    covariance
        Their covariance matrix in the parameters' own units: in the order of `values`, or as a
        DataFrame with their names. Without it there is no sd and no interval, and forecasts take
        the estimate as known.

    Raises
    ------
    DataError
        If a value is not a finite number, or the matrix is no covariance of them.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.Estimate({"mu": 1.0, "kappa": 0.3}, [[0.04, 0.0], [0.0, 0.01]]).covariance
             mu  kappa
    mu     0.04   0.00
    kappa  0.00   0.01
    """

    def __init__(self, values: Mapping[str, float] | pd.Series, covariance: Any = None) -> None:
        if not isinstance(values, Mapping | pd.Series):
            raise DataError('Give an Estimate its values by name, as in {"mu": 1.0}.')
        self.values = {str(name): _one_number(name, value) for name, value in values.items()}
        self.covariance = None if covariance is None else _covariance(list(self.values), covariance)

    def __repr__(self) -> str:
        matrix = "" if self.covariance is None else f", {self.covariance.to_numpy().tolist()}"
        return f"hd.Estimate({self.values}{matrix})"


def _one_number(name: Any, value: Any) -> float:
    number = real_numbers(f"The estimate of {name}", value)
    if number.size != 1 or not np.isfinite(number).all():
        raise DataError(f"The estimate of {name} must be one finite number, not {number}.")
    return float(number.item())


def real_numbers(what: str, values: Any) -> Array:
    """The values as floats. `what` names them in an error."""
    try:
        return np.asarray(values).astype(
            float, casting="unsafe" if np.isrealobj(values) else "safe"
        )
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be real numbers, in rows of one length: {error}") from None


def _covariance(names: list[str], given: Any) -> pd.DataFrame:
    """A checked covariance matrix, with these names on both axes."""
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        if not set(names) == set(given.index) == set(given.columns):
            raise DataError(f"The covariance's rows and columns must be {', '.join(names)}.")
        given = given.loc[names, names]
    matrix = np.atleast_2d(real_numbers("The covariance", given))
    if matrix.shape != (len(names), len(names)):
        raise DataError(
            f"The covariance of {len(names)} values needs the shape ({len(names)}, {len(names)}), "
            f"not {np.shape(given)}. From standard errors alone, give np.diag(errors**2)."
        )
    if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        raise DataError("The covariance must be finite, with positive variances on its diagonal.")
    sd = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(sd, sd)
    is_symmetric = np.allclose(correlation, correlation.T, rtol=0, atol=_ROUNDING)
    if not is_symmetric or np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise DataError("The covariance must be symmetric and positive semi-definite.")
    return pd.DataFrame((matrix + matrix.T) / 2, names, names)
