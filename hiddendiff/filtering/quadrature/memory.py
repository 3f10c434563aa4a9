"""The arrays that the compiled passes read and write. They allocate nothing themselves."""

import math
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.lanes import BLOCK
from hiddendiff.filtering.nodes import Ragged
from hiddendiff.filtering.quadrature.kernel import FIELDS, Span
from hiddendiff.model import Array, StepInputs, at_time, expanded_in_place, formula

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
    floor: float  # exp(−log_cutoff): a mass below it is dropped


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
    bounds: Array  # the most that each source can give to a block, as a logarithm
    shifts: Array  # the log of the factor that was taken out of each block of a new law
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
    def make(cls, inputs: Inputs, capacity: int, shared: tuple[int, int] = (0, 0)) -> "Work":
        """Room for windows of `capacity` nodes, any kept kernel, and g at `shared` (times, nodes)."""
        table = int((inputs.grids["count"] * inputs.grids["tabled"]).max())
        return cls(
            laws=_aligned(2, capacity),
            sources=np.zeros((2, 2 * FIELDS, capacity + BLOCK)),
            bounds=np.empty(capacity),
            shifts=np.empty(capacity),
            terms=_aligned(capacity * BLOCK),
            sums=_aligned(capacity * BLOCK),
            kernel=_aligned(table * table),
            bands=np.empty((table, 2), np.int64),
            weights=np.empty(table),
            densities=_aligned(*shared),
            groups=np.zeros(shared, np.int16),
            counts=np.empty(0),
        )

    def with_nudges(self, count: int) -> "Work":
        """The same, with room for the gradient in this many parameters."""
        if not count:
            return self
        sources = np.concatenate([self.sources, np.zeros((1 + count, *self.sources.shape[1:]))])
        return self._replace(sources=sources, counts=np.zeros_like(self.kernel))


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
    origin = grid.first if grid.tabled else laws.first[t]
    kept = laws.masses[laws.start[t] : laws.start[t + 1]]
    low = laws.first[t] - origin
    for i in range(len(kept)):
        law[low + i] = kept[i]
    return Window(origin, low, low + len(kept))
