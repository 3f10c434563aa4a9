"""The two likelihood estimators that the sampler can run on."""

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
from hiddendiff.model.formulas import Values
from hiddendiff.model.spec import Model
from hiddendiff.runtime import workers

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
    model: Model, series: Dataset, values: Values, count: int, rng: np.random.Generator
) -> tuple[float, int]:
    from hiddendiff.filtering.particle.feynman_kac import Bootstrap, sweep

    if not model.is_defined(values):
        return -np.inf, 0
    engine = sweep(Bootstrap(model, series, values, rng), count)
    return engine.logLt, -1 if engine.logLt > -np.inf else engine.t - 1


ENGINES = {"compiled": CompiledEngine, "particles": LibraryEngine}
