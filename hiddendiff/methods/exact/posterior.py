"""The log posterior at many points: exact, or interpolated between exact values."""

import numpy as np

from hiddendiff import progress
from hiddendiff.errors import GridError
from hiddendiff.methods.common.problem import Problem
from hiddendiff.methods.common.surface import Surface
from hiddendiff.methods.common.weights import normalised
from hiddendiff.methods.exact.surrogate import Surrogate
from hiddendiff.model.formulas import Array

_BATCH = 1000


class Posterior:
    """The unnormalised log posterior of the unconstrained parameters."""

    def __init__(self, problem: Problem, tolerance: float, interpolate: bool) -> None:
        self.space, self.interpolate = problem.model.prior_space(), interpolate
        self.surface = Surface(problem, self.space, tolerance)
        self._surrogate = Surrogate(self._at_many, len(self.space.names), tolerance, problem.rng)
        self.without_grid = 0  # points of the last sample that no grid could evaluate
        self.interpolated = 0  # and those that were interpolated

    def __call__(self, u: Array, close: bool = False) -> Array:
        return self.surface(u, close) + self.space.log_prior(u)

    def look(self, u: Array) -> Array:
        """The heights where a modest grid gives them, and NaN elsewhere."""
        return self.surface.look(u) + self.space.log_prior(u)

    def _at_many(self, u: Array) -> Array:
        heights = np.empty(len(u))
        with progress.task("exact", len(u)) as advance:
            for begin in range(0, len(u), _BATCH):
                heights[begin : begin + _BATCH] = self(u[begin : begin + _BATCH])
                advance(min(_BATCH, len(u) - begin))
        return heights

    def at_sample(self, u: Array, interpolate: bool = True) -> Array:
        """The heights at a proposal's points; -inf where there is no grid."""
        if interpolate and self.interpolate:
            heights, self.interpolated = self._surrogate.interpolate(u)
        else:
            heights, self.interpolated = self._surrogate.evaluate(u), 0
        self.without_grid = int(np.isnan(heights).sum())
        return np.where(np.isnan(heights), -np.inf, heights)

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
