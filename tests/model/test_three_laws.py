"""A model with no capability at all: no stationary law, no additive form, and laws that change."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, special, stats

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.model.formulas import formula, normal_log_density
from hiddendiff.model.intervals import POSITIVE, REAL
from hiddendiff.model.observations import Observation
from hiddendiff.model.states import State
from hiddendiff.model.types import Constants

N = 60
STEP_SIZES, COVARIATE = 1 + 0.5 * np.sin(np.arange(N)), np.cos(np.arange(N) / 2)


@dataclass(frozen=True)
class Walk(State):
    family, dt = "walk", 1.0
    supports = property(lambda self: {"sigma2": POSITIVE})
    mean = staticmethod(formula(lambda x, k: x))
    variance = staticmethod(formula(lambda x, k: k.variance + 0 * x))

    def constants(self, values, gap=1.0):
        return Constants(variance=values["sigma2"] * STEP_SIZES)

    def initial_moments(self, k):
        return 0 * k.variance, 4 + 0 * k.variance


@dataclass(frozen=True)
class Regression(Observation):
    law = "regression"
    supports = property(lambda self: {"beta": REAL})
    log_density = staticmethod(formula(lambda y, x, k: normal_log_density(y, x + k.shift, 1.0)))

    def constants(self, values, dt):
        return Constants(shift=values["beta"] * COVARIATE)

    def cdf(self, y, x, k):
        return special.ndtr(y - x - k.shift)

    def draw(self, x, k, rng):
        return rng.normal(x + k.shift)


def joint_law(sigma2, beta):
    """The normal law of y, and the covariance of the states."""
    variances = 4 + sigma2 * np.r_[0, np.cumsum(STEP_SIZES[:-1])]
    states = np.minimum.outer(variances, variances)
    return stats.multivariate_normal(beta * COVARIATE, states + np.eye(N)), states


MODEL, VALUES = hd.Model(Walk(), Regression()), {"sigma2": 0.5, "beta": 2.0}
Y = joint_law(**VALUES)[0].rvs(random_state=1)


@pytest.mark.wide
def test_likelihood_states_and_gradient_are_the_joint_normal_law_s():
    (law, states), quadrature = joint_law(**VALUES), Quadrature(MODEL, observe(MODEL, Y))
    assert hd.log_likelihood(MODEL, Y, VALUES) == pytest.approx(law.logpdf(Y), abs=1e-6)
    smoothed, pull = (
        quadrature.smoother(VALUES, Accuracy(1, 1)).smoothed(),
        np.linalg.solve(law.cov, Y - law.mean),
    )
    np.testing.assert_allclose(smoothed.expected(smoothed.nodes()[0]), states @ pull, atol=1e-6)
    change = (states - 4) / VALUES["sigma2"]
    expected = (
        (pull @ change @ pull - np.trace(np.linalg.solve(law.cov, change))) / 2,
        COVARIATE @ pull,
    )
    np.testing.assert_allclose(
        quadrature.gradient(VALUES, MODEL.free, Accuracy(1, 1))[1], expected, rtol=1e-5
    )


@pytest.mark.wide
def test_mle_runs_and_methods_that_need_more_say_so():
    best = optimize.minimize(lambda u: -joint_law(np.exp(u[0]), u[1])[0].logpdf(Y), [0, 0])
    assert hd.fit(MODEL, Y, "mle").attrs["log_likelihood"] == pytest.approx(-best.fun, abs=1e-3)
    with pytest.raises(hd.UnsupportedError, match=r"needs a stationary state\. These can: mle"):
        hd.fit(MODEL, Y, "contrast")
