"""The estimated parameters as one vector on an unconstrained scale.

Arrays here have the parameters on their last axis: `x` in natural units, `u` unconstrained.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from hiddendiff.model.intervals import Interval
from hiddendiff.model.priors import Prior
from hiddendiff.model.types import Array, Generator, Real, Values


@dataclass(frozen=True, eq=False)
class Basis:
    """Replaces the parameters at `places` by their product with an upper triangular `matrix`."""

    places: list[int]
    matrix: Array

    @cached_property
    def inverse(self) -> Array:
        """The matrix that gives those parameters back."""
        return solve_triangular(self.matrix, np.eye(len(self.places)))


@dataclass(frozen=True)
class Space:
    """Maps each estimated parameter's interval onto the line.

    With `centring`, one unbounded parameter's coordinate also holds a function of the others. That
    straightens a curved ridge, and changes no volume. With a `basis`, the coordinates of some
    parameters are linear combinations of them.
    """

    names: tuple[str, ...]
    intervals: tuple[Interval, ...]
    fixed: dict[str, float]
    centring: tuple[str, Callable[[Values], Array]] | None = field(default=None, kw_only=True)
    basis: Basis | None = field(default=None, kw_only=True)

    def plain(self) -> Self:
        """The space in which each coordinate is a function of its own parameter alone."""
        return replace(self, centring=None, basis=None)

    @property
    def mixing(self) -> Array:
        """The `basis` as a matrix on all the parameters."""
        matrix = np.eye(len(self.names))
        if self.basis:
            matrix[np.ix_(self.basis.places, self.basis.places)] = self.basis.matrix
        return matrix

    def _each(self, operation: Callable[[Interval, Array], Array], points: Array) -> Array:
        columns = [operation(interval, points[..., j]) for j, interval in enumerate(self.intervals)]
        return np.stack(columns, axis=-1) if columns else points

    def unconstrain(self, x: Array) -> Array:
        """u(x)."""
        mixed = self._shifted(np.array(x, float), x, 1)
        if self.basis:
            mixed[..., self.basis.places] = mixed[..., self.basis.places] @ self.basis.matrix.T
        return self._each(Interval.unconstrain, mixed)

    def constrain(self, u: Array) -> Array:
        """x(u)."""
        x = self._each(Interval.constrain, u)
        if self.basis:
            with np.errstate(invalid="ignore"):  # x may have overflowed, where `holds` is false
                x[..., self.basis.places] = x[..., self.basis.places] @ self.basis.inverse.T
        return self._shifted(x, x, -1)

    def _shifted(self, points: Array, x: Array, sign: int) -> Array:
        if self.centring:
            name, centre = self.centring
            with np.errstate(all="ignore"):  # x may have rounded onto an end: see `holds`
                points[..., self.names.index(name)] += sign * centre(self._named(x))
        return points

    def _named(self, x: Array) -> Values:
        return self.fixed | {name: x[..., j][()] for j, name in enumerate(self.names)}

    def log_slopes(self, u: Array) -> Array:
        """log dx/du, parameter by parameter. Their sum is the log of the Jacobian."""
        return self._each(Interval.log_jacobian, u) - np.log(np.diag(self.mixing))

    def holds(self, u: Array) -> Real:
        """Whether x(u) is strictly inside: far out, rounding puts it on an end."""
        return self._each(Interval.holds, self.constrain(u)).all(axis=-1)

    def values(self, u: Array) -> Values:
        """Every parameter by name, the fixed ones too."""
        return self._named(self.constrain(u))


@dataclass(frozen=True)
class PriorSpace(Space):
    """A space with independent priors, each truncated to its parameter's interval."""

    priors: tuple[Prior, ...]

    @cached_property
    def _cdf_ends(self) -> Array:
        pairs = zip(self.priors, self.intervals, strict=True)
        return np.array([prior.cdf(np.array(interval)) for prior, interval in pairs]).T

    def log_prior(self, u: Array) -> Array:
        """The normalised log density of u."""
        x = self.constrain(u)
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

    def draw(self, count: int, rng: Generator) -> Array:
        """x drawn from the prior."""
        return self.quantiles(rng.uniform(size=(count, len(self.names))))
