"""The compiled particle filter: twisted, or the bootstrap filter if there is no twist.

At each time the particles move, are weighted, and are resampled if their weights have grown uneven.
Twisted particles move by the transition times ψ_t (see `twisting`), as `proposal` imitates it. The
arithmetic is done on a block of particles at once: see `filtering.lanes`.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.lanes import BLOCK, Lanes
from hiddendiff.filtering.particle.proposal import (
    lattice,
    quantile,
    share_of_sign,
    shifted,
    tail_scale,
)
from hiddendiff.filtering.particle.twisting import normal_in_w, twisted_gaussian
from hiddendiff.model import Array, Formula, Step, StepInputs, compiled, formula, inputs_at
from hiddendiff.model.formulas import largest, summed, where
from hiddendiff.numerics.weights import fill_systematic

# What the smoother keeps of a particle.
HISTORY = np.dtype([("x", float), ("parent", np.int64), ("weight", float), ("log_twist", float)])
_ESS_THRESHOLD = 0.9  # resample when the effective sample size falls below this share
_HUGE = 1e75  # a density at a larger w would soon overflow


class ParticleTraits(NamedTuple):
    """What the compiled filter may take for granted about a model."""

    step: Step
    positive: bool


class Particles(NamedTuple):
    """The particles, as arrays that are padded to whole blocks. The padding has no weight."""

    x: Array
    mean: Array  # of the step out of x
    sd: Array
    w_mean: Array  # of that step when twisted, in w
    w_sd: Array
    w_tail: Array
    log_twist: Array  # the log of ψ's integral over the step
    log_weight: Array
    weight: Array
    lattice: Array
    scratch: Array
    parent: Array  # not padded: its length is the count of particles

    @classmethod
    def of(cls, x: Array, log_weight: Array) -> "Particles":
        """The first particles, from a weighted sample of the initial law."""
        count = len(x)
        rows = np.ones((len(cls._fields) - 1, BLOCK * -(-count // BLOCK)))
        particles = cls(*rows, parent=np.arange(count))  # type: ignore[misc]
        particles.x[:count] = x
        particles.log_weight[:count] = log_weight
        particles.log_weight[count:] = -np.inf
        particles.lattice[:count] = lattice(count)
        particles.lattice[count:] = 0.0
        return particles


@formula
def _inherit(values: Array, particles: Particles) -> None:
    """Give each particle its parent's value."""
    for i, parent in enumerate(particles.parent):
        particles.scratch[i] = values[parent]
    for i in range(len(particles.parent)):
        values[i] = particles.scratch[i]


@formula
def _resample(particles: Particles, uniform: float) -> None:
    """Copy the heavy particles and drop the light ones. The weights must sum to 1."""
    count = len(particles.parent)
    fill_systematic(particles.weight[:count], uniform, particles.parent)
    _inherit(particles.x, particles)
    _inherit(particles.mean, particles)
    _inherit(particles.sd, particles)
    _inherit(particles.w_mean, particles)
    _inherit(particles.w_sd, particles)
    _inherit(particles.w_tail, particles)
    _inherit(particles.log_twist, particles)
    for i in range(count):
        particles.log_weight[i] = 0.0


@formula
def _record(particles: Particles, row: Array) -> None:
    """Fill one time's row of the history."""
    for i in range(len(row)):
        row[i].x = particles.x[i]
        row[i].parent = particles.parent[i]
        row[i].weight = particles.weight[i]
        row[i].log_twist = particles.log_twist[i]


