"""One stretch of a pseudo-marginal Metropolis-Hastings chain."""

from dataclasses import dataclass

import numpy as np

from hiddendiff.methods.starts.tuning import Estimator
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import PriorSpace
from hiddendiff.numerics.student_mixture import StudentMixture

_AIM = 0.2  # the random walk's acceptance rate during tuning
_LEARNING_RATE = 0.2  # of the log scale, for each step: quick, since a stage of tuning is short
_SCALES = (0.1, 10.0)  # that scale's limits; a larger change is left to the next stage's covariance
_INDEPENDENT_SHARE = 0.7  # the rest are walks, which leave a tail that the mixture has missed


@dataclass(frozen=True)
class Sampler:
    """A random walk with steps `root`·N(0, I), mixed with independent proposals once there are any."""

    space: PriorSpace
    estimator: Estimator
    particles: int
    root: Array
    independent: StudentMixture | None = None


@dataclass
class Position:
    """Where a chain stands. Its likelihood estimate is kept, never redrawn: that makes it exact."""

    u: Array
    rng: np.random.Generator
    log_target: float = np.nan
    scale: float = 1.0


def advance(
    sampler: Sampler, at: Position, steps: int, tuning: bool
) -> tuple[Position, Array, Array, Array]:
    """The new position, and the points (steps, d), log targets and acceptances on the way."""
    space, rng, independent = sampler.space, at.rng, sampler.independent

    def log_target(u: Array, log_prior: float) -> float:
        if log_prior == -np.inf:
            return -np.inf
        return log_prior + sampler.estimator(space.values(u), sampler.particles, rng)[0]

    if np.isnan(at.log_target):
        at.log_target = log_target(at.u, float(space.log_prior(at.u)))
    jumps = rng.uniform(size=steps) < (0.0 if independent is None else _INDEPENDENT_SHARE)
    if independent is not None:  # these do not depend on the chain, so they come in one batch
        offers = independent.draw(steps, rng)
        offer_priors, offer_densities = space.log_prior(offers), independent.log_density(offers)
    path = np.empty((steps, len(at.u)))
    log_densities = np.empty(steps)
    accepted = np.zeros(steps, bool)
    for i in range(steps):
        if independent is not None and jumps[i]:
            u, log_prior = offers[i], offer_priors[i]
            correction = independent.log_density(at.u[None])[0] - offer_densities[i]
        else:
            u = at.u + at.scale * sampler.root @ rng.standard_normal(len(at.u))
            log_prior = float(space.log_prior(u))
            correction = 0.0
        log_density = log_target(u, log_prior)
        if log_density > at.log_target + np.log(rng.uniform()) - correction:
            at.u, at.log_target = u, log_density
            accepted[i] = True
        if tuning and not jumps[i]:
            at.scale = np.clip(at.scale * np.exp(_LEARNING_RATE * (accepted[i] - _AIM)), *_SCALES)
        path[i], log_densities[i] = at.u, at.log_target
    return at, path, log_densities, accepted
