"""Parameter points laid out for the compiled passes, and the running of those passes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering import constants
from hiddendiff.filtering.base import MOST_WINDOW
from hiddendiff.filtering.lanes import BLOCK, Lanes, run_in_lanes
from hiddendiff.filtering.nodes import Accuracy, Ragged, node
from hiddendiff.filtering.quadrature.extent import Extent
from hiddendiff.filtering.quadrature.forward import forward_pass
from hiddendiff.filtering.quadrature.kernel import Traits
from hiddendiff.filtering.quadrature.layout import Layout, lattice_of
from hiddendiff.filtering.quadrature.memory import Inputs, Work
from hiddendiff.filtering.quadrature.stencil import stencil_pass
from hiddendiff.model import Array, Constants, Formula, Model, Values, as_records
from hiddendiff.model.formulas import select
from hiddendiff.runtime.workers import Map

_FIRST_WINDOW = 1024  # nodes: room for nearly every law, so that few passes must be run again
_SMALL_GRID = 256  # nodes: points with fewer all go together
_MOST_NODES_IN_JOB = 10**6  # summed over its points, so that their first laws take little memory
_MOST_DENSITIES = 16_000_000  # values of g that points may share: 128 MB
_NO_FILTERS, _NO_STEPS = Ragged.make(0, 0), np.empty((0, 2, 0))


def run_pass(make: Callable[[Traits, Lanes], Formula], model: Model, *arguments: Any) -> Any:
    """Run one of this model's compiled passes."""
    return run_in_lanes(make, Traits.of(model), *arguments)


def as_columns(values: Values) -> Values:
    """Each parameter's values as a column, all of one length."""
    columns = np.broadcast_arrays(*(np.reshape(v, (-1, 1)).astype(float) for v in values.values()))
    return dict(zip(values, columns, strict=True))


def constants_of(model: Model, series: Dataset, points: Values) -> tuple[Constants, Array, Array]:
    """The initial law's constants as columns; and the steps' and the observations' as records."""
    shape = (constants.count_points(points), 1)
    first = as_records(constants.initial_constants(model, series, points), shape)
    initial = Constants(**{name: first[name][:, :1] for name in first.dtype.names or ()})
    state_params, obs_params = constants.constants_by_time(model, series, points)
    return initial, as_records(state_params, shape), as_records(obs_params, shape)