@cache
def twisted_filter(traits: ParticleTraits, lanes: Lanes) -> Formula:
    """The compiled filter of one model."""
    step, positive = traits
    proposal, log_emission, log_coupling = step.proposal, step.log_emission, step.log_coupling
    log_transition, draw_transition = step.log_transition, step.draw_transition
    mixture, both_ends = step.mixture, step.both_ends
    width, load, store, arange = lanes

    @formula
    def move_by_transition(particles: Particles, before: StepInputs, rng: Any) -> None:
        """The bootstrap filter's move: each particle takes the model's own step."""
        for i in range(len(particles.parent)):
            x, mean, sd = particles.x[i], particles.mean[i], particles.sd[i]
            x_next = draw_transition(x, mean, sd, before.state_params, rng, None)
            if both_ends:
                particles.log_weight[i] += log_coupling(x_next, x, before)
            particles.x[i] = x_next

    @formula
    def move_by_twist(particles: Particles, before: StepInputs, shift: float) -> None:
        """Each particle takes a twisted step, and its weight corrects for that."""
        for i in range(0, len(particles.x), width):
            centre, w_sd = load(particles.w_mean, i), load(particles.w_sd, i)
            u = shifted(load(particles.lattice, i), shift)
            offset, inverse_density = quantile(u, w_sd, load(particles.w_tail, i))
            w = centre + offset
            usable = np.abs(w) < _HUGE  # a NaN could spoil the others in its block
            w = where(usable, w, 1.0)
            x_next = w * w if positive else w
            if positive:
                inverse_density *= 2 * np.abs(w) * share_of_sign(w, centre, w_sd)
            x, mean, sd = load(particles.x, i), load(particles.mean, i), load(particles.sd, i)
            log_ratio = log_transition(x_next, x, mean, sd, before.state_params)
            log_ratio += np.log(inverse_density) - load(particles.log_twist, i)
            if both_ends:
                log_ratio += log_coupling(x_next, x, before)
            log_weight = load(particles.log_weight, i) + log_ratio
            store(particles.log_weight, i, where(usable, log_weight, -np.inf))
            store(particles.x, i, x_next)

    @formula
    def weigh(particles: Particles, now: StepInputs, twist: Array, t: int, shift: float) -> float:
        """Weigh by the observation and by ψ ahead, and plan the next step. Gives the top log weight.

        Where the step is a mixture, `shift` decides which part each particle takes.
        """
        spacing = 1 / len(particles.x)
        top = -np.inf
        for i in range(0, len(particles.x), width):
            x = load(particles.x, i)
            mean, sd = proposal(x, now, shifted(arange(i * spacing, spacing), shift))
            store(particles.mean, i, mean)
            store(particles.sd, i, sd)
            log_twist = 0 * x
            if t + 1 < len(twist):
                own_mean, own_sd = normal_in_w(mean, sd, positive)
                w_mean, w_sd, log_twist = twisted_gaussian(own_mean, own_sd, twist, t + 1)
                store(particles.w_mean, i, w_mean)
                store(particles.w_sd, i, w_sd)
                store(particles.w_tail, i, tail_scale(own_sd, w_sd))
            store(particles.log_twist, i, log_twist)
            log_weight = load(particles.log_weight, i) + log_twist + log_emission(x, now)
            # A density can overflow at a state that is out of the question.
            log_weight = where(log_weight < np.inf, log_weight, -np.inf)
            store(particles.log_weight, i, log_weight)
            top = max(top, largest(log_weight))
        return top

    @formula
    def normalise(particles: Particles, top: float) -> tuple[float, float]:
        """Make the weights sum to 1. Gives the log of their former mean, and their effective share."""
        count = len(particles.parent)
        mass = squares = 0.0
        for i in range(0, len(particles.x), width):
            weight = np.exp(load(particles.log_weight, i) - top)
            store(particles.weight, i, weight)
            mass += summed(weight)
            squares += summed(weight * weight)
        log_mean = top + np.log(mass / count)
        for i in range(0, len(particles.x), width):
            store(particles.weight, i, load(particles.weight, i) * (1 / mass))
            store(particles.log_weight, i, load(particles.log_weight, i) - log_mean)
        return log_mean, mass * mass / (squares * count)

    def run_filter(
        particles: Particles, inputs: StepInputs, twist: Array, rng: Any, history: Array
    ) -> tuple[float, int]:
        """The log of an unbiased likelihood estimate, and the time at which it vanished, or -1.

        `twist` has a row for each time, or none. So has `history`, which receives the particles.
        """
        total = 0.0
        now = inputs_at(inputs, 0)
        for t in range(len(inputs.y)):
            before, now = now, inputs_at(inputs, t)
            if t > 0 and len(twist):
                move_by_twist(particles, before, rng.random())
            elif t > 0:
                move_by_transition(particles, before, rng)
            top = weigh(particles, now, twist, t, rng.random() if mixture else 0.0)
            if top == -np.inf:
                return -np.inf, t
            increment, effective_share = normalise(particles, top)
            total += increment
            if len(history):
                _record(particles, history[t])
            if effective_share < _ESS_THRESHOLD:
                _resample(particles, rng.random())
            else:
                for i in range(len(particles.parent)):
                    particles.parent[i] = i
        return total, -1

    return compiled(run_filter)
