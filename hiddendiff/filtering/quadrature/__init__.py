"""The exact likelihood, at many parameter points, on grids that are checked by refinement.

`filtering.reference` shows the recursion. Here `layout` says where the `nodes` go, `kernel` makes
the terms of a step, `forward` and `backward` are the two passes, and `smoothing` is what they give.
`stencil` is a forward pass for a random walk that hardly moves.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import GridError
from hiddendiff.filtering.first_state import initial_constants
from hiddendiff.filtering.quadrature.batch import MOST_WINDOW, Batch, as_columns
from hiddendiff.filtering.quadrature.nodes import TAIL_SDS, Accuracy
from hiddendiff.filtering.quadrature.smoothing import Smoother
from hiddendiff.filtering.translation import Translation
from hiddendiff.model.formulas import Array, Real, Values
from hiddendiff.model.spec import Model
from hiddendiff.runtime import workers

_FINEST = 12
# Relative moves for the gradient's differences. A table's are central, so theirs can be longer,
# which lessens the rounding error.
_NUDGE, _CENTRAL_NUDGE = 2e-7, 3e-6
_STENCIL_NUDGE = 1e-4  # for differences of whole log-likelihoods, which carry more rounding error
_ENTRIES = 2_000_000  # points times observations that are laid out at once
_WORTH_A_THREAD = 20_000  # points times observations: some milliseconds of work


class Quadrature:
    """The likelihood of one series under one model.

    `log_likelihood` and `value_and_gradient` check their own grid. The methods that take an
    `accuracy` do not: they are for callers who evaluate many points, and `calibrate` at some.
    """

    def __init__(self, model: Model, series: Dataset, cores: int = 1) -> None:
        self.model, self.series, self.cores = model, series, cores

    def log_likelihood(self, values: Values, tolerance: float) -> float:
        """log p(y) at one point, to this tolerance; or else a `GridError`."""
        return self.calibrate(values, tolerance)[1]

    def value_and_gradient(
        self, values: Values, names: Sequence[str], tolerance: float
    ) -> tuple[float, Array]:
        """`log_likelihood`, and its derivatives in the named parameters on the grid that passed.

        Nothing is kept from one call to the next, so their order cannot matter.
        """
        accuracy = Accuracy()
        with suppress(
            GridError
        ):  # the least effort mostly passes, and the gradient gives its value
            rough, gradient = self.gradient(values, names, accuracy)
            value = float(self.evaluate(values, accuracy.refined)[0])
            if self.agree(rough, value, tolerance):
                return value, gradient
        accuracy, value = self.calibrate(values, tolerance)
        return value, self.gradient(values, names, accuracy)[1]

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
        """log p(y) at each point; -inf without an initial law, NaN if a law needs over `most_nodes`.

        With `shared`, all take the same nodes, so that differences between close points are smooth.
        `increments` may take each log p(y_t | earlier y), with a row for each point.
        """
        points = as_columns(values)
        result = np.full(len(next(iter(points.values()))), -np.inf)
        with np.errstate(all="ignore"):
            defined = self.model.is_defined(points)
        kept = np.flatnonzero(np.broadcast_to(defined, (len(result), 1)))
        entries = len(kept) * len(self.series)
        threads = int(np.clip(entries // _WORTH_A_THREAD, 1, min(self.cores, max(len(kept), 1))))
        parts = np.array_split(
            kept, 1 if shared else min(1 + entries // _ENTRIES, max(len(kept), 1))
        )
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
        """How many nodes the first state needs at one point: a measure of the cost there."""
        return int(self._batch(values, accuracy).grids.records["count"][0])

    def smoother(self, values: Values, accuracy: Accuracy) -> Smoother:
        """The filter at one point, and all that follows from it."""
        return Smoother(Batch.at(self.model, self.series, values, accuracy))

    def gradient(
        self, values: Values, names: Sequence[str], accuracy: Accuracy
    ) -> tuple[float, Array]:
        """log p(y) at one point, and its derivatives in the named parameters."""
        batch = self._batch(values, accuracy)
        scales = np.array([self._scale(name, values[name]) for name in names])
        if batch.grids.stencilled[0]:  # it has no backward pass, but its forward one is quick
            nudges = _STENCIL_NUDGE * scales
            heights = self.evaluate(_nudged(values, names, nudges), accuracy, shared=True)
            return float(heights[0]), (heights[1::2] - heights[2::2]) / (2 * nudges)
        smoother = Smoother(batch)
        nudges = (_CENTRAL_NUDGE if smoother.tabled else _NUDGE) * scales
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

    def confirmed(self, values: Values, tolerance: float, accuracy: Accuracy) -> Array:
        """Whether, at each point, a finer and wider grid confirms the answer at this effort."""
        refined = self.evaluate(values, accuracy.refined)
        return self.agree(self.evaluate(values, accuracy), refined, tolerance)

    def agree(self, rough: Real, refined: Real, tolerance: float) -> Real:
        """Errors add up over time, so the tolerance is per 10,000 observations on longer series."""
        allowed = tolerance * max(1.0, len(self.series) / 10_000) + 1e-12 * abs(refined)
        with np.errstate(invalid="ignore"):  # two likelihoods of zero confirm nothing
            return np.isfinite(refined) & (abs(refined - rough) <= allowed)

    def calibrate(
        self, values: Values, tolerance: float, accuracy: Accuracy | None = None
    ) -> tuple[Accuracy, float]:
        """The least effort whose answer a finer and wider grid confirms, and that grid's answer."""
        grid_level, tail_level = accuracy or Accuracy()
        known: dict[Accuracy, float] = {}

        def at(*levels: int) -> float:
            level = Accuracy(*levels)
            if level not in known:
                known[level] = float(self.evaluate(values, level)[0])
            return known[level]

        while grid_level < _FINEST and tail_level + 1 < len(TAIL_SDS):
            rough, refined = at(grid_level, tail_level), at(grid_level + 1, tail_level + 1)
            if np.isnan(refined):
                break
            if self.agree(rough, refined, tolerance):
                return Accuracy(grid_level, tail_level), refined
            if self.agree(at(grid_level + 1, tail_level), refined, tolerance / 2):
                grid_level += 1
            else:
                tail_level += 1
        initial = initial_constants(self.model, self.series, values)
        self.model.state.initial_moments(initial)  # may say why
        named = ", ".join(f"{name} = {float(value):.4g}" for name, value in values.items())
        raise GridError(
            f"No practical grid gives the likelihood to {tolerance:g} at {named}. Either these "
            "values are extremely far from the data (check the units, and look for outliers), "
            "or the state's step is minute beside what is known of the state."
        )


def _nudged(values: Values, names: Sequence[str], nudges: Array) -> dict[str, Array]:
    """Columns of values: the point itself, and then each named parameter nudged up and down."""
    points = {name: np.full((1 + 2 * len(names), 1), float(x)) for name, x in values.items()}
    for place, (name, nudge) in enumerate(zip(names, nudges, strict=True)):
        points[name][1 + 2 * place : 3 + 2 * place, 0] += nudge, -nudge
    return points
