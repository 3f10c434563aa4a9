"""Saves likelihood evaluations by interpolating between those already made, where that checks out.

The log-likelihood is smooth in a handful of parameters, so a Gaussian process through a few hundred
values often gives the rest to better than the grid's own tolerance. Exact values are taken wherever
it knows least, until its sd is small everywhere. Then fresh exact values must confirm it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hiddendiff.model import Array, Generator

_LOG_CUTOFF = 40.0  # values further below the highest say nothing of the bulk, and are left out
_FEW = 100  # so few points cost less to evaluate than to interpolate and audit
_FIRST = 25  # exact values for each parameter, before the first fit
_HOPELESS = 6  # times that many, after which a process that knows almost no point is given up
_MARGINS = (5.0, 7.0, 12.0)  # the tolerance over the largest sd; the later after a failed audit
_AUDITS = 60  # exact values that must confirm the rest
_MEAN_ERROR = 0.1  # the share of the tolerance by which a random half of them may err on average
_CANDIDATES = 300  # the next exact values are chosen among so many, at a cost of their square
_ROUGH = 0.15  # an sd that does a proposal no harm
_WIDENING = 1.2  # about how much wider than the posterior a proposal's points lie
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
    """The posterior, given values at the points z (n, d). `size` is the kernel's variance.

    The prior is a vague quadratic plus a smooth departure from it, with a squared-exponential kernel.
    The departure's size and length scale, and the size of the grid's noise, maximise the evidence.
    Values are measured from the highest. Deep ones are noisier, since grids are checked in the bulk.
    """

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


@dataclass
class Surrogate:
    """Keeps every exact value of a function, and interpolates between them.

    `exact` takes points (n, `size`) to values (n,), and so do the methods. `tolerance` is the largest
    error allowed. Beyond `most` values, fitting would cost more than it saves.
    """

    exact: Callable[[Array], Array]
    size: int
    tolerance: float
    rng: Generator
    most: int = 1500
    interpolated: int = 0  # how many values of the last call to `interpolate` were not exact

    def __post_init__(self) -> None:
        self._lengths: tuple[float, ...] = LENGTHS
        self.forget()

    def forget(self) -> None:
        """Drop the values so far."""
        self._points, self._values = np.empty((0, self.size)), np.empty(0)
        self._searched_at = 0  # the number of values when the length scale was last sought

    def evaluate(self, u: Array) -> Array:
        """The exact values."""
        values = self.exact(u)
        self._points, self._values = np.vstack([self._points, u]), np.r_[self._values, values]
        return values

    def interpolate(self, u: Array, rough: bool = False) -> Array:
        """The values to within the tolerance; or, if `rough`, well enough to adapt a proposal to."""
        self.interpolated = 0
        if len(u) < _FEW:
            return self.evaluate(u)
        values = np.empty(len(u))
        pending = np.arange(len(u))
        if rough:
            self._learn(u, values, pending, _ROUGH, rough)
            return values
        half = _AUDITS // 2
        for margin in _MARGINS:
            pending = self._learn(u, values, pending, self.tolerance / margin, rough)
            if len(pending) <= _AUDITS:
                break
            # Audit the most doubtful, and as many at random.
            shuffled = np.r_[pending[:half], self.rng.permutation(pending[half:])]
            audited, pending = np.split(shuffled, [_AUDITS])
            claimed = values[audited]
            values[audited] = self.evaluate(u[audited])
            errors = np.abs(values[audited] - claimed) / self.tolerance
            if errors.max() < 1 and errors[half:].mean() < _MEAN_ERROR:
                self.interpolated = len(pending)
                return values
        values[pending] = self.evaluate(u[pending])
        return values

    def _learn(self, u: Array, values: Array, pending: Array, sd: float, rough: bool) -> Array:
        """Fill in the `pending` rows of `values` to within this sd.

        Returns the rows that were interpolated, the most doubtful first.
        """
        unknown = np.ones(len(u), bool)
        first = _FIRST * u.shape[1]
        centre = u.mean(axis=0)
        whitener = _WIDENING * np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(u.T)))).T
        z = (u - centre) @ whitener

        def evaluate(rows: Array) -> None:
            values[rows] = self.evaluate(u[rows])
            unknown[rows] = False

        evaluate(pending[: max(first - len(self._values), 0)])
        doubtful = pending
        while unknown[pending].sum() > _AUDITS:
            pending = pending[unknown[pending]]
            known = (self._points - centre) @ whitener
            top = np.fmax.reduce(self._values)
            usable = self._values > top - _LOG_CUTOFF
            if not first // 2 < usable.sum() <= self.most:
                break
            process = self._fit(known[usable], self._values[usable] - top, sd / 2)
            # Predicting is costly: do so at all the points only once the doubtful are cleared.
            for rows in (doubtful[unknown[doubtful]], pending):
                means, sds = process.predict(z[rows])
                if rough:  # a point that is surely deep has no weight to get wrong
                    sds /= noise_factor(2 * np.minimum(means + 2 * sds, 0))
                if (sds > sd).any():
                    break
            values[rows] = top + means
            rows = rows[np.argsort(-sds, kind="stable")]
            doubtful = rows[: np.count_nonzero(sds > sd)]
            if not len(doubtful):
                while True:
                    near = self._near_holes((self._points - centre) @ whitener, z[rows])
                    if not near.any():
                        return rows
                    evaluate(rows[near])
                    rows = rows[~near]
            if len(known) > _HOPELESS * first and len(doubtful) > 0.95 * len(pending):
                break
            # Add up to a third more values, and aim a little below the sd, so that refits are few.
            candidates = doubtful[:_CANDIDATES]
            chosen = process.most_informative(z[candidates], max(30, len(known) // 3), 0.8 * sd)
            evaluate(candidates[chosen] if chosen else candidates)
        evaluate(pending[unknown[pending]])
        return pending[:0]

    def _fit(self, z: Array, values: Array, noise: float) -> GaussianProcess:
        """The length scale is sought again, beside the last, whenever the values have doubled."""
        if len(z) >= 2 * self._searched_at:
            at = LENGTHS.index(self._lengths[0])
            self._lengths = LENGTHS[max(at - 1, 0) : at + 2] if self._searched_at else LENGTHS
            self._searched_at = len(z)
        fits = (GaussianProcess.fit(z, values, length, noise) for length in self._lengths)
        best = max(fits, key=lambda fit: fit.log_evidence)
        self._lengths = (best.length,)
        return best

    def _near_holes(self, known: Array, z: Array) -> Array:
        """Whether each point is beside one with no finite value, of which the process knows nothing."""
        holes = ~np.isfinite(self._values)
        if not holes.any() or not len(z):
            return np.zeros(len(z), bool)
        return holes[KDTree(known).query(z, 2 * z.shape[1] + 2)[1]].any(axis=1)
