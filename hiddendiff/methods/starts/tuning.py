"""A checked start for the particle methods, and the choice of their filter and its size."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hiddendiff.errors import StartError
from hiddendiff.filtering.particle import ParticleFilter, reference_path, vanished
from hiddendiff.filtering.translation import Translation
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array, Generator, Values

# estimator(values, particles, rng) -> (log-likelihood, time at which the weights vanished or -1)
Estimator = Callable[[Values, int, Generator], tuple[float, int]]
FEWEST_PARTICLES = 8
_GUIDED_COST = 1.0  # of a guided particle, in bootstrap particles
_RANKING_PARTICLES = 200  # for a start's likelihood, which only has to rank it
_NEARLY_AS_HIGH = 5.0  # in the log-likelihood, with room for that estimate's noise
_FIRST_COUNT = 50  # particles, from which the count is sought
_CLEAR_GAIN = 0.7  # a ratio of variances, beyond the noise of a few runs, that favours a filter


def guided_at(problem: Problem, values: Values) -> ParticleFilter:
    """The compiled filter, guided around the path that these parameters suggest."""
    model, series = problem.model, problem.series
    usable = model.is_defined(values)
    return ParticleFilter(model, series, reference_path(model, series, values) if usable else None)


class TranslatedProblem:
    """A problem whose state stays put when a coefficient moves, so that a guide keeps serving.

    `problem` is for building filters, and `translation.values` gives their parameters.
    """

    def __init__(self, original: Problem) -> None:
        self.translation = Translation.of(original.model, original.series)
        model, series = self.translation.model, self.translation.series
        self.problem = replace(original, model=model, series=series)

    def guided_estimator(self, values: Values) -> Estimator:
        """An estimator that works well near these parameters. Both are the original model's."""
        guided = guided_at(self.problem, self.translation.values(values))
        return self.in_original_terms(guided.run)

    def in_original_terms(self, estimator: Estimator) -> Estimator:
        """An estimator of the translated model, made to take the original's parameters."""
        return lambda values, count, rng: estimator(self.translation.values(values), count, rng)


def best_starts(problem: Problem, search: Search, near: Callable[[Values], Estimator]) -> Array:
    """The start with the highest estimated likelihood, and those that are nearly as high: (n, d).

    `near(values)` is an estimator that suits those values.
    If no start has a finite likelihood, points from all over the support take their place.
    """
    lost = 0  # the latest time at which a filter's weights vanished
    for tried in search.candidates():
        points = map(search.space.values, tried)
        runs = [near(values)(values, _RANKING_PARTICLES, problem.rng) for values in points]
        estimates, ends = np.array(runs).T
        if np.isfinite(estimates.max()):
            count = (estimates > estimates.max() - _NEARLY_AS_HIGH).sum()
            return tried[np.argsort(-estimates)[:count]]
        lost = max(lost, int(ends.max()))
    cause = vanished(problem.series, lost)
    raise StartError(f"No starting point has a finite likelihood. {cause}") from cause


def variance_at(estimator: Estimator, values: Values, count: int, runs: int, seed: int) -> float:
    """The variance of the log-likelihood estimate with `count` particles."""
    rng = np.random.default_rng(seed)
    estimates = np.array([estimator(values, count, rng)[0] for _ in range(runs)])
    return float(estimates.var(ddof=1)) if np.isfinite(estimates).all() else np.inf


def particles_for(
    estimator: Estimator, values: Values, target: float, most: int, seed: int, runs: int = 40
) -> tuple[int, float]:
    """The count that gives the `target` variance, up to `most`, and the variance expected of it.

    Variance falls as 1 / count only once it is small, so the count is found in a few bounded
    steps, until the variance is within a factor of 4 of the target. Each takes `runs` estimates.
    """
    count = min(_FIRST_COUNT, most)
    for attempt in range(4):
        variance = variance_at(estimator, values, count, runs, seed + attempt)
        wanted = np.clip(count * variance / target, count / 4, 8 * count)
        wanted = int(np.clip(wanted, FEWEST_PARTICLES, most))
        expected = variance * count / wanted
        count = wanted
        if variance < 4 * target and (variance > target / 4 or count == FEWEST_PARTICLES):
            break
        if count == most and variance > 8 * target and expected == variance:
            break
    return count, expected


@dataclass
class Choice:
    """A filter, a particle count, and the variance of its log-likelihood."""

    filter: ParticleFilter
    count: int
    variance: float


def choose_filter(problem: Problem, values: Values, target: float, most: int) -> Choice:
    """The guided or the bootstrap filter, whichever reaches the target variance with less work."""
    seed = problem.seeds(1)[0]
    guided = guided_at(problem, values)
    count, variance = particles_for(guided.run, values, target, most, seed)
    plain = ParticleFilter(problem.model, problem.series)
    affordable = min(int(_GUIDED_COST * count), most)
    if variance_at(plain.run, values, affordable, runs=20, seed=seed) < _CLEAR_GAIN * variance:
        return Choice(plain, *particles_for(plain.run, values, target, most, seed))
    return Choice(guided, count, variance)


def pilot_values(problem: Problem) -> Values:
    """The moment-based start that a particle filter likes best, inside the priors' support."""
    search = Search.of(problem.model, problem.series, problem.model.prior_space())
    return search.space.values(best_starts(problem, search, lambda v: guided_at(problem, v).run)[0])
