"""Resampling, adaptive importance sampling and long-run variances, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from hiddendiff.numerics import hac
from hiddendiff.numerics.importance_sampling import AdaptiveSampler
from hiddendiff.numerics.student_mixture import StudentMixture
from hiddendiff.numerics.weights import importance_ess, systematic
from hiddendiff.numerics.whittle import whittle_profile
from hiddendiff.results.arviz_versions import effective_size

from helpers import ar1

MODES = [(0.8, 0.0), (0.2, 20.0)]


@given(
    st.lists(st.integers(0, 50), min_size=1).filter(any),
    st.floats(0.001, 0.999),
    st.integers(1, 99),
)
def test_systematic_resampling_copies_each_point_as_often_as_its_weight_says(sizes, uniform, count):
    weights = np.array(sizes, float)
    copies = np.bincount(systematic(weights, uniform, count), minlength=len(sizes))
    assert np.all(np.abs(copies - count * weights / weights.sum()) < 1)


def test_a_mixture_s_density_is_scipy_s():
    root, u = np.array([[2.0, 0.0], [1.0, 0.5]]), np.random.default_rng(1).normal(size=(5, 2))
    mixture = StudentMixture(np.ones(1), np.ones((1, 2)), root[None])
    expected = stats.multivariate_t([1, 1], root @ root.T, df=8).logpdf(u)
    np.testing.assert_allclose(mixture.log_density(u), expected)


def test_the_adaptive_sampler_finds_two_skewed_modes_their_masses_and_the_constant():
    def log_target(u, rough):
        parts = [np.log(share) + stats.gumbel_r.logpdf(u, at).sum(axis=1) for share, at in MODES]
        return special.logsumexp(parts, axis=0) + 3.0

    first = StudentMixture(
        np.full(2, 0.5), np.array([[0.0, 0], [20, 20]]), np.array([np.eye(2)] * 2)
    )
    sampler = AdaptiveSampler(log_target, first, np.random.default_rng(1))
    sampler.adapt(first, 8)
    run = next(sampler.run_chains(4, 1000))
    log_weights = run.offered.log_weights
    error = np.sqrt(1 / importance_ess(log_weights) - 1 / 4000)
    assert special.logsumexp(log_weights) - np.log(4000) == pytest.approx(3.0, abs=4 * error)
    x = run.draws[..., 0]
    assert x.mean() == pytest.approx(
        4 + np.euler_gamma, abs=4 * x.std() / np.sqrt(effective_size(x, "mean"))
    )


def test_hac_recovers_the_long_run_variance_of_an_autoregression():
    x = ar1(200_000, 0.8, 0.6, np.random.default_rng(1))[:, None]
    width = hac.bandwidth(len(x), 0.8)
    error = np.sqrt(2 / hac.degrees_of_freedom(len(x), width))
    assert hac.long_run_covariance(x - x.mean(), width)[0, 0] == pytest.approx(9, rel=4 * error)


@pytest.mark.parametrize("phi", [-0.8, 0.5, 0.95])
def test_whittle_s_highest_peak_is_within_a_step_of_its_table_from_the_truth(phi):
    rng = np.random.default_rng(1)
    profile = whittle_profile(ar1(20_000, phi, 1.0, rng) + rng.normal(size=20_000), 1.0)
    best = profile.peaks()[0]
    assert np.arctanh(profile.persistence[best]) == pytest.approx(np.arctanh(phi), abs=0.2)
