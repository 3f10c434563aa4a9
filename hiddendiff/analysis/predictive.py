"""The predictive law: that of an observation, given the data up to some earlier time.

At one parameter point it is a mixture over the quadrature's nodes,

    P(Y_t ≤ y | data to s) = Σ_j p(x_t = x_j | data to s) G(y | x_j),

where G is the observation's own distribution function. That is a `Prediction`. A `PredictiveLaw` mixes
these over parameter points. Forecasts, backtests, residuals and the screen all use them. Each holds
the laws of several *days* at once, and takes values of y with the days along the last axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root
from scipy.special import ndtri

from hiddendiff.errors import FitError
from hiddendiff.filtering import Smoother
from hiddendiff.filtering.nodes import Marginals, position
from hiddendiff.model import Array, Constants, Generator, select, sizing_of
from hiddendiff.model.covariates import CovariateValues
from hiddendiff.model.observations import Observation

_FINEST = 1 / 32  # the closest nodes, in sds of the predicted state
_NARROWEST = 0.7  # in node spacings, the sharpest step in x that the nodes can integrate
_NOTABLE = 1e-7  # the mass of a node at which the noise must be resolved
_GUESSES = 200  # draws from which the search for a quantile starts
_SCORE_TOLERANCE = 1e-4  # of a quantile, as a normal score


class Sharp(NamedTuple):
    """For a law that is nearly a step in x: each node's distance to the next, and its covariates."""

    spacings: Array
    covariates: CovariateValues


@dataclass(frozen=True)
class Prediction:
    """The law of y on each day, at one parameter point.

    Day d has the states `x[starts[d] : starts[d + 1]]` with their `masses`. The constants `obs_params`
    are numbers, or have an entry for each state.
    """

    observation: Any  # an `Observation`, or its `measure`
    x: Array
    masses: Array
    starts: Array
    obs_params: Constants
    sharp: Sharp | None = None

    @cached_property
    def days(self) -> Array:
        """The day of each state."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def average(self, values: Array) -> Array:
        """Each day's mean of a function that has these values at the states."""
        return np.add.reduceat(values * self.masses, self.starts[:-1], axis=-1)

    def cdf_by_state(self, y: Array) -> Array:
        """G(y | x) at each state, for a value of y on each day."""
        y = y[..., self.days]
        with np.errstate(over="ignore"):
            return self.observation.cdf(y, self._blurred(y), self.obs_params)

    def _blurred(self, y: Array) -> Array:
        """The states at which to evaluate G(y | x), so that the sum over nodes is smooth in y.

        Under precise noise, G falls from 1 to 0 as x passes the state that y points to, perhaps
        between two nodes. Shrinking each node's distance from that state widens the fall to what
        the nodes resolve. It adds 0.05% to the law's variance.
        """
        if self.sharp is None:
            return self.x
        observation, obs_params = self.observation, self.obs_params
        if observation.locates_state:
            width = obs_params.noise_sd
        else:
            y = np.maximum(y, 0.0)
            width = sizing_of(observation).resolutions(y, obs_params)
        proxy = observation.state_proxy(y - obs_params.mean, False, self.sharp.covariates)
        centre = proxy - obs_params.offset
        shrink = np.minimum(width / (_NARROWEST * self.sharp.spacings), 1.0)
        return np.where(shrink < 1, centre + (self.x - centre) * shrink, self.x)

    def cdf(self, y: Array) -> Array:
        """P(Y ≤ y)."""
        return self.average(self.cdf_by_state(y))

    def shortfall(self, y: Array) -> Array:
        """For returns: E[max(y − Y, 0)]."""
        return self.average(self.observation.shortfall(y[self.days], self.x, self.obs_params))

    @cached_property
    def _means(self) -> Array:
        return self.observation.expected(self.x, self.obs_params)

    def mean(self) -> Array:
        """E[Y]."""
        return self.average(self._means)

    def largest_share(self, among: Array | bool = True) -> Array:
        """The largest share of the mean's size that any of these states gives."""
        sizes = np.abs(self._means)
        terms = sizes * np.abs(self.masses) * among
        with np.errstate(invalid="ignore"):
            shares = np.maximum.reduceat(terms, self.starts[:-1]) / self.average(sizes)
        return np.where(self.average(sizes) == 0, 0.0, shares)

    def draw(self, count: int, rng: Generator) -> Array:
        """Observations, with the axes (draw, day)."""
        below = np.r_[0.0, np.cumsum(np.maximum(self.masses, 0.0))]
        low, high = below[self.starts[:-1]], below[self.starts[1:]]
        levels = low + (high - low) * rng.uniform(1e-6, 1 - 1e-6, (count, len(low)))
        chosen = np.searchsorted(below, levels) - 1
        return self.observation.draw(self.x[chosen], select(self.obs_params, chosen), rng)

    def of_measure(self) -> "Prediction":
        """The same for the second series."""
        return replace(self, observation=self.observation.measure)


