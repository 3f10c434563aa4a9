"""What the passes give at one parameter point: laws, paths, model checks and the gradient."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hiddendiff.errors import GridError
from hiddendiff.filtering.quadrature.backward import backward_pass
from hiddendiff.filtering.quadrature.batch import (
    MOST_WINDOW,
    Batch,
    constants_by_time,
    first_capacity,
    first_constants,
    run_pass,
    work_for,
)
from hiddendiff.filtering.quadrature.blind import blind_pass
from hiddendiff.filtering.quadrature.forward import forward_pass
from hiddendiff.filtering.quadrature.memory import Inputs, Ragged
from hiddendiff.filtering.quadrature.nodes import REACHES, Lattice, log_lump, node, position
from hiddendiff.model.formulas import Array, Constants, Real, as_records

_MOST_MASSES = 40_000_000  # of all the filters together
_TIMES_AT_ONCE = 2000  # of predicted laws, which are wide and may be fine
_FINEST_PREDICTION = 1 / 32  # of the spacing that the steps need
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
                batch.traits,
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

    def draw_last(self, rng: np.random.Generator, size: int) -> Array:
        """Draws of the last state."""
        masses = np.maximum(self._filters.masses[self._filters.start[-2] :], 0)
        numbers = self._filters.first[-1] + rng.choice(len(masses), size, p=masses / masses.sum())
        return node(numbers * self._spacings[-1], self._lattice)[0]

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
            self._batch.traits,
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
        k, noise = (
            as_records(c, (count, 1)) for c in constants_by_time(self.model, self.series, nudged)
        )
        initial = first_constants(self.model, self.series, nudged)
        grids = np.repeat(self._inputs.grids, count)
        grids["edge_power"] = np.ravel(state.edge_power(initial))
        in_step, in_noise = ((table[1::2] != table[0]).any(axis=1) for table in (k, noise))
        enters = np.column_stack([in_step | (in_noise & self.model.observation.leverage), in_noise])
        score = np.zeros(count // 2)
        laws = self._backward(
            self._inputs._replace(grids=grids, k=k, noise=noise), _NOTHING, enters, score
        )
        masses = laws.ragged.masses[: laws.ragged.start[1]]
        x = node(
            (laws.ragged.first[0] + np.flatnonzero(masses)) * self._spacings[0], self._lattice
        )[0]
        log_initial = np.broadcast_to(state.initial_log_density(x, initial), (count, len(x)))
        return score + (log_initial[1::2] - log_initial[2::2]) @ masses[masses != 0] / 2

    def left_out(self) -> Array:
        """log p(y_t | every other observation), with the state integrated out."""
        batch, ratios = self._batch, np.zeros(len(self.series))
        self._blind(self._base.copy(), 1, 0, self.smoothed().ragged.masses, ratios)
        if not np.isfinite(
            ratios
        ).all():  # without some datum, the state lay beyond the filter's tails
            if batch.accuracy.extent + 1 == len(REACHES):
                raise GridError("An observation is too extreme to be left out.")
            longer = batch.accuracy._replace(extent=batch.accuracy.extent + 1)
            return Smoother(Batch.at(self.model, self.series, self.values, longer)).left_out()
        terms = self.increments + np.r_[self.increments[1:], 0.0] - ratios
        if self.model.state.flat:  # the likelihood is given the first observation
            return np.r_[0.0, terms[1:]]
        rest = Smoother(Batch.at(self.model, self.series.without(0), self.values, batch.accuracy))
        return np.r_[self.log_likelihood - rest.log_likelihood, terms[1:]]

    def probability_transforms(self, y: Array | None = None, second: bool = False) -> Array:
        """P(Y_t ≤ y_t | earlier data), which is uniform and independent if the model is right.

        It may be taken at other values `y`, and of the `second` series.
        """
        begins, y = (
            [0, *range(1, len(self.series), _TIMES_AT_ONCE)],
            self.series.y if y is None else y,
        )
        pairs = zip(begins, np.split(y, begins[1:]), strict=True)
        return np.concatenate([self.predictive_cdf(begin, part, second) for begin, part in pairs])

    def predictive_cdf(self, begin: int, y: Array, second: bool = False) -> Array:
        """P(Y_t ≤ y | earlier data), for a value at each time from `begin` on; or at time 0 alone."""
        observation = self.model.observation
        if begin == 0 and self.model.state.flat:  # nothing predicts the first observation
            return np.full(1, np.nan)
        laws = self._predicted(self._fine_spacings(), begin, len(y))
        (x, weights), noise = laws.nodes(), self._noise_at(begin + laws.times)
        if second:
            mean, sd = observation.measure_law(x, noise)
            return laws.expected(ndtr((y[laws.times] - mean) / sd))
        if observation.locates_state:  # a sharper step than this would fall between nodes
            noise.noise_sd = np.maximum(noise.noise_sd, 0.7 * weights)
        return laws.expected(observation.cdf(y[laws.times], x, noise))

    @property
    def _base(self) -> Array:
        return np.broadcast_to(self._batch.grids.base[self._row], len(self.series))

    def _noise_at(self, times: Real) -> Constants:
        """The observation's constants at these times. One that never changes stays a number."""
        records = self._inputs.noise[0]
        columns = {name: records[name] for name in records.dtype.names}
        return Constants(**{n: c[times] if np.ptp(c) else c[0] for n, c in columns.items()})

    def _fine_spacings(self) -> Array:
        """Spacings at which the predicted laws also resolve the noise, within reason."""
        observation, base = self.model.observation, self._base
        if not observation.locates_state or self.tabled:
            return np.maximum(self._spacings, _FINEST_PREDICTION * base)
        tops = (self._filters.first + np.diff(self._filters.start)) * self._spacings
        x, slope = node(tops, self._lattice)
        widths = base * slope / observation.resolution(x, self._noise_at(np.arange(len(x))))
        return base * np.maximum((1 + widths**2) ** -0.5, _FINEST_PREDICTION)

    def _predicted(self, spacings: Array, begin: int, length: int) -> Laws:
        """p(x_t | earlier y) at `length` times from `begin` on; or the initial law alone."""
        if begin > 0:
            ragged = self._blind(spacings, begin, length, _NOTHING, _NOTHING)
            return Laws(ragged, self._lattice, spacings[begin : begin + length])
        state, lowest = self.model.state, self._inputs.grids[0]["lowest"]
        k = Constants(**{name: v[self._row, 0] for name, v in vars(self._batch.initial).items()})
        low, high = position(
            np.array(state.initial_range(k, self._batch.accuracy.reach)), self._lattice
        )
        low = max(low, lowest) if state.positive else low
        spacing = max(min(spacings[0], (high - low) / 64), (high - low) / 20_000)
        numbers = np.arange(np.floor(low / spacing), high / spacing)
        x, slope = node(numbers * spacing, self._lattice)
        masses = np.exp(state.initial_log_density(x, k)) * slope
        if state.positive:
            masses[0] *= np.exp(log_lump(x[0], slope[0] * spacing, state.edge_power(k)))
        ragged = Ragged(numbers[:1].astype(int), np.array([0, len(x)]), masses / masses.sum())
        return Laws(ragged, self._lattice, np.array([spacing]))

    def _blind(
        self, spacings: Array, begin: int, length: int, smoothed: Array, ratios: Array
    ) -> Ragged:
        """Run `blind.blind_pass` with room enough, and return its predicted laws."""
        capacity, noise = self._capacity, self._inputs.noise.copy()
        if self.model.observation.log_measure_density is not None:
            noise["measured"] = 0.0
        while True:
            predicted = Ragged.make(length, length * min(capacity, _MOST_MASSES // _TIMES_AT_ONCE))
            work = work_for(self._inputs, capacity)
            if run_pass(
                blind_pass,
                self._batch.traits,
                self._inputs,
                self._inputs._replace(noise=noise),
                work,
                self._filters,
                spacings,
                begin,
                predicted,
                smoothed,
                ratios,
            ):
                return predicted._replace(masses=predicted.masses[: predicted.start[-1]])
            capacity = _larger(capacity, 2 * MOST_WINDOW)


def _larger(size: int, most: int) -> int:
    if size >= most:
        raise GridError("The state's laws need too many nodes to be kept.")
    return 4 * size
