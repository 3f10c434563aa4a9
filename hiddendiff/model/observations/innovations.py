"""Formulas for a return y = mean + √v(x) ξ, where ξ is normal or Student's t."""

import numpy as np

from hiddendiff.model.formulas import LOG_2PI, formula, maximum, sign
from hiddendiff.model.types import Constants, Real


@formula
def log_variance(x: Real, params: Constants) -> Real:
    """log v(x)."""
    return params.offset + (np.log(x) if params.log_link else x)


@formula
def standardised_return(y: Real, x: Real, params: Constants) -> Real:
    """ξ."""
    return (y - params.mean) * np.exp(-0.5 * log_variance(x, params))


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
def student_shock(y: Real, x: Real, params: Constants) -> Real:
    return normal_score(standardised_return(y, x, params), params.nu)


@formula
def normal_log_density(y: Real, x: Real, params: Constants) -> Real:
    log_v = log_variance(x, params)
    return -0.5 * (y - params.mean) ** 2 * np.exp(-log_v) - 0.5 * (log_v + LOG_2PI)


@formula
def student_log_density(y: Real, x: Real, params: Constants) -> Real:
    log_v = log_variance(x, params)
    tail = np.log1p((y - params.mean) ** 2 * (np.exp(-log_v) / (params.nu - 2)))
    return (params.log_normaliser - 0.5 * log_v) - 0.5 * (params.nu + 1) * tail
