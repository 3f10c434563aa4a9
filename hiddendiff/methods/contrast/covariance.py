"""The long-run covariance of the moments under the model, computed and not simulated.

On a grid the state is a finite Markov chain. A moment's term is h_t = m_t f(y_t), with the fading
sum m_(t+1) = λ m_t + g(y_t). All that is needed of m_t is linear in what was known one step before,
so each infinite sum over lags is the solution of one linear system.
"""

from functools import partial

import numpy as np

from hiddendiff.methods.contrast.moments import Moments
from hiddendiff.model import Array, Constants, Model, StepInputs, Values
from hiddendiff.model.states.base import State, gaussian_log_density, reflected_log_density
from hiddendiff.model.states.capabilities import smooth_log_density
from hiddendiff.model.states.chain import even_nodes, stretched

_FEWEST_NODES, _MOST_NODES = 48, 160  # the cost grows as their cube
_N_SD = 5.5  # the grid's half-width, in sds of the stationary law
_WIDEST_SPACING = 1.1  # in sds of a step: beyond that, time is rescaled
_NARROWEST_STEP = 0.7  # a step's least sd, in spacings, so that it does not fall between nodes


def long_run_moments(moments: Moments, values: Values) -> tuple[Array, Array]:
    """The moments' means (m,), and the covariance (m, m) of their sample values.

    Missing observations are taken to fall at random.
    """
    share, decays = moments.share_seen, moments.decays
    pair = _weighted_kernels(moments, values)
    pair[1:] *= share
    pair[0, 1:] *= share
    mean, covariance = _long_run(pair, decays)
    scale = np.tile(((1 - decays) / share**2)[:, None, None], (1, *pair.shape[:2]))
    scale[0, 0] = 1 / share
    kept, scale = moments.kept.ravel(), scale[moments.kept]
    covariance = covariance[np.ix_(kept, kept)] * np.outer(scale, scale)
    return mean[kept] * scale, covariance * share / moments.seen.sum()


def _long_run(pair: Array, decays: Array) -> tuple[Array, Array]:
    """E[h], and Σ_lag Cov(h_0, h_lag), for every band and pair of features.

    `pair[f, g, i, j]` is E[f(y) g(y) 1(next state is j) | state i], and feature 0 is 1. Below, b and c
    are bands, a and e earlier features, g and h later ones, and i and j states.
    """
    einsum = partial(np.einsum, optimize=True)
    one, kernel = pair[0], pair[0, 0]
    identity = np.eye(len(kernel))
    masses = np.linalg.solve((identity - kernel + 1).T, np.ones(len(kernel)))
    given, given_both = one.sum(axis=-1), pair.sum(axis=-1)
    fading = np.linalg.inv(identity - np.multiply.outer(decays, kernel))

    # Looking back: E[m 1(x = i)] and E[m m' 1(x = i)].
    first = (masses @ one) @ fading
    cross = einsum("b,bai,eij->baej", decays, first, one)
    source = cross[:, None] + cross.swapaxes(1, 2) + masses @ pair
    both = np.linalg.inv(identity - np.multiply.outer(np.outer(decays, decays), kernel))
    second = source @ both[:, :, None]
    mean = first @ given.T

    # Looking ahead: given x and m, the sum of all coming h − E[h] is m slope(x) + level(x).
    slope = einsum("cij,hj->chi", fading, given)
    next_slope = einsum("gij,chj->gchi", one, slope)
    gain = next_slope.swapaxes(0, 1) - mean[..., None]
    level = gain @ np.linalg.inv(identity - kernel + masses).T
    ahead = einsum("c,bcaei,gchi->bagceh", decays, second, next_slope)
    later = einsum("geij,chj->gcehi", pair, slope) + einsum("gij,cehj->gcehi", one, level)
    ahead += einsum("bai,gcehi->bagceh", first, later)
    ahead -= np.multiply.outer(mean, einsum("cei,chi->ceh", first, slope) + level @ masses)

    size = mean.size
    same = einsum("bcaei,ghi->bagceh", second, given_both).reshape(size, size)
    ahead = ahead.reshape(size, size)
    return mean.ravel(), same - np.outer(mean, mean) + ahead + ahead.T


def _weighted_kernels(moments: Moments, values: Values) -> Array:
    """The `pair` of `_long_run`."""
    exact = moments.features.without_rounding()
    model = exact.model
    state_params, obs_params = model.constants(values)
    x, weights, time_rescaling = _grid(model.state, state_params)
    y, chances = model.additive_form.nodes(x[:, None], obs_params, exact.centre.value)
    features = exact(y) - moments.origins[:, None, None]
    products = (features[:, None] * (features * chances)).reshape(-1, *y.shape).swapaxes(0, 1)
    at = StepInputs(y[..., None], np.nan, state_params, obs_params)
    steps = _steps(model, at, x, weights, time_rescaling)
    if steps.shape[1] == 1:  # the step does not depend on y
        products = products.sum(axis=-1, keepdims=True)
    pair = products @ steps
    pair /= time_rescaling * pair[:, :1].sum(axis=-1, keepdims=True)
    nodes = np.arange(len(x))
    pair[nodes, :, nodes] += (1 - 1 / time_rescaling) * products.sum(axis=-1)
    return np.ascontiguousarray(pair.swapaxes(0, 1)).reshape(len(features), -1, len(x), len(x))


def _grid(state: State, state_params: Constants) -> tuple[Array, Array, float]:
    """Nodes about one step's sd apart, their weights, and a factor r by which time is rescaled.

    A very slow state would need too many nodes. It is then taken to make r steps at once, with the
    chance 1 / r, which keeps its drift and its variance.
    """
    lower, upper = state.initial_range(state_params, _N_SD)
    mean, variance = state.initial_moments(state_params)
    if state.positive:
        probes = np.geomspace(max(lower, 1e-10 * mean), upper, 1000)
    else:
        ends = np.arcsinh((np.array([lower, upper]) - mean) / np.sqrt(variance))
        probes = mean + np.sqrt(variance) * np.sinh(np.linspace(ends[0], ends[1], 400))
    u = stretched(state, state_params, probes)
    count = int(np.clip(u[-1], _FEWEST_NODES, _MOST_NODES))
    return *even_nodes(u, probes, count), max(u[-1] / count / _WIDEST_SPACING, 1.0) ** 2


def _steps(model: Model, at: StepInputs, x: Array, weights: Array, time_rescaling: float) -> Array:
    """p(x_j | x_i, y) w_j, with axes (i, y, j). Without leverage, the second has length 1."""
    state, state_params = model.state, at.state_params
    here = x[:, None, None]
    if not state.gaussian_step and time_rescaling == 1:
        return np.exp(smooth_log_density(state, x, here, state_params)) * weights
    mean = here + time_rescaling * (state.mean(here, state_params) - here)
    least = _NARROWEST_STEP * np.interp(mean, x, weights)
    variance = np.maximum(time_rescaling * state.variance(here, state_params), least**2)
    density = reflected_log_density if state.positive else gaussian_log_density
    mean, sd = model.step.without_jump(mean, variance, here, at)
    log_steps = density(x, here, mean, sd, state_params)
    return np.exp(np.maximum(log_steps, -200)) * weights  # so that no row is all zero
