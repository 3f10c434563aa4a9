"""What the passes give at one parameter point: laws, paths, model checks and the gradient."""

from functools import partial

import numpy as np

from hiddendiff.errors import GridError
from hiddendiff.filtering.base import MOST_WINDOW, Smoother
from hiddendiff.filtering.constants import NO_MEASURE, count_points
from hiddendiff.filtering.nodes import Accuracy, Marginals, Ragged, log_lump, node, position
from hiddendiff.filtering.quadrature.backward import backward_pass
from hiddendiff.filtering.quadrature.batch import Batch, constants_of, first_capacity, run_pass
from hiddendiff.filtering.quadrature.forward import forward_pass
from hiddendiff.filtering.quadrature.layout import lattice_of
from hiddendiff.filtering.quadrature.leave_one_out import Routes, leave_out_pass
from hiddendiff.filtering.quadrature.memory import Inputs, Work
from hiddendiff.model import Array, Generator, select
from hiddendiff.model.states.capabilities import edge_power

_MASSES_PER_TIME = 96  # room for a usual filter; a pass that needs more is run again
_MOST_MASSES = 40_000_000  # of all the filters together: 320 MB
_LEAST_CAPACITY = 1024  # nodes: a predicted law is wider than a filter
_INITIAL_NODES = (64, 20_000)  # the fewest and the most on which the initial law is given
_NOTHING, _NO_PARAMETERS = np.empty(0), np.empty((0, 2), bool)


