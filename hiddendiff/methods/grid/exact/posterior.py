"""The log posterior at many points: exact, or interpolated between exact values."""

from contextlib import suppress

import numpy as np

from hiddendiff.errors import GridError
from hiddendiff.filtering.quadrature.nodes import Accuracy
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.coordinates import posterior_space
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.model.formulas import Array
from hiddendiff.numerics.surrogate import Surrogate
from hiddendiff.numerics.weights import normalised
from hiddendiff.runtime import progress

_BATCH = 1000
_FEW = 100  # points that are not worth interpolating


class Posterior:
    """The unnormalised log posterior of the unconstrained parameters."""

    def __init__(self, problem: Problem, tolerance: float, interpolate: bool) -> None:
        self.space = posterior_space(problem.model, problem.series)
        self.interpolate = interpolate
        self.surface = LogLikelihood(problem, self.space, tolerance)
        if problem.model.step.mixture and not problem.model.state.positive:
            self.surface.accuracy = Accuracy(-1)  # such steps are costly, and this often passes
        size, most = len(self.space.names), int(np.clip(len(problem.series) // 2, 500, 1500))
        self._surrogate = Surrogate(self._at_many, size, tolerance, problem.rng, most)
        self.without_grid = 0  # points of the last sample that no grid could evaluate
        self.interpolated = 0  # and those that were interpolated

    def look(self, u: Array) -> Array:
        """The log_densities where a modest grid gives them, and NaN elsewhere."""
        return self.surface.look(u) + self.space.log_prior(u)

    def _at_many(self, u: Array) -> Array:
        log_densities = np.empty(len(u))
        with progress.task("exact", len(u)) as advance:
            for begin in range(0, len(u), _BATCH):
                log_densities[begin : begin + _BATCH] = self.surface(u[begin : begin + _BATCH])
                advance(min(_BATCH, len(u) - begin))
        return log_densities

    def at_sample(self, u: Array, rough: bool = False) -> Array:
        """The log density at a proposal's points; -inf where there is no grid.

        `rough` values are only for adapting the proposal.
        """
        log_density, self.interpolated = self.space.log_prior(u), 0
        inside = np.isfinite(log_density)
        if not self.interpolate or inside.sum() < _FEW:
            log_density[inside] += self._surrogate.evaluate(u[inside])
        elif rough:
            log_density[inside] += self._surrogate.approximate(u[inside])
        else:
            log_likelihood, self.interpolated = self._surrogate.interpolate(u[inside])
            log_density[inside] += log_likelihood
        self.without_grid = int(np.isnan(log_density).sum())
        return np.where(np.isnan(log_density), -np.inf, log_density)

    def smooth_at(self, u: Array) -> None:
        """Refine the grid at a mode, if need be, so that its error does not hamper interpolation."""
        if self.interpolate:
            with suppress(GridError):  # the grid that it has already meets the tolerance itself
                self.surface.check(u, self.surface.tolerance / 10)

    def check_grid(self, u: Array, log_weights: Array) -> tuple[bool, bool]:
        """Refine at the posterior's 1% and 99% points: did the grid hold, and can it?"""
        weights, held, possible = normalised(log_weights), True, True
        ends = [o[np.searchsorted(np.cumsum(weights[o]), [0.01, 0.99])] for o in np.argsort(u.T)]
        for point in self.surface.unconfirmed(u[np.ravel(ends)]):
            try:
                held &= self.surface.check(point)
            except GridError:
                possible = False
        if not held:  # the values so far came from a grid that was too rough
            self._surrogate.forget()
        return held, possible
