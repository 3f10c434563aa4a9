"""What a student may write from docs/development.md: it is right, or it is refused."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hiddendiff as hd
from hiddendiff.filtering import filter_for
from hiddendiff.filtering.dataset import observe
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.filtering.translation import location_names
from hiddendiff.model.formulas import formula, normal_log_density
from hiddendiff.model.intervals import POSITIVE
from hiddendiff.model.observations import Observation
from hiddendiff.model.states import State
from hiddendiff.model.types import Constants

from helpers import quietly

N, X = 40, np.linspace(-12, 12, 1201)
NOISE = hd.Additive("gaussian", 0.25)
AR = {"mu": 0.0, "phi": 0.7, "sigma": 0.5}
LOGISTIC_SCALE = 3**0.5 / np.pi  # of a logistic law whose sd is 1
SEASON = 2 * np.sin(np.arange(2 * N))


@dataclass(frozen=True)
class Plain(State):
    family = "plain"
    supports = property(lambda self: {"sigma": POSITIVE})
    mean = staticmethod(formula(lambda x, params: 0.7 * x))
    variance = staticmethod(formula(lambda x, params: params.sigma**2 + 0 * x))

    def constants(self, values, gap=1.0):
        return Constants(sigma=values["sigma"])

    def initial_moments(self, params):
        return 0.0, 1.0


@formula
def logistic(distance, sd):
    z = np.abs(distance) / (LOGISTIC_SCALE * sd)
    return -z - 2 * np.log1p(np.exp(-z)) - np.log(LOGISTIC_SCALE * sd)


class ReadsTheSd(Plain):
    log_density = staticmethod(formula(lambda z, x, mean, sd, params: logistic(z - mean, sd)))


class ReadsItsConstants(Plain):
    log_density = staticmethod(formula(lambda z, x, mean, sd, p: logistic(z - mean, p.sigma)))


@dataclass(frozen=True)
class Sharpening(Observation):
    """The noise's sd is 1 for N days, and then 0.02."""

    law = "sharpening"
    supports = property(lambda self: {})
    log_density = staticmethod(formula(lambda y, x, params: normal_log_density(y, x, params.sd)))

    def constants(self, values, dt):
        return Constants(sd=np.where(np.arange(2 * N) < N, 1.0, 0.02))

    def cdf(self, y, x, params):
        return special.ndtr((y - x) / params.sd)

    def draw(self, x, params, rng):
        return rng.normal(x, params.sd)

    def expected(self, x, params):
        return x


def varying(name, by_time):
    """A subclass of the built-in noise, with one constant that has an entry for each time."""

    class Varying(hd.Additive):
        def constants(self, values, dt):
            return Constants(**vars(super().constants(values, dt)) | {name: by_time})

    return Varying("gaussian", 0.25)


def autocovariance(times):
    return 0.25 / 0.51 * 0.7 ** np.abs(np.subtract.outer(times, times))


def dense_log_likelihood(y, first_density, kernel):
    masses, total = first_density * (X[1] - X[0]), 0.0
    for value in y:
        masses = masses * stats.norm.pdf(value, X, 0.5)
        total += np.log(masses.sum())
        masses = masses / masses.sum() @ kernel * (X[1] - X[0])
    return total


Y = np.random.default_rng(1).normal(0, 1, N)


@pytest.mark.wide
@pytest.mark.parametrize("state", [ReadsTheSd(), ReadsItsConstants()], ids=["sd", "constants"])
def test_a_step_that_is_not_normal_has_the_likelihood_of_a_dense_grid(state):
    kernel = stats.logistic.pdf(X, 0.7 * X[:, None], 0.5 * LOGISTIC_SCALE)
    expected = dense_log_likelihood(Y, stats.norm.pdf(X), kernel)
    found = quietly(hd.log_likelihood, hd.Model(state, NOISE), Y, {"sigma": 0.5})
    assert found == pytest.approx(expected, abs=1e-5)


def test_leverage_needs_a_normal_step_and_a_positive_state_its_own_initial_law():
    class Positive(Plain):
        positive = True

    with pytest.raises(hd.ModelError, match="Leverage needs a state with normal shocks"):
        hd.Model(ReadsTheSd(), hd.Returns(leverage=True))
    with pytest.raises(hd.ModelError, match="cannot begin normal"):
        hd.Model(Positive(), NOISE)


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        (lambda x, p: -p.pull * np.maximum(x - 5.0, 0.0), None),
        (lambda x, p: -p.pull * np.minimum(x + 3e4, 0.0), None),
        (lambda x, p: p.pull * np.sin(2 * np.pi * x), None),
        (lambda x, p: p.pull + 0 * x, ()),
    ],
    ids=["wall", "far wall", "periodic", "constant"],
)
def test_a_state_is_translated_only_if_its_drift_is_the_same_everywhere(drift, expected):
    state = hd.Diffusion(drift, lambda x, p: 0.5 + 0 * x, {"pull": "positive"})
    assert location_names(hd.Model(state, NOISE).with_initial("flat")) == expected


