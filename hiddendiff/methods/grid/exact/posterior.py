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

_BATCH = 1000  # points between two reports of progress


class Posterior:
    """The unnormalised log posterior of the unconstrained parameters u, of shape (n, d)."""

    def __init__(self, problem: Problem, tolerance: float, interpolate: bool) -> None:
        self.space = posterior_space(problem.model, problem.series)
        self.interpolate = interpolate
        self.likelihood = LogLikelihood(problem, self.space, tolerance)
        if problem.model.step.mixture and not problem.model.state.positive:
            self.likelihood.accuracy = Accuracy(-1)  # such steps are costly, and this often passes
        # The longer the series, the more an exact value costs, and the larger a process can pay.
        most = int(np.clip(len(problem.series) // 2, 500, 1500))
        size = len(self.space.names)
        self.surrogate = Surrogate(self._at_many, size, tolerance, problem.rng, most)
        self.without_grid = 0  # points of the last sample that no grid could evaluate

    def _at_many(self, u: Array) -> Array:
        parts = []
        with progress.task("exact", len(u)) as advance:
            for batch in np.split(u, range(_BATCH, len(u), _BATCH)):
                parts.append(self.likelihood(batch))
                advance(len(batch))
        return np.concatenate(parts)

    def at_sample(self, u: Array, rough: bool = False) -> Array:
        """The log density at a proposal's points; -inf where there is no grid.

        `rough` values are only for adapting the proposal.
        """
        log_density = self.space.log_prior(u)
        inside = np.isfinite(log_density)
        if self.interpolate:
            log_density[inside] += self.surrogate.interpolate(u[inside], rough)
        else:
            log_density[inside] += self._at_many(u[inside])
        self.without_grid = int(np.isnan(log_density).sum())
        return np.fmax(log_density, -np.inf)

    def smooth_at(self, u: Array) -> None:
        """Refine the grid at a mode, if need be, so that its error does not hamper interpolation."""
        if self.interpolate:
            with suppress(GridError):  # the grid that it has already meets the tolerance itself
                self.likelihood.check(u, self.likelihood.tolerance / 10)

    def check_grid(self, u: Array, log_weights: Array) -> tuple[bool, bool]:
        """Refine the grid at each coordinate's 1% and 99% points of a weighted sample.

        Returns whether it was already fine enough, and whether any practical grid is.
        """
        weights = normalised(log_weights)
        held = possible = True
        ends = [o[np.searchsorted(np.cumsum(weights[o]), [0.01, 0.99])] for o in np.argsort(u.T)]
        for point in self.likelihood.unconfirmed(u[np.ravel(ends)]):
            try:
                held &= self.likelihood.check(point)
            except GridError:
                possible = False
        if not held:  # the values so far came from a grid that was too rough
            self.surrogate.forget()
        return held, possible
