"""Minimises a weighted distance between transforms, and finds the estimate's uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.optimize import least_squares
from scipy.special import stdtrit

from hiddendiff.errors import ConvergenceWarning, StartError
from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.diagnostics.frequentist import sampling_answer, wald_ends
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array
from hiddendiff.numerics import Limits, central_differences, hac
from hiddendiff.results.answer import TAILS, Answer
from hiddendiff.runtime import progress

_NUDGE = 1e-4  # for finite differences, in each coordinate's own scale
_TIE = 1e-8  # a later start must gain this share of the distance, or rounding would pick the winner

Residuals = Callable[[Array], Array]  # a row of residuals for each row of points


class ContrastOptions(MethodOptions):
    intervals: Literal["sandwich", "bootstrap"] = "sandwich"
    """ "sandwich" for asymptotic intervals, or "bootstrap" for percentiles of fits to series
    simulated at the estimate."""
    replicates: int = Field(400, ge=40)
    """How many series the bootstrap simulates."""
    bandwidth: Annotated[int, Field(ge=1)] | None = None
    """How many lags enter the sandwich's long-run variance. By default it follows from the state's
    persistence."""


@dataclass
class Solution:
    """The minimiser (d,), the residuals there (m,), and their Jacobian (m, d)."""

    u: Array
    residuals: Array
    jacobian: Array
    converged: bool

    @property
    def distance(self) -> float:
        """The sum of squares that was minimised."""
        return float(self.residuals @ self.residuals)


def solve(
    residuals: Residuals, starts: Array, limits: Limits, unit: float, tolerance: float = 1e-10
) -> Solution:
    """The best least-squares fit over the starts (n, d); `unit` is the scale of a location parameter."""
    scale = np.where(limits.unitless, 1.0, unit)
    best = None
    with np.errstate(all="ignore"):  # the solver backs away from points that overflow
        for start in starts:
            if np.isfinite(residuals(start[None])).all():
                found = _descend(residuals, start, limits, scale, tolerance)
                if best is None or found.distance < best.distance * (1 - _TIE):
                    best = found
    if best is None:
        raise StartError("No starting point gives a finite contrast.")
    return best


def slopes(residuals: Residuals, u: Array, scale: Array) -> Array:
    """The Jacobian. Where it is not finite it is zero, and so reported as a flat direction."""
    return np.nan_to_num(central_differences(residuals, u, _NUDGE * scale), posinf=0, neginf=0)


def _descend(
    residuals: Residuals, start: Array, limits: Limits, scale: Array, tolerance: float
) -> Solution:
    """Search in moves from the start, on residuals of size 1, so that units change nothing."""
    size = np.linalg.norm(residuals(start[None])) or 1.0

    def at(move: Array) -> Array:
        return residuals((start + scale * move)[None])[0] / size

    def jacobian(move: Array) -> Array:
        return slopes(residuals, start + scale * move, scale) * scale / size

    bounds = ((limits.lower - start) / scale, (limits.upper - start) / scale)
    found = least_squares(at, 0 * start, jacobian, bounds, ftol=tolerance, gtol=1e-12, max_nfev=200)
    u = start + scale * found.x
    return Solution(u, found.fun * size, found.jac * size / scale, found.success)


def conclude(
    problem: Problem,
    options: ContrastOptions,
    solution: Solution,
    search: Search,
    scores: Array,
    persistence: float,
    refit: Callable[[Array], Array],
) -> Answer:
    """The answer, with the sandwich V⁻¹ Ω V⁻¹ / n or with a parametric bootstrap.

    `scores` (n, d) holds each time's centred share of Jᵀ·residuals. The state's `persistence` sets
    the bandwidth for Ω. `refit` estimates u from another series.
    """
    if not solution.converged:
        problem.warn(ConvergenceWarning, "The optimiser stopped before it reached a minimum.")
    width = min(options.bandwidth or hac.bandwidth(len(scores), persistence), len(scores) // 2)
    covariance, flat = hac.sandwich(scores, solution.jacobian.T @ solution.jacobian, width)
    # Student's quantile allows for the noise in Ω, which matters when the bandwidth is wide.
    quantile = stdtrit(hac.degrees_of_freedom(len(scores), width), TAILS[1])
    ends = wald_ends(solution.u, covariance, flat, quantile)
    kind = options.intervals
    replicas = None
    if kind == "bootstrap":
        replicas = _bootstrap(problem, solution.u, options.replicates, refit)
        covariance = np.atleast_2d(np.cov(replicas.T)) + 1e-300 * np.eye(len(flat))
        ends = np.quantile(replicas, TAILS, axis=0)
    answer = sampling_answer(problem, search, solution.u, covariance, flat, kind, ends, replicas)
    if replicas is not None:
        estimates = problem.model.space().constrain(replicas)
        answer.groups["bootstrap"] = {"estimate": (("replicate", "parameter"), estimates)}
    answer.statistics["hac_bandwidth"] = width
    return answer


def _bootstrap(problem: Problem, u: Array, count: int, refit: Callable[[Array], Array]) -> Array:
    """Estimates from series simulated at the estimate, with the data's own missing values."""
    values = {name: float(value) for name, value in problem.model.space().values(u).items()}
    replicas = []
    with progress.task("bootstrap", count) as advance:
        for seed in problem.seeds(count):
            y = problem.model.simulate(len(problem.series), seed, values)["y"].to_numpy()
            replicas.append(refit(np.where(problem.series.seen, y, np.nan)))
            advance(1)
    return np.array(replicas)
