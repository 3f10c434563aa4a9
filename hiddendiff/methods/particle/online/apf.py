"""APF: the parameters take a random walk, as in Kitagawa's self-organising model.

The walk renews the cloud, at the price of forgetting old data: the result is wider than the posterior.
"""

from functools import partial

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.methods.contract import Problem, WalkVariances, checked_variances
from hiddendiff.methods.particle.online.learner import Learner, matrix_root
from hiddendiff.methods.particle.online.runs import FilterOptions, run_filters
from hiddendiff.model import Array, Generator, Model
from hiddendiff.numerics.weights import weighted_moments
from hiddendiff.results.answer import Answer

_HEAD_START = 20  # added to t, so that the first steps are a small share of the prior's spread


class Options(FilterOptions):
    q: WalkVariances | None = None
    """The variance of each parameter's random-walk step, in its own units and in the model's order:
    the paper's Q. Without it, the steps are scaled to the particles' spread."""


class ScaledWalk(Learner):
    """The default: each step has 1/t of the cloud's covariance, so the walk suits any model.

    Against information that grows like t, that settles at twice the posterior's variance.
    """

    def update_moments(self, u: Array, weights: Array) -> None:
        _, covariance = weighted_moments(u, weights)
        self.root = matrix_root(covariance / (self.engine.t + _HEAD_START))

    def moved(self, u: Array) -> Array:
        return u + self.jitter(self.root, len(u))


class FixedWalk(Learner):
    """The paper's: steps of variance Q in natural units, reflected at the ends of the support."""

    def __init__(self, model: Model, series: Dataset, rng: Generator, q: Array) -> None:
        super().__init__(model, series, rng)
        self.sd = np.sqrt(q)

    def moved(self, u: Array) -> Array:
        x = self.space.constrain(u) + self.sd * self.rng.standard_normal(u.shape)
        for j, (lower, upper) in enumerate(self.space.intervals):
            width = upper - lower
            if np.isfinite(width):
                x[:, j] = upper - np.abs((x[:, j] - lower) % (2 * width) - width)
            elif np.isfinite(lower):
                x[:, j] = lower + np.abs(x[:, j] - lower)
            elif np.isfinite(upper):
                x[:, j] = upper - np.abs(upper - x[:, j])
        return self.space.unconstrain(x)


def run(problem: Problem, options: Options) -> Answer:
    """Filter with the default walk, or with the user's Q."""
    if options.q is None:
        return run_filters(problem, options, "apf", ScaledWalk)
    q = checked_variances(options.q, problem.model.free)
    return run_filters(problem, options, "apf", partial(FixedWalk, q=q))
