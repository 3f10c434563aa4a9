"""A mixture of Student-t laws, fitted to weighted points, as an importance proposal."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from hiddendiff.model.formulas import Array

_FREEDOM = 8.0
_SAFETY_SHARE = 0.06  # of the draws come from one wide component, which bounds the weights
_SAFETY_WIDTH = 1.7


def log_sum(terms: Array) -> Array:
    """log Σ exp, over the first axis."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


@dataclass(frozen=True)
class Mixture:
    """Component c has the share `shares[c]`, a centre, and a Cholesky factor of its scale."""

    shares: Array
    centres: Array
    roots: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points."""
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        normal = rng.standard_normal((count, self.centres.shape[1]))
        student = normal / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], student)

    def terms(self, u: Array) -> tuple[Array, Array]:
        """For each component and point: log(share · density), and the squared distance."""
        size = u.shape[1]
        standard = np.linalg.inv(self.roots) @ (u.T - self.centres[:, :, None])
        distances = (standard**2).sum(axis=1)
        power = (_FREEDOM + size) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
        log_densities = np.log(self.shares) - np.log(np.einsum("cii->ci", self.roots)).sum(axis=1)
        return constant + log_densities[:, None] - power * np.log1p(distances / _FREEDOM), distances

    def log_density(self, u: Array) -> Array:
        """log q(u)."""
        return log_sum(self.terms(u)[0])


def fit_mixture(u: Array, weights: Array, components: int) -> Mixture:
    """Weighted EM, from slices across the cloud's most skewed coordinate."""
    size, count = u.shape[1], 1 / (weights @ weights)
    centre = weights @ u
    spread = (weights * (u - centre).T) @ (u - centre)
    skews = weights @ ((u - centre) / np.sqrt(np.diag(spread))) ** 3
    order = np.argsort(u[:, np.argmax(np.abs(skews))])
    slices = np.empty(len(u), int)
    slices[order] = np.minimum(np.cumsum(weights[order]) * components, components - 1)
    belongs = 0.02 / components + 0.98 * (slices == np.arange(components)[:, None])
    pull = np.ones_like(belongs)
    for _ in range(15):
        mass = belongs * weights
        shares, twisted_gaussian = mass.sum(axis=1) + 1e-12, mass * pull
        centres = (twisted_gaussian @ u + 1e-12 * centre) / (
            twisted_gaussian.sum(axis=1, keepdims=True) + 1e-12
        )
        offsets = u.T - centres[:, :, None]
        scatter = (twisted_gaussian[:, None] * offsets) @ offsets.transpose(0, 2, 1)
        # A few imaginary points with the whole cloud's shape keep a small component from collapsing.
        scales = (count * scatter + size * spread) / (count * shares + size)[:, None, None]
        fitted = Mixture(shares / shares.sum(), centres, np.linalg.cholesky(scales))
        terms, distances = fitted.terms(u)
        belongs, pull = np.exp(terms - log_sum(terms)), (_FREEDOM + size) / (_FREEDOM + distances)
    return Mixture(
        np.r_[(1 - _SAFETY_SHARE) * fitted.shares, _SAFETY_SHARE],
        np.vstack([fitted.centres, centre]),
        np.concatenate([fitted.roots, [_SAFETY_WIDTH * np.linalg.cholesky(spread)]]),
    )
