"""A compiled twisted particle filter, and its backward smoother.

Most particles step from the transition twisted by ψ_t (see `twisting`). A defensive share take the
model's own step, which bounds the weights. With a share of 1 this is the bootstrap filter.
"""

from functools import cache
from typing import Any

import numpy as np

from hiddendiff.filtering.particle.twisting import normal_in_w, twisted_gaussian
from hiddendiff.model import Array, Formula, Step, StepInputs, compiled, formula, inputs_at
from hiddendiff.numerics.weights import fill_systematic

# A particle: its state; the mean and sd of its next step; those of the twisted step, in w; and the
# log of the twist's integral over that step.
PARTICLE = np.dtype([(n, float) for n in ("x", "mean", "sd", "w_mean", "w_sd", "log_twist")])
# What the smoother keeps of a particle.
HISTORY = np.dtype([("x", float), ("parent", np.int64), ("weight", float), ("log_twist", float)])
_ESS_THRESHOLD = 2 / 3  # resample when the effective sample size falls below this share
_LARGEST_LOG = 500  # an exponential of more would soon overflow
_NEGLIGIBLE_LOG = -37  # an exponential of less adds nothing to 1


@formula
def _log_ratio(x: float, parent: Any, own: float, defensive: float, positive: bool) -> float:
    """log(proposal / transition) at x, where `own` is the transition's log density."""
    w = np.sqrt(x) if positive else x
    centre = abs(parent.w_mean) if positive else parent.w_mean
    exponent = -0.5 * ((w - centre) / parent.w_sd) ** 2 - own
    factor = 1.0
    if positive:  # w and −w give the same x
        mirror = -2 * w * centre / parent.w_sd**2
        factor = (1 + (np.exp(mirror) if mirror > _NEGLIGIBLE_LOG else 0.0)) / (2 * w)
    factor *= (1 - defensive) / (parent.w_sd * np.sqrt(2 * np.pi))
    if exponent > _LARGEST_LOG:
        return exponent + np.log(factor)
    return np.log(defensive + factor * np.exp(exponent))


@cache
def twisted_filter(step: Step) -> Formula:
    """The compiled filter."""
    proposal, log_emission, log_coupling = step.proposal, step.log_emission, step.log_coupling
    log_transition, draw_transition = step.log_transition, step.draw_transition
    mixture, both_ends = step.mixture, step.both_ends

    @formula
    def move(
        parent: Any, before: StepInputs, defensive: float, positive: bool, rng: Any
    ) -> tuple[float, float]:
        """A child's state, and the log of the weight that corrects for how it was drawn."""
        params = before.state_params
        if defensive == 1 or rng.random() < defensive:
            x = draw_transition(parent.x, parent.mean, parent.sd, params, rng, None)
        else:
            w = parent.w_mean + parent.w_sd * rng.standard_normal()
            x = w * w if positive else w
        log_weight = log_coupling(x, parent.x, before) if both_ends else 0.0
        if defensive < 1:
            own = log_transition(x, parent.x, parent.mean, parent.sd, params)
            log_weight -= _log_ratio(x, parent, own, defensive, positive)
        return x, log_weight - parent.log_twist

    def run_filter(
        first: Array,
        log_w: Array,
        inputs: StepInputs,
        twist: Array,
        defensive: float,
        positive: bool,
        rng: Any,
        history: Array,
    ) -> tuple[float, int]:
        """The log of an unbiased likelihood estimate, and the time at which it vanished, or -1.

        `first` and `log_w` are a weighted sample of the initial law. If `history` has a row for each
        time, it receives the particles.
        """
        count, length = len(first), len(inputs.y)
        particles = np.zeros((2, count), PARTICLE)  # the two rows take turns
        weights = np.empty(count)
        parents = np.arange(count)
        total = 0.0
        now = inputs_at(inputs, 0)
        for t in range(length):
            before, now = now, inputs_at(inputs, t)
            for i in range(count):
                child = particles[t % 2, i]
                if t == 0:
                    child.x = first[i]
                else:
                    parent = particles[1 - t % 2, parents[i]]
                    child.x, correction = move(parent, before, defensive, positive, rng)
                    log_w[i] += correction
                child.mean, child.sd = proposal(child.x, now, rng.random() if mixture else 1.0)
                child.log_twist = 0.0
                if defensive < 1 and t + 1 < length:
                    mean, sd = normal_in_w(child.mean, child.sd, positive)
                    twisted = twisted_gaussian(mean, sd, twist, t + 1)
                    child.w_mean, child.w_sd, child.log_twist = twisted
                log_w[i] += child.log_twist + log_emission(child.x, now)
                if not log_w[i] < np.inf:  # an overflow at a state that is out of the question
                    log_w[i] = -np.inf
            top = log_w.max()
            if top == -np.inf:
                return -np.inf, t
            mass = squares = 0.0
            for i in range(count):
                weights[i] = np.exp(log_w[i] - top)
                mass += weights[i]
            increment = top + np.log(mass / count)
            total += increment
            for i in range(count):
                weights[i] /= mass
                squares += weights[i] ** 2
                if len(history):
                    kept, child = history[t, i], particles[t % 2, i]
                    kept.x, kept.log_twist = child.x, child.log_twist
                    kept.parent, kept.weight = parents[i], weights[i]
                parents[i] = i
                log_w[i] -= increment
            if 1 / squares < _ESS_THRESHOLD * count:
                fill_systematic(weights, rng.random(), parents)
                log_w[:] = 0.0
        return total, -1

    return compiled(run_filter)


@cache
def backward_sampler(step: Step) -> Formula:
    """The compiled smoother."""
    log_next = step.log_next

    def sample_paths(history: Array, inputs: StepInputs, rng: Any) -> Array:
        """One path for each particle, with axes (time, path).

        Each step back starts at the particle's own parent and takes one Metropolis move towards
        the backward law, so paths do not coalesce, at a cost that is linear in their number.
        """
        length, count = history.shape
        paths = np.empty((length, count))
        chosen = np.arange(count)  # each path's particle, at the time that it has reached
        offered = np.arange(count)
        fill_systematic(history[-1]["weight"], rng.random(), chosen)
        for i in range(count):
            paths[-1, i] = history[-1, chosen[i]].x
        for t in range(length - 2, -1, -1):
            now = inputs_at(inputs, t)
            fill_systematic(history[t]["weight"], rng.random(), offered)
            for i in range(count):
                own = history[t + 1, chosen[i]].parent
                other = offered[int(rng.random() * count)]
                log_ratio = history[t, own].log_twist - history[t, other].log_twist
                for j, sign in ((other, 1), (own, -1)):
                    log_ratio += sign * log_next(paths[t + 1, i], history[t, j].x, now)
                chosen[i] = other if rng.random() < np.exp(log_ratio) else own
                paths[t, i] = history[t, chosen[i]].x
        return paths

    return compiled(sample_paths)


@cache
def path_density(step: Step) -> Formula:
    """The compiled log density of paths."""
    log_next, log_emission = step.log_next, step.log_emission

    def log_joint(paths: Array, inputs: StepInputs, with_y: bool) -> float:
        """The paths' mean log density given their first state, with that of y if asked."""
        length, count = paths.shape
        total = 0.0
        for t in range(length):
            now = inputs_at(inputs, t)
            for i in range(count):
                if with_y:
                    total += log_emission(paths[t, i], now)
                if t + 1 < length:
                    total += log_next(paths[t + 1, i], paths[t, i], now)
        return total / count

    return compiled(log_joint)
