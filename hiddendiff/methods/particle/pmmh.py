"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein).

Metropolis-Hastings stays exact when an unbiased estimate replaces the likelihood. Tuning goes in
stages, each of which reshapes the proposals to the chains' pooled history; then all is frozen.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import ApproximationWarning
from hiddendiff.methods.contract import Chains, Draws, MethodOptions, Problem, Tune
from hiddendiff.methods.coordinates import posterior_space
from hiddendiff.methods.diagnostics.bayesian import chain_answer, needs_more_draws
from hiddendiff.methods.starts import tuning
from hiddendiff.methods.starts.candidates import describe_signal
from hiddendiff.methods.starts.search import Search
from hiddendiff.methods.starts.state_proxy import natural_sizes
from hiddendiff.methods.starts.tuning import Estimator, choose_filter, particles_for
from hiddendiff.model import Array, Generator, Model, PriorSpace, Values
from hiddendiff.numerics.student_mixture import StudentMixture, fit_mixture
from hiddendiff.results.answer import Answer
from hiddendiff.runtime import progress, workers
from hiddendiff.runtime.workers import Map

_STAGES = 8  # of tuning
_RETUNED = (2, 5)  # the stages after which the filter is chosen again
_FIRST_PARTICLES = 400  # the limit until then: a start may need far more than the posterior does
_STRETCH = 100  # steps between two reports of progress
_MOST_THINNING = 16  # this bounds the time that poorly mixed chains run on
_WALK_SCALE = 2.2  # over √d, in posterior sds: a little under the 2.38 for an exact likelihood
_WIDENING = 1.2  # of the independent proposal, since a short history has not seen the tails
# Distinct points, for each parameter, that give a covariance; and a component of that proposal.
_FOR_COVARIANCE, _FOR_COMPONENT = 5, 40
_NOISY = 4.0  # a log-likelihood variance at which chains begin to stick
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
        self._translated = tuning.TranslatedProblem(problem)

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


class Options(MethodOptions):
    draws: Draws = 1000
    tune: Tune = 600
    chains: Chains = 4
    particles: Annotated[int, Field(ge=2)] | None = None
    """How many particles estimate each likelihood. By default, enough to bring the variance of its
    logarithm to 0.7."""
    max_particles: int = Field(2000, ge=10)
    """The limit on that automatic count."""
    engine: Literal["compiled", "particles"] = "compiled"
    """ "compiled" is a guided filter. "particles" is the bootstrap filter of that library, and much
    slower."""


def run(problem: Problem, options: Options) -> Answer:
    """Tune, and then sample. Chains that mix poorly run on, and are thinned to `draws`."""
    engine = ENGINES[options.engine](problem)
    pieces = []
    pool = engine.pool(min(problem.cores, options.chains))
    with pool as parallel, progress.task("pmmh", options.tune + options.draws) as done:
        sampler, chains, variance = _tune(options, engine, parallel, done)
        for thinning in range(1, _MOST_THINNING + 1):
            for begin in range(0, options.draws, _STRETCH):
                steps = min(_STRETCH, options.draws - begin)
                chains, *piece = _advance_all(parallel, sampler, chains, steps, tuning=False)
                pieces.append(piece)
                done(steps if thinning == 1 else 0)
            whole = (np.concatenate(parts, axis=1) for parts in zip(*pieces, strict=True))
            u, log_densities, accepted = (each[:, ::thinning] for each in whole)
            if not needs_more_draws(sampler.space.names, u):
                break
    if variance > _NOISY:
        problem.warn(
            ApproximationWarning,
            f"With {sampler.particles} particles the log-likelihood's variance is {variance:.3g}; "
            "chains mix well when it is near 1. Raise particles or max_particles.",
        )
    sample_stats = {"lp": log_densities, "accepted": accepted}
    answer = chain_answer(problem, sampler.space.constrain(u), sample_stats)
    answer.statistics = {
        "particles": sampler.particles,
        "thinning": thinning,
        "log_likelihood_variance": variance,
        "acceptance_rate": float(accepted.mean()),
    }
    return answer


