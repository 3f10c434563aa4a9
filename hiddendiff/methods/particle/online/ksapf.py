"""KSAPF: Liu and West's kernel smoothing.

Each u is shrunk towards the cloud's mean by a = √(1 − h²), and then jittered with h² times the
cloud's covariance. That renews the cloud and leaves its mean and covariance as they were.
"""

from functools import partial

import numpy as np
from pydantic import Field

from hiddendiff.data.dataset import Dataset
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.particle.online.learner import Learner, matrix_root
from hiddendiff.methods.particle.online.runs import FilterOptions, run_filters
from hiddendiff.model import Array, Generator, Model
from hiddendiff.numerics.weights import weighted_moments
from hiddendiff.results.answer import Answer


class Options(FilterOptions):
    h: float = Field(0.1, gt=0, lt=1)
    """The kernel's bandwidth: the sd of each step's jitter, as a share of the cloud's."""


class LiuWest(Learner):
    """Shrinks and jitters at every step."""

    def __init__(self, model: Model, series: Dataset, rng: Generator, h: float) -> None:
        super().__init__(model, series, rng)
        self.h = h

    def update_moments(self, u: Array, weights: Array) -> None:
        self.centre, covariance = weighted_moments(u, weights)
        self.root = self.h * matrix_root(covariance)

    def moved(self, u: Array) -> Array:
        shrunk = self.centre + np.sqrt(1 - self.h**2) * (u - self.centre)
        return shrunk + self.jitter(self.root, len(u))


def run(problem: Problem, options: Options) -> Answer:
    """Filter with bandwidth h."""
    return run_filters(problem, options, "ksapf", partial(LiuWest, h=options.h))
