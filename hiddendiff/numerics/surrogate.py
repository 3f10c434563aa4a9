"""Saves likelihood evaluations by interpolating between those already made, where that checks out.

The log-likelihood is smooth in a handful of parameters, so a Gaussian process through a few hundred
values often gives the rest to better than the grid's own tolerance. Exact values are taken wherever
it knows least, until its sd is small everywhere. Then fresh exact values must confirm it.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from hiddendiff.model import Array, Generator
from hiddendiff.numerics.gaussian_process import LENGTHS, GaussianProcess, noise_factor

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


class Surrogate:
    """Keeps every exact value of a function, and interpolates between them.

    `exact` takes points (n, `size`) to values (n,), and so do the methods. `tolerance` is the largest
    error allowed. Beyond `most` values, fitting would cost more than it saves.
    """

    def __init__(
        self,
        exact: Callable[[Array], Array],
        size: int,
        tolerance: float,
        rng: Generator,
        most: int = 1500,
    ) -> None:
        self._exact, self._tolerance, self._rng, self._most = exact, tolerance, rng, most
        self._points, self._values = np.empty((0, size)), np.empty(0)
        self._lengths: tuple[float, ...] = LENGTHS
        self._searched_at = 0  # the number of values when the length scale was last sought
        self.interpolated = 0  # how many values of the last call to `interpolate` were not exact

    def forget(self) -> None:
        """Drop the values so far."""
        self._points, self._values = self._points[:0], self._values[:0]
        self._searched_at = 0

    def evaluate(self, u: Array) -> Array:
        """The exact values."""
        values = self._exact(u)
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
            pending = self._learn(u, values, pending, self._tolerance / margin)
            if len(pending) <= _AUDITS:
                break
            # Audit the most doubtful, and as many at random.
            shuffled = np.r_[pending[:half], self._rng.permutation(pending[half:])]
            audited, pending = np.split(shuffled, [_AUDITS])
            claimed = values[audited]
            values[audited] = self.evaluate(u[audited])
            errors = np.abs(values[audited] - claimed) / self._tolerance
            if errors.max() < 1 and errors[half:].mean() < _MEAN_ERROR:
                self.interpolated = len(pending)
                return values
        values[pending] = self.evaluate(u[pending])
        return values

    def _learn(
        self, u: Array, values: Array, pending: Array, sd: float, rough: bool = False
    ) -> Array:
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
            if not first // 2 < usable.sum() <= self._most:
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
