"""The checked value and gradient, and the stencil of a random walk that hardly moves."""

import warnings

import numpy as np
import pytest
from scipy import stats

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.methods.nuts.pymc.exact_op import ExactLikelihood

LEVEL = hd.load_model("local-level")
NOISE = np.random.default_rng(2).normal(size=200)
FEW_NODES = 1000  # sampling the steps below would take from 1,500 to billions


def kalman(y, sigma2, noise_variance, gaps=1.0):
    """The local level's log-likelihood, given the first observation."""
    mean, variance, total = y[0], noise_variance, 0.0
    for value, step in zip(y[1:], sigma2 * gaps * np.ones(len(y) - 1), strict=True):
        variance += step
        if not np.isnan(value):
            spread = variance + noise_variance
            total -= (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
            mean += variance / spread * (value - mean)
            variance *= noise_variance / spread
    return total


@pytest.mark.parametrize("sigma2", [1e-18, 1e-7, 1e-4])
@pytest.mark.parametrize("uneven", [False, True])
def test_a_walk_that_hardly_moves_takes_few_nodes_and_is_kalman_s(sigma2, uneven):
    y = np.where(np.arange(200) % 17 == 5, np.nan, 50 + NOISE)
    gaps = np.random.default_rng(0).lognormal(0, 1.5, 199) if uneven else np.ones(199)
    quadrature = Quadrature(LEVEL, observe(LEVEL, y, np.r_[0, gaps.cumsum()]))
    values = {"sigma2": sigma2, "noise_variance": 1.0}
    right = kalman(y, sigma2, 1.0, gaps)
    assert quadrature.evaluate(values, Accuracy(), False, FEW_NODES) == pytest.approx(right, 1e-7)
    assert quadrature.log_likelihood(values, 1e-6) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("initial", ["flat", hd.Normal(1, 0.05)])
def test_counts_of_a_rate_that_stands_still_are_one_integral(initial):
    y = np.random.default_rng(0).poisson(3, 80) + (np.arange(80) == 0)
    model = hd.Model(hd.RandomWalk(), hd.Counts()).with_initial(initial)
    x, spacing = np.linspace(-20, 5, 5001, retstep=True)
    densities = stats.poisson.pmf(y[:, None], np.exp(x))
    first = 1 / densities[0].sum() if initial == "flat" else stats.norm.pdf(x, 1, 0.05) * spacing
    right = np.log((first * densities.prod(axis=0)).sum())
    assert hd.log_likelihood(model, y, {"sigma2": 1e-14}) == pytest.approx(right, abs=1e-6)


def test_the_posterior_of_a_level_that_hardly_moves_keeps_its_tail():
    result = hd.fit(LEVEL.fix(noise_variance=1.0), NOISE, seed=1, cores=1)
    logs = np.linspace(-35, 0, 141)
    heights = np.array([kalman(NOISE, q, 1.0) for q in np.exp(logs)]) - logs**2 / 98
    weights = np.exp(heights - heights.max())
    ours = np.log(result.posterior["sigma2"].values).mean()
    assert ours == pytest.approx(np.average(logs, weights=weights), abs=0.2)  # four errors
    assert result.attrs["proposals_without_grid"] == 0


def test_the_pymc_term_is_right_and_quiet_at_every_point_in_any_order():
    y = NOISE[:80] + 6 * (np.arange(80) > 40)  # a shift, which drags a slow state into its tails
    points = np.array([[1.0, 1.0], [0.002, 1.0], [0.02, 0.3], [30.0, 0.01], [1e-9, 30.0]])
    term = ExactLikelihood(LEVEL, observe(LEVEL, y))
    with warnings.catch_warnings():
        warnings.simplefilter("error", hd.GridWarning)
        forwards = [term.evaluate(point) for point in points]
        backwards = [term.evaluate(point) for point in points[::-1]][::-1]
    for point, (value, gradient), (again, _) in zip(points, forwards, backwards, strict=True):
        assert value == again == pytest.approx(kalman(y, *point), abs=0.01)
        ahead, behind = (
            np.array([kalman(y, *(point * np.exp(h * axis))) for axis in np.eye(2)])
            for h in (1e-4, -1e-4)
        )
        np.testing.assert_allclose(gradient * point, (ahead - behind) / 2e-4, rtol=0.01, atol=1e-4)


def test_the_pymc_term_warns_where_no_grid_is_confirmed():
    term = ExactLikelihood(LEVEL, observe(LEVEL, NOISE[:40] + 500 * (np.arange(40) > 20)))
    with pytest.warns(hd.GridWarning, match="only rough"):
        term.evaluate(np.array([0.01, 1.0]))


def test_the_gradient_in_a_coefficient_holds_for_unix_seconds():
    seconds = 1.7e9 + 86400.0 * np.arange(200)
    model = LEVEL.fix(sigma2=0.1, noise_variance=1.0).with_covariates(mean=["t"])
    term = ExactLikelihood(model, observe(model, NOISE, covariates={"t": seconds}))
    ahead, behind = (kalman(NOISE - slope * seconds, 0.1, 1.0) for slope in (2e-6, 0.0))
    assert term.evaluate(np.array([1e-6]))[1] == pytest.approx((ahead - behind) / 2e-6, rel=1e-3)
