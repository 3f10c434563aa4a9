"""Prior distributions.

A prior is stated on a parameter or, with `on="square"`, on its square: the usual
sigma² ~ InverseGamma is `InverseGamma(2.5, 0.025, on="square")` given to `sigma`.
"""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.formulas import normal_log_density
from hiddendiff.model.intervals import Interval
from hiddendiff.model.types import Array, Real


@dataclass(frozen=True)
class Prior:
    """A named distribution; subclasses hold its arguments."""

    distribution: ClassVar[str]
    on: str = field(default="value", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        checks.known('"on" setting of a prior', [self.on], ["value", "square"])
        arguments = self.arguments
        for name, value in arguments.items():
            signed = name in ("mu", "lower", "upper")
            checks.number(f"The {self.distribution} prior's {name}", value, positive=not signed)
        if arguments.get("lower", -math.inf) >= arguments.get("upper", math.inf):
            raise ModelError(f"The {self.distribution} prior's lower must be below its upper.")
        if self.on == "square" and self._law.support()[0] < 0:
            raise ModelError(f"A prior on a square cannot give negative values, as {self} does.")

    def _scipy(self) -> Any:
        raise NotImplementedError

    @cached_property
    def _law(self) -> Any:
        return self._scipy()

    @cached_property
    def _law_ends(self) -> tuple[float, float]:
        return self._law.support()

    @property
    def arguments(self) -> dict[str, float]:
        """The distribution's own arguments, in order."""
        return {name: value for name, value in asdict(self).items() if name != "on"}

    def settings(self) -> dict[str, Any]:
        """The prior as a TOML table."""
        on = {"on": self.on} if self.on != "value" else {}
        return {"distribution": self.distribution, **self.arguments, **on}

    @cached_property
    def support(self) -> Interval:
        """The parameter values that have positive density."""
        ends = self._law_ends
        return Interval(*map(float, np.sqrt(ends) if self.on == "square" else ends))

    def log_density(self, x: Real) -> Real:
        """log p(x), with the Jacobian 2x where the prior is on x²."""
        if self.on == "square":
            return self._law_log_density(x * x) + np.log(2 * x)
        return self._law_log_density(x)

    def _law_log_density(self, x: Real) -> Real:
        """SciPy's is slow at a single point, and so serves only at the ends and beyond them."""
        x = np.asarray(x, float)
        lower, upper = self._law_ends
        if ((lower < x) & (x < upper)).all():
            return self._log_density_inside(x)
        return self._law.logpdf(x)

    def _log_density_inside(self, x: Array) -> Real:
        return self._law.logpdf(x)

    def cdf(self, x: Real) -> Real:
        """P(parameter ≤ x)."""
        return self._law.cdf(x * np.abs(x) if self.on == "square" else x)

    def ends(self, tail: float) -> tuple[float, float]:
        """The values with this probability below and above them, however small it is."""
        ends = np.array([self._law.ppf(tail), self._law.isf(tail)])
        lower, upper = np.sqrt(ends) if self.on == "square" else ends
        return float(lower), float(upper)

    def quantile(self, q: Real) -> Real:
        """The inverse of `cdf`."""
        x = self._law.ppf(q)
        return np.sqrt(x) if self.on == "square" else x


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior.

    Parameters
    ----------
    mu, sigma
        The mean and the standard deviation.
    on
        "value", or "square" for a prior on the square of the parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> prior = hd.Normal(0, 10)
    >>> print(round(prior.quantile(0.975), 2))
    19.6
    """

    distribution = "normal"
    mu: float
    sigma: float

    def _scipy(self) -> Any:
        return stats.norm(self.mu, self.sigma)

    def _log_density_inside(self, x: Array) -> Real:
        return normal_log_density(x, self.mu, self.sigma)


@dataclass(frozen=True)
class LogNormal(Prior):
    """A prior whose logarithm is normal.

    Parameters
    ----------
    mu, sigma
        The mean and the standard deviation of the logarithm.
    on
        "value", or "square" for a prior on the square of the parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> prior = hd.LogNormal(0, 1)
    >>> print(round(prior.quantile(0.975), 2))
    7.1
    """

    distribution = "lognormal"
    mu: float
    sigma: float

    def _scipy(self) -> Any:
        return stats.lognorm(self.sigma, scale=math.exp(self.mu))

    def _log_density_inside(self, x: Array) -> Real:
        return normal_log_density(np.log(x), self.mu, self.sigma) - np.log(x)


@dataclass(frozen=True)
class HalfNormal(Prior):
    """A prior that is the absolute value of a centred normal variable.

    Parameters
    ----------
    sigma
        That variable's standard deviation.
    on
        "value", or "square" for a prior on the square of the parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> prior = hd.HalfNormal(1)
    >>> print(round(prior.quantile(0.975), 2))
    2.24
    """

    distribution = "halfnormal"
    sigma: float

    def _scipy(self) -> Any:
        return stats.halfnorm(scale=self.sigma)

    def _log_density_inside(self, x: Array) -> Real:
        return normal_log_density(x, 0.0, self.sigma) + math.log(2)


@dataclass(frozen=True)
class Gamma(Prior):
    """A gamma prior, with mean alpha / beta.

    Parameters
    ----------
    alpha, beta
        The shape and the rate.
    on
        "value", or "square" for a prior on the square of the parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> prior = hd.Gamma(1, 2)
    >>> print(round(prior.quantile(0.975), 2))
    1.84
    """

    distribution = "gamma"
    alpha: float
    beta: float

    def _scipy(self) -> Any:
        return stats.gamma(self.alpha, scale=1 / self.beta)

    def _log_density_inside(self, x: Array) -> Real:
        log_constant = self.alpha * math.log(self.beta) - math.lgamma(self.alpha)
        return log_constant + (self.alpha - 1) * np.log(x) - self.beta * x


@dataclass(frozen=True)
class InverseGamma(Prior):
    """A prior whose reciprocal has a gamma law.

    Parameters
    ----------
    alpha, beta
        The shape and the rate of the reciprocal.
    on
        "value", or "square" for a prior on the square of the parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> prior = hd.InverseGamma(2.5, 0.025, on="square")
    >>> print(round(prior.quantile(0.975), 2))
    0.25
    """

    distribution = "inverse-gamma"
    alpha: float
    beta: float

    def _scipy(self) -> Any:
        return stats.invgamma(self.alpha, scale=self.beta)

    def _log_density_inside(self, x: Array) -> Real:
        log_constant = self.alpha * math.log(self.beta) - math.lgamma(self.alpha)
        return log_constant - (self.alpha + 1) * np.log(x) - self.beta / x


@dataclass(frozen=True)
class Beta(Prior):
    """A beta prior, stretched onto an interval.

    Parameters
    ----------
    alpha, beta
        The two shapes.
    lower, upper
        The ends of the interval.
    on
        "value", or "square" for a prior on the square of the parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> prior = hd.Beta(20, 1.5, -1, 1)
    >>> print(round(prior.quantile(0.975), 2))
    0.99
    """

    distribution = "beta"
    alpha: float
    beta: float
    lower: float = 0.0
    upper: float = 1.0

    def _scipy(self) -> Any:
        return stats.beta(self.alpha, self.beta, self.lower, self.upper - self.lower)

    def _log_density_inside(self, x: Array) -> Real:
        width = self.upper - self.lower
        from_lower = (self.alpha - 1) * np.log((x - self.lower) / width)
        from_upper = (self.beta - 1) * np.log((self.upper - x) / width)
        return from_lower + from_upper - special.betaln(self.alpha, self.beta) - math.log(width)


@dataclass(frozen=True)
class Uniform(Prior):
    """A prior with constant density.

    Parameters
    ----------
    lower, upper
        The ends of its interval.
    on
        "value", or "square" for a prior on the square of the parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> prior = hd.Uniform(0, 2)
    >>> print(round(prior.quantile(0.975), 2))
    1.95
    """

    distribution = "uniform"
    lower: float
    upper: float

    def _scipy(self) -> Any:
        return stats.uniform(self.lower, self.upper - self.lower)

    def _log_density_inside(self, x: Array) -> Real:
        return 0 * x - math.log(self.upper - self.lower)


PRIORS: dict[str, type[Prior]] = {prior.distribution: prior for prior in Prior.__subclasses__()}
