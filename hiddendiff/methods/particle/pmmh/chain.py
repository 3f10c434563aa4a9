"""One stretch of a pseudo-marginal Metropolis-Hastings chain, and the two filters that it can run on."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.starts.tuning import (
    Estimator,
    TranslatedProblem,
    choose_filter,
    particles_for,
)
from hiddendiff.model import Array, Generator, Model, PriorSpace, Values
from hiddendiff.numerics.student_mixture import StudentMixture
from hiddendiff.runtime import workers

_AIM = 0.2  # the random walk's acceptance rate during tuning
_LEARNING_RATE = 0.2  # of the log scale, for each step: quick, since a stage of tuning is short
_SCALES = (0.1, 10.0)  # that scale's limits; a larger change is left to the next stage's covariance
_INDEPENDENT_SHARE = 0.7  # the rest are walks, which leave a tail that the mixture has missed
_TARGET_VARIANCE = 0.7  # of the log-likelihood; efficiency is flat from about 0.5 to 1.5


class CompiledEngine:
    """Our guided filter, on threads."""

    pool = staticmethod(workers.threads)

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._translated = TranslatedProblem(problem)

    def estimator_at(self, values: Values) -> Estimator:
        """An estimator that works well near these parameters."""
        return self._translated.guided_estimator(values)

    def tuned(self, values: Values, most: int) -> tuple[Estimator, int, float]:
        """An estimator for near these parameters, its particle count and its variance."""
        own = self._translated
        choice = choose_filter(own.problem, own.translation.values(values), _TARGET_VARIANCE, most)
        return own.in_original_terms(choice.filter.run), choice.count, choice.variance


class LibraryEngine(CompiledEngine):
    """The bootstrap filter of `particles`, on processes."""

    pool = staticmethod(workers.processes)

    def estimator_at(self, values: Values) -> Estimator:
        return partial(_library_estimate, self.problem.model, self.problem.series)

    def tuned(self, values: Values, most: int) -> tuple[Estimator, int, float]:
        estimator = self.estimator_at(values)
        seed = self.problem.seeds(1)[0]
        # Its time is mostly overhead for each step, so more particles come almost free.
        return estimator, *particles_for(estimator, values, _TARGET_VARIANCE / 2, most, seed, 15)


def _library_estimate(
    model: Model, series: Dataset, values: Values, count: int, rng: Generator
) -> tuple[float, int]:
    from hiddendiff.filtering.particle.feynman_kac import Bootstrap, sweep

    if not model.is_defined(values):
        return -np.inf, 0
    engine = sweep(Bootstrap(model, series, values, rng), count)
    return engine.logLt, -1 if engine.logLt > -np.inf else engine.t - 1


ENGINES = {"compiled": CompiledEngine, "particles": LibraryEngine}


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
    rng: Generator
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
