"""The exact log-likelihood as a function of the unconstrained parameters, and its peaks."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from hiddendiff.errors import GridError, ModelError, StartError
from hiddendiff.filtering import Accuracy, filter_for
from hiddendiff.filtering.base import MOST_WINDOW
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array, PriorSpace, Space
from hiddendiff.numerics import FAR_BELOW, Mode, find_modes, maximise

_LONGEST_RETRY = 4  # the tail level up to which a likelihood of zero is tried again
_CLIMBING = 0.3  # the tolerance at a start, which may need a far finer grid than the peak does
_ROUGH = 0.02  # the gain in log density that is not worth another step
_COARSE_NODES = 400  # the least limit on a coarse value's grid; a point that needs more is skipped
_HEADROOM = 4  # that limit over the best start's nodes, and a climb's limit over that one


class LogLikelihood:
    """log p(y | u) on grids of one `accuracy`, which rises whenever a check finds it wanting.

    Points u have the shape (n, d), in the coordinates of `space`. The *log density* is the
    log-likelihood, plus the log prior if the space has priors.
    """

    def __init__(self, problem: Problem, space: Space, tolerance: float) -> None:
        self.filter = filter_for(problem.model, problem.series, problem.cores)
        self.space = space
        self.tolerance = tolerance
        self.accuracy = Accuracy()
        self.evaluations = 0
        self._coarse_nodes = _COARSE_NODES

    def __call__(self, u: Array, stencil: bool = False, most_nodes: int = MOST_WINDOW) -> Array:
        """The values (n,); NaN where a grid needs over `most_nodes`. A `stencil` shares one grid."""
        result = self._on_grid(u, self.accuracy, stencil, most_nodes)
        # A likelihood of zero may only mean that the tails were cut too short for this point.
        # Left so, it would be a false wall for the optimiser and the posterior.
        for longer in range(self.accuracy.tail_level + 1, _LONGEST_RETRY + 1):
            zero = self.space.holds(u) & (result == -np.inf)
            if not zero.any():
                break
            again = zero | stencil  # a stencil's points must all take the same grid
            accuracy = self.accuracy._replace(tail_level=longer)
            result[again] = self._on_grid(u[again], accuracy, stencil, most_nodes)
        return result

    def _on_grid(self, u: Array, accuracy: Accuracy, shared: bool, most_nodes: int) -> Array:
        result = np.full(len(u), -np.inf)
        inside = self.space.holds(u)
        self.evaluations += len(u)
        if inside.any():
            values = self.space.values(u[inside])
            result[inside] = self.filter.evaluate(values, accuracy, shared, most_nodes)
        return result

    def _log_prior(self, u: Array) -> Array | float:
        return self.space.log_prior(u) if isinstance(self.space, PriorSpace) else 0.0

    def log_density(self, u: Array, stencil: bool = False, most_nodes: int = MOST_WINDOW) -> Array:
        """The log density, with the arguments of a call."""
        return self(u, stencil, most_nodes) + self._log_prior(u)

    def coarse_log_density(self, u: Array) -> Array:
        """The log density where a small grid gives it, and NaN elsewhere."""
        return self._on_grid(u, self.accuracy, False, self._coarse_nodes) + self._log_prior(u)

    def check(self, u: Array, tolerance: float | None = None) -> bool:
        """Make the grid good enough at one point (d,); return whether it already was."""
        before = self.accuracy
        values = self.space.values(u)
        self.accuracy = self.filter.calibrate(values, tolerance or self.tolerance, before)[0]
        return self.accuracy == before

    def unconfirmed(self, u: Array) -> Array:
        """The rows of u at which the grid is not good enough yet. Quicker than a `check` of each."""
        values = self.space.values(u)
        refined = self.filter.evaluate(values, self.accuracy.refined)
        rough = self.filter.evaluate(values, self.accuracy)
        return u[~self.filter.agree(rough, refined, self.tolerance)]

    def peaks(self, search: Search, local: bool = False) -> list[Mode]:
        """The peaks of the log density, highest first, on a grid that is checked at the highest.

        If `local`, only the peak above the best start is sought.
        """
        limits = search.limits
        climb = partial(maximise, self.log_density, limits=limits, tolerance=_ROUGH)
        starts = self._best_first([search.starts] if local else search.candidates())
        if local:
            found = [climb(starts[0])]
        else:
            cheap = partial(self.log_density, most_nodes=_HEADROOM * self._coarse_nodes)
            coarse = self.coarse_log_density
            found = find_modes(cheap, coarse, starts, search.scattered, limits, _ROUGH)
            if found and not found[0].converged:  # it may lie where the grids are large
                found[0] = climb(found[0].u)
        if not found or not np.isfinite(found[0].value):
            raise StartError("No starting point has a finite likelihood.")
        while not self.check(found[0].u):
            floor = found[0].value - FAR_BELOW
            found = [climb(peak.u, steps=peak.steps) for peak in found if peak.value > floor]
            found.sort(key=lambda peak: -peak.value)
        return found

    def _best_first(self, candidates: Iterable[Array]) -> Array:
        """The first set of points whose highest a grid can serve, sorted from that one down."""
        causes = []
        for points in candidates:
            points = points[np.argsort(-np.fmax(self.log_density(points), -np.inf), kind="stable")]
            try:
                self.check(points[0], max(self.tolerance, _CLIMBING))
            except (GridError, ModelError) as error:
                causes.append(error)
                continue
            nodes = self.filter.first_nodes(self.space.values(points[0]), self.accuracy)
            self._coarse_nodes = max(_HEADROOM * nodes, self._coarse_nodes)
            return points
        raise StartError(f"No starting point has a finite likelihood. {causes[0]}")
