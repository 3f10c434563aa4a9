"""Counts whose log rate, or log odds, is the state."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.covariates import CovariateValues
from hiddendiff.model.formulas import LOG_2PI, formula, log_add_exp, log_gamma, maximum
from hiddendiff.model.intervals import POSITIVE, Interval
from hiddendiff.model.observations.base import Display, MomentSummary, ReadsColumns, extremes
from hiddendiff.model.observations.grid_sizing import GridSizing
from hiddendiff.model.parameters import Parameter
from hiddendiff.model.priors import LogNormal
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real, Values

_CLIFF = 0.55  # the resolution of exp(−exp x), which is the chance of a zero
_STIRLING = 1e4  # from here on, the error of Stirling's formula is 1 / (12 z) to all digits
_MOST_LOG_RATE = 35.0  # NumPy's Poisson sampler fails a little above this
# Nineteen in twenty sizes lie between 0.2, which is far wilder than Poisson's law, and 500.
_SIZE = Parameter(10.0, LogNormal(2.3, 2.0))


@formula
def _log_rate(x: Real, params: Constants) -> Real:
    """The logarithm of the mean count; for the binomial, the log odds."""
    return x + (params.offset + params.log_exposure)


@formula
def _poisson(y: Real, x: Real, params: Constants) -> Real:
    """The rate is taken relative to y + 1, so that a count of billions keeps its digits."""
    log_rate = _log_rate(x, params)
    return y * log_rate - (y + 1) * np.exp(log_rate - np.log(y + 1)) - log_gamma(y + 1)


@formula
def _stirling_error(z: Real) -> Real:
    """log Γ(z) less Stirling's formula, without the difference of two huge numbers."""
    small = -maximum(-z, -_STIRLING)
    error = log_gamma(small) - (small - 0.5) * np.log(small) + small - 0.5 * LOG_2PI
    return error * (small / z)


@formula
def _negative_binomial(y: Real, x: Real, params: Constants) -> Real:
    """Written so that it tends to Poisson's law as the size grows, and keeps its digits."""
    total, log_rate = y + params.size, _log_rate(x, params)
    # log Γ(y + size) − log Γ(size) − y log size
    rising = (total - 0.5) * np.log1p(y / params.size) - y
    rising = rising + _stirling_error(total) - _stirling_error(params.size)
    log_odds = log_rate - np.log(params.size)
    return (rising - log_gamma(y + 1)) + y * log_rate - total * log_add_exp(log_odds, 0.0)


@formula
def _binomial(y: Real, x: Real, params: Constants) -> Real:
    ways = log_gamma(params.trials + 1) - log_gamma(y + 1) - log_gamma(params.trials - y + 1)
    return ways + y * (x + params.offset) - params.trials * log_add_exp(x + params.offset, 0.0)


_LOG_DENSITIES = {
    "poisson": _poisson,
    "negative-binomial": _negative_binomial,
    "binomial": _binomial,
}


