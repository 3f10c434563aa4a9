"""The log density of the path and the data in NUTS's coordinates, as compiled loops.

It is the density that `building` writes in PyTensor, from the same formulas. Here they run on eight
times at once, which takes a fraction of the time, to compile and to evaluate.

The gradient is by forward differences. Each parameter is nudged in turn. Two more passes serve all
the states, since a term holds only two neighbours: one nudges the even times, and one the odd.
NUTS judges its moves by the density itself, so the differences' small error biases nothing.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.lanes import BLOCK, Lanes
from hiddendiff.filtering.quadrature.batch import run_pass
from hiddendiff.filtering.quadrature.kernel import Traits
from hiddendiff.methods.nuts.pymc.path import PathMap
from hiddendiff.model import Array, Formula, Model, Real, compiled
from hiddendiff.model.compiling import is_built_in
from hiddendiff.model.formulas import formula, log_add_exp, where
from hiddendiff.model.states import State
from hiddendiff.model.states.capabilities import SmoothApproximation

_NUDGE = 1e-6  # of a parameter's distance to the end of its support, and of a step's sd
_EVEN, _ODD = -2, -1  # the rows in which the states are nudged. Row 0 is the point itself


def suits(model: Model) -> bool:
    """Whether the loops can run it: built-in, time-invariant laws, with no leverage or covariates."""
    state, observation = model.state, model.observation
    if model.why_no_additive_form or model.covariates or model.step.depends_on_y:
        return False
    formulas = (model.step.log_emission, model.step.log_next, _log_transition(state))
    return not (state.time_points or observation.time_points) and all(map(is_built_in, formulas))


def _log_transition(state: State) -> Formula:
    """The step's log density, with the arguments of `State.log_density`: the smooth one, if any."""
    if not isinstance(state, SmoothApproximation):
        return state.log_density
    return _from_method(getattr(state.smooth_log_density, "__func__", state.smooth_log_density))


@cache
def _from_method(method: Formula) -> Formula:
    """A built-in state's method reads only its `params`, so compiled code can do without `self`."""
    unbound = formula(method)

    def log_transition(x_next: Real, x: Real, mean: Real, sd: Real, params: Any) -> Real:
        return unbound(None, x_next, x, params)

    return formula(log_transition)


class PathDensity:
    """log p(x, y | θ) plus the log Jacobian of x(z), as a function of θ and the normals z.

    Parameters
    ----------
    model, series
        The model, with the observation law that is to be sampled under, and the data.
    to_path
        The map from z to x.
    first
        log p(x₀), as a function of x₀ and the state's constants.
    """

    def __init__(
        self, model: Model, series: Dataset, to_path: PathMap, first: Callable[..., Real]
    ) -> None:
        self.model = model
        self.series = series
        self.to_path = to_path
        self.first = first
        self.names = model.free
        self.fixed = model.fixed
        self.lower, self.upper = np.array([tuple(model.supports[n]) for n in self.names]).T
        # A parameter whose support has no end shifts y, or else is in the state's units.
        shifts, spread = model.observation.shifts(model.state.dt), series.present.std()
        sizes = [shifts[name] * spread if name in shifts else to_path.edge for name in self.names]
        self.sizes = np.array(sizes)
        padding = BLOCK + -len(series) % BLOCK
        self.y = np.pad(np.where(series.seen, series.y, series.present[0]), (0, padding), "edge")
        self.seen = np.pad(1.0 * series.seen, (0, padding))
        self.nudged = np.eye(len(self.names), len(self.names) + 3, 1)  # (parameter, row)
        self.fill_terms: Formula | None = None  # known after the first evaluation

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fill_terms": None}  # another process loads its own

    def __call__(self, point: Array, normals: Array) -> tuple[Array, Array, Array]:
        """The value, and its gradients in θ and z. Where it overflows: -inf, with zero gradients."""
        edge = self.to_path.edge
        with np.errstate(all="ignore"):
            nudges = _nudges(point, self.lower, self.upper, self.sizes)
            terms, _, shapes = self._terms(point[:, None] + nudges[:, None] * self.nudged, normals)
        gradients = np.empty(len(point)), np.empty(len(normals))
        return np.array(_differences(terms, nudges, _NUDGE * edge, shapes, *gradients)), *gradients

    def path(self, point: Array, normals: Array) -> Array:
        """x(z)."""
        return self._terms(point[:, None] + 0 * self.nudged, normals)[1][0, : len(normals)]

    def _terms(self, points: Array, normals: Array) -> tuple[Array, Array, Array]:
        """For points (parameter, row): the terms and the states (row, time), and the maps' shapes."""
        to_path, length, rows = self.to_path, len(normals), points.shape[1]
        values = self.fixed | dict(zip(self.names, points, strict=True))
        state_params, obs_params = self.model.constants(values)
        shape = to_path.shape(state_params, obs_params)
        shapes = _records(shape._asdict(), rows)
        states = np.empty((rows, len(self.y)))
        terms = np.zeros(states.shape)
        nudge = _NUDGE * to_path.edge
        if not _fill_paths(states, normals, to_path.targets, to_path.centre, shapes, nudge):
            return terms - np.inf, states, shapes
        constants = _records(vars(state_params), rows), _records(vars(obs_params), rows)
        arguments = terms, states, to_path.edge, *constants, self.y, self.seen, length
        if self.fill_terms is None:
            run_pass(self._keep_loop, self.model, *arguments)
        else:
            self.fill_terms(*arguments)
        terms[:, 0] += self.first(states[:, 0], state_params) + shape.log_jacobian(length)
        return terms, states, shapes

    def _keep_loop(self, traits: Traits, lanes: Lanes) -> Formula:
        """`run_pass` finds a width that compiles. That is too slow to repeat at every gradient."""
        laws = _log_transition(self.model.state), self.model.observation.log_density
        self.fill_terms = _terms_pass(*laws, traits, lanes)
        return self.fill_terms


