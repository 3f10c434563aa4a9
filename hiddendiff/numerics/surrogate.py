"""Saves likelihood evaluations by interpolating between those already made, where that checks out.

The log-likelihood is smooth in a handful of parameters, so a Gaussian process through a few hundred
values often gives the rest to better than the grid's own tolerance. Exact values are taken wherever
it knows least, until its sd is small everywhere. Then fresh exact values must confirm it.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from hiddendiff.model.formulas import Array
from hiddendiff.numerics.gaussian_process import LENGTHS, Process, roughness

_DEPTH = 40.0  # values further below the highest say nothing of the bulk, and are left out
_FIRST = 25  # exact values for each parameter, before the first fit
_MARGINS = (5.0, 7.0, 12.0)  # the tolerance over the largest sd; the later after a failed audit
_CANDIDATES, _AUDITS = 300, 60
_ROUGH = 0.15  # an sd that does a proposal no harm


class Surrogate:
    """Keeps every exact value of a function of `size` parameters, and interpolates between them.

    Beyond `most` values, fitting would cost more than it saves.
    """

    def __init__(
        self,
        exact: Callable[[Array], Array],
        size: int,
        tolerance: float,
        rng: np.random.Generator,
        most: int = 1500,
    ) -> None:
        self._exact, self._tolerance, self._rng, self._most = exact, tolerance, rng, most
        self._points, self._values = np.empty((0, size)), np.empty(0)
        self._lengths: tuple[float, ...] = LENGTHS
        self._searched_at = 0

    def forget(self) -> None:
        """Drop the values so far."""
        self._points, self._values, self._searched_at = self._points[:0], self._values[:0], 0

    def evaluate(self, u: Array) -> Array:
        """The exact values."""
        values = self._exact(u)
        self._points, self._values = np.vstack([self._points, u]), np.r_[self._values, values]
        return values

    def approximate(self, u: Array) -> Array:
        """Values that are good enough to adapt a proposal to."""
        values = np.empty(len(u))
        self._learn(u, values, np.arange(len(u)), _ROUGH, rough=True)
        return values

    def interpolate(self, u: Array) -> tuple[Array, int]:
        """The values to within the tolerance, and how many of them were interpolated."""
        values, pending, half = np.empty(len(u)), np.arange(len(u)), _AUDITS // 2
        for margin in _MARGINS:
            pending = self._learn(u, values, pending, self._tolerance / margin)
            if len(pending) <= _AUDITS:
                break
            rest = self._rng.permutation(pending[half:])  # audit the most doubtful, and a sample
            audited, pending = np.r_[pending[:half], rest[:half]], rest[half:]
            claimed, values[audited] = values[audited], self.evaluate(u[audited])
            errors = np.abs(values[audited] - claimed) / self._tolerance
            if errors.max() < 1 and errors[half:].mean() < 0.1:
                return values, len(pending)
        values[pending] = self.evaluate(u[pending])
        return values, 0

    def _learn(
        self, u: Array, values: Array, pending: Array, sd: float, rough: bool = False
    ) -> Array:
        """Fill in the pending values to within this sd. Return those interpolated, least sure first."""
        unknown, first = np.ones(len(u), bool), _FIRST * u.shape[1]

        def settle(rows: Array) -> None:
            values[rows], unknown[rows] = self.evaluate(u[rows]), False

        settle(pending[: max(first - len(self._values), 0)])
        centre, root = u.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(u.T)))
        whiten = 1.2 * np.linalg.inv(root).T  # a proposal is a little wider than the posterior
        z, doubtful = (u - centre) @ whiten, pending
        while len(pending := pending[unknown[pending]]) > _AUDITS:
            known = (self._points - centre) @ whiten
            top = np.fmax.reduce(self._values)
            usable = self._values > top - _DEPTH
            if not first // 2 < usable.sum() <= self._most:
                break
            process = self._fit(known[usable], self._values[usable] - top, sd / 2)
            for rows in (
                doubtful[unknown[doubtful]],
                pending,
            ):  # all, once the doubtful are cleared
                means, sds = process.predict(z[rows])
                if rough:  # a point that is surely deep has no weight to get wrong
                    sds /= roughness(2 * np.minimum(means + 2 * sds, 0))
                if (sds > sd).any():
                    break
            order = np.argsort(-sds, kind="stable")
            values[rows], doubtful = top + means, rows[order[: np.count_nonzero(sds > sd)]]
            if not len(doubtful):
                pending = rows[order]
                while (
                    near := self._near_holes((self._points - centre) @ whiten, z[pending])
                ).any():
                    settle(pending[near])
                    pending = pending[~near]
                return pending
            if len(known) > 6 * first and len(doubtful) > 0.95 * len(pending):  # too rough to learn
                break
            candidates = doubtful[:_CANDIDATES]
            chosen = process.most_informative(z[candidates], max(30, len(known) // 3), 0.8 * sd)
            settle(candidates[chosen] if chosen else candidates)
        settle(pending)
        return pending[:0]

    def _fit(self, z: Array, values: Array, noise: float) -> Process:
        """The length scale is sought again, beside the last, whenever the values have doubled."""
        if len(z) >= 2 * self._searched_at:
            at = LENGTHS.index(self._lengths[0])
            self._lengths = LENGTHS[max(at - 1, 0) : at + 2] if self._searched_at else LENGTHS
            self._searched_at = len(z)
        best = max(
            (Process.fit(z, values, n, noise) for n in self._lengths), key=lambda p: p.log_evidence
        )
        self._lengths = (best.length,)
        return best

    def _near_holes(self, known: Array, z: Array) -> Array:
        """Whether each point is beside one with no finite value, of which the process knows nothing."""
        holes = ~np.isfinite(self._values)
        if not holes.any() or not len(z):
            return np.zeros(len(z), bool)
        return holes[KDTree(known).query(z, 2 * z.shape[1] + 2)[1]].any(axis=1)
