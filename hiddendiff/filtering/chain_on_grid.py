"""The model as a finite Markov chain on quadrature nodes, and which recursion filters it."""

from functools import cached_property

import numpy as np

from hiddendiff.data.series import Observed
from hiddendiff.filtering.emission import Table, emission_table, mended_kinks
from hiddendiff.filtering.forward import fast_filter
from hiddendiff.filtering.grid import LARGE, Accuracy, Grid
from hiddendiff.filtering.kernel import Nodes
from hiddendiff.filtering.logspace import Course, log_passes
from hiddendiff.filtering.simd import LANES
from hiddendiff.filtering.steps import Formulas
from hiddendiff.model.formulas import Array, Constants, Values, as_records
from hiddendiff.model.spec import Model
from hiddendiff.model.states import State

_CHUNK = 500_000  # entries of g that are held at once
_FAST_REACH = 24.0  # further out, tail probabilities underflow unless they stay logarithms


def suits_fast_path(
    model: Model, series: Observed, noise: Constants, grid: Grid, accuracy: Accuracy
) -> bool:
    """Whether one kernel serves every step in ordinary floating point, and is worth building whole.

    It is not where each observation leaves only a small part of a large grid possible.
    """
    observation = model.observation
    if series.gaps is not None or observation.leverage or accuracy.reach > _FAST_REACH:
        return False
    if observation.takes_returns or grid.size < LARGE:
        return True
    x, sample = grid.nodes()[0], series.present[:: len(series.present) // 200 + 1]
    window = observation.state_range(np.zeros(1), noise, accuracy.reach)
    ends = np.searchsorted(x, sample[:, None] + np.array(window))
    return bool(np.diff(ends).mean() > grid.size / 4)


def _compiled_for(model: Model) -> tuple[Formulas, bool]:
    """The formulas, and whether a transition density costs more than looking it up does."""
    return Formulas.of(model), not model.state.gaussian_step


def _nodes(state: State, k: Constants, grid: Grid, first: Array) -> Nodes:
    """The nodes, with a row of logs for each parameter point, whose own nodes start at `first`."""
    x, weights = grid.nodes()
    log_weights = np.tile(np.log(weights), (len(first), 1))
    if state.positive:
        # The lowest node stands for all those below it. Their masses fall geometrically, since
        # the density is a power of x there.
        fall = np.ravel(state.edge_power(k)) * np.log(x[first] / x[first + 1])
        log_weights[np.arange(len(first)), first] -= np.log(-np.expm1(fall))
    log_initial = state.stationary_log_density(x, k) + log_weights
    return Nodes(x, weights, log_weights, log_initial, state.positive, state.reversible)


class FastFilters:
    """The filters of parameter points that share their observation densities, on the fast path.

    Point m has the nodes ends[m, 0] ≤ j < ends[m, 1] of the grid, which has LANES more to spare.
    """

    def __init__(
        self, model: Model, k: Constants, noise: Constants, grid: Grid, ends: Array, reach: float
    ) -> None:
        ends = ends - grid.first
        nodes = _nodes(model.state, k, grid, ends[:, 0])
        self.filters = np.exp(nodes.log_initial) * (np.arange(grid.size) < ends[:, 1:])
        self._fixed = (nodes, ends, as_records(k, len(ends)), as_records(noise))
        self._run, self._reach, self._fresh = fast_filter(*_compiled_for(model)), reach, True

    def advance(self, table: Table) -> Array:
        """Take in the next observations, and return their log-likelihood at each point."""
        fresh, self._fresh = self._fresh, False
        return table.log_scale + self._run(*self._fixed, table.g, self.filters, fresh, self._reach)


class ChainOnGrid:
    """The chain at one parameter point."""

    def __init__(
        self, model: Model, series: Observed, values: Values, accuracy: Accuracy, grid: Grid
    ) -> None:
        self.model, self.series, self.values = model, series, values
        self.accuracy, self.grid = accuracy, grid
        self.k, self.noise = model.constants(values)
        self.x, self.passes = grid.nodes()[0], log_passes(*_compiled_for(model))

    @cached_property
    def nodes(self) -> Nodes:
        """The nodes, for the general path."""
        nodes = _nodes(self.model.state, self.k, self.grid, np.zeros(1, int))
        return nodes._replace(log_weights=nodes.log_weights[0], log_initial=nodes.log_initial[0])

    @cached_property
    def course(self) -> Course:
        """The series and the constants, for the general path."""
        state, observation = self.model.state, self.model.observation
        y, gaps = self.series.y, self.series.gaps
        k = self.k if gaps is None else state.constants(self.values, gaps)
        return Course(
            y,
            np.full(len(y), np.nan) if observation.takes_returns else y,
            *mended_kinks(observation, y, self.noise, self.grid),
            as_records(k, 1 if gaps is None else len(gaps)),
            as_records(self.noise),
            self.accuracy.reach,
        )

    @property
    def is_fast(self) -> bool:
        """Whether `sweep` takes the fast path."""
        return suits_fast_path(self.model, self.series, self.noise, self.grid, self.accuracy)

    def sweep(self) -> tuple[float, Array]:
        """log p(y) and the last filter, without keeping a law for every time."""
        model, y, size = self.model, self.series.y, self.grid.size
        if not self.is_fast:
            last = np.full((1, size), -np.inf)
            increments = self.passes.forward(self.nodes, self.course, last, np.empty((0, 0)))
            return float(increments.sum()), np.exp(last[0])
        grid, ends = self.grid._replace(stop=self.grid.stop + LANES), np.array([self.grid[1:]])
        fast = FastFilters(model, self.k, self.noise, grid, ends, self.accuracy.reach)
        total, rows = 0.0, max(_CHUNK // size, 256)
        for begin in range(0, len(y), rows):
            table = emission_table(model.observation, y[begin : begin + rows], self.noise, grid)
            total += float(fast.advance(table)[0])
        return total, fast.filters[0, :size]
