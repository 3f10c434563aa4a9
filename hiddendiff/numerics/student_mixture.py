"""A mixture of Student-t laws, fitted to weighted points, as an importance proposal.

In the shapes below there are n points, d parameters and c components.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from hiddendiff.model import Array, Generator
from hiddendiff.numerics.weights import weighted_moments

_FREEDOM = 8.0  # fewer degrees would guard the tails better, and fit a normal target worse
_DEFENSIVE_SHARE = 0.06  # of the draws come from one wide component, which bounds the weights
_DEFENSIVE_WIDTH = 1.7  # that component's scale, in sds of the whole sample
_EM_STEPS = 15  # a proposal need only be close, so EM is not run to convergence
_SOFTNESS = 0.02  # of a point's first responsibility is shared out, so no component starts empty
_TINY = 1e-12  # keeps a component that has lost all its points from dividing by zero


def log_sum(terms: Array) -> Array:
    """log Σ exp over the first axis, without the overhead of SciPy's: PMMH calls it at each step."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


@dataclass(frozen=True)
class StudentMixture:
    """The components' `shares` (c,), `centres` (c, d), and scales' Cholesky `roots` (c, d, d)."""

    shares: Array
    centres: Array
    roots: Array

    @classmethod
    def blend(cls, parts: Sequence["StudentMixture"], sizes: Sequence[float]) -> "StudentMixture":
        """The mixture of several mixtures, in proportion to `sizes`."""
        shares = np.hstack([size * part.shares for size, part in zip(sizes, parts, strict=True)])
        centres = np.vstack([part.centres for part in parts])
        return cls(shares / shares.sum(), centres, np.vstack([part.roots for part in parts]))

    @property
    def log_volumes(self) -> Array:
        """The log determinant of each root, shape (c,)."""
        return np.log(np.einsum("cii->ci", self.roots)).sum(axis=1)

    def draw(self, count: int, rng: Generator) -> Array:
        """Independent points, shape (count, d)."""
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        normal = rng.standard_normal((count, self.centres.shape[1]))
        student = normal / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], student)

    def terms(self, u: Array) -> tuple[Array, Array]:
        """log(share · density), and the squared Mahalanobis distance; each of shape (c, n)."""
        size = u.shape[1]
        standard = np.linalg.inv(self.roots) @ (u.T - self.centres[:, :, None])
        distances = (standard**2).sum(axis=1)
        power = (_FREEDOM + size) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
        at_centres = constant + np.log(self.shares) - self.log_volumes
        return at_centres[:, None] - power * np.log1p(distances / _FREEDOM), distances

    def log_density(self, u: Array) -> Array:
        """log q(u), shape (n,)."""
        return log_sum(self.terms(u)[0])


def fit_mixture(u: Array, weights: Array, components: int) -> StudentMixture:
    """Fit to points (n, d) with normalised weights (n,) by EM, and add a defensive component.

    EM starts from slices of equal weight across the most skewed coordinate.
    """
    size = u.shape[1]
    ess = 1 / (weights @ weights)
    mean, covariance = weighted_moments(u, weights)
    skews = weights @ ((u - mean) / np.sqrt(np.diag(covariance))) ** 3
    order = np.argsort(u[:, np.argmax(np.abs(skews))])
    slices = np.empty(len(u), int)
    slices[order] = np.minimum(np.cumsum(weights[order]) * components, components - 1)
    in_slice = slices == np.arange(components)[:, None]
    responsibilities = _SOFTNESS / components + (1 - _SOFTNESS) * in_slice
    precisions = np.ones_like(responsibilities)  # a Student-t is a normal of random precision
    for _ in range(_EM_STEPS):
        masses = responsibilities * weights
        shares = masses.sum(axis=1) + _TINY
        masses *= precisions
        centres = (masses @ u + _TINY * mean) / (masses.sum(axis=1, keepdims=True) + _TINY)
        offsets = u.T - centres[:, :, None]
        scatter = (masses[:, None] * offsets) @ offsets.transpose(0, 2, 1)
        # A prior of d points with the whole sample's shape keeps a small component from collapsing.
        scales = (ess * scatter + size * covariance) / (ess * shares + size)[:, None, None]
        fitted = StudentMixture(shares / shares.sum(), centres, np.linalg.cholesky(scales))
        terms, distances = fitted.terms(u)
        responsibilities = np.exp(terms - log_sum(terms))
        precisions = (_FREEDOM + size) / (_FREEDOM + distances)
    wide_root = _DEFENSIVE_WIDTH * np.linalg.cholesky(covariance)
    defensive = StudentMixture(np.ones(1), mean[None], wide_root[None])
    return StudentMixture.blend([fitted, defensive], [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])
