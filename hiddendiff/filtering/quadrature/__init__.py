"""The exact likelihood, at many parameter points, on grids that are checked by refinement.

`filtering.reference` shows the recursion. Here `layout` says where the `nodes` go, `kernel` makes
the terms of a step, `forward` and `backward` are the two passes, and `smoothing` is what they give.
"""

from collections.abc import Sequence

import numpy as np

from hiddendiff import workers
from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import GridError
from hiddendiff.filtering.first_state import initial_constants
from hiddendiff.filtering.quadrature.batch import MOST_WINDOW, Batch, as_columns
from hiddendiff.filtering.quadrature.nodes import REACHES, Accuracy
from hiddendiff.filtering.quadrature.smoothing import Smoother
from hiddendiff.model.formulas import Array, Real, Values
from hiddendiff.model.spec import Model

_FINEST = 12
# Relative moves for the gradient's differences. A table's are central, so theirs can be longer,
# which lessens the rounding error.
_NUDGE, _CENTRAL_NUDGE = 2e-7, 3e-6
_ENTRIES = 2_000_000  # points times observations that are laid out at once
_WORTH_A_THREAD = 20_000  # points times observations: some milliseconds of work


class Quadrature:
    """The likelihood of one series under one model."""

    def __init__(self, model: Model, series: Dataset, cores: int = 1) -> None:
        self.model, self.series, self.cores = model, series, cores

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
            defined = self.model.state.is_defined(self.model.state.constants(points))
        kept = np.flatnonzero(np.broadcast_to(defined, (len(result), 1)))
        entries = len(kept) * len(self.series)
        threads = int(np.clip(entries // _WORTH_A_THREAD, 1, min(self.cores, max(len(kept), 1))))
        parts = np.array_split(
            kept, 1 if shared else min(1 + entries // _ENTRIES, max(len(kept), 1))
        )
        with workers.threads(threads) as parallel:
            for rows in filter(len, parts):
                some = {name: column[rows] for name, column in points.items()}
                batch = Batch(self.model, self.series, some, accuracy, shared, stencils=True)
                own = None if increments is None else np.full((len(rows), len(self.series)), np.nan)
                result[rows] = batch.log_likelihoods(most_nodes, parallel, threads, own)
                if increments is not None:
                    increments[rows] = own
        return result

    def first_nodes(self, values: Values, accuracy: Accuracy) -> int:
        """How many nodes the first state needs at one point: a measure of the cost there."""
        return int(Batch.at(self.model, self.series, values, accuracy).grids.records["count"][0])

    def smoother(self, values: Values, accuracy: Accuracy) -> Smoother:
        """The filter at one point, and all that follows from it."""
        return Smoother(Batch.at(self.model, self.series, values, accuracy))

    def gradient(
        self, values: Values, names: Sequence[str], accuracy: Accuracy
    ) -> tuple[float, Array]:
        """log p(y) at one point, and its derivatives in the named parameters."""
        smoother, points = self.smoother(values, accuracy), {}
        for name, value in values.items():
            points[name] = np.full((1 + 2 * len(names), 1), float(value))
        relative = _CENTRAL_NUDGE if smoother.tabled else _NUDGE
        nudges = np.array([relative * self._scale(name, values[name]) for name in names])
        for place, (name, nudge) in enumerate(zip(names, nudges, strict=True)):
            points[name][1 + 2 * place : 3 + 2 * place, 0] += nudge, -nudge
        return smoother.log_likelihood, smoother.gradient(points) / nudges

    def _scale(self, name: str, value: float) -> float:
        """The distance to the end of a parameter's support, or its size if it has no end."""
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
        fineness, extent = accuracy or Accuracy()
        known: dict[Accuracy, float] = {}

        def at(*levels: int) -> float:
            level = Accuracy(*levels)
            if level not in known:
                known[level] = float(self.evaluate(values, level)[0])
            return known[level]

        while fineness < _FINEST and extent + 1 < len(REACHES):
            rough, refined = at(fineness, extent), at(fineness + 1, extent + 1)
            if np.isnan(refined):
                break
            if self.agree(rough, refined, tolerance):
                return Accuracy(fineness, extent), refined
            if self.agree(at(fineness + 1, extent), refined, tolerance / 2):
                fineness += 1
            else:
                extent += 1
        initial = initial_constants(self.model, self.series, values)
        self.model.state.initial_moments(initial)  # may say why
        named = ", ".join(f"{name} = {float(value):.4g}" for name, value in values.items())
        raise GridError(
            f"No practical grid gives the likelihood to {tolerance:g} at {named}. Either these "
            "values are extremely far from the data (check the units, and look for outliers), "
            "or the state's step is minute beside what is known of the state."
        )
