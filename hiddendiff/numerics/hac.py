"""The sandwich covariance, and its Ω: the long-run covariance of a dependent series."""

import numpy as np

from hiddendiff.model import Array
from hiddendiff.numerics.matrices import invert

_ANDREWS = 2.6614  # the constant in his optimal bandwidth for Parzen's kernel
_PARZEN_SQUARED = 0.539  # the integral of that kernel's square
_LEAST_PERSISTENCE = 0.3  # allows for some memory in the scores where the state shows none


def sandwich(scores: Array, curvature: Array, width: int) -> tuple[Array, Array]:
    """V⁻¹ Ω V⁻¹ / n, and which parameters lie along flat directions of V.

    `scores` (n, d) are centred shares of the objective's mean gradient, V (d, d) is its curvature,
    and `width` is the bandwidth for Ω.
    """
    bread, flat = invert(curvature)
    covariance = long_run_covariance(scores @ bread, width) / len(scores)
    no_slope = ~(np.diag(covariance) > 0)
    return covariance + np.diag(np.where(no_slope, np.diag(bread), 0.0)), flat


def bandwidth(count: int, persistence: float) -> int:
    """Andrews' rule for Parzen's kernel, at the hidden state's persistence.

    The scores' own lag-1 correlation would not do: noise hides their long memory.
    """
    rho = max(persistence, _LEAST_PERSISTENCE)
    alpha = (2 * rho / (1 - rho) ** 2) ** 2
    return int(np.clip(_ANDREWS * (count * alpha) ** (1 / 5), 4, count / 3))


def degrees_of_freedom(count: int, width: int) -> float:
    """Those of the χ² law that the estimate follows, from `count` observations."""
    return count / (_PARZEN_SQUARED * width)


def long_run_covariance(scores: Array, width: int) -> Array:
    """Σ over lags of the autocovariances of centred `scores` (n, d), with Parzen's weights.

    Those weights are the autocorrelation of two moving sums in a row, so the estimate is the
    mean square of the twice-summed scores: positive semi-definite, and linear in the length.
    """
    window = max(width // 2, 1)
    summed = np.zeros((len(scores) + 2 * (window - 1), scores.shape[1]), order="F")
    summed[: len(scores)] = scores
    for _ in range(2):
        for column in summed.T:  # one at a time and in place, since the series may be very long
            np.cumsum(column, out=column)
            column[window:] = column[window:] - column[:-window]
    energy = (2 * window**3 + window) / 3  # of the triangle that two moving sums make
    lost_to_centring = 1 - window**4 / energy / len(scores)
    return summed.T @ summed / (len(scores) * energy * lost_to_centring)
