"""The exact likelihood, at many parameter points, on grids that are checked by refinement.

`filtering.reference` shows the recursion. Here `layout` says where the nodes go, `kernel` makes
the terms of a step, `forward` and `backward` are the two passes, and `smoothing` is what they give.
`stencil` is a forward pass for a random walk that hardly moves.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from hiddendiff.filtering.base import MOST_WINDOW, Filter, Slope, Smoother
from hiddendiff.filtering.constants import count_points
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.filtering.quadrature.batch import Batch, as_columns
from hiddendiff.filtering.quadrature.smoothing import GridSmoother
from hiddendiff.filtering.translation import Translation
from hiddendiff.model import Array, Values
from hiddendiff.runtime import workers

# Relative moves for the gradient's differences. A table's are central, so theirs can be longer,
# which lessens the rounding error.
_NUDGE, _CENTRAL_NUDGE = 2e-7, 3e-6
_STENCIL_NUDGE = 1e-4  # for differences of whole log-likelihoods, which carry more rounding error
_ENTRIES = 2_000_000  # points times observations that are laid out at once
_WORTH_A_THREAD = 20_000  # points times observations: some milliseconds of work


class Quadrature(Filter):
    """The exact filter of a state that is one number."""

    @cached_property
    def _translation(self) -> Translation:
        return Translation.of(self.model, self.series)

    def _batch(self, values: Values, accuracy: Accuracy, shared: bool = False) -> Batch:
        """Grids for the likelihood alone. They may be those of a translated state, or stencilled."""
        translation = self._translation
        points = translation.values(as_columns(values))
        return Batch(translation.model, translation.series, points, accuracy, shared, stencils=True)

    def evaluate(
        self,
        values: Values,
        accuracy: Accuracy,
        shared: bool = False,
        most_nodes: int = MOST_WINDOW,
        increments: Array | None = None,
    ) -> Array:
        points = as_columns(values)
        result = np.full(count_points(points), -np.inf)
        with np.errstate(all="ignore"):
            defined = self.model.is_defined(points)
        kept = np.flatnonzero(np.broadcast_to(defined, (len(result), 1)))
        entries = len(kept) * len(self.series)
        threads = max(min(entries // _WORTH_A_THREAD, self.cores, len(kept)), 1)
        parts = np.array_split(kept, 1 if shared else 1 + entries // _ENTRIES)
        with workers.threads(threads) as parallel:
            for rows in filter(len, parts):
                some = {name: column[rows] for name, column in points.items()}
                batch = self._batch(some, accuracy, shared)
                own = None if increments is None else np.full((len(rows), len(self.series)), np.nan)
                result[rows] = batch.log_likelihoods(most_nodes, parallel, threads, own)
                if increments is not None:
                    increments[rows] = own
        return result

    def first_nodes(self, values: Values, accuracy: Accuracy) -> int:
        return int(self._batch(values, accuracy).grids.records["count"][0])

    def smoothers(self, values: Values, accuracy: Accuracy) -> Callable[[int], Smoother]:
        return partial(GridSmoother, Batch(self.model, self.series, values, accuracy))

    def gradient(self, values: Values, names: Sequence[str], accuracy: Accuracy) -> Slope:
        batch = self._batch(values, accuracy)
        scales = np.array([self._scale(name, values[name]) for name in names])
        if batch.grids.stencilled[0]:  # it has no backward pass, but its forward one is quick
            nudges = _STENCIL_NUDGE * scales
            heights = self.evaluate(_nudged(values, names, nudges), accuracy, shared=True)
            return float(heights[0]), (heights[1::2] - heights[2::2]) / (2 * nudges)
        smoother = GridSmoother(batch)
        nudges = (_CENTRAL_NUDGE if batch.grids.records["tabled"][0] else _NUDGE) * scales
        points = self._translation.values(_nudged(values, names, nudges))
        return smoother.log_likelihood, smoother.gradient(points) / nudges

    def _scale(self, name: str, value: float) -> float:
        """The distance to the end of a parameter's support, or its size if it has no end.

        For a coefficient, it is a change that shifts no observation by more than the data's spread.
        """
        if name in self.model.covariates.coefficients:
            role, column = self.model.covariates.coefficients[name]
            in_units_of_y = role == "mean" or self.model.observation.locates_state
            spread = self.series.present.std() if in_units_of_y else 1.0
            return (spread or 1.0) / (np.abs(self.series.covariates[column]).max() or 1.0)
        support = self.model.supports[name]
        room = min(value - support.lower, support.upper - value)
        return room if np.isfinite(room) else max(abs(value), 0.1)


def _nudged(values: Values, names: Sequence[str], nudges: Array) -> dict[str, Array]:
    """Columns of values: the point itself, and then each named parameter nudged up and down."""
    points = {name: np.full((1 + 2 * len(names), 1), float(x)) for name, x in values.items()}
    for place, (name, nudge) in enumerate(zip(names, nudges, strict=True)):
        points[name][1 + 2 * place : 3 + 2 * place, 0] += nudge, -nudge
    return points
