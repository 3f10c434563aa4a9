"""Normal mixtures that approximate the law of log χ²₁: rows of weights, means and variances.

The course's lesson on PyMC imports the table from here, so this module must keep its name.
"""

from functools import cache

import numpy as np

from hiddendiff.model.formulas import LOG_2PI, formula, maximum
from hiddendiff.model.types import Array, Formula, Real

# fmt: off
MIXTURES = {
    # Omori, Chib, Shephard and Nakajima (2007)
    "omori": np.array([
        [0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115],
        [1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65],
        [0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342],
    ]),
    # Kim, Shephard and Chib (1998), with the mean of log χ²₁ already added
    "ksc": np.array([
        [0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750],
        [-11.40039, -5.24321, -9.83726, 1.50746, -0.65098, 0.52478, -2.35859],
        [5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261],
    ]),
}
# fmt: on

_NEGLIGIBLE = -40.0  # a log ratio that adds nothing to 1. Far below it, exp is many times slower


def _parabolas(mixture: Array) -> Array:
    """Rows (a, b, c), such that a + b u + c u² is a log of weight times density.

    The first row is the widest component's. Each later one is a component's, less the widest's.
    """
    weight, mean, variance = mixture[:, np.argsort(-mixture[2])]
    constant = np.log(weight) - 0.5 * (mean**2 / variance + np.log(variance) + LOG_2PI)
    rows = np.column_stack([constant, mean / variance, -0.5 / variance])
    rows[1:] -= rows[0]
    return rows


# One table, since compiled code is cached by the whole numbers that a formula closes over.
_PARABOLAS = np.vstack([_parabolas(mixture) for mixture in MIXTURES.values()])


@formula
def _parabola(row: int, u: Real) -> Real:
    return _PARABOLAS[row, 0] + u * (_PARABOLAS[row, 1] + u * _PARABOLAS[row, 2])


@cache
def mixture_log_density(name: str) -> Formula:
    """The formula for the log density of a mixture at u, which stands for log χ²₁."""
    sizes = [mixture.shape[1] for mixture in MIXTURES.values()]
    place = list(MIXTURES).index(name)
    first, stop = sum(sizes[:place]), sum(sizes[: place + 1])

    def log_density(u: Real) -> Real:
        # The widest component is the largest far out in both tails, so no ratio to it overflows.
        ratios = 1 + 0 * u
        for row in range(first + 1, stop):
            ratios = ratios + np.exp(maximum(_parabola(row, u), _NEGLIGIBLE))
        return _parabola(first, u) + np.log(ratios)

    return formula(log_density)
