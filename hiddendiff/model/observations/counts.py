"""Counts whose log rate, or log odds, is the state."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.formulas import (
    Array,
    Constants,
    Formula,
    Real,
    Values,
    formula,
    log_add_exp,
    log_gamma,
)
from hiddendiff.model.intervals import POSITIVE, Interval
from hiddendiff.model.observations.base import Observation, Rough, extremes

_CLIFF = 0.55  # the resolution of exp(−exp x), which is the chance of a zero


@formula
def _poisson(y: Real, x: Real, k: Constants) -> Real:
    """The rate is taken relative to y + 1, so that a count of billions keeps its digits."""
    log_rate = x + k.offset
    return y * log_rate - (y + 1) * np.exp(log_rate - np.log(y + 1)) - log_gamma(y + 1)


@formula
def _negative_binomial(y: Real, x: Real, k: Constants) -> Real:
    log_odds = x + (k.offset - np.log(k.size))
    ways = log_gamma(y + k.size) - log_gamma(k.size) - log_gamma(y + 1)
    return ways + y * log_odds - (y + k.size) * log_add_exp(log_odds, 0.0)


@formula
def _binomial(y: Real, x: Real, k: Constants) -> Real:
    ways = log_gamma(k.trials + 1) - log_gamma(y + 1) - log_gamma(k.trials - y + 1)
    return ways + y * (x + k.offset) - k.trials * log_add_exp(x + k.offset, 0.0)


_LOG_DENSITIES = {
    "poisson": _poisson,
    "negative-binomial": _negative_binomial,
    "binomial": _binomial,
}


@dataclass(frozen=True)
class Counts(Observation):
    """Counts with the mean exp(x), or successes with the log odds x.

    Parameters
    ----------
    distribution
        "poisson", "negative-binomial" or "binomial". The second adds the parameter `size`: its
        variance is mean + mean² / size.
    trials
        For the binomial, how many each count is out of.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.Model(hd.AR1(), hd.Counts("negative-binomial")).free
    ('mu', 'phi', 'sigma', 'size')
    """

    distribution: str = "poisson"
    trials: int | None = None

    law = "counts"
    discrete = True
    display = "rate"

    def __post_init__(self) -> None:
        checks.known("distribution of counts", [self.distribution], _LOG_DENSITIES)
        if (self.trials is None) == (self.distribution == "binomial"):
            raise ModelError('Give trials for the distribution "binomial", and for no other.')
        if self.trials is not None:
            object.__setattr__(self, "trials", checks.count("trials", self.trials, 1))

    @property
    def format(self) -> int:
        return 2

    @property
    def supports(self) -> dict[str, Interval]:
        return {"size": POSITIVE} if self.distribution == "negative-binomial" else {}

    def constants(self, values: Values, dt: float) -> Constants:
        own = {name: values[name] for name in self.supports}
        return Constants(mean=0.0, offset=0.0, rho=0.0, trials=float(self.trials or 0), **own)

    @property
    def log_density(self) -> Formula:
        return _LOG_DENSITIES[self.distribution]

    def _law(self, x: Real, k: Constants) -> tuple[stats.rv_discrete, tuple[Real, ...]]:
        """SciPy's distribution, and its arguments."""
        with np.errstate(over="ignore", divide="ignore"):
            rate = np.exp(x + k.offset)
            if self.trials:
                return stats.binom, (self.trials, 1 / (1 + 1 / rate))
        if self.supports:
            return stats.nbinom, (k.size, k.size / (k.size + rate))
        return stats.poisson, (rate,)

    def cdf(self, y: Real, x: Real, k: Constants) -> Real:
        law, arguments = self._law(x, k)
        return law.cdf(y, *arguments)

    def draw(self, x: Array, k: Constants, rng: np.random.Generator) -> Array:
        if not self.trials and (highest := np.max(x + k.offset)) > 35:
            raise ModelError(f"A log rate of {highest:.3g} gives counts too large to simulate.")
        law, arguments = self._law(x, k)
        return law.rvs(*arguments, size=x.shape, random_state=rng).astype(float)

    def for_layout(
        self, y: Array, k: Constants, span: tuple[Array, Array], positive: bool
    ) -> Constants:
        finest = np.fmin.reduce(self.resolutions(y, k), -1, keepdims=True, initial=_CLIFF)
        return Constants(finest=finest, rho=0.0)

    def resolution(self, x: Real, k: Constants) -> Real:
        return k.finest

    def resolutions(self, y: Array, k: Constants) -> Real:
        """From each count's information about x."""
        kept = (
            1 - y / self.trials if self.trials else k.size / (y + k.size) if self.supports else 1.0
        )
        return (_CLIFF**-2 + y * kept) ** -0.5

    def state_range(self, y: Array, k: Constants, reach: float) -> tuple[Real, Real]:
        (least, most), offsets, depth = extremes(y), extremes(k.offset), reach**2 / 2
        # Far from its peak, log g falls along a line, whose slope is the count on the low side.
        limit = self.trials - most if self.trials else getattr(k, "size", np.inf)
        with np.errstate(divide="ignore"):
            down = np.sqrt(2 * depth * (1 / least + 1 / limit)) + depth / least
            up = np.sqrt(2 * depth * (1 / (most + 0.5) + 1 / limit)) + depth / limit
        lower, upper = self.reading(least, False) - down, self.reading(most, False) + up
        return lower - offsets[1], upper - offsets[0]

    def displayed(self, signal: Array) -> Array:
        return self.trials * expit(signal) if self.trials else np.exp(signal)

    def refusal(self, y: Array) -> tuple[Array, str]:
        wrong = (y < 0) | (y % 1 > 0) | (y > (self.trials or np.inf))
        return (
            wrong,
            f"counts: whole numbers from 0{f' to {self.trials}' if self.trials else ' up'}",
        )

    def reading(self, y: Array, positive: bool) -> Array:
        return np.log((y + 0.5) / (self.trials - y + 0.5 if self.trials else 1.0))

    def guess(self, y: Array, rough: Rough) -> Values:
        return {"size": 10.0}