@dataclass(eq=False)
class Batch:
    """Parameter points, each with its grid. Each must have an initial law.

    With `shared`, all take the same nodes. With `stencils`, the grids serve `log_likelihoods` only,
    and no smoother. `by_step` and `by_y` hold the constants of each step and of each observation.
    """

    model: Model
    series: Dataset
    points: Values
    accuracy: Accuracy
    shared: bool = False
    stencils: bool = False

    def __post_init__(self) -> None:
        model, series = self.model, self.series
        self.points = as_columns(self.points)
        with np.errstate(all="ignore"):  # an absurd point gets no grid
            self.initial, self.by_step, self.by_y = constants_of(model, series, self.points)
            has_one_kernel = self.by_step.shape[1] == 1 and model.state.stationary
            may_table = has_one_kernel and Traits.of(model).can_table
            extent = Extent(model, series, self.initial, self.points, self.accuracy)
            self.grids = Layout(extent, self.shared).grids(may_table, self.stencils)

    def first_nodes(self, rows: Array) -> Array:
        """The states at the first time's nodes, shape (rows, nodes). A shorter row repeats its last."""
        grids = self.grids.records[rows, None]
        numbers = grids["first"] + np.minimum(np.arange(grids["count"].max()), grids["count"] - 1)
        return node(numbers * self.grids.spacings[rows, :1], lattice_of(grids))[0]

    def inputs(self, rows: Array) -> Inputs:
        """These points, as the passes take them."""
        initial = select(self.initial, rows)
        with np.errstate(all="ignore"):  # a density too small for its logarithm is -inf
            log_initial = self.model.state.initial_log_density(self.first_nodes(rows), initial)
        return Inputs(
            self.series.y,
            constants.measure_by_time(self.series),
            self.grids.records[rows],
            self.grids.spacings[rows],
            log_initial,
            self.by_step[rows],
            self.by_y[rows],
            self.accuracy.log_cutoff,
            math.exp(-self.accuracy.log_cutoff),
        )

    def log_likelihoods(
        self, most_nodes: int, parallel: Map, threads: int, increments: Array | None = None
    ) -> Array:
        """log p(y) at each point, or NaN if some law needs more than `most_nodes` nodes.

        `increments` may take each log p(y_t | earlier y), as far as the filter gets.
        """
        result = np.full(len(self.grids.records), np.nan)
        jobs = list(self._jobs(most_nodes, 1 if threads == 1 else 2 * threads))
        forward = partial(self._forward, most_nodes, increments)
        for rows, values in zip(jobs, parallel(forward, jobs), strict=True):
            result[rows] = values
        return result

    def _jobs(self, most_nodes: int, fewest: int) -> Iterator[Array]:
        """The points in groups of about one size that take the same pass, sorted by their lattice."""
        counts = self.grids.records["count"]
        usable = (counts > 0) & (counts <= most_nodes)
        sizes = 2 ** np.log2(np.maximum(counts, _SMALL_GRID)).astype(int)
        kinds = np.where(self.grids.stencilled, -sizes, sizes)
        order = np.lexsort(lattice_of(self.grids.records))
        for kind in np.unique(kinds[usable]):
            alike = order[(usable & (kinds == kind))[order]]
            parts = max(fewest, len(alike) * abs(kind) // _MOST_NODES_IN_JOB)
            yield from np.array_split(alike, min(len(alike), parts))

    def _forward(self, most_nodes: int, increments: Array | None, rows: Array) -> Array:
        """Windows grow by trial: the points that run out of room go again, with more."""
        result = np.empty(len(rows))
        pending = np.arange(len(rows))
        length = len(self.series)
        capacity = first_capacity(self.grids.records[rows], most_nodes)
        make_pass = stencil_pass if self.grids.stencilled[rows[0]] else forward_pass
        while len(pending):
            inputs = self.inputs(rows[pending])
            work = Work.make(inputs, capacity, (length, _share_densities(inputs)))
            found = np.empty(len(pending))
            steps = _NO_STEPS if increments is None else np.full((len(found), 2, length), np.nan)
            run_pass(make_pass, self.model, inputs, work, found, _NO_FILTERS, steps)
            if increments is not None:
                increments[rows[pending]] = steps[:, 0]
            result[pending] = found
            pending = pending[np.isnan(found) & (capacity < 2 * most_nodes)]
            capacity *= 8
        return result


def _share_densities(inputs: Inputs) -> int:
    """Group neighbouring points whose g is the same at the same nodes; give the nodes that they span."""
    grids, span = inputs.grids, 0
    keys = np.column_stack([*lattice_of(grids), grids["tabled"], inputs.spacings[:, 0]])
    obs_params = inputs.obs_params.view(float).reshape(len(grids), -1)
    differs = (keys[1:] != keys[:-1]).any(axis=1) | (obs_params[1:] != obs_params[:-1]).any(axis=1)
    bounds = np.r_[0, 1 + np.flatnonzero(differs), len(grids)]
    for number, run in enumerate(np.flatnonzero(np.diff(bounds) > 2), 1):
        group = grids[bounds[run] : bounds[run + 1]]
        offsets = group["first"] - group["first"].min()
        nodes = int((offsets + group["count"]).max())
        if group["tabled"][0] and nodes * len(inputs.y) < _MOST_DENSITIES:
            group["group"], group["offset"], span = number, offsets, max(span, nodes)
    return span


def first_capacity(grids: Array, most_nodes: int = MOST_WINDOW) -> int:
    """The length of the arrays to try first. A window grows both ways from their middle."""
    roomy = np.maximum(2 * grids["count"], min(_FIRST_WINDOW, 2 * most_nodes))
    wanted = int(np.where(grids["tabled"], grids["count"], roomy).max())
    return wanted + -wanted % (2 * BLOCK)