@dataclass(frozen=True)
class Counts(ReadsColumns, GridSizing):
    """Counts with the mean exposure × exp(x), or successes with the log odds x.

    Parameters
    ----------
    distribution
        "poisson", "negative-binomial" or "binomial". The second adds the parameter `size`, with the
        prior LogNormal(2.3, 2): its variance is mean + mean² / size.
    trials
        For the binomial, how many each count is out of: a number, or a column of the covariates.
    exposure
        For the other two, the column of the covariates to which the mean is proportional, such as
        a population.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.Model(hd.AR1(), hd.Counts("negative-binomial")).free
    ('mu', 'phi', 'sigma', 'size')
    >>> hd.Model(hd.RandomWalk(), hd.Counts("poisson", exposure="population")).inputs
    ['population']
    """

    distribution: str = "poisson"
    trials: int | str | None = None
    exposure: str | None = None

    law = "counts"
    discrete = True

    def __post_init__(self) -> None:
        checks.known("distribution of counts", [self.distribution], _LOG_DENSITIES)
        if (self.trials is None) == self._binomial:
            raise ModelError('Give trials for the distribution "binomial", and for no other.')
        if self.trials is not None and not (isinstance(self.trials, str) and self.trials):
            object.__setattr__(self, "trials", checks.count("trials", self.trials, 1))
        if self.exposure is not None and self._binomial:
            raise ModelError("A binomial count has no exposure: give its trials by row instead.")
        if self.exposure is not None and not (isinstance(self.exposure, str) and self.exposure):
            raise ModelError(f"The exposure is the name of a column, not {self.exposure!r}.")

    @property
    def _binomial(self) -> bool:
        return self.distribution == "binomial"

    @property
    def format(self) -> int:
        return 3 if self.inputs else 2

    @property
    def supports(self) -> dict[str, Interval]:
        return {"size": POSITIVE} if self.distribution == "negative-binomial" else {}

    @property
    def default_parameters(self) -> dict[str, Parameter]:
        return dict.fromkeys(self.supports, _SIZE)

    @property
    def inputs(self) -> list[str]:
        return [name for name in (self.trials, self.exposure) if isinstance(name, str)]

    def equations(self, mean: list[str], level: list[str]) -> list[str]:
        """The law in writing, given the terms that covariates add in each role."""
        signal = " + ".join(["X", *level])
        if self._binomial:
            return [f"y ~ Binomial({self.trials}, p),  log(p / (1 − p)) = {signal}"]
        rate = f"{self.exposure} · exp({signal})" if self.exposure else f"exp({signal})"
        if self.supports:
            return [f"y is negative binomial, with mean m = {rate} and variance m + m² / size"]
        return [f"y ~ Poisson({rate})"]

    def constants(self, values: Values, dt: float) -> Constants:
        own = {name: values[name] for name in self.supports}
        trials = float(self.trials) if isinstance(self.trials, int) else 0.0
        return Constants(mean=0.0, offset=0.0, log_exposure=0.0, trials=trials, **own)

    def use_inputs(self, params: Constants, covariates: CovariateValues) -> None:
        params.trials = self._trials(covariates)
        params.log_exposure = self._log_exposure(covariates)

    def _trials(self, covariates: CovariateValues) -> Real:
        return covariates[self.trials] if isinstance(self.trials, str) else float(self.trials or 0)

    def _log_exposure(self, covariates: CovariateValues) -> Real:
        """It is kept finite where the exposure is zero, and the count then is too."""
        if self.exposure is None:
            return 0.0
        return np.log(np.maximum(covariates[self.exposure], 1e-300))

    @property
    def log_density(self) -> Formula:
        return _LOG_DENSITIES[self.distribution]

    def cdf(self, y: Real, x: Real, params: Constants) -> Real:
        log_rate, count = _log_rate(x, params), np.maximum(np.floor(y), 0.0)
        if self._binomial:
            failures = np.maximum(params.trials - count, 1.0)
            below = special.betainc(failures, count + 1, special.expit(-log_rate))
            below = np.where(count >= params.trials, 1.0, below)
        elif self.supports:
            chance = special.expit(log_rate - np.log(params.size))
            below = special.betaincc(count + 1, params.size, chance)
        else:
            with np.errstate(over="ignore"):
                below = special.gammaincc(count + 1, np.exp(log_rate))
        return np.where(y < 0, 0.0, below)

    def expected(self, x: Array, params: Constants) -> Array:
        if self._binomial:
            return params.trials * special.expit(_log_rate(x, params))
        with np.errstate(over="ignore"):
            return np.exp(_log_rate(x, params))

    def draw(self, x: Array, params: Constants, rng: Generator) -> Array:
        log_rate = _log_rate(x, params)
        if self._binomial:
            return rng.binomial(np.int64(params.trials), special.expit(log_rate)).astype(float)
        if (highest := np.max(log_rate)) > _MOST_LOG_RATE:
            raise ModelError(f"A log rate of {highest:.3g} gives counts too large to simulate.")
        rate = np.exp(log_rate)
        if self.supports:  # the negative binomial is Poisson's law with a Gamma rate
            rate = rng.gamma(params.size, rate / params.size)
        return np.asarray(rng.poisson(rate), float)

    def for_layout(
        self, y: Array, params: Constants, span: tuple[Array, Array], positive: bool
    ) -> Constants:
        finest = np.fmin.reduce(self.resolutions(y, params), -1, keepdims=True, initial=_CLIFF)
        return Constants(finest=finest)

    def resolution(self, x: Real, params: Constants) -> Real:
        return params.finest

    def resolutions(self, y: Array, params: Constants) -> Real:
        """From each count's information about x."""
        information = y
        if self._binomial:
            information = y * np.maximum(1 - y / np.maximum(params.trials, 1.0), 0.0)
        elif self.supports:
            information = y * params.size / (y + params.size)
        return (_CLIFF**-2 + information) ** -0.5

    def state_range(self, y: Array, params: Constants, n_sd: float) -> tuple[Real, Real]:
        log_cutoff = n_sd**2 / 2
        times = slice(np.shape(y)[-1])  # y may hold only the first observations
        trials = np.atleast_1d(params.trials)[..., times]
        shift = np.atleast_1d(params.offset + params.log_exposure)[..., times]
        # Far from its peak, log g falls along a line, whose slope is the count on the low side.
        limit = trials - y if self._binomial else getattr(params, "size", np.inf)
        with np.errstate(divide="ignore"):
            down = np.sqrt(2 * log_cutoff * (1 / y + 1 / limit)) + log_cutoff / y
            up = np.sqrt(2 * log_cutoff * (1 / (y + 0.5) + 1 / limit)) + log_cutoff / limit
        peaks = self._empirical_log_rate(y, trials) - shift
        return extremes(peaks - down)[0], extremes(peaks + up)[1]

    @property
    def display(self) -> Display:  # type: ignore[override]
        return Display("rate", self._rate)

    def _rate(self, signal: Array) -> Array:
        if not self._binomial:
            return np.exp(signal)
        return special.expit(signal) * (1 if isinstance(self.trials, str) else self.trials)

    def refusal(self, y: Array, covariates: CovariateValues) -> tuple[Array, str]:
        wrong = (y < 0) | (y % 1 > 0)
        if self.exposure is not None:
            exposure = covariates[self.exposure]
            wrong |= (exposure == 0) & (y > 0)
            return wrong, f'counts: whole numbers from 0 up, where "{self.exposure}" is positive'
        if not self._binomial:
            return wrong, "counts: whole numbers from 0 up"
        trials = self._trials(covariates)
        wrong |= (y > trials) | (trials % 1 > 0)
        most = f'the whole number in "{self.trials}"' if self.inputs else self.trials
        return wrong, f"counts: whole numbers from 0 to {most}"

    def _empirical_log_rate(self, y: Array, trials: Real) -> Array:
        """The count's logarithm or its logit, with a half added so that a zero has one."""
        failures = np.maximum(trials - y, 0.0) + 0.5
        return np.log((y + 0.5) / (failures if self._binomial else 1.0))

    def state_proxy(self, y: Array, positive: bool, covariates: CovariateValues) -> Array:
        log_rate = self._empirical_log_rate(y, self._trials(covariates))
        return log_rate - self._log_exposure(covariates)

    def heavy_tails(self, y: Array) -> Values:
        return {"size": 2.0}

    def guess(self, y: Array, summary: MomentSummary) -> Values:
        return {"size": 10.0}
