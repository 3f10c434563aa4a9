"""The exact log-likelihood as a function of the unconstrained parameters, and its peaks."""

import numpy as np

from hiddendiff.errors import GridError, ModelError, StartError
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.filtering.quadrature.batch import MOST_WINDOW
from hiddendiff.filtering.quadrature.nodes import Accuracy
from hiddendiff.methods.contract import Problem
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import Space
from hiddendiff.numerics.modes import Look, find_modes
from hiddendiff.numerics.optimiser import Limits, Mode, Objective, maximise

_LONGEST_RETRY = 4  # of the tails' extent
_CLIMBING = 0.3  # the tolerance at a start, which may need a far finer grid than the peak does
_ROUGH = 0.02  # the gain in log density that is not worth another step


class LogLikelihood:
    """Evaluates at one level of effort, which rises whenever a check finds it wanting."""

    def __init__(self, problem: Problem, space: Space, tolerance: float) -> None:
        self.quadrature = Quadrature(problem.model, problem.series, problem.cores)
        self.space, self.tolerance, self.accuracy = space, tolerance, Accuracy()
        self.evaluations, self._modest = 0, 400

    def __call__(self, u: Array, close: bool = False, most_nodes: int = MOST_WINDOW) -> Array:
        """log p(y | u) for each row of u; NaN where the grid would be too large."""
        result, inside = np.full(len(u), -np.inf), self.space.holds(u)
        self.evaluations += len(u)
        wanted, (grid_level, tail_level) = inside, self.accuracy
        # A likelihood of zero may only mean that the tails were cut too short for this point.
        # Left so, it would be a false wall for the optimiser and the posterior.
        for longer in range(tail_level, max(tail_level, _LONGEST_RETRY) + 1):
            if wanted.any():
                values = self.space.values(u[wanted])
                result[wanted] = self.quadrature.evaluate(
                    values, Accuracy(grid_level, longer), close, most_nodes
                )
                wanted = inside & (result == -np.inf)
                wanted = inside if close and wanted.any() else wanted
        return result

    def check(self, u: Array, tolerance: float | None = None) -> bool:
        """Make the grid good enough at this point; return whether it already was."""
        before, tolerance = self.accuracy, tolerance or self.tolerance
        self.accuracy = self.quadrature.calibrate(self.space.values(u), tolerance, before)[0]
        return self.accuracy == before

    def unconfirmed(self, u: Array) -> Array:
        """The rows of u at which the grid is not good enough yet: a quick look, all at once."""
        values = self.space.values(u)
        return u[~self.quadrature.confirmed(values, self.tolerance, self.accuracy)]

    def look(self, u: Array) -> Array:
        """log p(y | u) where a modest grid gives it, and NaN elsewhere."""
        result, inside = np.full(len(u), -np.inf), self.space.holds(u)
        self.evaluations += len(u)
        if inside.any():
            values = self.space.values(u[inside])
            result[inside] = self.quadrature.evaluate(values, self.accuracy, False, self._modest)
        return result

    def peaks(
        self, starts: Array, scattered: Array | None, limits: Limits, log_prior: Look | None = None
    ) -> list[Mode]:
        """The peaks of the likelihood or the posterior, highest first, on a grid checked there.

        Without `scattered` points, only the peak above the best start is sought.
        """

        def objective(u: Array, close: bool) -> Array:
            return self(u, close) + (log_prior(u) if log_prior else 0.0)

        def thrifty(u: Array, close: bool) -> Array:
            return self(u, close, 4 * self._modest) + (log_prior(u) if log_prior else 0.0)

        def look(u: Array) -> Array:
            return self.look(u) + (log_prior(u) if log_prior else 0.0)

        starts = self._usable_first(objective, starts, scattered)
        if scattered is None:
            found = [maximise(objective, starts[0], limits, tolerance=_ROUGH)]
        else:
            found = find_modes(thrifty, look, starts, scattered, limits, _ROUGH)
            if found and not found[0].converged:  # it may lie where the grids are large
                found[0] = maximise(objective, found[0].u, limits, tolerance=_ROUGH)
        if not found or not np.isfinite(found[0].value):
            raise StartError("No starting point has a finite likelihood.")
        while not self.check(found[0].u):
            rivals = [peak for peak in found if peak.value > found[0].value - 30]
            found = [maximise(objective, peak.u, limits, peak.steps, _ROUGH) for peak in rivals]
            found.sort(key=lambda peak: -peak.value)
        return found

    def _usable_first(self, objective: Objective, starts: Array, scattered: Array | None) -> Array:
        """The starts, highest first, on a grid that serves the first. Failing all, the scattered."""
        causes = []
        for points in [starts] if scattered is None else [starts, scattered]:
            log_densities = np.nan_to_num(objective(points, False), nan=-np.inf, neginf=-np.inf)
            points = points[np.argsort(-log_densities, kind="stable")]
            try:
                self.check(points[0], max(self.tolerance, _CLIMBING))
            except (GridError, ModelError) as error:
                causes.append(error)
                continue
            nodes = self.quadrature.first_nodes(self.space.values(points[0]), self.accuracy)
            self._modest = max(4 * nodes, self._modest)
            return points
        raise StartError(f"No starting point has a finite likelihood. {causes[0]}")
