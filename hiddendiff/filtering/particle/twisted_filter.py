"""A compiled particle filter that follows a guide, and its backward smoother.

Most particles step from the transition tilted by ψ_t; a defensive share take the model's own step,
which bounds the weights. With a share of 1 and a flat guide this is the bootstrap filter.
"""

from functools import cache
from typing import Any

import numpy as np

from hiddendiff.filtering.particle.twisting import normal_in_w, twisted_gaussian
from hiddendiff.model.formulas import Array, Formula, at_time, compiled, formula
from hiddendiff.model.step import Formulas, step_of


@formula
def _resample(weights: Array, uniform: float, parents: Array) -> None:
    """Systematic resampling, from weights that sum to 1."""
    count, parent, reached = len(weights), 0, weights[0]
    for child in range(count):
        while reached < (child + uniform) / count and parent < count - 1:
            parent += 1
            reached += weights[parent]
        parents[child] = parent


@formula
def _log_odds(
    x: float, aim: float, spread: float, own: float, defensive: float, positive: bool
) -> float:
    """log(proposal / transition) at x, where `own` is the transition's log density."""
    w = np.sqrt(x) if positive else x
    exponent = -0.5 * ((w - abs(aim) if positive else w - aim) / spread) ** 2 - own
    factor = 1.0
    if positive:  # w and −w give the same x
        mirror = -2 * w * abs(aim) / spread**2
        factor = (1 + (np.exp(mirror) if mirror > -37 else 0.0)) / (2 * w)
    factor *= (1 - defensive) / (spread * np.sqrt(2 * np.pi))
    if exponent > 500:
        return exponent + np.log(factor)
    return np.log(defensive + factor * np.exp(exponent))


@cache
def guided_filter(formulas: Formulas) -> Formula:
    """The compiled filter."""
    step, mixed = step_of(formulas).law, formulas.mixed
    log_density, draw, log_emission = formulas.log_density, formulas.draw, formulas.log_emission

    def run_filter(
        first: Array,
        log_w: Array,
        y: Array,
        state_params: Array,
        obs_params: Array,
        guide: Array,
        defensive: float,
        positive: bool,
        rng: Any,
        history: Array,
    ) -> tuple[float, int]:
        """The log of an unbiased likelihood estimate, and the time at which it vanished, or -1.

        `first` and `log_w` are a weighted sample of the initial law. If `history` has a row
        for each time, it receives the particles, parents, weights and look-ahead terms.
        """
        count = len(first)
        # The two halves take turns at holding each particle's x, next mean, next sd, tilted
        # mean, tilted sd, and log of the tilt's integral.
        cloud = np.zeros((2, count, 6))
        weights, parents = np.empty(count), np.arange(count)
        total = 0.0
        for t in range(len(y)):
            now, before = t & 1, 1 - (t & 1)
            for i in range(count):
                if t == 0:
                    x = first[i]
                else:
                    j = parents[i]
                    old, mean, sd = cloud[before, j, 0], cloud[before, j, 1], cloud[before, j, 2]
                    aim, spread = cloud[before, j, 3], cloud[before, j, 4]
                    if defensive == 1 or rng.random() < defensive:
                        x = draw(old, mean, sd, state_params[0], rng, None)
                    else:
                        x = aim + spread * rng.standard_normal()
                        x = x * x if positive else x
                    if defensive < 1:
                        own = log_density(x, old, mean, sd, state_params[0])
                        log_w[i] -= _log_odds(x, aim, spread, own, defensive, positive)
                        log_w[i] -= cloud[before, j, 5]
                mean, sd = step(
                    x, y[t], state_params[0], at_time(obs_params, t), rng.random() if mixed else 1.0
                )
                aim, spread, ahead = mean, sd, 0.0
                if defensive < 1 and t + 1 < len(y):
                    aim, spread = normal_in_w(mean, sd, positive)
                    aim, spread, ahead = twisted_gaussian(aim, spread, guide, t + 1)
                log_w[i] += ahead + log_emission(y[t], x, at_time(obs_params, t))
                if not log_w[i] < np.inf:  # an overflow at a state that is out of the question
                    log_w[i] = -np.inf
                cloud[now, i, 0], cloud[now, i, 1], cloud[now, i, 2] = x, mean, sd
                cloud[now, i, 3], cloud[now, i, 4], cloud[now, i, 5] = aim, spread, ahead
            top, mass, squares = log_w.max(), 0.0, 0.0
            if top == -np.inf:
                return -np.inf, t
            for i in range(count):
                weights[i] = np.exp(log_w[i] - top)
                mass += weights[i]
            increment = top + np.log(mass / count)
            total += increment
            for i in range(count):
                weights[i] /= mass
                squares += weights[i] ** 2
                if len(history):
                    history[t, i, 0], history[t, i, 1] = cloud[now, i, 0], parents[i]
                    history[t, i, 2], history[t, i, 3] = weights[i], cloud[now, i, 5]
                parents[i], log_w[i] = i, log_w[i] - increment
            if squares * count > 1.5:  # the effective sample size is below two thirds
                _resample(weights, rng.random(), parents)
                log_w[:] = 0.0
        return total, -1

    return compiled(run_filter)


@cache
def backward_sampler(formulas: Formulas) -> tuple[Formula, Formula]:
    """The compiled smoother, and the compiled log density of the paths that it draws."""
    log_step, log_emission = step_of(formulas).log_density, formulas.log_emission

    def sample_paths(
        history: Array, y: Array, state_params: Array, obs_params: Array, rng: Any
    ) -> Array:
        """One path for each particle, with axes (time, path).

        Each step back starts at the particle's own parent and takes one Metropolis move towards
        the backward law, so paths do not coalesce, at a cost that is linear in their number.
        """
        length, count = history.shape[:2]
        paths, at, offered = np.empty((length, count)), np.arange(count), np.arange(count)
        _resample(history[-1, :, 2], rng.random(), at)
        paths[-1] = history[-1, :, 0][at]
        for t in range(length - 2, -1, -1):
            _resample(history[t, :, 2], rng.random(), offered)
            for i in range(count):
                own, other = int(history[t + 1, at[i], 1]), offered[int(rng.random() * count)]
                log_ratio = history[t, own, 3] - history[t, other, 3]
                for j, sign in ((other, 1), (own, -1)):
                    x = history[t, j, 0]
                    log_ratio += sign * log_step(
                        paths[t + 1, i], x, y[t], state_params[0], at_time(obs_params, t)
                    )
                at[i] = other if rng.random() < np.exp(log_ratio) else own
                paths[t, i] = history[t, at[i], 0]
        return paths

    def log_joint(
        paths: Array, y: Array, state_params: Array, obs_params: Array, observed: bool
    ) -> float:
        """The paths' mean log density given their first state, with that of y if `observed`."""
        total = 0.0
        for t in range(len(y)):
            for i in range(paths.shape[1]):
                if observed:
                    total += log_emission(y[t], paths[t, i], at_time(obs_params, t))
                if t + 1 < len(y):
                    total += log_step(
                        paths[t + 1, i], paths[t, i], y[t], state_params[0], at_time(obs_params, t)
                    )
        return total / paths.shape[1]

    return compiled(sample_paths), compiled(log_joint)
