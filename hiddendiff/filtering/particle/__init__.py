"""The compiled particle filter, as methods use it: a likelihood estimate and smoothed paths."""

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import VanishedWeightsError
from hiddendiff.filtering.first_state import initial_constants
from hiddendiff.filtering.particle.twisted_filter import backward_sampler, guided_filter
from hiddendiff.filtering.particle.twisting import CENTRE, PRECISION, SLOPE, WIDTH, guide_fitters
from hiddendiff.model.formulas import Array, Constants, Values, as_records
from hiddendiff.model.observations.base import located
from hiddendiff.model.spec import Model
from hiddendiff.model.step import Formulas

_DEFENSIVE = 0.1
_CANDIDATES = 1000
_NO_HISTORY = np.empty((0, 0, 0))


def vanished(series: Dataset, position: int) -> VanishedWeightsError:
    """The error for an observation that no particle can explain."""
    return VanishedWeightsError(
        f"Every particle's weight vanished at the observation {series.describe(position)}: the "
        "model gives it almost no chance. Check that value and the units, or mark it missing."
    )


def reference_path(model: Model, series: Dataset, values: Values) -> Array:
    """A guide whose centres and widths approximate the smoothed means and sds of w."""
    fit_backward, move_forward = guide_fitters(Formulas.of(model))
    state_params, obs_params = model.constants(values, series.covariates)
    mean, variance = map(
        float, model.state.initial_moments(initial_constants(model, series, values))
    )
    guide, positive = np.zeros((len(series), 4)), model.state.positive
    x, width = np.full(len(series), mean), np.sqrt(variance)
    if model.observation.locates_state:  # start on the data: densities are steep far from it
        x, width = (
            np.where(series.seen, located(series.y, obs_params), mean),
            min(width, obs_params.noise_sd),
        )
    elif not model.observation.takes_returns:
        readings = model.observation.reading(series.y, positive, series.covariates)
        x = x if readings is None else np.where(series.seen, readings - obs_params.offset, mean)
    if positive:
        x = np.sqrt(np.maximum(x, mean))
        width = np.minimum(width / (2 * x), 0.5 * x)
    guide[:, CENTRE], guide[:, WIDTH] = x, width
    arguments = (guide, series.y, as_records(state_params), as_records(obs_params))
    for _ in range(40):
        fit_backward(*arguments, positive)
        move_forward(*arguments, mean, np.sqrt(variance), positive)
    return guide


class ParticleFilter:
    """Guided around a `reference` path, or the bootstrap filter without one."""

    def __init__(self, model: Model, series: Dataset, reference: Array | None = None) -> None:
        self.model, self.series, self.reference = model, series, reference
        self._formulas = Formulas.of(model)

    def run(
        self, values: Values, count: int, rng: np.random.Generator, history: Array = _NO_HISTORY
    ) -> tuple[float, int]:
        """The log of an unbiased likelihood estimate, and the time at which it vanished, or -1."""
        state, y = self.model.state, self.series.y
        state_params, obs_params = self.model.constants(values, self.series.covariates)
        if not state.is_defined(state_params):
            return -np.inf, 0
        initial = initial_constants(self.model, self.series, values)
        records, guide, defensive = (
            (as_records(state_params), as_records(obs_params)),
            np.empty((0, 4)),
            1.0,
        )
        if self.reference is not None:
            guide, defensive = self.reference.copy(), _DEFENSIVE
            guide_fitters(self._formulas)[0](guide, y, *records, state.positive)
            first, log_w = self._guided_start(initial, guide, count, rng)
        else:
            first, log_w = state.draw_initial(initial, rng, count), np.zeros(count)
        log_w += state.log_draw_weight(initial)
        run_filter = guided_filter(self._formulas)
        return run_filter(first, log_w, y, *records, guide, defensive, state.positive, rng, history)

    def _guided_start(
        self, state_params: Constants, guide: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """First particles and their log weights, picked by ψ from many initial draws."""
        x = self.model.state.draw_initial(state_params, rng, max(4 * count, _CANDIDATES))
        d = (np.sqrt(x) if self.model.state.positive else x) - guide[0, CENTRE]
        log_psi = d * (guide[0, SLOPE] - 0.5 * guide[0, PRECISION] * d)
        psi = np.exp(log_psi - log_psi.max())
        favour = _DEFENSIVE + (1 - _DEFENSIVE) * psi / psi.mean()
        levels = (np.arange(count) + rng.uniform()) * (len(x) / count)
        picked = np.minimum(np.searchsorted(np.cumsum(favour), levels), len(x) - 1)
        return x[picked], -np.log(favour[picked])

    def smooth(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """`count` paths from the smoothing law, with axes (time, path)."""
        history = np.empty((len(self.series), count, 4))
        if (lost := self.run(values, count, rng, history)[1]) >= 0:
            raise vanished(self.series, lost)
        records = map(as_records, self.model.constants(values, self.series.covariates))
        return backward_sampler(self._formulas)[0](history, self.series.y, *records, rng)

    def log_joint(self, values: Values, paths: Array) -> float:
        """The paths' mean of log p(x, y), less what no parameter affects: EM's Q."""
        state = self.model.state
        observed = bool(self.model.observation.supports or self.model.covariates)
        state_params, obs_params = self.model.constants(values, self.series.covariates)
        if not state.is_defined(state_params):
            return -np.inf
        rest = backward_sampler(self._formulas)[1]
        later = rest(
            paths, self.series.y, as_records(state_params), as_records(obs_params), observed
        )
        initial = initial_constants(self.model, self.series, values)
        return float(state.initial_log_density(paths[0], initial).mean() + later)