def predict(smoother: Smoother, origins: Array, targets: Array) -> tuple[Prediction, Marginals]:
    """The laws of y and of the state at each target, given the data up to its origin.

    Both are arrays of positions in the smoother's dataset. The pair (-1, 0) predicts from no data.
    """
    model, series = smoother.model, smoother.series

    def on_nodes(laws: Marginals, is_sharp: bool) -> Prediction:
        x, spacings = laws.nodes()
        covariates = series.at(targets[laws.times])
        params = model.obs_params(smoother.values, covariates)
        sharp = Sharp(spacings, covariates) if is_sharp else None
        _, starts, masses = laws.ragged
        return Prediction(model.observation, x, masses, starts, params, sharp)

    laws = smoother.predicted(origins, targets, smoother.step_spacings[targets])
    prediction = on_nodes(laws, False)
    finer = _finer_spacings(model.observation, laws, prediction.obs_params)
    if finer is None:
        return prediction, laws
    laws = smoother.predicted(origins, targets, finer)
    return on_nodes(laws, True), laws


def _finer_spacings(observation: Observation, laws: Marginals, params: Constants) -> Array | None:
    """Spacings at which the laws also resolve the noise, within reason; None if the grid does so."""
    if sizing_of(observation).resolutions(np.zeros(1), params) is None:
        return None
    x, spacings = laws.nodes()
    likely = np.minimum(observation.expected(x, params), 1e300)
    coarseness = spacings / sizing_of(observation).resolutions(likely, params)
    notable = np.where(laws.ragged.masses > _NOTABLE, coarseness, 0.0)
    needed = laws.spacings / np.hypot(1.0, np.maximum.reduceat(notable, laws.ragged.start[:-1]))
    u = position(x, laws.lattice)
    sd = np.sqrt(np.abs(laws.expected((u - laws.expected(u)[laws.times]) ** 2)))
    return np.clip(_FINEST * sd, needed, laws.spacings)


