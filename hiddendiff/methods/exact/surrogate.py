"""Saves likelihood evaluations by interpolating between those already made, where that checks out.

The log posterior is smooth in a handful of parameters, so a polynomial often matches it to better
than the grid's own tolerance. It is used only at points where its standard error is small and two
lower degrees agree with it, and only if exact evaluations at a sample of those points confirm it.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.linalg import blas

from hiddendiff.model.formulas import Array

_DEPTH = 14.0  # points further below the peak say nothing of the bulk
_POINTS_PER_TERM = 4
_LOWEST_DEGREE, _HIGHEST_DEGREE = 4, 9
_AUDITS = 60


def _monomials(z: Array, degree: int) -> Array:
    """A row for every product of up to `degree` coordinates, lowest degrees first."""
    size, columns = z.shape[1], np.ascontiguousarray(z.T)
    rows = np.ones((comb(degree + size, size), len(z)))
    places: dict[tuple[int, ...], int] = {(): 0}
    for order in range(1, degree + 1):
        for term in combinations_with_replacement(range(size), order):
            places[term] = len(places)
            np.multiply(rows[places[term[:-1]]], columns[term[-1]], out=rows[places[term]])
    return rows


def _predict(known: Array, heights: Array, u: Array) -> tuple[Array, Array]:
    """The fitted heights at u, and a bound on the error that each is likely to have."""
    kept = heights > heights.max(initial=-np.inf) - _DEPTH
    known, heights, size = known[kept], heights[kept], u.shape[1]
    degrees = range(_LOWEST_DEGREE, _HIGHEST_DEGREE + 1)
    affordable = [d for d in degrees if _POINTS_PER_TERM * comb(d + size, size) <= len(known)]
    if not affordable:
        return np.zeros(len(u)), np.full(len(u), np.inf)
    degree, centre = affordable[-1], known.mean(axis=0)
    whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(known.T)))).T / 2
    z, top = (known - centre) @ whiten, heights.max()
    weights = (1 + (z**2).sum(axis=1)) ** -3  # or the few far points would rule the fit
    # With the heights as a last column, one QR factorisation serves every degree.
    r = np.linalg.qr((np.vstack([_monomials(z, degree), heights - top]) * weights).T, mode="r")
    terms = _monomials((u - centre) @ whiten, degree).T
    basis = blas.dtrsm(1.0, r[:-1, :-1], terms, side=1, overwrite_b=True)  # orthonormal at `known`
    counts = [comb(degree - lower + size, size) for lower in range(3)]
    full, fewer, fewest = (basis[:, :count] @ r[:count, -1] for count in counts)
    # Lower degrees may agree by chance far from the known points, but the standard error grows.
    error = abs(r[-1, -1]) * np.sqrt(np.einsum("ij,ij->i", basis, basis) / (len(z) - counts[0]))
    return top + full, np.max([abs(fewer - full), abs(fewest - full) / 5, 10 * error], axis=0)


class Surrogate:
    """Keeps every exact value of a function of `size` parameters, and interpolates between them."""

    def __init__(
        self, exact: Callable[[Array], Array], size: int, tolerance: float, rng: np.random.Generator
    ) -> None:
        self._exact, self._tolerance, self._rng = exact, tolerance, rng
        self._points, self._heights = np.empty((0, size)), np.empty(0)

    def forget(self) -> None:
        """Drop the values so far."""
        self._points, self._heights = self._points[:0], self._heights[:0]

    def evaluate(self, u: Array) -> Array:
        """The exact values."""
        heights = self._exact(u)
        found = np.isfinite(heights)
        self._points = np.vstack([self._points, u[found]])
        self._heights = np.r_[self._heights, heights[found]]
        return heights

    def interpolate(self, u: Array) -> tuple[Array, int]:
        """The values to within the tolerance, and how many of them were interpolated."""
        heights, pending = np.empty(len(u)), np.arange(len(u))
        # Exact values at the most doubtful points may let a new fit settle the other doubts.
        for most in (len(u) // 10, len(u) // 5, len(u)):
            if len(pending) <= 2 * _AUDITS:
                break
            heights[pending], doubt = _predict(self._points, self._heights, u[pending])
            ranked = pending[np.argsort(-doubt, kind="stable")]
            doubtful = int(np.count_nonzero(~(doubt < self._tolerance)))
            if doubtful <= most:
                return self._audited(u, heights, ranked[:doubtful], ranked[doubtful:])
            heights[ranked[:most]], pending = self.evaluate(u[ranked[:most]]), ranked[most:]
        heights[pending] = self.evaluate(u[pending])
        return heights, 0

    def _audited(
        self, u: Array, heights: Array, doubtful: Array, trusted: Array
    ) -> tuple[Array, int]:
        """Evaluate the doubtful points, the next most doubtful, and a sample of the rest."""
        half = _AUDITS // 2
        rest = self._rng.permutation(trusted[half:])
        audited, rest = np.r_[trusted[:half], rest[:half]], rest[half:]
        claimed, rows = heights[audited], np.r_[doubtful, audited]
        heights[rows] = self.evaluate(u[rows])
        errors = np.abs(heights[audited] - claimed) / self._tolerance
        if rest.size and errors.max() < 1 and errors[half:].mean() < 0.1:
            return heights, len(rest)
        heights[rest] = self.evaluate(u[rest])
        return heights, 0
