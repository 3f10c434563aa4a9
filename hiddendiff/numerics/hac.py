"""The sandwich covariance, and its Ω: the long-run covariance of a dependent series."""

import numpy as np

from hiddendiff.methods.diagnostics.frequentist import invert
from hiddendiff.model.formulas import Array


def sandwich(scores: Array, curvature: Array, width: int) -> tuple[Array, Array]:
    """V⁻¹ Ω V⁻¹ / n, and which parameters lie along flat directions of V.

    `scores` (time first) are centred shares of the objective's mean gradient. V is its curvature.
    """
    bread, flat = invert(curvature)
    covariance = long_run_covariance(scores @ bread, width) / len(scores)
    no_slope = ~(np.diag(covariance) > 0)
    return covariance + np.diag(np.where(no_slope, np.diag(bread), 0.0)), flat


def bandwidth(count: int, persistence: float) -> int:
    """Andrews' rule for Parzen's kernel, at the hidden state's persistence.

    The scores' own lag-1 correlation would not do: noise hides their long memory.
    """
    rho = max(persistence, 0.3)
    return int(np.clip(2.6614 * (count * (2 * rho / (1 - rho) ** 2) ** 2) ** 0.2, 4, count / 3))


def degrees_of_freedom(count: int, width: int) -> float:
    """Those of the χ² law that the estimate follows; 0.539 is the integral of Parzen's kernel²."""
    return count / (0.539 * width)


def long_run_covariance(scores: Array, width: int) -> Array:
    """Σ over lags of the autocovariances of centred `scores` (time first), with Parzen's weights.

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