def _advance_all(
    parallel: Map, sampler: Sampler, chains: list[Position], steps: int, tuning: bool
) -> tuple[list[Position], Array, Array, Array]:
    results = list(parallel(partial(advance, sampler, steps=steps, tuning=tuning), chains))
    positions, paths, log_densities, accepted = zip(*results, strict=True)
    return list(positions), np.array(paths), np.array(log_densities), np.array(accepted)


def _start_apart(problem: Problem, sampler: Sampler, start: Array, rng: Generator) -> Position:
    """A chain some way from a start. R-hat can only expose chains that did not begin together."""
    offset = 2 * sampler.root @ rng.standard_normal(len(start))
    while not problem.model.is_defined(sampler.space.values(start + offset)):
        offset /= 2
    return Position(start + offset, rng)


def _tune(
    options: Options, engine: CompiledEngine, parallel: Map, done: progress.Advance
) -> tuple[Sampler, list[Position], float]:
    """The frozen sampler, each chain's position, and the variance of the log-likelihood there."""
    problem = engine.problem
    model, series = problem.model, problem.series
    space = posterior_space(model, series)
    size = len(space.names)
    signal = describe_signal(model, series)
    search = Search.of(model, series, space)
    starts = tuning.best_starts(problem, search, engine.estimator_at)

    def filter_at(u: Array, most: int) -> tuple[Estimator, int, float]:
        values = space.values(u)
        if options.particles is None:
            return engine.tuned(values, min(most, options.max_particles))
        estimator = engine.estimator_at(values)
        variance = tuning.variance_at(estimator, values, options.particles, 40, problem.seeds(1)[0])
        return estimator, options.particles, variance

    # The first steps shrink as 1 / √n, as the posterior does.
    sizes = natural_sizes(model, series, signal.sd)
    units = np.where(search.limits.unitless, 1.0, [sizes[name] for name in space.names])
    root = np.diag(units) * min(4 / np.sqrt(len(series.present)), 0.5)
    estimator, count, variance = filter_at(starts[0], _FIRST_PARTICLES)
    sampler = Sampler(space, estimator, count, root)
    rngs = problem.rng.spawn(options.chains)
    chains = [_start_apart(problem, sampler, *pair) for pair in zip(cycle(starts), rngs)]
    history: list[Array] = []
    for stage, steps in enumerate(np.diff(np.linspace(0, options.tune, _STAGES + 1, dtype=int))):
        chains, paths, _, _ = _advance_all(parallel, sampler, chains, steps, tuning=True)
        history.append(paths.reshape(-1, size))
        recent = np.vstack(history[(stage + 1) // 3 :])  # without the first third, as burn-in
        distinct = len(np.unique(recent[:, 0]))
        if distinct > _FOR_COVARIANCE * size:
            root = np.linalg.cholesky(np.atleast_2d(np.cov(recent.T)))
            sampler = replace(sampler, root=_WALK_SCALE / np.sqrt(size) * root)
            chains = [replace(at, scale=np.sqrt(at.scale)) for at in chains]
            if stage >= _RETUNED[0]:
                components = int(np.clip(distinct // (_FOR_COMPONENT * size), 1, 3))
                mixture = fit_mixture(recent, np.full(len(recent), 1 / len(recent)), components)
                wider = replace(mixture, roots=_WIDENING * mixture.roots)
                sampler = replace(sampler, independent=wider)
        if stage in _RETUNED:
            estimator, count, variance = filter_at(np.median(recent, axis=0), options.max_particles)
            sampler = replace(sampler, estimator=estimator, particles=count)
            chains = [replace(at, log_target=np.nan) for at in chains]
        done(int(steps))
    return sampler, chains, variance
