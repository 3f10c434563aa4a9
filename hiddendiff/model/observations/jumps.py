"""Formulas for returns with jumps: y = mean + √v(x) ξ + J N(jump_mean, jump_sd²), J ~ Bernoulli.

Leverage acts on ξ alone. After a jump, y no longer reveals ξ, which is then known only as a normal
law. So given y, the state's next step is a mixture of two normal laws.
"""

import numpy as np
from scipy.special import ndtr

from hiddendiff.model.formulas import LOG_2PI, formula, log_add_exp
from hiddendiff.model.intervals import POSITIVE, REAL, Interval
from hiddendiff.model.observations.innovations import log_variance, normal_log_density
from hiddendiff.model.types import Array, Constants, Generator, Real, Values

SUPPORTS = {"jump_probability": Interval(0.0, 1.0), "jump_mean": REAL, "jump_sd": POSITIVE}


@formula
def _log_joints(y: Real, x: Real, params: Constants) -> tuple[Real, Real]:
    """log p(y, no jump | x) and log p(y, a jump | x)."""
    total = np.exp(log_variance(x, params)) + params.jump_sd**2
    jumped = -0.5 * ((y - params.mean - params.jump_mean) ** 2 / total + np.log(total) + LOG_2PI)
    return params.log_no_jump + normal_log_density(y, x, params), params.log_jump + jumped


@formula
def log_density(y: Real, x: Real, params: Constants) -> Real:
    """log p(y | x)."""
    plain, jumped = _log_joints(y, x, params)
    return log_add_exp(plain, jumped)


@formula
def jump_posterior(y: Real, x: Real, params: Constants) -> tuple[Real, Real, Real]:
    """The log odds of a jump, and the mean and the variance of ξ if there was one."""
    (plain, jumped), variance = _log_joints(y, x, params), np.exp(log_variance(x, params))
    total = variance + params.jump_sd**2
    shock_mean = (y - params.mean - params.jump_mean) * np.sqrt(variance) / total
    return jumped - plain, shock_mean, params.jump_sd**2 / total


def constants(values: Values) -> Values:
    """Those that jumps add."""
    chance = values["jump_probability"]
    own = {name: values[name] for name in SUPPORTS}
    return own | {"log_jump": np.log(chance), "log_no_jump": np.log1p(-chance)}


def cdf(deviation: Real, variance: Real, params: Constants) -> Real:
    """P(N(0, variance) + the jump ≤ deviation)."""
    jumped = ndtr((deviation - params.jump_mean) / np.sqrt(variance + params.jump_sd**2))
    plain = ndtr(deviation / np.sqrt(variance))
    return plain + params.jump_probability * (jumped - plain)


def draw(shape: tuple[int, ...], params: Constants, rng: Generator) -> Array:
    """Jumps, most of which are zero."""
    sizes = params.jump_mean + params.jump_sd * rng.standard_normal(shape)
    return sizes * (rng.uniform(size=shape) < params.jump_probability)


def guess(y: Array) -> Values:
    """Rare jumps, of twice the returns' own sd."""
    return {"jump_probability": 0.02, "jump_mean": 0.0, "jump_sd": 2 * float(y.std())}
