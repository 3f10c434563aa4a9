"""The compiled particle filter, as methods use it: a likelihood estimate and smoothed paths."""

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import VanishedWeightsError
from hiddendiff.filtering.constants import compiled_inputs, draw_first_states, initial_constants
from hiddendiff.filtering.lanes import run_in_lanes
from hiddendiff.filtering.particle.smoother import backward_sampler, path_density
from hiddendiff.filtering.particle.twisted_filter import (
    HISTORY,
    Particles,
    ParticleTraits,
    twisted_filter,
)
from hiddendiff.filtering.particle.twisting import CENTRE, PRECISION, SLOPE, WIDTH, twist_fitters
from hiddendiff.model import Array, Constants, Generator, Model, StepInputs, Values, located
from hiddendiff.numerics.weights import systematic

_DEFENSIVE = 0.1  # the share of the first particles that ignore the twist; it bounds their weights
_CANDIDATES = 1000  # the fewest initial draws from which the twist picks the first particles
_ROUNDS = 40  # of fitting the reference path, each of which moves it half-way
_NEAR = 1.0  # smoothing sds: a reference path this close to the smoothed mean guides well enough
_NO_HISTORY = np.empty((0, 0), HISTORY)
_NO_TWIST = np.empty((0, 4))


def vanished(series: Dataset, position: int) -> VanishedWeightsError:
    """The error for an observation that no particle can explain."""
    return VanishedWeightsError(
        f"Every particle's weight vanished at the observation {series.describe(position)}: the "
        "model gives it almost no chance. Check that value and the units, or mark it missing."
    )


def reference_path(model: Model, series: Dataset, values: Values) -> Array:
    """A twist whose centres and widths approximate the smoothed means and sds of w."""
    observation, positive = model.observation, model.state.positive
    obs_params = model.obs_params(values, series.covariates)
    initial = initial_constants(model, series, values)
    mean, variance = model.state.initial_moments(initial)
    sd = width = float(np.sqrt(variance))
    proxy = None
    if observation.locates_state:  # start on the data: densities are steep far from it
        proxy = located(series.y, obs_params)
        width = np.minimum(sd, obs_params.noise_sd)
    elif not observation.takes_returns:
        proxy = observation.state_proxy(series.y, positive, series.covariates)
        proxy = None if proxy is None else proxy - obs_params.offset
    centre = mean if proxy is None else np.where(series.seen, proxy, mean)
    if positive:
        centre = np.sqrt(np.maximum(centre, mean))
        width = np.minimum(width / (2 * centre), centre / 2)
    twist = np.zeros((len(series), 4))
    twist[:, CENTRE], twist[:, WIDTH] = centre, width
    return fitted_twist(model, initial, compiled_inputs(model, series, values), twist, near=0.0)


def fitted_twist(
    model: Model, initial: Constants, inputs: StepInputs, reference: Array, near: float = _NEAR
) -> Array:
    """The twist for these constants. The reference path moves until it is `near` their own.

    It may have far to go where two parameters trade off, as the state's mean and a level in the noise.
    """
    fitters, positive = twist_fitters(model.step), model.state.positive
    mean, variance = map(float, model.state.initial_moments(initial))
    twist = reference.copy()
    fitters.fit_backward(twist, inputs, positive)
    for _ in range(_ROUNDS):
        moved = twist.copy()
        if fitters.move_forward(moved, inputs, mean, np.sqrt(variance), positive) < near:
            break
        twist = moved
        fitters.fit_backward(twist, inputs, positive)
    return twist


class ParticleFilter:
    """Twisted around a `reference` path, or the bootstrap filter without one."""

    def __init__(self, model: Model, series: Dataset, reference: Array | None = None) -> None:
        self.model, self.series, self.reference = model, series, reference

    def run(
        self, values: Values, count: int, rng: Generator, history: Array = _NO_HISTORY
    ) -> tuple[float, int]:
        """The log of an unbiased likelihood estimate, and the time at which it vanished, or -1."""
        model, positive = self.model, self.model.state.positive
        if not model.is_defined(values):
            return -np.inf, 0
        inputs = compiled_inputs(model, self.series, values)
        if self.reference is None:
            twist = _NO_TWIST
            first, log_w = draw_first_states(model, self.series, values, count, rng)
        else:
            initial = initial_constants(model, self.series, values)
            twist = fitted_twist(model, initial, inputs, self.reference)
            first, log_w = self._twisted_start(values, twist, count, rng)
        traits = ParticleTraits(model.step, positive)
        particles = Particles.of(first, log_w)
        return run_in_lanes(twisted_filter, traits, particles, inputs, twist, rng, history)

    def _twisted_start(
        self, values: Values, twist: Array, count: int, rng: Generator
    ) -> tuple[Array, Array]:
        """First particles and their log weights, picked by ψ from many initial draws."""
        candidates = max(4 * count, _CANDIDATES)
        x, log_w = draw_first_states(self.model, self.series, values, candidates, rng)
        d = (np.sqrt(x) if self.model.state.positive else x) - twist[0, CENTRE]
        log_psi = d * (twist[0, SLOPE] - 0.5 * twist[0, PRECISION] * d)
        psi = np.exp(log_psi - log_psi.max())
        chances = _DEFENSIVE + (1 - _DEFENSIVE) * psi / psi.mean()
        picked = systematic(chances, rng.uniform(), count)
        return x[picked], log_w[picked] - np.log(chances[picked])

    def smooth(self, values: Values, count: int, rng: Generator) -> Array:
        """`count` paths from the smoothing law, with axes (time, path)."""
        history = np.empty((len(self.series), count), HISTORY)
        _, lost_at = self.run(values, count, rng, history)
        if lost_at >= 0:
            raise vanished(self.series, lost_at)
        inputs = compiled_inputs(self.model, self.series, values)
        return backward_sampler(self.model.step)(history, inputs, rng)

    def log_joint(self, values: Values, paths: Array) -> float:
        """The paths' mean of log p(x, y), less what no parameter affects: EM's Q."""
        model = self.model
        if not model.is_defined(values):
            return -np.inf
        with_y = bool(model.observation.supports or model.covariates or model.step.both_ends)
        inputs = compiled_inputs(model, self.series, values)
        later = path_density(model.step)(paths, inputs, with_y)
        initial = initial_constants(model, self.series, values)
        return float(model.state.initial_log_density(paths[0], initial).mean() + later)
