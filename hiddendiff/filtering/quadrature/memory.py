"""The arrays that the compiled passes read and write. They allocate nothing themselves."""

import math
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.quadrature.kernel import FIELDS, Span
from hiddendiff.filtering.quadrature.lanes import BLOCK
from hiddendiff.model.formulas import Array, at_time, expanded_in_place, formula
from hiddendiff.model.step import StepInputs

TABLE, STEP = 0, 1  # the first two arrays of `Work.sources`


class Inputs(NamedTuple):
    """A series, and a row for each parameter point. What does not change in time has one column.

    A record of `grids` is described in `layout.Grids`.
    """

    y: Array
    measure: Array  # the realized measure; a single NaN if there is none
    grids: Array
    spacings: Array  # h at each time
    log_initial: Array  # the initial law's log density at the first time's nodes
    state_params: Array  # the constants of the step out of each time
    obs_params: Array  # those of the observation at each time
    log_cutoff: float


@expanded_in_place
def step_inputs(inputs: Inputs, m: int, t: int) -> StepInputs:
    """The data and the constants of time t, at the parameter point m."""
    state_params = at_time(inputs.state_params[m], t)
    obs_params = at_time(inputs.obs_params[m], t)
    return StepInputs(inputs.y[t], at_time(inputs.measure, t), state_params, obs_params)


class Window(NamedTuple):
    """Where a law lies in its array: entries low to high, of which entry 0 would be node `origin`."""

    origin: int
    low: int
    high: int


def _aligned(*shape: int) -> Array:
    """An empty array whose blocks each fill one line of the processor's cache."""
    size = math.prod(shape)
    roomy = np.empty(size + BLOCK)
    begin = -roomy.ctypes.data // 8 % BLOCK
    return roomy[begin : begin + size].reshape(shape)


class Work(NamedTuple):
    """Scratch space for windows of up to `len(bounds)` nodes."""

    laws: Array  # the one being read, and those being made
    sources: Array  # a table's, a step's, and more for the gradient
    bounds: Array
    shifts: Array
    terms: Array  # a block for each source
    sums: Array  # the same, for the backward pass
    # Where one kernel serves every step, it is kept: each block's rows, and which are not nil.
    kernel: Array
    bands: Array
    weights: Array
    densities: Array  # g by time and node, kept for the next point of the same group
    groups: Array  # the group for which each block of those was made
    counts: Array  # the expected number of each move, for the gradient

    @classmethod
    def make(cls, capacity: int, table: int, shared: tuple[int, int] = (0, 0)) -> "Work":
        """Room for windows of `capacity` nodes, and for a kept kernel on `table` nodes."""
        return cls(
            _aligned(2, capacity),
            np.zeros((2, 2 * FIELDS, capacity + BLOCK)),
            np.empty(capacity),
            np.empty(capacity),
            _aligned(capacity * BLOCK),
            _aligned(capacity * BLOCK),
            _aligned(table * table),
            np.empty((table, 2), np.int64),
            np.empty(table),
            _aligned(*shared),
            np.zeros(shared, np.int16),
            np.empty(0),
        )

    def with_nudges(self, count: int) -> "Work":
        """The same, with room for the gradient in this many parameters."""
        if not count:
            return self
        sources = np.concatenate([self.sources, np.zeros((1 + count, *self.sources.shape[1:]))])
        return self._replace(sources=sources, counts=np.zeros_like(self.kernel))


class Ragged(NamedTuple):
    """A law at each time: its masses are masses[start[t] : start[t + 1]], from node first[t] on."""

    first: Array
    start: Array
    masses: Array

    @classmethod
    def make(cls, length: int, entries: int) -> "Ragged":
        """Room for this many times, and masses in all."""
        return cls(np.zeros(length, np.int64), np.zeros(length + 1, np.int64), np.empty(entries))


@formula
def whole_blocks(window: Window, width: int) -> Span:
    """The window's range, widened to whole blocks."""
    return window.low - window.low % width, window.high + -window.high % width


@formula
def keep(laws: Ragged, t: int, law: Array, window: Window, width: int) -> bool:
    """Append a law, and say whether there was room."""
    low, high = whole_blocks(window, width)
    laws.first[t], laws.start[t + 1] = window.origin + low, laws.start[t] + high - low
    if laws.start[t + 1] > len(laws.masses):
        return False
    kept, law = laws.masses[laws.start[t] :], law[low:]
    for i in range(high - low):
        kept[i] = law[i]
    return True


@formula
def recall(laws: Ragged, t: int, law: Array, grid: Any) -> Window:
    """Put a kept law back into an array."""
    origin, kept = grid.first if grid.tabled else laws.first[t], laws.masses[laws.start[t] :]
    low, size = laws.first[t] - origin, laws.start[t + 1] - laws.start[t]
    for i in range(size):
        law[low + i] = kept[i]
    return Window(origin, low, low + size)
