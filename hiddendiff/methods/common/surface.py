"""The exact log-likelihood as a function of the unconstrained parameters, and its peaks."""

import numpy as np

from hiddendiff.errors import GridError, ModelError, StartError
from hiddendiff.filtering.grid import Accuracy
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.methods.common.frequentist import invert
from hiddendiff.methods.common.newton import Limits, Objective, Peak, maximise
from hiddendiff.methods.common.problem import Problem
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import Space

_LONGEST_RETRY = 4  # the last extent that the fast recursion serves
_CLIMBING = 0.3  # the tolerance at a start, which may need a far finer grid than the peak does
_ROUGH = 0.02  # the gain in log density that is not worth another step


class Surface:
    """Evaluates at one level of effort, which rises whenever a check finds it wanting."""

    def __init__(self, problem: Problem, space: Space, tolerance: float) -> None:
        self.quadrature = Quadrature(problem.model, problem.series, problem.cores)
        self.space, self.tolerance, self.accuracy = space, tolerance, Accuracy()
        self.evaluations = 0

    def __call__(self, u: Array, close: bool = False) -> Array:
        """log p(y | u) for each row of u; NaN where the grid would be too large."""
        result, inside = np.full(len(u), -np.inf), self.space.holds(u)
        self.evaluations += len(u)
        wanted, (fineness, extent) = inside, self.accuracy
        # A likelihood of zero may only mean that the tails were cut too short for this point.
        # Left so, it would be a false wall for the optimiser and the posterior.
        for longer in range(extent, max(extent, _LONGEST_RETRY) + 1):
            if wanted.any():
                values = self.space.values(u[wanted])
                result[wanted] = self.quadrature.evaluate(values, Accuracy(fineness, longer), close)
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

    def peaks(self, objective: Objective, starts: Array, limits: Limits) -> list[Peak]:
        """The peaks above the starts, highest first, on a grid that is checked at the highest."""
        heights = np.nan_to_num(objective(starts, False), nan=-np.inf, neginf=-np.inf)
        try:
            self.check(starts[np.argmax(heights)], max(self.tolerance, _CLIMBING))
        except (GridError, ModelError) as error:
            raise StartError(f"No starting point has a finite likelihood. {error}") from None
        found: list[Peak] = []
        for height, start in sorted(zip(heights, starts, strict=True), key=lambda pair: -pair[0]):
            if found and _towers_over(found[0], height, limits):
                break
            found.append(maximise(objective, start, limits, tolerance=_ROUGH, known=found))
        found = sorted((p for p in found if np.isfinite(p.value)), key=lambda peak: -peak.value)
        if not found:
            raise StartError("No starting point has a finite likelihood.")
        while not self.check(found[0].u):
            found[0] = maximise(objective, found[0].u, limits, found[0].steps, _ROUGH)
        return found


def _towers_over(peak: Peak, height: float, limits: Limits) -> bool:
    """Whether a peak is so sharp, and a start so far below it, that another climb is not worth it."""
    if not peak.converged or height > peak.value - 30:
        return False
    return bool(np.all(np.diag(invert(peak.curvature)[0])[limits.unitless] < 0.3**2))
