"""The estimated parameters as one vector on an unconstrained scale.

Arrays here have the parameters on their last axis: `x` in natural units, `u` unconstrained.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hiddendiff.model.formulas import Array, Values
from hiddendiff.model.intervals import Interval
from hiddendiff.model.priors import Prior


@dataclass(frozen=True)
class Space:
    """Maps each estimated parameter's interval onto the line."""

    names: tuple[str, ...]
    intervals: tuple[Interval, ...]
    fixed: dict[str, float]

    def _each(self, operation: Callable[[Interval, Array], Array], points: Array) -> Array:
        columns = [operation(side, points[..., j]) for j, side in enumerate(self.intervals)]
        return np.stack(columns, axis=-1)

    def to_line(self, x: Array) -> Array:
        """u(x)."""
        return self._each(Interval.to_line, x)

    def from_line(self, u: Array) -> Array:
        """x(u)."""
        return self._each(Interval.from_line, u)

    def log_slopes(self, u: Array) -> Array:
        """log dx/du, parameter by parameter."""
        return self._each(Interval.log_jacobian, u)

    def holds(self, u: Array) -> Array:
        """Whether x(u) is strictly inside: far out, rounding puts it on an end."""
        return self._each(Interval.holds, self.from_line(u)).all(axis=-1)

    def values(self, u: Array) -> Values:
        """Every parameter by name, the fixed ones too."""
        pairs = enumerate(zip(self.names, self.intervals, strict=True))
        return {**self.fixed, **{name: side.from_line(u[..., j]) for j, (name, side) in pairs}}


@dataclass(frozen=True)
class PriorSpace(Space):
    """A space with independent priors, each truncated to its parameter's interval."""

    priors: tuple[Prior, ...]

    @cached_property
    def _cdf_ends(self) -> Array:
        pairs = zip(self.priors, self.intervals, strict=True)
        return np.array([prior.cdf(np.array(side)) for prior, side in pairs]).T

    def log_prior(self, u: Array) -> Array:
        """The normalised log density of u."""
        x = self.from_line(u)
        with np.errstate(all="ignore"):  # points that round onto an end are set to -inf below
            total = sum(prior.log_density(x[..., j]) for j, prior in enumerate(self.priors))
            total = total + self.log_slopes(u).sum(axis=-1)
        low, high = self._cdf_ends
        return np.where(self.holds(u), total - np.log(high - low).sum(), -np.inf)

    def quantiles(self, q: Array) -> Array:
        """x at probabilities q of the truncated priors."""
        low, high = self._cdf_ends
        levels = low + q * (high - low)
        return np.stack([p.quantile(levels[..., j]) for j, p in enumerate(self.priors)], axis=-1)

    def probabilities(self, x: Array) -> Array:
        """The inverse of `quantiles`."""
        low, high = self._cdf_ends
        levels = np.stack([prior.cdf(x[..., j]) for j, prior in enumerate(self.priors)], axis=-1)
        return (levels - low) / (high - low)

    def spread_evenly(self, count: int = 2000) -> Array:
        """Evenly spaced quantiles: each column stands for one marginal prior, without noise."""
        return self.quantiles((np.arange(count)[:, None] + 0.5) / count)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """x drawn from the prior."""
        return self.quantiles(rng.uniform(size=(count, len(self.names))))
