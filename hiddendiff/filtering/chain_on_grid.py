"""The model at one parameter point, as a finite Markov chain on quadrature nodes."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hiddendiff.data.series import Observed
from hiddendiff.filtering import logspace
from hiddendiff.filtering.emission import log_emission, scaled
from hiddendiff.filtering.forward import forward
from hiddendiff.filtering.grid import Accuracy, Lattice
from hiddendiff.filtering.guide import Formulas
from hiddendiff.filtering.kernel import Kernel, kernel_builder
from hiddendiff.filtering.simd import LANES
from hiddendiff.filtering.windowed import windowed_filter
from hiddendiff.model.formulas import Array, Constants, Real, Values, as_records
from hiddendiff.model.spec import Model
from hiddendiff.model.states import State

_CHUNK = 500_000  # entries of g that are held at once
_LARGE = 120  # nodes
_FAST_REACH = 24.0  # further out, tail probabilities underflow unless they stay logarithms


def has_fast_path(model: Model, series: Observed, accuracy: Accuracy) -> bool:
    """Whether one kernel serves every step, in ordinary floating point."""
    return series.gaps is None and not model.observation.leverage and accuracy.reach <= _FAST_REACH


def narrow_windows(
    model: Model, series: Observed, noise: Constants, x: Array, accuracy: Accuracy
) -> Array | None:
    """The nodes that each observation leaves possible, if they are a small part of a large grid."""
    observation = model.observation
    if observation.takes_returns or observation.slope_jump(noise) or len(x) < _LARGE:
        return None
    below, above = observation.state_range(np.zeros(1), noise, accuracy.reach)
    y = np.clip(series.y, x[0], x[-1])
    windows = np.column_stack(
        [np.searchsorted(x, y + below), np.searchsorted(x, y + above, "right")]
    )
    windows[~series.seen] = 0, len(x)
    return windows if np.diff(windows[series.seen]).mean() < len(x) / 4 else None


def step_records(state: State, k: Constants, count: int = 1) -> Array:
    """The state's constants as the kernel builder takes them."""
    return as_records(Constants(**vars(k), reflects=state.positive), count)


def log_edge_factor(state: State, k: Constants, x0: Real, x1: Real) -> Real:
    """What makes the lowest node of a positive state stand for all those below it.

    Their masses fall geometrically, since the density is a power of x there.
    """
    return -np.log(-np.expm1(state.edge_power(k) * np.log(x0 / x1))) if state.positive else 0.0


def step_floors(log_stationary: Array, accuracy: Accuracy) -> Array:
    """The log of the smallest probability kept in each row of K: rare states keep fewer moves."""
    floor = -(accuracy.reach**2) / 2
    rarity = log_stationary.max(axis=-1, keepdims=True) - log_stationary
    return floor + np.minimum(rarity, -floor / 2)


def filter_floor(accuracy: Accuracy) -> float:
    """The same for the filter, with room for an observation that favours its tail."""
    return -(accuracy.reach**2) / 2 - 4


class ChainOnGrid:
    """Nodes `x`, the first state's law, and the kernels and observation densities over time."""

    def __init__(
        self,
        model: Model,
        series: Observed,
        values: Values,
        accuracy: Accuracy,
        grid: tuple[Lattice, int, int],
    ) -> None:
        self.model, self.series, self.values, self.accuracy = model, series, values, accuracy
        self.lattice, self.first, self.stop = grid
        self.k, self.noise = model.constants(values)
        self.x, self.weights = self.lattice.nodes(self.first, self.stop)
        self.log_weights = np.log(self.weights)
        self.log_weights[0] += log_edge_factor(model.state, self.k, *self.x[:2])
        self.log_initial = model.state.stationary_log_density(self.x, self.k) + self.log_weights
        self.floor = filter_floor(accuracy)
        self._build = kernel_builder(model.state)
        self._records = step_records(model.state, self.k)

    @cached_property
    def even_kernel(self) -> Kernel:
        """K over one step, with no observation to lean on."""
        floors = step_floors(self.log_initial, self.accuracy)
        return self._build(self.x, self.log_weights, self._records, floors, 0 * floors, 0.0)

    def kernel(self, t: int, log_p: Array) -> Kernel:
        """K from time t to the next, complete wherever the filter `log_p` needs it."""
        series, observation = self.series, self.model.observation
        leans = observation.leverage and series.seen[t]
        if not leans and (series.gaps is None or t == len(series.gaps)):
            return self.even_kernel
        records = self._records
        if series.gaps is not None:
            state = self.model.state
            records = step_records(state, state.constants(self.values, series.gaps[t]))
        pull = observation.shock(series.y[t], self.x, self.noise) if leans else 0 * self.x
        rho = float(self.noise.rho) if leans else 0.0
        return self._build(self.x, self.log_weights, records, self.floor - log_p, pull, rho)

    def log_emissions(self, stop: int) -> Iterator[Array]:
        """log g on the nodes up to `stop`, for one stretch of time after another."""
        y, rows = self.series.y, max(_CHUNK // len(self.x), 256)
        for begin in range(0, len(y), rows):
            piece = y[begin : begin + rows]
            yield log_emission(
                self.model.observation, piece, self.noise, self.lattice, self.first, stop
            )

    def steps(self) -> Iterator[tuple[Array, Array, float]]:
        """At each time: the log prediction, the log filter, and log p(y_t | earlier y)."""
        rows = (row for chunk in self.log_emissions(self.stop) for row in chunk)
        log_predicted = self.log_initial
        for t, log_g in enumerate(rows):
            log_p, increment = logspace.update(log_predicted, log_g)
            yield log_predicted, log_p, increment
            if increment == -np.inf:
                return
            log_predicted = logspace.predict(log_p, self.kernel(t, log_p), self.floor)

    def sweep(self) -> tuple[float, Array]:
        """log p(y) and the last filter, in memory that does not grow with the series."""
        total = 0.0
        if not has_fast_path(self.model, self.series, self.accuracy):
            for _, log_p, increment in self.steps():  # noqa: B007
                total += increment
            return total, np.exp(log_p)
        if (
            windows := narrow_windows(self.model, self.series, self.noise, self.x, self.accuracy)
        ) is not None:
            grid = (self.x, self.log_weights, self.log_initial)
            constants = (self._records, as_records(self.noise), self.accuracy.reach)
            return windowed_filter(Formulas.of(self.model))(
                self.series.y, windows, *grid, *constants
            )
        p = np.pad(np.exp(self.log_initial), (0, -len(self.x) % LANES))
        for count, log_g in enumerate(self.log_emissions(self.first + len(p))):
            g, log_scale = scaled(log_g)
            total += log_scale + forward(p, self.even_kernel, g, 0, count == 0, np.exp(self.floor))
        return total, p[: len(self.x)]
