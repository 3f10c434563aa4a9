"""The auxiliary filter's guess at how well each particle will explain the next observation.

The usual guess is g(y | x') at the mean of the particle's step. It can be far too small, and dividing
by it later explodes. Ours is √E[g²] over the step, which minimises the variance of the weights. The
expectation is by Gauss and Hermite's rule, as if the step were normal.
"""

from functools import cache

import numpy as np

from hiddendiff.filtering.lanes import BLOCK, Lanes, run_in_lanes
from hiddendiff.filtering.particle.twisted_filter import ParticleTraits
from hiddendiff.model import Array, Formula, Model, StepInputs, as_records, compiled
from hiddendiff.model.compiling import at_time
from hiddendiff.model.formulas import largest, summed, where

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(BLOCK)
_DEFENSIVE = 0.3  # a constant's share in the guess; no weight then grows by more than its inverse


def log_look_ahead(
    model: Model, mean: Array, sd: Array, ahead: StepInputs, weights: Array
) -> Array:
    """log η, for particles whose steps have this mean and sd. All arrays have the shape (n,).

    `ahead` holds the next observation, and its constants: one set, or one for each particle.
    """
    traits = ParticleTraits(model.step, model.state.positive)
    zeros = np.zeros(len(weights))
    mean, sd = mean + zeros, sd + zeros  # a formula may give one number for all
    observed = float(ahead.y), float(ahead.measure), as_records(ahead.obs_params)
    guess = run_in_lanes(_root_mean_square, traits, mean, sd, *observed, _POINTS, _WEIGHTS)
    mean_guess = weights @ guess
    if not mean_guess > 0:  # no particle comes near the observation, so none is preferred
        return np.zeros(len(guess))
    return np.log(_DEFENSIVE + (1 - _DEFENSIVE) / mean_guess * guess)


@cache
def _root_mean_square(traits: ParticleTraits, lanes: Lanes) -> Formula:
    log_emission, positive = traits.step.log_emission, traits.positive
    width, load, store = lanes.width, lanes.load, lanes.store

    def root_mean_square(
        mean: Array, sd: Array, y: float, measure: float, obs_params: Array, z: Array, w: Array
    ) -> Array:
        """√E[g²] for each particle, up to one factor, by the rule with points z and weights w."""
        log_g = np.empty(len(mean) * BLOCK)
        top = -np.inf
        for i in range(len(mean)):
            ahead = StepInputs(y, measure, 0.0, at_time(obs_params, i))
            for j in range(0, BLOCK, width):
                x_next = mean[i] + sd[i] * load(z, j)
                block = log_emission(np.abs(x_next) if positive else x_next, ahead)
                block = where(block < np.inf, block, -np.inf)  # it may have overflowed
                store(log_g, i * BLOCK + j, block)
                top = max(top, largest(block))
        mean_square = np.zeros(len(mean))
        for i in range(len(mean)):
            for j in range(0, BLOCK, width):
                relative = load(log_g, i * BLOCK + j) - top
                mean_square[i] += summed(load(w, j) * np.exp(2 * relative))
        return np.sqrt(mean_square)

    return compiled(root_mean_square)