@dataclass(frozen=True)
class PredictiveLaw:
    """A mixture of predictions. `weights` has the axes (part, day), or (part, 1), and sums to 1."""

    parts: Sequence[Prediction]
    weights: Array

    @classmethod
    def even(cls, parts: Sequence[Prediction]) -> "PredictiveLaw":
        """With equal weights."""
        return cls(parts, np.full((len(parts), 1), 1 / len(parts)))

    @property
    def discrete(self) -> bool:
        """Whether y is a whole number."""
        return bool(self.parts[0].observation.discrete)

    def cdf(self, y: Array) -> Array:
        """P(Y ≤ y)."""
        pairs = zip(self.weights, self.parts, strict=True)
        return np.clip(sum(weight * part.cdf(y) for weight, part in pairs), 0.0, 1.0)

    def tail_probability(self, y: Array) -> Array:
        """Twice the chance of a value as far out as y, on its own side."""
        below = self.cdf(y)
        return 2 * np.minimum(below, 1 - (self.cdf(y - 1) if self.discrete else below))

    def pit(self, y: Array, uniforms: Array) -> Array:
        """P(Y ≤ y), or for a count a point between P(Y < y) and that. It is NaN where y is."""
        filled = np.nan_to_num(y)
        below = self.cdf(filled)
        if self.discrete:
            below = below + uniforms * (self.cdf(filled - 1) - below)
        return np.where(np.isnan(y), np.nan, below)

    def mean(self) -> tuple[Array, Array]:
        """E[Y], and its Monte Carlo error if the parts are independent draws."""
        means = np.array([part.mean() for part in self.parts])
        with np.errstate(invalid="ignore", over="ignore"):
            mean = (self.weights * means).sum(axis=0)
            return mean, np.linalg.norm(self.weights * (means - mean), axis=0)

    def quantiles(self, levels: Sequence[float]) -> Array:
        """With the axes (level, day). Those of counts are whole numbers."""
        column = np.array(levels)[:, None]
        return self._whole_quantiles(column) if self.discrete else self._real_quantiles(column)

    @cached_property
    def _guesses(self) -> Array:
        """Draws that only start a search, so that any seed gives the same quantiles."""
        heaviest = self.parts[int(self.weights.sum(axis=1).argmax())]
        return heaviest.draw(_GUESSES, np.random.default_rng(0))

    @cached_property
    def _spread(self) -> Array:
        """A rough interquartile range."""
        return np.ptp(np.quantile(self._guesses, [0.25, 0.75], axis=0), axis=0)

    def _real_quantiles(self, levels: Array) -> Array:
        guess = np.quantile(self._guesses, levels[:, 0], axis=0)
        tried = guess.copy()
        numbers = np.arange(guess.size).reshape(guess.shape)

        def miss(y: Array, which: Array) -> Array:
            """In normal scores, which are nearly linear in y. SciPy asks for the unsolved alone."""
            y, which, misses = y.ravel(), which.astype(int).ravel(), np.empty(y.shape)
            pending = np.arange(len(which))
            while len(pending):  # a search for a bracket asks for both of its ends at once
                now = pending[np.unique(which[pending], return_index=True)[1]]
                tried.flat[which[now]] = y[now]
                scores = ndtri(np.clip(self.cdf(tried), 1e-300, 1 - 1e-16)) - ndtri(levels)
                misses.flat[now] = scores.flat[which[now]]
                pending = np.setdiff1d(pending, now)
            return misses

        bracket = bracket_root(miss, guess - self._spread, guess + self._spread, args=(numbers,))
        tolerances = {"fatol": _SCORE_TOLERANCE}
        root = find_root(miss, bracket.bracket, args=(numbers,), tolerances=tolerances)
        if not root.success.all():
            raise FitError("A quantile of the forecast could not be found. Check the units.")
        return root.x

    def _whole_quantiles(self, levels: Array) -> Array:
        """By bisection on the log scale, since a distant count may be of any size."""
        low = np.full((len(levels), len(self.parts[0].starts) - 1), -1.0)
        high = low + 3
        while (short := (self.cdf(high) < levels) & (high < 1e150)).any():
            low, high = np.where(short, high, low), np.where(short, high**2, high)
        high = np.where(high < 1e150, high, np.inf)
        while (wide := high - low > np.maximum(1, 1e-6 * high)).any():
            middle = np.floor(np.sqrt(low + 2) * np.sqrt(high + 1) - 1)
            middle = np.where(wide, np.clip(middle, low + 1, high - 1), low)
            enough = self.cdf(middle) >= levels
            low, high = np.where(wide & ~enough, middle, low), np.where(wide & enough, middle, high)
        return high

    def risk(self, level: float) -> tuple[Array, Array]:
        """The value at risk and the expected shortfall at this level, as positive losses."""
        chance = 1 - level
        quantile = self.quantiles([chance])[0]
        pairs = zip(self.weights, self.parts, strict=True)
        shortfall = sum(weight * part.shortfall(quantile) for weight, part in pairs)
        return -quantile, shortfall / chance - quantile
