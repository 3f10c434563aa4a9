"""Draws that stand for a point estimate: their median is the estimate, and their 95% range its interval.

They begin as normal scores with the estimator's correlations. On the scale where a parameter has no
bounds, the lower half of its scores is then stretched to reach the interval's lower end, and the
upper half the upper end. That keeps their order, and so the ranks' dependence. A draw that passes
a bound is put on it, as an estimate would be.

An *open* end is one of the support, such as 0 or infinity, which no draw can take. On that side the
draws follow the standard error, and the outer 2.5% mark the end from `FAR` away.
"""

import numpy as np
from scipy import special, stats

from hiddendiff.model import REAL, Array, Generator, Interval, Model
from hiddendiff.numerics import invert, scaled_eigh
from hiddendiff.results.answer import TAILS, Point

Z_95 = float(special.ndtri(TAILS[1]))
FAR = 1e6  # from the estimate: a factor, or standard errors if the parameter may be any number
_LEVELS = (TAILS[0], 0.5, TAILS[1])
_THIN = 0.1  # a ridge's width: a parameter's sd given the others, over its sd
_SWEEPS = 10  # over the parameters of a ridge
_SLIGHT_MISS = 0.01  # in sds: what a quantile may miss by, to keep the draws on a ridge
_HARMLESS_SHIFT = 0.3  # of a ridge's width
_ATYPICAL = 1e-3  # the normal law's mass beyond the typical draws
_LEAST_TYPICAL = 0.1  # the share of the draws, nearest first, that always count as typical


def normal_scores(covariance: Array, count: int, rng: Generator) -> Array:
    """Standard normal draws with the correlations of this covariance; shape (count, d)."""
    _, eigenvalues, axes = scaled_eigh(covariance)
    return rng.standard_normal((count, len(covariance))) @ (axes * np.sqrt(np.abs(eigenvalues))).T


def scores_of_ranks(sample: Array) -> Array:
    """Standard normal scores with the ranks of a sample (count, d), such as a bootstrap's."""
    ranks = stats.rankdata(sample, "ordinal", axis=0)
    return special.ndtri(ranks / (len(sample) + 1))


def pinned(draws: Array, targets: Array) -> Array:
    """One parameter's draws, stretched so that their 2.5%, 50% and 97.5% points are the `targets`.

    The two draws around each of those points both go to its target, so that every definition of a
    sample quantile gives it.
    """
    around = [np.quantile(draws, _LEVELS, method=side) for side in ("lower", "higher")]
    knots = np.column_stack(around).ravel()
    heights = np.repeat(targets, 2)
    below = np.minimum(draws - knots[0], 0) * _slope(knots[1:3], heights[1:3])
    above = np.maximum(draws - knots[-1], 0) * _slope(knots[3:5], heights[3:5])
    return np.interp(draws, knots, heights) + below + above


def _slope(x: Array, y: Array) -> float:
    return (y[1] - y[0]) / (x[1] - x[0]) if x[1] > x[0] else 0.0


def sampling_draws(model: Model, point: Point, covariance: Array, scores: Array) -> Array:
    """Draws in natural units, shape (count, d), from normal `scores` of that shape.

    `covariance` is the estimate's, in the coordinates of `model.space()`.
    """
    space = model.space()
    natural = np.array([point.lower, point.estimate, point.upper])
    lower, centre, upper = space.unconstrain(natural)
    sd = scaled_eigh(covariance)[0]
    far = np.transpose([_to_marks(*each) for each in zip(space.intervals, centre, sd, strict=True)])
    to_ends = np.array([centre - lower, upper - centre])  # shape (2, d)
    is_open = np.isinf(to_ends)
    to_ends = np.where(is_open, np.minimum(Z_95 * sd, far), to_ends)
    targets = np.array([-to_ends[0], np.zeros_like(sd), to_ends[1]]) / sd

    is_regular = ~is_open.any(axis=0) & ~point.on_bound
    moves = sd * _stretched(scores, targets, covariance, is_regular)
    furthest = np.maximum(to_ends, far)
    moves = np.clip(moves, -furthest[0], furthest[1])
    moves = np.where(is_open[0] & (scores <= _edge(scores, TAILS[0], "higher")), -far[0], moves)
    moves = np.where(is_open[1] & (scores >= _edge(scores, TAILS[1], "lower")), far[1], moves)
    inside = [_closed_part(*pair) for pair in zip(model.boxes(), space.intervals, strict=True)]
    return np.clip(space.constrain(centre + moves), *np.transpose(inside))


def is_typical(moves: Array, covariance: Array) -> Array:
    """Which draws could have come from the estimate's normal law. `moves` (count, d) are from its mean.

    Each parameter is stretched on its own, so a far draw may combine values that do not go together,
    such as a persistence next to 1 with an ordinary shock. Forecasts and checks leave those out.
    """
    squares = np.einsum("ni,ij,nj->n", moves, invert(covariance)[0], moves)
    limit = stats.chi2.isf(_ATYPICAL, len(covariance))
    return squares <= max(limit, np.quantile(squares, _LEAST_TYPICAL))


def _to_marks(support: Interval, centre: float, sd: float) -> tuple[float, float]:
    """How far below and above the estimate an open end is marked, on the scale without bounds."""
    if support == REAL:
        return FAR * sd, FAR * sd
    if np.isinf(support).any():
        return np.log(FAR), np.log(FAR)
    # Between two finite ends, the way to the further one begins at the middle.
    return np.log(FAR) + max(centre, 0), np.log(FAR) + max(-centre, 0)


def _edge(scores: Array, level: float, method: str) -> Array:
    """In each column, the innermost of the scores on which the quantile at this level rests."""
    return np.quantile(scores, level, axis=0, method=method)  # type: ignore[call-overload]


def _closed_part(box: Interval, support: Interval) -> tuple[float, float]:
    """The least and the greatest number in the box that is strictly inside the support."""
    least = np.nextafter(support.lower, support.upper)
    greatest = np.nextafter(support.upper, support.lower)
    return max(box.lower, least), min(box.upper, greatest)


def _stretched(scores: Array, targets: Array, covariance: Array, is_regular: Array) -> Array:
    """The scores (count, d), with each column `pinned` to its column of `targets` (3, d).

    An intercept and the slope of a trend in calendar years lie on a ridge so thin that the slightest
    stretch of one alone would leave it. So collinear parameters are shifted together, by their
    regression on the one that is stretched, which keeps their correlation. A quantile that is then
    within 0.01 sd of its target is left, if pinning it would blur the ridge.
    """
    scores = scores.copy()
    sd = scaled_eigh(covariance)[0]
    correlation = covariance / np.outer(sd, sd)
    width = np.diag(invert(correlation)[0]) ** -0.5
    on_ridge = is_regular & (width < _THIN)
    for _ in range(_SWEEPS):
        for j in np.flatnonzero(on_ridge):
            move = pinned(scores[:, j], targets[:, j]) - scores[:, j]
            scores += np.outer(move, correlation[j] * on_ridge)
    miss = np.abs(np.quantile(scores, _LEVELS, axis=0) - targets).max(axis=0)
    would_blur = (miss > _HARMLESS_SHIFT * width) | (width < _SLIGHT_MISS**2)
    for j in np.flatnonzero(~(on_ridge & would_blur & (miss < _SLIGHT_MISS))):
        scores[:, j] = pinned(scores[:, j], targets[:, j])
    return scores