@pytest.mark.parametrize(
    ("state", "expected"),
    [(hd.AR1(), ("mu",)), (hd.Vasicek(), ("mu",)), (hd.ModifiedCIR(), ("mu",)), (hd.CIR(), None)],
)
def test_the_built_in_states_on_the_line_are_translated(state, expected):
    assert location_names(hd.Model(state, NOISE)) == expected


@pytest.mark.wide
def test_a_drift_with_a_wall_keeps_its_likelihood_beside_a_free_coefficient():
    drift, diffusion = lambda x, p: -p.pull * np.maximum(x - 5.0, 0.0), lambda x, p: 0.5 + 0 * x
    model = hd.Model(hd.Diffusion(drift, diffusion, {"pull": "positive"}), NOISE)
    model = model.with_initial("flat").with_covariates(mean=["z"])
    z = pd.DataFrame({"z": 3 + np.cos(np.arange(N))})
    y = 4 + Y / 2 + z["z"].to_numpy()
    free = hd.log_likelihood(model, y, {"pull": 0.7, "mean_z": 1.0}, covariates=z, tolerance=1e-4)
    kernel = stats.norm.pdf(X, (X - 0.7 * np.maximum(X - 5, 0))[:, None], 0.5)
    # The drift's kink leaves both grids an error of the order of their squared spacing.
    assert free == pytest.approx(dense_log_likelihood(4 + Y / 2, 1 + 0 * X, kernel), abs=2e-3)


@pytest.mark.wide
def test_the_first_grid_resolves_steps_that_are_narrower_than_the_first():
    sds = np.exp(-np.abs(SEASON))

    class Narrowing(Plain):
        def constants(self, values, gap=1.0):
            return Constants(sigma=values["sigma"] * sds)

    shocks = np.tril(0.7 ** np.subtract.outer(np.arange(N), np.arange(N))) * np.r_[1, sds[: N - 1]]
    law = stats.multivariate_normal(np.zeros(N), shocks @ shocks.T + 0.25 * np.eye(N))
    model = hd.Model(Narrowing(), NOISE)
    found = filter_for(model, observe(model, Y)).evaluate({"sigma": 1.0}, Accuracy())
    assert found == pytest.approx(law.logpdf(Y), abs=0.01)  # the tolerance of a search


def test_classes_of_one_name_are_told_apart_wherever_they_differ():
    def state(threshold):
        class Threshold(Plain):
            mean = staticmethod(formula(lambda x, params: x * (x > threshold)))

        return hd.Model(Threshold(), NOISE).to_toml()

    def law(power):
        class Power(Sharpening):
            log_density = staticmethod(formula(lambda y, x, params: -((y**power - x) ** 2)))

        return hd.Model(hd.AR1(), Power()).to_toml()

    assert state(-5.0) == state(-5.0) != state(-5.001)
    assert law(1) == law(1) != law(3)


def test_a_subclass_with_another_step_loses_the_methods_that_assume_its_parent_s():
    class Bent(hd.AR1):
        mean = staticmethod(formula(lambda x, params: np.tanh(x)))

    class Renamed(hd.AR1):
        family = "renamed"

    assert "contrast" not in hd.list_methods(hd.Model(Bent(), NOISE))
    assert "contrast" in hd.list_methods(hd.Model(Renamed(), NOISE))


def test_a_law_that_varies_in_time_counts_steps_and_refuses_times_between_them():
    model = hd.Model(hd.Vasicek(), varying("mean", SEASON))
    kappa = -np.log(0.7)
    values = {"kappa": kappa, "mu": 0.0, "sigma2": 2 * kappa * 0.25 / 0.51}
    steps = np.r_[0:20, 23 : N + 3]
    law = stats.multivariate_normal(SEASON[steps], autocovariance(steps) + 0.25 * np.eye(N))
    found = hd.log_likelihood(model, Y, values, times=steps * 1.0)
    assert found == pytest.approx(law.logpdf(Y), abs=1e-6)
    with pytest.raises(hd.UnsupportedError, match="laws that do not vary in time"):
        hd.log_likelihood(model, Y, values, times=np.r_[steps[:-1], N + 2.001])
    with pytest.raises(hd.ModelError, match="This noise varies in time"):
        hd.Model(hd.AR1(), varying("noise_sd", np.exp(SEASON)))


@pytest.mark.wide
def test_a_forecast_resolves_a_noise_that_is_finer_than_any_in_the_data():
    result = hd.fit(hd.Model(hd.AR1(), Sharpening()).fix(**AR), Y)
    covariance = autocovariance(np.arange(N + 1)) + np.diag(np.r_[np.ones(N), 0.02**2])
    gain = np.linalg.solve(covariance[:N, :N], covariance[:N, N])
    law = stats.norm(gain @ Y, np.sqrt(covariance[N, N] - gain @ covariance[:N, N]))
    found = quietly(hd.forecast, result, 1, seed=1)[["y_lower", "y_median", "y_upper"]]
    np.testing.assert_allclose(found.iloc[0], law.ppf([0.05, 0.5, 0.95]), atol=1e-3)


def test_a_law_of_counts_is_known_by_its_draws():
    class Poisson(Sharpening):
        def draw(self, x, params, rng):
            return rng.poisson(np.exp(x))

    assert Poisson().discrete
    assert not Sharpening().discrete
