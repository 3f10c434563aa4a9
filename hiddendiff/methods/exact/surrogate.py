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
    kept = heights > heights.max() - _DEPTH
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


def interpolated(
    exact: Callable[[Array], Array],
    known: tuple[Array, Array],
    u: Array,
    tolerance: float,
    rng: np.random.Generator,
) -> tuple[Array, int]:
    """`exact` at the points u, and how many of them were interpolated from the `known` ones."""
    heights, pending = np.empty(len(u)), np.arange(len(u))

    def evaluate(rows: Array) -> None:
        nonlocal known, pending
        heights[rows] = exact(u[rows])
        found = rows[np.isfinite(heights[rows])]
        known = np.vstack([known[0], u[found]]), np.r_[known[1], heights[found]]
        pending = np.setdiff1d(pending, rows)

    # A first pass settles the most doubtful points, and if any remain a second fit learns from them.
    for most in (len(u) // 12, len(u)):
        if len(pending) <= 2 * _AUDITS:
            break
        heights[pending], doubt = _predict(*known, u[pending])
        ranked = pending[np.argsort(-doubt)]
        doubtful = int(np.count_nonzero(~(doubt < tolerance)))
        evaluate(ranked[: min(most, doubtful)])
        if doubtful <= most:
            break
    if len(pending) > 2 * _AUDITS:
        ranked = ranked[np.isin(ranked, pending)]
        rest = rng.permutation(ranked[_AUDITS // 2 :])
        audited = np.r_[ranked[: _AUDITS // 2], rest[: _AUDITS // 2]]
        claimed = heights[audited]
        evaluate(audited)
        errors = np.abs(heights[audited] - claimed)
        if errors.max() < 3 * tolerance and errors[_AUDITS // 2 :].mean() < tolerance / 10:
            return heights, len(pending)
    evaluate(pending)
    return heights, 0
