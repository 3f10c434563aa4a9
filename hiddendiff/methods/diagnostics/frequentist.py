"""From an estimate and its covariance on the unconstrained scale to an honest answer."""

import numpy as np
from scipy import special, stats

from hiddendiff.errors import BoundaryWarning, ConvergenceWarning, FlatObjectiveWarning
from hiddendiff.methods.contract import Problem
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import Space
from hiddendiff.numerics.optimiser import Limits, Mode
from hiddendiff.results.answer import SAMPLING, Answer, Point

Z_95 = float(special.ndtri(0.975))
_DRAWS = 4000
_SINGULAR = 1e-9  # the smallest eigenvalue of a curvature, scaled to a unit diagonal
_TANGLED = 1e-4  # such an eigenvalue that is no larger than the error of finite differences
_VAGUE = 3.0  # the width of an interval, on a log or logit scale, that spans a factor of 20


def invert(curvature: Array) -> tuple[Array, Array]:
    """The inverse of a curvature, and which parameters lie along its flat directions.

    A flat or upturned direction gets a huge variance, never a negative one.
    """
    if not np.isfinite(curvature).all():
        curvature = np.zeros_like(curvature)
    scale = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-100))
    eigenvalues, axes = np.linalg.eigh(curvature / np.outer(scale, scale))
    flat = (axes[:, eigenvalues < _SINGULAR] ** 2).sum(axis=1) > 1e-3
    return (axes / np.maximum(eigenvalues, _SINGULAR)) @ axes.T / np.outer(scale, scale), flat


def is_vague(space: Space, ends: Array) -> Array:
    """Whether each interval, given on the unconstrained scale, says little of its parameter.

    That is a factor of over 20 for a positive one, and a third of the range for a correlation.
    For one that may be any number, it is an open end.
    """
    lower, upper = np.array(space.intervals).T
    signed, (low, high) = (lower < 0) & (upper > 0), space.constrain(ends)
    wide = np.where(signed, high - low > (upper - lower) / 3, ends[1] - ends[0] > _VAGUE)
    return wide | np.isinf(high - low)


def warn_unless_converged(problem: Problem, peak: Mode) -> None:
    """Say so if the optimiser gave up."""
    if not peak.converged:
        problem.warn(ConvergenceWarning, "The optimiser stopped before it reached a maximum.")


def warn_if_tangled(problem: Problem, curvature: Array) -> None:
    """Say so if a coefficient lies on a ridge too thin for its curvature to be measured.

    Standardised coordinates straighten such a ridge only if the intercept is one unbounded parameter.
    """
    names = np.array(problem.model.free)
    scale = np.sqrt(np.abs(np.diag(curvature)))
    if not (np.isfinite(curvature).all() and scale.all()):
        return  # `invert` finds it singular
    eigenvalues, axes = np.linalg.eigh(curvature / np.outer(scale, scale))
    tangled = names[(axes[:, eigenvalues < _TANGLED] ** 2).sum(axis=1) > 0.1]
    if len(tangled) > 1 and problem.model.covariates.coefficients.keys() & set(tangled):
        problem.warn(
            FlatObjectiveWarning,
            f"The data hardly tell {' from '.join(tangled)}, so their estimates and errors are "
            "unreliable. If a covariate lies far from zero, subtract a typical value from it.",
        )


def in_plain_coordinates(
    space: Space, u: Array, covariance: Array, flat: Array
) -> tuple[Array, Array, Array]:
    """An estimate, its covariance and its flat parameters, with the space's basis undone."""
    back = np.eye(len(u))
    if space.basis:
        back[np.ix_(space.basis.places, space.basis.places)] = space.basis.inverse
    return back @ u, back @ covariance @ back.T, (back != 0) @ flat


def wald_ends(u: Array, covariance: Array, flat: Array, quantile: float = Z_95) -> Array:
    """u ± quantile · sd, and unlimited along a flat direction."""
    return u + quantile * np.outer([-1, 1], np.where(flat, np.inf, np.sqrt(np.diag(covariance))))


def sampling_answer(
    problem: Problem,
    u: Array,
    covariance: Array,
    flat: Array,
    limits: Limits,
    intervals: str,
    ends: Array | None = None,
) -> Answer:
    """The estimate u with draws from N(u, covariance), all kept inside the parameters' bounds.

    `ends` are the interval's ends on the unconstrained scale; by default, u ± 1.96 sd.
    """
    model, sd = problem.model, np.sqrt(np.diag(covariance))
    space, boxes = model.space(), np.array(model.boxes()).T
    if ends is None:
        ends = wald_ends(u, covariance, flat)
    lower, upper = np.clip(space.constrain(ends), *boxes)
    reach = np.minimum(u - limits.lower, limits.upper - u)
    on_bound = reach <= 1e-4 * np.where(limits.unitless, 1.0, sd)
    slopes = np.exp(space.log_slopes(u))
    estimate = np.clip(space.constrain(u), *boxes)  # the round trip may round past a bound
    point = Point(
        estimate, covariance * np.outer(slopes, slopes), lower, upper, on_bound, intervals
    )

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
    draws = np.clip(space.constrain(_truncated_draws(problem, u, covariance, limits)), *boxes)
    return Answer(SAMPLING, draws[None], point)


def _truncated_draws(problem: Problem, u: Array, covariance: Array, limits: Limits) -> Array:
    """Normal marginals truncated to the limits, joined by the covariance's correlations."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    eigenvalues, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    normal = problem.rng.standard_normal((_DRAWS, len(u))) @ (axes * np.sqrt(np.abs(eigenvalues))).T
    sd = np.minimum(sd, 100 * (limits.upper - limits.lower))  # already uniform, and stays exact
    low, high = stats.norm.cdf((np.array([limits.lower, limits.upper]) - u) / sd)
    return u + sd * special.ndtri(low + (high - low) * special.ndtr(normal))
