"""The model as a person would write it in PyMC: priors, a path `x`, and an observed `y` given it.

    θ ~ π,    x ~ p(x₀ | θ) Π p(x_(t+1) | x_t, θ),    y_t ~ g(y_t | x, θ).

Each variable has a density and can be drawn, so PyMC's predictive and causal tools apply. Under
leverage y_t is stated given both ends of its step, which leaves the path its own law.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform

from hiddendiff.data.dataset import Dataset
from hiddendiff.data.series import MEASURE
from hiddendiff.filtering.particle import reference_path
from hiddendiff.filtering.particle.twisting import CENTRE
from hiddendiff.methods.nuts.pymc import building
from hiddendiff.methods.nuts.pymc.first_state import first_law, wide_normal
from hiddendiff.methods.nuts.pymc.operations import vector_variable
from hiddendiff.methods.nuts.pymc.priors import add_priors
from hiddendiff.model import Array, Generator, Model, Real, StepInputs, Values
from hiddendiff.model.observations.coupling import BothEnds, cdf_given_path
from hiddendiff.model.simulation import Given, simulate
from hiddendiff.model.states.capabilities import smooth_log_density

_HALVINGS = 50  # of an interval, which leaves a part in 1e15 of it
_MOST_DOUBLINGS = 60


class _LogOfPath(LogTransform):
    """PyMC's log transform, for a variable whose density is of the whole vector."""

    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value.sum(axis=-1)


def build_plain(model: Model, series: Dataset, pilot: Values) -> Any:
    """The PyMC model. `pilot` gives its variables their starts."""
    laws = _Laws(model, series, pilot)
    start = reference_path(model, series, pilot)[:, CENTRE] ** (2 if model.state.positive else 1)
    with building.empty_model(series) as built:
        values = add_priors(model, pilot, drawable=True)
        point = pt.stack([values[name] for name in model.free])
        x = vector_variable(
            "x",
            [point, start],
            laws.path_log_density,
            laws.draw_path,
            support_point=lambda variable, size, point, start: start,
            default_transform=_LogOfPath() if model.state.positive else None,
            dims="step",
        )
        _add_observed("y", series.y, point, x, laws.y_log_density, laws.draw_y)
        if series.measure is not None:
            given = point, x, laws.measure_log_density, laws.draw_measure
            _add_observed(MEASURE, series.measure, *given)
    return built


def _add_observed(name: str, data: Array, point: Any, x: Any, log_density: Any, draw: Any) -> None:
    """An observed variable, at the steps where `data` is not missing.

    `log_density(data, point, x)` and `draw(rng, point, x)` are of every step.
    """
    steps = np.flatnonzero(~np.isnan(data))
    dimension = "step"
    if len(steps) < len(data):
        dimension = f"{name}_step"
        pm.modelcontext(None).add_coord(dimension, steps)
    filler = pt.as_tensor(np.full(len(data), data[steps[0]]))  # harmless, and its terms are dropped

    def logp(value: Any, point: Any, x: Any, _: Any) -> Any:
        if len(steps) == len(data):
            return log_density(value, point, x)
        return log_density(pt.set_subtensor(filler[steps], value), point, x)[steps]

    def draw_at_steps(rng: Generator, point: Array, x: Array, _: Array) -> Array:
        return draw(rng, point, x)[steps]

    given = [point, x, steps]
    vector_variable(name, given, logp, draw_at_steps, observed=data[steps], dims=dimension)


class _Laws:
    """The model's densities in PyTensor, and its draws in NumPy. `point` holds the free parameters."""

    def __init__(self, model: Model, series: Dataset, pilot: Values) -> None:
        self.model = model
        self.series = series
        self.pilot = pilot
        self.first_log_density, _ = first_law(model, pilot)

    def _values(self, point: Real) -> Values:
        return self.model.fixed | {name: point[j] for j, name in enumerate(self.model.free)}

    def _constants(self, point: Real) -> Any:
        return self.model.constants(self._values(point), self.series.covariates)

    def path_log_density(self, x: Real, point: Real, start: Real) -> Real:
        model = self.model
        initial = model.state_params(self._values(point), self.series.at(0))
        state_params, _ = self._constants(point)
        steps = smooth_log_density(model.state, building.next_states(x), x, state_params)
        total = self.first_log_density(x[0], initial) + steps[:-1].sum()
        return pt.where(pt.all(x > 0), total, -np.inf) if model.state.positive else total

    def draw_path(self, rng: Generator, point: Array, start: Array) -> Array:
        model, series = self.model, self.series
        first = None  # from the state's own law
        if not model.state.closed_form:
            first = rng.normal(*wide_normal(model, self.pilot))
            while model.state.positive and first <= 0:
                first = rng.normal(*wide_normal(model, self.pilot))
        elif model.state.flat:
            first = float(start[0])  # a flat law has no draws
        given = Given(series.y, np.zeros(len(series), bool), None, first)
        return simulate(model, self._values(point), len(series), rng, series.covariates, given)["x"]

    def y_log_density(self, y: Real, point: Real, x: Real) -> Real:
        step, x_next = self.model.step, building.next_states(x)
        at = StepInputs(y, np.nan, *self._constants(point))
        terms = step.log_emission(x, at)
        if not step.depends_on_y:
            return terms
        # Bayes' rule: g(y | x, x') = g(y | x) p(x' | x, y) / p(x' | x).
        if step.both_ends:
            coupling = step.log_coupling(x_next, x, at)
        else:
            own = smooth_log_density(self.model.state, x_next, x, at.state_params)
            coupling = step.log_next(x_next, x, at) - own
        return terms + pt.concatenate([coupling[:-1], [0.0]])

    def draw_y(self, rng: Generator, point: Array, x: Array) -> Array:
        model, constants = self.model, self._constants(point)
        given_x = model.observation.draw(x, constants[1], rng)
        if not model.step.depends_on_y:
            return given_x
        if isinstance(model.observation, BothEnds):
            y = model.observation.draw_given_ends(x, np.roll(x, -1), constants[1], rng)
            return np.r_[y[:-1], given_x[-1]]  # the path ends before the last step does

        def cdf(y: Array) -> Array:
            return cdf_given_path(model.state, model.observation, y, x, constants)

        return _quantiles(cdf, rng.uniform(size=len(x)), np.abs(given_x))

    def measure_log_density(self, measure: Real, point: Real, x: Real) -> Real:
        law: Any = self.model.observation.measure
        return law.log_density(measure, x, self._constants(point)[1])

    def draw_measure(self, rng: Generator, point: Array, x: Array) -> Array:
        law: Any = self.model.observation.measure
        return law.draw(x, self._constants(point)[1], rng)


def _quantiles(cdf: Any, levels: Array, sizes: Array) -> Array:
    """Where an elementwise `cdf` reaches these levels, by bisection. `sizes` are rough ones of y."""
    for _ in range(_MOST_DOUBLINGS):
        is_short = (cdf(-sizes) > levels) | (cdf(sizes) < levels)
        if not is_short.any():
            break
        sizes = np.where(is_short, 2 * sizes, sizes)
    lower, upper = -sizes, sizes
    for _ in range(_HALVINGS):
        middle = (lower + upper) / 2
        is_below = cdf(middle) < levels
        lower = np.where(is_below, middle, lower)
        upper = np.where(is_below, upper, middle)
    return (lower + upper) / 2
