"""From an estimate and its covariance on the unconstrained scale to an honest answer."""

import numpy as np

from hiddendiff.errors import BoundaryWarning, ConvergenceWarning, FlatObjectiveWarning
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array, Space
from hiddendiff.numerics import Mode, scaled_eigh
from hiddendiff.results.answer import SAMPLING, Answer, Point
from hiddendiff.results.sampling_draws import (
    Z_95,
    is_typical,
    normal_scores,
    sampling_draws,
    scores_of_ranks,
)

_DRAWS = 4000  # as many as a sampler gives by default
_TANGLED = 1e-4  # an eigenvalue, at a unit diagonal, no larger than finite differences' error
_TANGLED_LOADING = 0.1  # a parameter with this squared loading on that direction is named
_ON_BOUND = 1e-4  # the distance from a limit, in sds or on a log or logit scale, that is none
_VAGUE = 3.0  # the width of an interval, on a log or logit scale, that spans a factor of 20


def is_vague(space: Space, ends: Array) -> Array:
    """Whether each interval, with unconstrained `ends` (2, d), says little of its parameter.

    That is a factor of over 20 for a positive one, and a third of the range for a correlation.
    For one that may be any number, it is an open end.
    """
    lower, upper = np.array(space.intervals).T
    signed = (lower < 0) & (upper > 0)
    low, high = space.constrain(ends)
    wide = np.where(signed, high - low > (upper - lower) / 3, ends[1] - ends[0] > _VAGUE)
    return wide | np.isinf(high - low)


def warn_about_peak(problem: Problem, peak: Mode) -> None:
    """Say so if the optimiser gave up, or if the curvature cannot be trusted."""
    if not peak.converged:
        problem.warn(ConvergenceWarning, "The optimiser stopped before it reached a maximum.")
    warn_if_tangled(problem, peak.curvature)


def warn_if_tangled(problem: Problem, curvature: Array) -> None:
    """Say so if a coefficient lies on a ridge too thin for its curvature to be measured.

    Standardised coordinates straighten such a ridge only if the intercept is one unbounded parameter.
    """
    if not (np.isfinite(curvature).all() and np.diag(curvature).all()):
        return  # `invert` finds it singular
    _, eigenvalues, axes = scaled_eigh(curvature)
    loadings = (axes[:, eigenvalues < _TANGLED] ** 2).sum(axis=1)
    tangled = np.array(problem.model.free)[loadings > _TANGLED_LOADING]
    if len(tangled) > 1 and problem.model.covariates.coefficients.keys() & set(tangled):
        problem.warn(
            FlatObjectiveWarning,
            f"The data hardly tell {' from '.join(tangled)}, so their estimates and errors are "
            "unreliable. If a covariate lies far from zero, subtract a typical value from it.",
        )


def wald_ends(u: Array, covariance: Array, flat: Array, quantile: float = Z_95) -> Array:
    """u ± quantile · sd, shape (2, d); unlimited along a flat direction."""
    return u + quantile * np.outer([-1, 1], np.where(flat, np.inf, np.sqrt(np.diag(covariance))))


def sampling_answer(
    problem: Problem,
    search: Search,
    u: Array,
    covariance: Array,
    flat: Array,
    intervals: str,
    ends: Array | None = None,
    replicas: Array | None = None,
) -> Answer:
    """The estimate u (d,) with its intervals, and draws whose median and 95% range equal those.

    `u` and its `covariance` are in the basis of the search's space, without its centring. `flat` (d,)
    marks coordinates along which the objective is singular. `ends` (2, d) are the intervals' ends in
    the plain space; by default, u ± 1.96 sd. `intervals` names their kind. The draws take their
    dependence from the covariance, or from a bootstrap's `replicas` (n, d).
    """
    space = problem.model.space()
    if basis := search.space.basis:
        back = np.eye(len(u))
        back[np.ix_(basis.places, basis.places)] = basis.inverse
        u = back @ u
        covariance = back @ covariance @ back.T
        flat = (back != 0) @ flat
    limits = search.limits_in(space)
    boxes = np.array(problem.model.boxes()).T
    if ends is None:
        ends = wald_ends(u, covariance, flat)
    # The percentiles of a biased bootstrap may both lie on one side of the estimate.
    ends = np.array([np.minimum(ends[0], u), np.maximum(ends[1], u)])
    lower, upper = np.clip(space.constrain(ends), *boxes)
    room = np.minimum(u - limits.lower, limits.upper - u)
    on_bound = room <= _ON_BOUND * np.where(limits.unitless, 1.0, np.sqrt(np.diag(covariance)))
    slopes = np.exp(space.log_slopes(u))
    estimate = np.clip(space.constrain(u), *boxes)  # the round trip may round past a bound
    natural = covariance * np.outer(slopes, slopes)
    point = Point(estimate, natural, lower, upper, on_bound, intervals)

    names = np.array(space.names)
    if on_bound.any():
        pairs = zip(names[on_bound], estimate[on_bound], strict=True)
        problem.warn(
            BoundaryWarning,
            f"On a bound or at the edge of the support: {', '.join(f'{n} = {x:.6g}' for n, x in pairs)}. "
            "The limit chose that value, not the data, and the standard errors do not hold.",
        )
    fills_box = (lower <= boxes[0]) & (upper >= boxes[1])
    if (vague := flat | fills_box | is_vague(space, ends)).any():
        problem.warn(
            FlatObjectiveWarning,
            f"The data hardly inform {', '.join(names[vague])}: this method's objective is "
            f"{'singular' if flat.any() else 'nearly flat'} there, so the estimate says little.",
        )
    if replicas is not None:
        draws = sampling_draws(problem.model, point, covariance, scores_of_ranks(replicas))
        return Answer(SAMPLING, draws[None], point)
    scores = normal_scores(covariance, _DRAWS, problem.rng)
    draws = sampling_draws(problem.model, point, covariance, scores)
    typical = is_typical(space.unconstrain(draws) - u, covariance)
    return Answer(SAMPLING, draws[None], point, sample_stats={"typical": typical[None]})
