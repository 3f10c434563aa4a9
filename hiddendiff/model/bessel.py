"""The modified Bessel function I_ν, in the form that the CIR transition density needs.

SciPy's `ive` underflows at large orders and cannot be called from cached compiled code, so this
module sums the power series where r = √(ν² + w²) is small and Debye's uniform expansion elsewhere
(NIST Digital Library of Mathematical Functions, 10.25.2 and 10.41.3). The error is below 1e-9.
"""

import math
from functools import reduce

import numpy as np
from numpy.polynomial import Polynomial

from hiddendiff.model.formulas import LOG_2PI, formula, largest, where
from hiddendiff.model.types import Array, Real

_SERIES_RADIUS = 18.0
_DEBYE_TERMS = 9


def _debye_coefficients() -> Array:
    """Row k holds U_k(p) / p^k as a polynomial in p², from the recurrence 10.41.9."""
    rows = np.zeros((_DEBYE_TERMS, _DEBYE_TERMS))
    p, u = Polynomial([0.0, 1.0]), Polynomial([1.0])
    for k in range(_DEBYE_TERMS):
        rows[k, : k + 1] = u.coef[k::2]
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return rows


_DEBYE = _debye_coefficients()


@formula
def _by_series(order: float, w_squared: Real) -> Real:
    """Horner's rule on Σ (w²/4)^k / (k! (ν + 1)...(ν + k)), kept as a fraction to avoid dividing."""
    above, below = 1.0 + 0 * w_squared, 1.0
    for k in range(6 + int(4.6 * math.sqrt(math.sqrt(largest(w_squared)))), 0, -1):
        below *= k * (k + order)
        above = below + 0.25 * w_squared * above
    return np.log(above * (1 / below))


@formula
def _by_debye(order: float, r_squared: Real) -> Real:
    r = np.sqrt(r_squared)
    inverse = 1 / r
    p_squared, total = (order * inverse) ** 2, 0 * r
    # The terms fall as 1 / r, and far out four are enough.
    for row in range(_DEBYE_TERMS - 1 if largest(inverse) > 0.008 else 3, -1, -1):
        term = 0 * r
        for column in range(row, -1, -1):
            term = term * p_squared + _DEBYE[row, column]
        total = total * inverse + term
    head = r - order * np.log(0.5 * (order + r)) - 0.5 * LOG_2PI
    return head + 0.5 * np.log(total * total * inverse)


@formula
def log_reduced_bessel(order: float, w_squared: Real, log_gamma: float) -> Real:
    """log[I_ν(w) / (w/2)^ν], finite at w = 0, for ν > −1; `log_gamma` is log Γ(ν + 1).

    It takes one w, or in compiled code a block of them.
    """
    r_squared, edge = order * order + w_squared, _SERIES_RADIUS**2
    near = far = 0 * w_squared
    if largest(-r_squared) > -edge:
        near = _by_series(order, np.minimum(w_squared, edge)) - log_gamma
    if largest(r_squared) >= edge:
        far = _by_debye(order, np.maximum(r_squared, edge))
    return where(r_squared < edge, near, far)


def smooth_log_reduced_bessel(order: Real, w_squared: Real) -> Real:
    """The same without branches or loops, for automatic differentiation; the error is below 1e-4.

    Debye's expansion is taken five orders up, where it is accurate for every w, and brought down
    by the recurrence R_(ν−1) = ν R_ν + (w²/4) R_(ν+1) of the reduced function R.
    """

    def debye(order: Real) -> Real:
        r = np.sqrt(order * order + w_squared)
        p_squared = (order / r) ** 2
        rows = [
            reduce(lambda high, low: high * p_squared + low, _DEBYE[k, k::-1].tolist())
            for k in (1, 2, 3)
        ]
        total = 1 + (rows[0] + (rows[1] + rows[2] / r) / r) / r
        return r - order * np.log(0.5 * (order + r)) + np.log(total / np.sqrt(r)) - 0.5 * LOG_2PI

    log_top = debye(order + 5)
    higher, lower = np.exp(debye(order + 6) - log_top), 1.0
    for up in range(5, 0, -1):
        higher, lower = lower, (order + up) * lower + 0.25 * w_squared * higher
    return log_top + np.log(lower)
