"""Parameter points laid out for the compiled passes, and the running of those passes."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.by_time import constants_by_time, measure_by_time
from hiddendiff.filtering.first_state import initial_constants
from hiddendiff.filtering.quadrature.forward import forward_pass
from hiddendiff.filtering.quadrature.kernel import Traits
from hiddendiff.filtering.quadrature.lanes import BLOCK, PLAIN, Lanes, preferred_lanes
from hiddendiff.filtering.quadrature.layout import lay_out
from hiddendiff.filtering.quadrature.memory import Inputs, Ragged, Work
from hiddendiff.filtering.quadrature.nodes import Accuracy, Lattice, node
from hiddendiff.filtering.quadrature.stencil import stencil_pass
from hiddendiff.model.formulas import (
    Array,
    Constants,
    Formula,
    Values,
    as_records,
    is_built_in,
    select,
)
from hiddendiff.model.spec import Model
from hiddendiff.runtime.workers import Map

MOST_WINDOW = 2**18  # nodes of one law; only a step that is minute beside the law needs so many
_FIRST_WINDOW = 1024
_MOST_DENSITIES = 16_000_000
_NO_FILTERS, _NO_STEPS = Ragged.make(0, 0), np.empty((0, 2, 0))
_without_vectors: set[Traits] = set()  # the models whose passes could not be compiled on vectors


def run_pass(make: Callable[[Traits, Lanes], Formula], model: Model, *arguments: Any) -> Any:
    """Run a compiled pass on vectors or, if they cannot be compiled, on plain floats.

    That is to be expected of a user's density, which may branch on x or call any function.
    """
    traits = Traits.of(model)
    if traits in _without_vectors:
        return make(traits, PLAIN)(*arguments)
    try:
        return make(traits, preferred_lanes())(*arguments)
    except Exception as error:  # Numba and LLVM have errors of many kinds
        result = make(traits, PLAIN)(*arguments)  # this raises too, if vectors are not to blame
        _without_vectors.add(traits)
        if is_built_in(traits.step.log_emission) and is_built_in(traits.step.log_next):
            message = (
                f"Vector instructions failed ({type(error).__name__}): the filter will be slower. "
                "Its results are the same."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result


def as_columns(values: Values) -> Values:
    """Each parameter's values as a column, all of one length."""
    columns = np.broadcast_arrays(*(np.reshape(v, (-1, 1)).astype(float) for v in values.values()))
    return dict(zip(values, columns, strict=True))


def first_constants(model: Model, series: Dataset, points: Values) -> Constants:
    """The constants of the initial law, as columns."""
    state_params, count = initial_constants(model, series, points), len(next(iter(points.values())))
    records = as_records(state_params, (count, 1))
    return Constants(**{name: records[name][:, :1] for name in vars(state_params)})


