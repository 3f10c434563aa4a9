"""The modified Bessel function I_ν, in the form that the CIR transition density needs.

SciPy's `ive` underflows at large orders and cannot be called from cached compiled code, so this
module sums the power series where r = √(ν² + w²) is small and Debye's uniform expansion elsewhere
(NIST Digital Library of Mathematical Functions, 10.25.2 and 10.41.3). The error is below 1e-9.
"""

import math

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
# An entry multiplies r^−(k + 2m), so these give r times the series' slope in r.
_DEBYE_SLOPES = -np.add.outer(np.arange(_DEBYE_TERMS), 2 * np.arange(_DEBYE_TERMS)) * _DEBYE
_ORDERS_UP = 5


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


@formula
def _three_terms(table: Array, p_squared: Real, inverse: Real) -> Real:
    """Σ table[k, m] p^(2m) / r^k, over k = 1, 2, 3 and m ≤ k."""
    first = table[1, 0] + p_squared * table[1, 1]
    second = table[2, 0] + p_squared * (table[2, 1] + p_squared * table[2, 2])
    third = table[3, 2] + p_squared * table[3, 3]
    third = table[3, 0] + p_squared * (table[3, 1] + p_squared * third)
    return inverse * (first + inverse * (second + inverse * third))


@formula
def smooth_log_reduced_bessel(order: Real, w_squared: Real) -> Real:
    """The same without branches, for automatic differentiation and speed; the error is below 1e-4.

    Debye's expansion is taken some orders up, where it is accurate for every w, and brought down
    by the recurrence R_(ν−1) = ν R_ν + (w²/4) R_(ν+1) of the reduced function R. That needs two
    orders to begin with. The second is the first's derivative: R_(ν+1) = dR_ν / d(w²/4).
    """
    top = order + _ORDERS_UP
    r = np.sqrt(top * top + w_squared)
    inverse = 1 / r
    p_squared = (top * inverse) ** 2
    # Both orders are held without the factor exp(head) / √r, which they share.
    head = r - top * np.log(0.5 * (top + r)) - 0.5 * LOG_2PI
    lower = 1 + _three_terms(_DEBYE, p_squared, inverse)
    slope = _three_terms(_DEBYE_SLOPES, p_squared, inverse)
    higher = 2 * lower / (top + r) + (2 * slope - lower) * inverse**2
    for up in range(_ORDERS_UP, 0, -1):
        higher, lower = lower, (order + up) * lower + 0.25 * w_squared * higher
    return head + np.log(lower * np.sqrt(inverse))