@cache
def _record_type(names: tuple[str, ...]) -> np.dtype:
    return np.dtype([(name, np.float64) for name in names])


def _records(constants: dict[str, Real], rows: int) -> Array:
    """`as_records` for a known length, in a tenth of its time."""
    records = np.empty(rows, _record_type(tuple(constants)))
    for name, value in constants.items():
        records[name] = value
    return records


@compiled
def _nudges(point: Array, lower: Array, upper: Array, sizes: Array) -> Array:
    """How far to move each parameter. `sizes` serve those whose support has no end."""
    nudges = np.empty(len(point))
    for j in range(len(point)):
        room = min(point[j] - lower[j], upper[j] - point[j])
        nudges[j] = _NUDGE * (room if room < np.inf else sizes[j])
    return nudges


@compiled
def _fill_paths(
    paths: Array, normals: Array, targets: Array, centre: float, shapes: Array, nudge: float
) -> bool:
    """`PathMap`'s w for each row, padded with its last value. Returns whether all are finite."""
    length = len(normals)
    total = 0.0
    for row in range(len(paths)):
        w = paths[row]
        memory, sd = shapes[row].memory, shapes[row].sd
        precision, pull = shapes[row].precision, shapes[row].pull
        backward_sum = (targets[-1] * precision + pull) / (1 - memory)
        w[length - 1] = backward_sum
        for t in range(length - 2, -1, -1):
            backward_sum = memory * backward_sum + (targets[t] * precision + pull)
            w[t] = backward_sum
        offset = sd * normals[0] / np.sqrt(1 - memory**2) + sd**2 * backward_sum / (1 - memory)
        w[0] = centre + offset
        for t in range(1, length):
            offset = memory * offset + (sd * normals[t] + sd**2 * w[t])
            w[t] = centre + offset
        for t in range(length, len(w)):
            w[t] = centre + offset
        total += offset
    for t in range(length):
        paths[_EVEN + t % 2, t] += nudge
    return np.isfinite(total)


@compiled
def _differences(
    terms: Array, nudges: Array, nudge: float, shapes: Array, in_point: Array, in_normals: Array
) -> float:
    """Fill in both gradients, and return the value.

    That in z is the one in w, carried back through the recursion that made w.
    """
    memory, sd = shapes[0].memory, shapes[0].sd
    in_point[:] = 0.0
    value = adjoint = 0.0
    for t in range(len(in_normals) - 1, -1, -1):
        value += terms[0, t]
        for j in range(len(in_point)):
            in_point[j] += terms[1 + j, t] - terms[0, t]
        rise = terms[_EVEN + t % 2, t] - terms[0, t]
        if t > 0:
            rise += terms[_EVEN + t % 2, t - 1] - terms[0, t - 1]
        adjoint = memory * adjoint + rise * (1 / nudge)
        in_normals[t] = sd * adjoint
    in_normals[0] /= np.sqrt(1 - memory**2)
    check = in_normals[0]  # into which every other entry has gone
    for j in range(len(in_point)):
        in_point[j] /= nudges[j]
        check += in_point[j]
    if np.isfinite(check):
        return value
    in_point[:] = 0.0
    in_normals[:] = 0.0
    return -np.inf


@cache
def _terms_pass(
    log_transition: Formula, log_observation: Formula, traits: Traits, lanes: Lanes
) -> Formula:
    """The loop over time, for one model's formulas and blocks of this width."""
    step, positive = traits.step, traits.positive
    mean_of, variance_of = step.mean, step.variance
    width, load, store, arange = lanes.width, lanes.load, lanes.store, lanes.arange

    def fill_terms(
        terms: Array,
        states: Array,
        edge: float,
        state_params: Array,
        obs_params: Array,
        y: Array,
        seen: Array,
        length: int,
    ) -> None:
        """Turn w into x in `states`. Term t is log dx/dw, log g(y | x) and the step out of t."""
        for row in range(len(terms)):
            own, path, params = terms[row], states[row], state_params[row]
            if positive:
                for t in range(0, len(path), width):
                    scaled = load(path, t) * (1 / edge)
                    softplus = log_add_exp(scaled, 0.0)
                    store(path, t, (edge * softplus) ** 2)
                    log_slope = np.log(2 * edge * softplus) + scaled - softplus
                    store(own, t, where(arange(t, 1.0) < length, log_slope, 0.0))
            for t in range(0, length, width):
                x = load(path, t)
                log_g = log_observation(load(y, t), x, obs_params[row])
                sd = np.sqrt(variance_of(x, params))
                log_p = log_transition(load(path, t + 1), x, mean_of(x, params), sd, params)
                term = load(own, t) + where(load(seen, t) > 0.5, log_g, 0.0)
                store(own, t, term + where(arange(t, 1.0) < length - 1, log_p, 0.0))

    return compiled(fill_terms)
