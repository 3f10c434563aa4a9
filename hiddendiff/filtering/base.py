"""What every exact filter offers. Methods and analyses use nothing else; `filter_for` gives them one.

Nothing here says what the state is: one number, several, or a regime. Parameter values go in, and
likelihoods come out. Draws of the state have whatever further axes it needs. Laws are those of the
*signal*, the one number through which the observation sees the state: a scalar state is its own.

A filter integrates on a grid, and checks that grid by refinement. The check is the same for all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import GridError
from hiddendiff.filtering.constants import initial_constants
from hiddendiff.filtering.nodes import Accuracy, Marginals
from hiddendiff.model import Array, Generator, Model, Real, Values

Slope = tuple[float, Array]  # a value, and its gradient
MOST_WINDOW = 2**18  # nodes of one law; only a step that is minute beside the law needs so many
_FINEST = 12  # the last grid level, whose nodes are 64 times closer than those of the first
_LONG = 10_000  # observations: a longer series gets a tolerance that grows with its length
_ROUNDING = 1e-12  # the relative error of a log-likelihood that no grid removes


class Smoother(ABC):
    """The filter at one parameter point, kept for all that follows from it.

    Times are positions in the dataset. A forecast runs from an *origin* to a later *target*.
    """

    model: Model
    series: Dataset
    values: dict[str, float]
    accuracy: Accuracy
    log_likelihood: float
    step_spacings: Array  # at each time, the spacing that the steps need, whatever is observed

    @abstractmethod
    def filtered(self) -> Marginals:
        """At each time t, the signal's law given y up to t."""

    @abstractmethod
    def smoothed(self) -> Marginals:
        """At each time, the signal's law given all y."""

    @abstractmethod
    def predicted(self, origins: Array, targets: Array, spacings: Array) -> Marginals:
        """The signal's law at each target, given the data up to its origin, at these spacings.

        The single pair (-1, 0) gives the initial law.
        """

    @abstractmethod
    def log_predictive(self, origins: Array, targets: Array) -> Array:
        """log p(y_target | data up to the origin), for each pair of times; 0 where y is missing."""

    @abstractmethod
    def left_out(self) -> Array:
        """log p(y_t | every other observation), at each time.

        A realized measure counts among the others, at time t too. Under a flat start the first
        observation is given, and its term is NaN.
        """

    @abstractmethod
    def draw_filtered(self, times: Array, count: int, rng: Generator) -> Array:
        """States from the filter at each of these times, with the axes (time, draw, ...)."""

    @abstractmethod
    def draw_path(self, rng: Generator) -> Array:
        """One path of the state given all y, with the axes (time, ...)."""

    @abstractmethod
    def with_accuracy(self, accuracy: Accuracy) -> "Smoother":
        """The same filter on another grid."""

    def with_longer_tails(self) -> "Smoother":
        """The same filter, keeping more of every law's tails."""
        if self.accuracy.has_longest_tails:
            raise GridError("An observation lies too far out for any grid's tails.")
        return self.with_accuracy(self.accuracy._replace(tail_level=self.accuracy.tail_level + 1))


@dataclass(eq=False)
class Filter(ABC):
    """The likelihood of one series under one model. Values may have an entry for each of many points.

    `log_likelihood` and `value_and_gradient` check their own grid. The methods that take an
    `accuracy` do not: they are for callers who evaluate many points, and `calibrate` at some.
    """

    model: Model
    series: Dataset
    cores: int = 1

    @abstractmethod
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
        `increments`, of shape (points, times), may take each log p(y_t | earlier y).
        """

    @abstractmethod
    def gradient(self, values: Values, names: Sequence[str], accuracy: Accuracy) -> Slope:
        """log p(y) at one point, and its derivatives in the named parameters."""

    @abstractmethod
    def first_nodes(self, values: Values, accuracy: Accuracy) -> int:
        """How many nodes the first state needs at one point: a measure of the cost there."""

    @abstractmethod
    def smoothers(self, values: Values, accuracy: Accuracy) -> Callable[[int], Smoother]:
        """A function that runs the filter at one of these points, given its index."""

    def smoother(self, values: Values, accuracy: Accuracy) -> Smoother:
        """The filter at one point."""
        return self.smoothers(values, accuracy)(0)

    def log_likelihood(self, values: Values, tolerance: float) -> float:
        """log p(y) at one point, to this tolerance; or else a `GridError`."""
        return self.calibrate(values, tolerance)[1]

    def value_and_gradient(self, values: Values, names: Sequence[str], tolerance: float) -> Slope:
        """`log_likelihood`, and its derivatives in the named parameters on the grid that passed.

        Nothing is kept from one call to the next, so their order cannot matter.
        """
        with suppress(GridError):  # the first grid mostly passes, and the gradient gives its value
            rough, gradient = self.gradient(values, names, Accuracy())
            value = float(self.evaluate(values, Accuracy().refined)[0])
            if self.agree(rough, value, tolerance):
                return value, gradient
        accuracy, value = self.calibrate(values, tolerance)
        return value, self.gradient(values, names, accuracy)[1]

    def agree(self, rough: Real, refined: Real, tolerance: float) -> Real:
        """Whether the log-likelihoods from a grid and from a better one agree."""
        allowed = tolerance * max(1.0, len(self.series) / _LONG) + _ROUNDING * abs(refined)
        with np.errstate(invalid="ignore"):  # two likelihoods of zero confirm nothing
            return np.isfinite(refined) & (abs(refined - rough) <= allowed)

    def calibrate(
        self, values: Values, tolerance: float, least: Accuracy | None = None
    ) -> tuple[Accuracy, float]:
        """The first accuracy from `least` on that a finer and wider grid confirms; and its answer."""
        at = cache(lambda accuracy: float(self.evaluate(values, accuracy)[0]))
        accuracy = least or Accuracy()
        while accuracy.grid_level < _FINEST and not accuracy.has_longest_tails:
            refined = at(accuracy.refined)
            if np.isnan(refined):
                break
            if self.agree(at(accuracy), refined, tolerance):
                return accuracy, refined
            finer = accuracy._replace(grid_level=accuracy.grid_level + 1)
            wider = accuracy._replace(tail_level=accuracy.tail_level + 1)
            accuracy = finer if self.agree(at(finer), refined, tolerance / 2) else wider
        initial = initial_constants(self.model, self.series, values)
        self.model.state.initial_moments(initial)  # which raises, and says why, if there is no law
        named = ", ".join(f"{name} = {float(value):.4g}" for name, value in values.items())
        raise GridError(
            f"No practical grid gives the likelihood to {tolerance:g} at {named}. Either these "
            "values are extremely far from the data (check the units, and look for outliers), "
            "or the state's step is minute beside what is known of the state."
        )
