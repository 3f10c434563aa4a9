"""The efficient contrast: the moments' gaps, weighted by the inverse of their covariance.

With gaps g, their Jacobian G and the weights W, the estimate solves Gᵀ W g = 0, where all three
are taken at the estimate itself. Fisher's scoring finds it, and nothing in that is random.

Holding W at a first estimate would not do. A persistent state gives the moments one direction of
very large variance, which turns as θ moves. The minimum of gᵀ W g then hangs on that first estimate.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.optimize import lsq_linear

from hiddendiff.errors import OptionError
from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.contrast.covariance import long_run_moments
from hiddendiff.methods.contrast.features import Features
from hiddendiff.methods.contrast.moments import Moments
from hiddendiff.methods.contrast.solver import Solution, slopes, solve
from hiddendiff.methods.contrast.transforms import Deconvolution
from hiddendiff.methods.starts.candidates import Signal
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array, Space, Values
from hiddendiff.numerics import Limits, scaled_eigh

_WIDTHS, _LEAST_TRANSFORM = 2.0, 0.3  # the highest frequency: see `Deconvolution.cutoff`
_MOST_MOMENTS = 6000  # their covariance, and its working copies, must fit in memory
_ROUGH_RIDGE = 0.3  # for the first search, whose weights are those of a mere start
_RIDGE_TIMES_N = 30  # the default ridge fades as the sample grows, and the weights become efficient
_STILL = 0.005  # a step, in standard errors, that ends the scoring
_MOST_STEPS = 40
_STEP_SHARES = (0.05, 2.0)  # the least and the most of a Gauss-Newton step that is taken


class MomentOptions(MethodOptions):
    max_lag: Annotated[int, Field(ge=1)] | None = None
    """The memory of the longest band of lags: its weights fall by a factor of about e over so many.
    By default, twice the state's memory."""
    frequencies: int = Field(3, ge=1, le=12)
    """How many frequencies to use."""
    cutoff: PositiveFloat | None = None
    """The highest frequency used. By default it follows from the signal's spread and the noise."""
    ridge: Annotated[float, Field(gt=0)] | None = None
    """Added to the diagonal of the moments' correlation matrix, to steady its inverse. By default,
    30 / n."""


@dataclass(frozen=True)
class Weighted:
    """The moments, with their covariance at one parameter point and a root of its inverse."""

    moments: Moments
    covariance: Array
    ridge: float
    whitener: Array
    mean_slope: Array  # how the moments change as the mean return leaves the centre

    @classmethod
    def at(cls, moments: Moments, values: Values, ridge: float) -> "Weighted":
        """Weigh at these parameters."""
        model, centre = moments.features.model, moments.features.centre
        values = {name: float(value) for name, value in values.items()}
        slope = np.zeros(1)
        if centre.estimated:
            name = str(model.observation.mean_name)
            nudge = np.exp(moments.features.middle / 2) / 100  # of a typical return
            values[name] = centre.value / model.state.dt
            moved = (values | {name: values[name] + d / model.state.dt} for d in (nudge, -nudge))
            above, below = (long_run_moments(moments, each)[0] for each in moved)
            slope = (above - below) / (2 * nudge)
        covariance = long_run_moments(moments, values)[1]
        return cls(moments, covariance, ridge, inverse_root(covariance, ridge), slope)

    def gaps(self, space: Space, u: Array) -> Array:
        """g(θ), the model's moments less the sample's, shape (n, m) for u (n, d). NaN if none."""
        features = self.moments.features
        model = features.model
        gaps = np.full((len(u), len(self.covariance)), np.nan)
        values = {name: value + np.zeros(len(u)) for name, value in space.values(u).items()}
        usable = space.holds(u) & model.is_defined(values)
        if usable.any():
            values = {name: value[usable] for name, value in values.items()}
            shift = np.reshape(model.obs_params(values).mean - features.centre.value, (-1, 1))
            expected = self.moments.expected(values) + shift * self.mean_slope
            gaps[usable] = expected - self.moments.sample
        return gaps

    def residuals(self, space: Space, u: Array) -> Array:
        """The whitened gaps, whose sum of squares is J = n gᵀ W g."""
        return self.gaps(space, u) @ self.whitener.T


def inverse_root(covariance: Array, ridge: float) -> Array:
    """R with RᵀR = the inverse, after the ridge has been added to the correlations."""
    sd, eigenvalues, axes = scaled_eigh(covariance)
    return (axes / np.sqrt(np.abs(eigenvalues) + ridge)).T / sd


