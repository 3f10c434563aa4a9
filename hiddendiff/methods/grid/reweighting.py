"""Carries a posterior's draws over a few new days, by the exact likelihood of those days."""

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.dataset import window
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.coordinates import posterior_space
from hiddendiff.methods.grid.ibis import calibrated, evaluated
from hiddendiff.methods.grid.lost_modes import lost_modes, search_is_due
from hiddendiff.model.formulas import Array
from hiddendiff.numerics.surrogate import Surrogate
from hiddendiff.numerics.weights import importance_ess, resampled

_WORN = 0.5  # the effective share of the draws
_RECENT, _PROBES, _TOLERANCE = 250, 12, 0.01
_FEW = 200  # points that are not worth interpolating


def reweighted(
    problem: Problem, points: Array, log_weights: Array, begin: int
) -> tuple[Array, Array] | None:
    """The log weights after the days from `begin` on, and chains resampled by them; None if they
    no longer stand for the posterior. `points` has the axes (chain, draw, parameter).
    """
    series = problem.series
    space = posterior_space(problem.model, series)
    flat = points.reshape(-1, points.shape[-1])
    moved = np.r_[True, np.diff(flat, axis=0).any(axis=1)]  # a chain often stays where it is
    u = space.unconstrain(flat[moved])
    accuracy = calibrated(problem, space, u, np.zeros(len(u)), _since(problem, begin - _RECENT))

    def new_days(u: Array, part: Dataset) -> Array:
        return evaluated(problem, space, u, part, len(part) - len(series) + begin, accuracy)[1].sum(
            axis=1
        )

    # The filter forgets. Find how far back it must start, at the draws that lie furthest out.
    probes = u[
        np.r_[u.argmin(axis=0), u.argmax(axis=0), problem.rng.integers(len(u), size=_PROBES)]
    ]
    wanted, reach = new_days(probes, series), _RECENT
    while reach < begin and not np.allclose(
        new_days(probes, _since(problem, begin - reach)), wanted, 0, _TOLERANCE
    ):
        reach *= 3
    if not np.isfinite(wanted).all() or wanted[-_PROBES:].std() > 2:
        return None
    recent = _since(problem, begin - reach)
    surrogate = Surrogate(lambda u: new_days(u, recent), u.shape[1], _TOLERANCE, problem.rng)
    gains = surrogate.evaluate(u) if len(u) < _FEW else surrogate.interpolate(u)[0]
    log_weights = log_weights + gains[np.cumsum(moved) - 1].reshape(log_weights.shape)
    if importance_ess(log_weights.ravel()) < _WORN * log_weights.size:
        return None
    cloud = space.unconstrain(flat), log_weights.ravel()
    if search_is_due(begin, len(series)) and lost_modes(problem, space, series, *cloud):
        return None
    pairs = zip(points, log_weights, strict=True)
    return log_weights, np.array(
        [chain[resampled(own, len(own), problem.rng)] for chain, own in pairs]
    )


def _since(problem: Problem, start: int) -> Dataset:
    """The series from the last observation at or before `start`, or else from its beginning."""
    series = problem.series
    earlier = np.flatnonzero(series.seen[: max(start + 1, 0)])
    if not len(earlier):
        return series
    return window(problem.model, series, int(earlier[-1]), start + _RECENT)
