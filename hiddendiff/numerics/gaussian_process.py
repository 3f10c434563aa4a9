"""Gaussian-process regression of a log-likelihood on its parameters.

The prior is a vague quadratic plus a smooth departure from it, with a squared-exponential kernel.
The departure's size and length scale, and the size of the grid's noise, maximise the evidence.
Values are measured from the highest. Deep ones are noisier, since grids are checked in the bulk.
"""

from typing import NamedTuple

import numpy as np

from hiddendiff.model import Array

LENGTHS = (3.0, 4.5, 7.0, 11.0, 17.0)  # the length scales to choose from, in sds of the points
_SIZES = 10.0 ** np.arange(-7, 3, 0.5)  # the kernel's variances to choose from
_NOISES = 10.0 ** np.arange(0, -3, -0.5)  # and the noise's sds, as shares of the most allowed
_NOISY_DEPTH = 12.0  # below the highest value, at which the noise has doubled
_QUADRATIC_VARIANCE = 10.0  # relative to the departure's: large, so that the data decide it
_LARGEST_EXPONENT = 200  # keeps the kernel of two far points from overflowing


def noise_factor(values: Array) -> Array:
    """The factor on the noise of values this far below the highest."""
    return 1 + (values / _NOISY_DEPTH) ** 4


def _kernel(products: Array, a_squared: Array, b_squared: Array, length: float) -> Array:
    """exp(−|a − b|² / 2ℓ²), with the first three terms of its series in a·b replaced by the quadratic.

    The arguments are a·b, |a|², |b|² and ℓ. The factor ℓ⁶ keeps the cubic terms of one size at every ℓ.
    """
    t = products / length**2
    left, right = (length**3 * np.exp(-s / (2 * length**2)) for s in (a_squared, b_squared))
    remainder = np.exp(np.minimum(t, _LARGEST_EXPONENT)) - 1 - t * (1 + t / 2)
    return remainder * left * right + _QUADRATIC_VARIANCE * (1 + products) ** 2


def _between(a: Array, b: Array, length: float) -> Array:
    """The kernel between the points a (n, d) and b (m, d), shape (n, m)."""
    return _kernel(a @ b.T, (a * a).sum(axis=1)[:, None], (b * b).sum(axis=1), length)


class GaussianProcess(NamedTuple):
    """The posterior, given values at the points z (n, d). `size` is the kernel's variance."""

    z: Array
    length: float
    size: float
    noise: float
    whitener: Array  # W, with W Wᵀ the inverse of the values' covariance
    whitened: Array  # the values, times W
    log_evidence: float

    @classmethod
    def fit(cls, z: Array, values: Array, length: float, most_noise: float) -> "GaussianProcess":
        """The best size and noise at this length. One eigendecomposition serves them all."""
        trust = 1 / noise_factor(values)
        spectrum, axes = np.linalg.eigh(trust[:, None] * _between(z, z, length) * trust)
        spectrum = np.maximum(spectrum, 0) + 1e-16 * spectrum[-1]  # its rounding error
        axes = trust[:, None] * axes
        along = values @ axes
        noises = most_noise * _NOISES
        variances = _SIZES[:, None, None] * spectrum + noises[:, None] ** 2
        evidence = -0.5 * (np.log(variances) + along**2 / variances).sum(axis=2)
        i, j = np.unravel_index(evidence.argmax(), evidence.shape)
        sds = np.sqrt(variances[i, j])
        size, noise = float(_SIZES[i]), float(noises[j])
        return cls(z, length, size, noise, axes / sds, along / sds, evidence[i, j])

    def _loadings(self, z: Array) -> Array:
        return self.size * _between(z, self.z, self.length) @ self.whitener

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The mean and the sd of a new value at each point."""
        loadings = self._loadings(z)
        squares = (z * z).sum(axis=1)
        prior = self.size * _kernel(squares, squares, squares, self.length)
        variances = np.maximum(prior - np.einsum("ij,ij->i", loadings, loadings), 0)
        return loadings @ self.whitened, np.sqrt(variances + self.noise**2)

    def most_informative(self, z: Array, most: int, enough: float) -> list[int]:
        """Up to `most` rows of z: each the least known given those before, until its sd is `enough`.

        This is Cholesky's factorisation of their covariance, with pivoting.
        """
        loadings = self._loadings(z)
        covariance = self.size * _between(z, z, self.length) - loadings @ loadings.T
        variances = covariance.diagonal().copy()
        factor = np.zeros((most, len(z)))
        chosen = []
        for row in range(min(most, len(z))):
            i = int(variances.argmax())
            if variances[i] + self.noise**2 < enough**2:
                break
            sd = np.sqrt(abs(variances[i]) + self.noise**2)
            factor[row] = (covariance[i] - factor[:row, i] @ factor[:row]) / sd
            variances -= factor[row] ** 2
            variances[i] = -np.inf
            chosen.append(i)
        return chosen