@dataclass
class GmmFit:
    """The estimate with its weights, and what the search used."""

    weighted: Weighted
    solution: Solution
    signal: Signal
    search: Search
    starts: Array  # those of the search that have a stationary law

    @property
    def efficient(self) -> Weighted:
        """The weights that keep just the combinations Gᵀ W g: one for each parameter."""
        along, _ = np.linalg.qr(self.solution.jacobian)
        return replace(self.weighted, whitener=along.T @ self.weighted.whitener)

    def again(self, y: Array) -> Array:
        """The estimate from another series, with the same combinations of the same features."""
        old = self.weighted.moments
        features = replace(old.features, centre=old.features.centre.at(y))
        moments = Moments(features, y, round(old.memories[-1]), old.origins)
        residuals = partial(replace(self.efficient, moments=moments).residuals, self.search.space)
        return solve(residuals, self.solution.u[None], self.search.limits, self.signal.sd).u

    @property
    def statistics(self) -> dict[str, float]:
        """The choices that the data made."""
        moments = self.weighted.moments
        sizes = {"moments": len(moments.sample), "max_lag": round(moments.memories[-1])}
        return {"cutoff": moments.features.cutoff, **sizes}


def estimate(problem: Problem, options: MomentOptions) -> GmmFit:
    """Find the lowest of the starts' minima under rough weights, and go on from there by scoring."""
    model, series = problem.model, problem.series
    space = model.space()
    setting = Deconvolution.of(model, series)
    signal = setting.signal
    moments = _chosen_moments(problem, options, setting)
    search = Search.of(model, series, space)
    starts = search.stationary_starts()
    rough = Weighted.at(moments, space.values(starts[0]), _ROUGH_RIDGE)
    first = solve(partial(rough.residuals, space), starts, search.limits, signal.sd, tolerance=1e-3)
    ridge = options.ridge or _RIDGE_TIMES_N / len(series)
    weighted, solution = _fisher_scoring(moments, ridge, first.u, search.limits, signal.sd)
    return GmmFit(weighted, solution, signal, search, starts)


def _fisher_scoring(
    moments: Moments, ridge: float, u: Array, limits: Limits, unit: float
) -> tuple[Weighted, Solution]:
    """Weigh at u, take one step of Gauss and Newton within the limits, and repeat."""
    space = moments.features.model.space()
    scale = np.where(limits.unitless, 1.0, unit)
    share = 1.0
    last = np.zeros_like(u)
    for _ in range(_MOST_STEPS):
        weighted = Weighted.at(moments, space.values(u), ridge)
        residuals = partial(weighted.residuals, space)
        solution = Solution(u, residuals(u[None])[0], slopes(residuals, u, scale), False)
        box = np.maximum(limits.lower - u, -scale), np.minimum(limits.upper - u, scale)
        step = lsq_linear(solution.jacobian, -solution.residuals, box, "bvls").x
        change, before = solution.jacobian @ step, solution.jacobian @ last
        if np.linalg.norm(change) < _STILL:
            solution.converged = True
            break
        if last.any():  # a secant along the last step says how far such steps should go
            overshoot = 1 - change @ before / (before @ before)
            share = np.clip(share / max(overshoot, 0.5), *_STEP_SHARES)  # it doubles at most
        move = np.clip(share * step, *box)
        last = step
        while np.isnan(residuals((u + move)[None])).any():  # no stationary law there
            move = move / 2
        u = u + move
    return weighted, solution


def _chosen_moments(problem: Problem, options: MomentOptions, setting: Deconvolution) -> Moments:
    model, series, signal = problem.model, problem.series, setting.signal
    memory = 2 / (1 - signal.persistence)
    longest = options.max_lag or int(np.clip(memory, 2, max(len(series) // 10, 2)))
    if longest > len(series) // 2:
        raise OptionError(f"max_lag = {longest} is more than half of the series' length.")
    cutoff = options.cutoff or setting.cutoff(_WIDTHS, _LEAST_TRANSFORM)
    features = Features(model, setting.centre, signal.mean, cutoff, options.frequencies)
    moments = Moments(features, series.y, longest)
    if len(moments.sample) <= len(model.free):
        raise OptionError("There are too few moments: raise frequencies or max_lag.")
    if moments.kept.size > _MOST_MOMENTS:
        raise OptionError("There are too many moments to weigh: lower frequencies or max_lag.")
    return moments
