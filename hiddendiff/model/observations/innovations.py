"""Formulas for a return y = mean + √v(x) ξ, where ξ is normal or Student's t."""

import numpy as np

from hiddendiff.model.formulas import LOG_2PI, Constants, Real, formula, maximum, sign


@formula
def log_variance(x: Real, k: Constants) -> Real:
    """log v(x)."""
    return k.offset + (np.log(x) if k.log_link else x)


@formula
def standardised_return(y: Real, x: Real, k: Constants) -> Real:
    """ξ."""
    return (y - k.mean) * np.exp(-0.5 * log_variance(x, k))


@formula
def normal_score(xi: Real, nu: Real) -> Real:
    """The normal variable with the same quantile as a Student-t ξ, by Hill's (1970) expansion.

    Within three sds its error is under 1e-3 for nu ≥ 3, and 0.013 as nu nears 2.
    """
    a = nu - 0.5
    b, square = 48 * a * a, a * np.log1p(xi * xi / (nu - 2))
    w = -maximum(-square, -10 * a)  # further out the expansion would turn back
    tail = (((0.4 * w + 3.3) * w + 24) * w + 85.5) / (0.8 * w * w + 100 + b)
    return sign(xi) * np.sqrt(square) * (1 + (w + 3 - tail) / b)


@formula
def student_shock(y: Real, x: Real, k: Constants) -> Real:
    return normal_score(standardised_return(y, x, k), k.nu)


@formula
def normal_log_density(y: Real, x: Real, k: Constants) -> Real:
    log_v = log_variance(x, k)
    return -0.5 * (y - k.mean) ** 2 * np.exp(-log_v) - 0.5 * (log_v + LOG_2PI)


@formula
def student_log_density(y: Real, x: Real, k: Constants) -> Real:
    log_v = log_variance(x, k)
    tail = np.log1p((y - k.mean) ** 2 * (np.exp(-log_v) / (k.nu - 2)))
    return (k.log_normaliser - 0.5 * log_v) - 0.5 * (k.nu + 1) * tail