class Batch:
    """Parameter points, given as columns, each with its grid.

    With `stencils`, the grids serve `log_likelihoods` only, and no `Smoother`.
    """

    def __init__(
        self,
        model: Model,
        series: Dataset,
        points: Values,
        accuracy: Accuracy,
        shared: bool = False,
        stencils: bool = False,
    ) -> None:
        self.model = model
        self.series = series
        self.accuracy = accuracy
        self.traits = Traits.of(model)
        self.points, count = points, len(next(iter(points.values())))
        with np.errstate(all="ignore"):  # an absurd point gets no grid
            state_params, obs_params = constants_by_time(model, series, points)
            self.state_params, self.obs_params = (
                as_records(state_params, (count, 1)),
                as_records(obs_params, (count, 1)),
            )
            self.initial = first_constants(model, series, points)
            constant = (
                self.state_params.shape[1] == 1 and self.traits.can_table and model.state.stationary
            )
            self.grids = lay_out(
                model, series, self.initial, obs_params, accuracy, shared, constant, stencils
            )

    @classmethod
    def at(cls, model: Model, series: Dataset, values: Values, accuracy: Accuracy) -> "Batch":
        """Points given as numbers, or as arrays of one length. Each must have an initial law."""
        return cls(model, series, as_columns(values), accuracy)

    def first_nodes(self, rows: Array) -> Array:
        """The states at the first time's nodes. A shorter row repeats its last."""
        grids = self.grids.records[rows]
        j = grids["first"][:, None] + np.minimum(
            np.arange(grids["count"].max()), grids["count"][:, None] - 1
        )
        return node(
            j * self.grids.spacings[rows, :1],
            Lattice(*(grids[name][:, None] for name in Lattice._fields)),
        )[0]

    def inputs(self, rows: Array) -> Inputs:
        """These points, as the passes take them."""
        with np.errstate(all="ignore"):  # a density too small for its logarithm is -inf
            log_initial = self.model.state.initial_log_density(
                self.first_nodes(rows), select(self.initial, rows)
            )
        return Inputs(
            self.series.y,
            measure_by_time(self.series),
            self.grids.records[rows],
            self.grids.spacings[rows],
            log_initial,
            self.state_params[rows],
            self.obs_params[rows],
            self.accuracy.log_cutoff,
        )

    def log_likelihoods(
        self, most_nodes: int, parallel: Map, threads: int, increments: Array | None = None
    ) -> Array:
        """log p(y) at each point, or NaN if some law needs more than `most_nodes` nodes.

        `increments` may take each log p(y_t | earlier y), as far as the filter gets.
        """
        counts = self.grids.records["count"]
        result, usable = np.full(len(counts), np.nan), (counts > 0) & (counts <= most_nodes)
        sizes = np.log2(np.maximum(counts, 256)).astype(int)  # points of a size go together
        sizes[self.grids.stencilled] *= -1  # and those of one pass
        order = np.lexsort([self.grids.records[name] for name in Lattice._fields])
        jobs = [
            rows
            for size in np.unique(sizes[usable])
            for alike in [order[(usable & (sizes == size))[order]]]
            for rows in np.array_split(
                alike,
                min(
                    len(alike),
                    max(1 if threads == 1 else 2 * threads, len(alike) * 2 ** abs(size) // 10**6),
                ),
            )
        ]
        for rows, values in zip(
            jobs, parallel(partial(self._forward, most_nodes, increments), jobs), strict=True
        ):
            result[rows] = values
        return result

    def _forward(self, most_nodes: int, increments: Array | None, rows: Array) -> Array:
        """Windows grow by trial: the points that run out of room go again, with more."""
        result, pending = np.empty(len(rows)), np.arange(len(rows))
        capacity = first_capacity(self.grids.records[rows], most_nodes)
        make_pass = stencil_pass if self.grids.stencilled[rows[0]] else forward_pass
        while len(pending):
            inputs, found = self.inputs(rows[pending]), np.empty(len(pending))
            shared = len(inputs.y), _share_densities(inputs)
            steps = _NO_STEPS if increments is None else np.full((len(found), 2, shared[0]), np.nan)
            run_pass(
                make_pass,
                self.model,
                inputs,
                work_for(inputs, capacity, shared),
                found,
                _NO_FILTERS,
                steps,
            )
            if increments is not None:
                increments[rows[pending]] = steps[:, 0]
            result[pending] = found
            pending, capacity = pending[np.isnan(found) & (capacity < 2 * most_nodes)], 8 * capacity
        return result


def _share_densities(inputs: Inputs) -> int:
    """Group neighbouring points whose g is the same at the same nodes; give the nodes that they span."""
    grids, span = inputs.grids, 0
    keys = np.column_stack(
        [*(grids[name] for name in (*Lattice._fields, "tabled")), inputs.spacings[:, 0]]
    )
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
    wanted = np.where(
        grids["tabled"],
        grids["count"],
        np.maximum(2 * grids["count"], min(_FIRST_WINDOW, 2 * most_nodes)),
    )
    return int(wanted.max() + -wanted.max() % (2 * BLOCK))


def work_for(inputs: Inputs, capacity: int, shared: tuple[int, int] = (0, 0)) -> Work:
    """Scratch space for these points."""
    return Work.make(capacity, int((inputs.grids["count"] * inputs.grids["tabled"]).max()), shared)