class GridSmoother(Smoother):
    """The forward pass at one of a batch's points. `increments` holds each log p(y_t | earlier y)."""

    def __init__(self, batch: Batch, row: int = 0) -> None:
        self.model, self.series, self.accuracy = batch.model, batch.series, batch.accuracy
        self.values = {name: float(column[row, 0]) for name, column in batch.points.items()}
        length = len(self.series)
        self.step_spacings = batch.grids.base[row] + np.zeros(length)
        if not 0 < batch.grids.records["count"][row] <= MOST_WINDOW:
            raise GridError("No practical grid holds the first state.")
        self._initial = select(batch.initial, (row, 0))
        self._inputs = batch.inputs(np.array([row]))
        self._lattice = lattice_of(batch.grids.records[row])
        self._spacings = np.broadcast_to(self._inputs.spacings[0], length)
        self._forward(length)

    def _forward(self, length: int) -> None:
        """Run the forward pass with room enough, and keep its filters."""
        self._capacity = first_capacity(self._inputs.grids)
        entries = _MASSES_PER_TIME * length
        total, steps = np.empty(1), np.zeros((1, 2, length))
        while True:
            self._work = Work.make(self._inputs, self._capacity)
            filters = Ragged.make(length, entries)
            run_pass(forward_pass, self.model, self._inputs, self._work, total, filters, steps)
            if not np.isnan(total[0]):
                break
            if filters.start.max() <= entries:
                self._capacity = _larger(self._capacity, 2 * MOST_WINDOW)
            else:
                entries = _larger(entries, max(_MOST_MASSES, 2 * _MASSES_PER_TIME * length))
        if not np.isfinite(total[0]):
            raise GridError("The grid does not reach the data.")
        self.log_likelihood = float(total[0])
        self.increments, self._served = steps[0]
        self._filters = filters._replace(masses=filters.masses[: filters.start[-1]])

    def with_accuracy(self, accuracy: Accuracy) -> Smoother:
        return GridSmoother(Batch(self.model, self.series, self.values, accuracy))

    def filtered(self) -> Marginals:
        return Marginals(self._filters, self._lattice, self._spacings)

    def smoothed(self) -> Marginals:
        return self._backward(self._inputs, _NOTHING, _NO_PARAMETERS, _NOTHING)

    def draw_filtered(self, times: Array, count: int, rng: Generator) -> Array:
        return self.filtered().stratified(times, count, rng)

    def draw_path(self, rng: Generator) -> Array:
        uniforms = rng.uniform(size=len(self.series))
        laws = self._backward(self._inputs, uniforms, _NO_PARAMETERS, _NOTHING)
        return laws.expected(laws.nodes()[0])

    def _backward(self, inputs: Inputs, uniforms: Array, enters: Array, score: Array) -> Marginals:
        """The laws that `backward_pass` gives, whose arguments these are."""
        masses = self._filters.masses.copy()
        work = self._work.with_nudges(len(score))
        make_pass = partial(backward_pass, scoring=len(score) > 0)
        arguments = (self._filters, self._served, masses, uniforms, enters, score)
        run_pass(make_pass, self.model, inputs, work, *arguments)
        return Marginals(self._filters._replace(masses=masses), self._lattice, self._spacings)

    def gradient(self, nudged: dict[str, Array]) -> Array:
        """The change in log p(y) along each of some short moves from this point, to first order.

        `nudged` holds columns of values: this point, then the two ends of each move, up and down.
        """
        state, count = self.model.state, count_points(nudged)
        initial, by_step, by_y = constants_of(self.model, self.series, nudged)
        grids = np.repeat(self._inputs.grids, count)
        grids["edge_power"] = np.ravel(edge_power(state, initial))
        inputs = self._inputs._replace(grids=grids, state_params=by_step, obs_params=by_y)
        in_step = (by_step[1::2] != by_step[0]).any(axis=1)
        in_noise = (by_y[1::2] != by_y[0]).any(axis=1)
        enters = np.column_stack([in_step | (in_noise & self.model.step.depends_on_y), in_noise])
        score = np.zeros(count // 2)
        first, start, masses = self._backward(inputs, _NOTHING, enters, score).ragged
        # The initial law's part: its log density's change, averaged over the first smoothed law.
        held = np.flatnonzero(masses[: start[1]])
        x = node((first[0] + held) * self._spacings[0], self._lattice)[0]
        log_initial = np.broadcast_to(state.initial_log_density(x, initial), (count, len(x)))
        return score + (log_initial[1::2] - log_initial[2::2]) @ masses[held] / 2

    def left_out(self) -> Array:
        t = np.arange(1, len(self.series))
        after = np.minimum(t + 1, len(self.series) - 1)
        seen_after = np.where(after > t, self.series.y[after], np.nan)
        routes = Routes(t - 1, after, seen_after, self._spacings[after])
        inner = self._follow(self._inputs, routes.part(slice(-1)), self.smoothed().ragged.masses)[0]
        last = self._follow(self._inputs, routes.part(slice(-1, None)))[0]
        without = np.r_[inner, last]
        if not np.isfinite(without).all():  # the state then lay beyond the filter's tails
            return self.with_longer_tails().left_out()
        terms = self.increments[1:] + np.r_[self.increments[2:], 0.0][: len(t)] - without
        if self.model.state.flat:
            return np.r_[np.nan, terms]
        rest = self.series.without(0, measure_too=False)
        others = GridSmoother(Batch(self.model, rest, self.values, self.accuracy))
        return np.r_[self.log_likelihood - others.log_likelihood, terms]

    def log_predictive(self, origins: Array, targets: Array) -> Array:
        routes = Routes(origins, targets, self.series.y[targets], self._spacings[targets])
        return self._follow(self._unbounded(), routes)[0]

    def predicted(self, origins: Array, targets: Array, spacings: Array) -> Marginals:
        if origins[0] < 0:
            return self._initial_law(spacings[0])
        routes = Routes(origins, targets, np.full(len(targets), np.nan), spacings)
        totals, ends = self._follow(self._unbounded(), routes, keeps_laws=True)
        if not np.isfinite(totals).all():
            raise GridError("No practical grid holds the predicted state.")
        return Marginals(ends, self._lattice, spacings)

    def _unbounded(self) -> Inputs:
        """The inputs with no second series, and no end to the grid: a table spans only the data."""
        grids = self._inputs.grids.copy()
        grids["tabled"] = False
        return self._inputs._replace(grids=grids, measure=NO_MEASURE)

    def _initial_law(self, spacing: float) -> Marginals:
        state, params = self.model.state, self._initial
        ends = state.initial_range(params, self.accuracy.n_sd)
        low, high = position(np.array(ends), self._lattice)
        low = max(low, self._inputs.grids[0]["lowest"]) if state.positive else low
        spacing = (high - low) / np.clip((high - low) / spacing, *_INITIAL_NODES)
        numbers = np.arange(np.floor(low / spacing), high / spacing)
        x, slope = node(numbers * spacing, self._lattice)
        masses = np.exp(state.initial_log_density(x, params)) * slope
        if state.positive:
            masses[0] *= np.exp(log_lump(x[0], slope[0] * spacing, edge_power(state, params)))
        ragged = Ragged(numbers[:1].astype(int), np.array([0, len(x)]), masses / masses.sum())
        return Marginals(ragged, self._lattice, np.array([spacing]))

    def _follow(
        self, inputs: Inputs, routes: Routes, smoothed: Array = _NOTHING, keeps_laws: bool = False
    ) -> tuple[Array, Ragged]:
        """Run `leave_out_pass` with room enough; return its totals, and any laws that it kept."""
        routes = routes.part(slice(None))
        capacity = max(2 * self._capacity, _LEAST_CAPACITY)
        totals = np.zeros(len(routes.origins))
        kept = len(totals) if keeps_laws else 0
        while True:
            ends = Ragged.make(kept, min(kept * capacity, _MOST_MASSES))
            arguments = (self._filters, routes, self.step_spacings, totals, ends, smoothed)
            work = Work.make(inputs, capacity)
            if run_pass(leave_out_pass, self.model, inputs, work, *arguments):
                return totals, ends._replace(masses=ends.masses[: ends.start[-1]].copy())
            capacity = _larger(capacity, 2 * MOST_WINDOW)


def _larger(size: int, most: int) -> int:
    if size >= most:
        raise GridError("The state's laws need too many nodes to be kept.")
    return 4 * size
