"""What the passes give at one parameter point: laws, paths, model checks and the gradient."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hiddendiff.errors import GridError
from hiddendiff.filtering.by_time import NO_MEASURE, constants_by_time
from hiddendiff.filtering.quadrature.backward import backward_pass
from hiddendiff.filtering.quadrature.batch import (
    MOST_WINDOW,
    Batch,
    first_capacity,
    first_constants,
    run_pass,
    work_for,
)
from hiddendiff.filtering.quadrature.forward import forward_pass
from hiddendiff.filtering.quadrature.leave_one_out import Routes, leave_out_pass
from hiddendiff.filtering.quadrature.memory import Inputs, Ragged
from hiddendiff.filtering.quadrature.nodes import (
    TAIL_SDS,
    Accuracy,
    Lattice,
    log_lump,
    node,
    position,
)
from hiddendiff.model.formulas import Array, Constants, Real, as_records
from hiddendiff.model.states.capabilities import edge_power

_MOST_MASSES = 40_000_000  # of all the filters together
_LEAST_CAPACITY = 1024  # nodes: a predicted law is wider than a filter
_NOTHING, _NO_PARAMETERS = np.empty(0), np.empty((0, 2), bool)


class Laws(NamedTuple):
    """The state's law at each time: masses on the nodes of a lattice, at that time's spacing."""

    ragged: Ragged
    lattice: Lattice
    spacings: Array

    @property
    def times(self) -> Array:
        """The time to which each mass belongs."""
        return np.repeat(np.arange(len(self.spacings)), np.diff(self.ragged.start))

    def nodes(self) -> tuple[Array, Array]:
        """The state at each mass, and its quadrature weight."""
        first, start, masses = self.ragged
        numbers = np.repeat(first - start[:-1], np.diff(start)) + np.arange(len(masses))
        if np.ptp(self.spacings) == 0 and np.ptp(numbers) < len(masses):  # few nodes, many times
            spacing, lowest = self.spacings[0], numbers.min()
            x, slope = node(np.arange(lowest, numbers.max() + 1) * spacing, self.lattice)
            return x[numbers - lowest], (slope * spacing)[numbers - lowest]
        spacings = np.repeat(self.spacings, np.diff(start))
        x, slope = node(numbers * spacings, self.lattice)
        return x, slope * spacings

    def expected(self, values: Array) -> Array:
        """At each time, the mean of a function that has these values at the nodes."""
        return np.add.reduceat(self.ragged.masses * values, self.ragged.start[:-1])

    def quantiles(self, times: Array, count: int, rng: np.random.Generator) -> Array:
        """For each of these times, a stratified sample of `count` nodes."""
        first, start, masses = self.ragged
        below = np.r_[0.0, np.cumsum(np.maximum(masses, 0.0))]
        low, high = below[start[times], None], below[start[times + 1], None]
        levels = low + (high - low) * (np.arange(count) + rng.uniform(0.001, 0.999)) / count
        numbers = np.searchsorted(below, levels) - 1 + (first - start[:-1])[times, None]
        return node(numbers * self.spacings[times, None], self.lattice)[0]


class Smoother:
    """The forward pass at one of a batch's points, kept for all that follows from it."""

    def __init__(self, batch: Batch, row: int = 0) -> None:
        self.model, self.series, self._batch, self._row = batch.model, batch.series, batch, row
        self.values = {name: float(column[row, 0]) for name, column in batch.points.items()}
        grid, length = batch.grids.records[row], len(self.series)
        if not 0 < grid["count"] <= MOST_WINDOW:
            raise GridError("No practical grid holds the first state.")
        self._inputs, self._steps = batch.inputs(np.array([row])), np.zeros((2, length))
        self._lattice = Lattice(*(grid[name] for name in Lattice._fields))
        self._spacings = np.broadcast_to(self._inputs.spacings[0], length)
        self._capacity = first_capacity(self._inputs.grids)
        entries = 96 * length
        total = np.empty(1)
        while True:
            self._work = work_for(self._inputs, self._capacity)
            filters = Ragged.make(length, entries)
            run_pass(
                forward_pass,
                self.model,
                self._inputs,
                self._work,
                total,
                filters,
                self._steps[None],
            )
            if not np.isnan(total[0]):
                break
            if filters.start.max() <= entries:
                self._capacity = _larger(self._capacity, 2 * MOST_WINDOW)
            else:
                entries = _larger(entries, max(_MOST_MASSES, 200 * length))
        if not np.isfinite(total[0]):
            raise GridError("The grid does not reach the data.")
        self.log_likelihood = float(total[0])
        self._filters = filters._replace(masses=filters.masses[: filters.start[-1]])

    @property
    def tabled(self) -> bool:
        """Whether one kernel, kept in a table, serves the steps."""
        return bool(self._inputs.grids[0]["tabled"])

    @property
    def increments(self) -> Array:
        """log p(y_t | earlier y)."""
        return self._steps[0]

    def filtered(self) -> Laws:
        """p(x_t | y up to t)."""
        return Laws(self._filters, self._lattice, self._spacings)

    def smoothed(self) -> Laws:
        """p(x_t | all y)."""
        return self._backward(self._inputs)

    def draw_path(self, rng: np.random.Generator) -> Array:
        """One path from the joint smoothing law."""
        laws = self._backward(self._inputs, rng.uniform(size=len(self.series)))
        return laws.expected(laws.nodes()[0])

    def _backward(
        self,
        inputs: Inputs,
        uniforms: Array = _NOTHING,
        enters: Array = _NO_PARAMETERS,
        score: Array = _NOTHING,
    ) -> Laws:
        masses, work = self._filters.masses.copy(), self._work.with_nudges(len(score))
        run_pass(
            partial(backward_pass, scoring=len(score) > 0),
            self.model,
            inputs,
            work,
            self._filters,
            self._steps[1],
            masses,
            uniforms,
            enters,
            score,
        )
        return Laws(self._filters._replace(masses=masses), self._lattice, self._spacings)

    def gradient(self, nudged: dict[str, Array]) -> Array:
        """The change in log p(y) along each of some short moves from this point, to first order.

        `nudged` holds columns of values: this point, then the two ends of each move, up and down.
        """
        state, count = self.model.state, len(next(iter(nudged.values())))
        state_params, obs_params = (
            as_records(c, (count, 1)) for c in constants_by_time(self.model, self.series, nudged)
        )
        initial = first_constants(self.model, self.series, nudged)
        grids = np.repeat(self._inputs.grids, count)
        grids["edge_power"] = np.ravel(edge_power(state, initial))
        in_step, in_noise = (
            (table[1::2] != table[0]).any(axis=1) for table in (state_params, obs_params)
        )
        enters = np.column_stack([in_step | (in_noise & self.model.step.depends_on_y), in_noise])
        score = np.zeros(count // 2)
        laws = self._backward(
            self._inputs._replace(grids=grids, state_params=state_params, obs_params=obs_params),
            _NOTHING,
            enters,
            score,
        )
        masses = laws.ragged.masses[: laws.ragged.start[1]]
        x = node(
            (laws.ragged.first[0] + np.flatnonzero(masses)) * self._spacings[0], self._lattice
        )[0]
        log_initial = np.broadcast_to(state.initial_log_density(x, initial), (count, len(x)))
        return score + (log_initial[1::2] - log_initial[2::2]) @ masses[masses != 0] / 2

    def left_out(self) -> Array:
        """log p(y_t | every other observation), with the state integrated out.

        Any second series counts among the others, at time t too. Under a flat start the first
        observation is given, and its term is NaN.
        """
        batch, length = self._batch, len(self.series)
        t = np.arange(1, length)
        after = np.minimum(t + 1, length - 1)
        seen_after = np.where(after > t, self.series.y[after], np.nan)
        routes = Routes(t - 1, after, seen_after, self._spacings[after])
        smoothed = self.smoothed().ragged.masses
        without = np.r_[
            self._follow(self._inputs, Routes(*(part[:-1] for part in routes)), smoothed)[0],
            self._follow(self._inputs, Routes(*(part[-1:] for part in routes)))[0],
        ]
        if not np.isfinite(without).all():  # the state then lay beyond the filter's tails
            return self.with_longer_tails().left_out()
        terms = self.increments[1:] + np.r_[self.increments[2:], 0.0][: len(t)] - without
        if self.model.state.flat:
            return np.r_[np.nan, terms]
        rest = self.series.without(0, measure_too=False)
        others = Smoother(Batch.at(self.model, rest, self.values, batch.accuracy))
        return np.r_[self.log_likelihood - others.log_likelihood, terms]

    @property
    def accuracy(self) -> Accuracy:
        """The effort of its grid."""
        return self._batch.accuracy

    def with_accuracy(self, accuracy: Accuracy) -> "Smoother":
        """The same filter on another grid."""
        return Smoother(Batch.at(self.model, self.series, self.values, accuracy))

    def with_longer_tails(self) -> "Smoother":
        """The same filter, keeping more of every law's tails."""
        if self.accuracy.tail_level + 1 == len(TAIL_SDS):
            raise GridError("An observation lies too far out for any grid's tails.")
        return self.with_accuracy(self.accuracy._replace(tail_level=self.accuracy.tail_level + 1))

    @property
    def step_spacings(self) -> Array:
        """At each time, the spacing that the state's steps need, whatever is observed."""
        return np.array(np.broadcast_to(self._batch.grids.base[self._row], len(self.series)))

    def obs_params_at(self, times: Real) -> Constants:
        """The observation's constants at these times. One that never changes stays a number."""
        records = self._inputs.obs_params[0]
        columns = {name: records[name] for name in records.dtype.names}
        return Constants(**{n: c[times] if np.ptp(c) else c[0] for n, c in columns.items()})

    def log_predictive(self, origins: Array, targets: Array) -> Array:
        """log p(y_target | data up to the origin), for each pair of times; 0 where y is missing."""
        routes = Routes(origins, targets, self.series.y[targets], self._spacings[targets])
        return self._follow(self._unbounded(), routes)[0]

    def predicted(self, origins: Array, targets: Array, spacings: Array) -> Laws:
        """p(x_target | data up to the origin), for each pair of times, on nodes at these spacings.

        The single pair (-1, 0) gives the initial law.
        """
        if origins[0] < 0:
            return self._initial_law(spacings[0])
        routes = Routes(origins, targets, np.full(len(targets), np.nan), spacings)
        totals, ends = self._follow(self._unbounded(), routes, keeps_laws=True)
        if not np.isfinite(totals).all():
            raise GridError("No practical grid holds the predicted state.")
        return Laws(ends, self._lattice, spacings)

    def _unbounded(self) -> Inputs:
        """The inputs with no second series, and no end to the grid: a table spans only the data."""
        grids = self._inputs.grids.copy()
        grids["tabled"] = False
        return self._inputs._replace(grids=grids, measure=NO_MEASURE)

    def _initial_law(self, spacing: float) -> Laws:
        state, lowest = self.model.state, self._inputs.grids[0]["lowest"]
        state_params = Constants(
            **{name: v[self._row, 0] for name, v in vars(self._batch.initial).items()}
        )
        low, high = position(
            np.array(state.initial_range(state_params, self.accuracy.n_sd)), self._lattice
        )
        low = max(low, lowest) if state.positive else low
        spacing = max(min(spacing, (high - low) / 64), (high - low) / 20_000)
        numbers = np.arange(np.floor(low / spacing), high / spacing)
        x, slope = node(numbers * spacing, self._lattice)
        masses = np.exp(state.initial_log_density(x, state_params)) * slope
        if state.positive:
            masses[0] *= np.exp(log_lump(x[0], slope[0] * spacing, edge_power(state, state_params)))
        ragged = Ragged(numbers[:1].astype(int), np.array([0, len(x)]), masses / masses.sum())
        return Laws(ragged, self._lattice, np.array([spacing]))

    def _follow(
        self, inputs: Inputs, routes: Routes, smoothed: Array = _NOTHING, keeps_laws: bool = False
    ) -> tuple[Array, Ragged]:
        """Run `leave_out_pass` with room enough; return its totals, and any laws that it kept."""
        routes = Routes(*(np.array(part) for part in routes))  # writable, as it was compiled for
        capacity = max(2 * self._capacity, _LEAST_CAPACITY)
        totals, kept = np.zeros(len(routes.origins)), len(routes.origins) * keeps_laws
        while True:
            ends = Ragged.make(kept, min(kept * capacity, _MOST_MASSES))
            arguments = (self._filters, routes, self.step_spacings, totals, ends, smoothed)
            work = work_for(inputs, capacity)
            if run_pass(leave_out_pass, self.model, inputs, work, *arguments):
                return totals, ends._replace(masses=ends.masses[: ends.start[-1]].copy())
            capacity = _larger(capacity, 2 * MOST_WINDOW)


def _larger(size: int, most: int) -> int:
    if size >= most:
        raise GridError("The state's laws need too many nodes to be kept.")
    return 4 * size
