import numpy as np
import pytest
from scipy import stats

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.filtering.kalman import augmented_filter, kalman_filter
from hiddendiff.filtering.particle import ParticleFilter, reference_path
from hiddendiff.filtering.particle.feynman_kac import Auxiliary, Bootstrap, sweep

from helpers import GAUSSIAN_VALUES, gaussian_model, kalman, simulated


def estimates(kind, model, y, count, runs):
    series, values, rng = observe(model, y), model.values, np.random.default_rng(1)
    if kind in (Bootstrap, Auxiliary):
        return np.array([sweep(kind(model, series, values, rng), count).logLt for _ in range(runs)])
    guide = reference_path(model, series, values) if kind == "guided" else None
    compiled = ParticleFilter(model, series, guide)
    return np.array([compiled.run(values, count, rng)[0] for _ in range(runs)])


@pytest.mark.wide_for("Auxiliary", "cir", "leverage")
@pytest.mark.parametrize("kind", ["guided", "bootstrap", Bootstrap, Auxiliary])
@pytest.mark.parametrize("name", ["cir", "sv", "sv-leverage"])
def test_likelihood_estimates_are_unbiased(name, kind):
    model, y = hd.load_model(name), simulated(name, 25).copy()
    y[[0, 9, 10, 24]] = np.nan
    runs = 4000 if isinstance(kind, str) else 500
    found = estimates(kind, model, y, 10 if kind == "guided" else 100, runs)
    ratios = np.exp(found - hd.log_likelihood(model, y, model.values))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.25


@pytest.mark.wide
@pytest.mark.parametrize("name", ["cir", "sv", "sv-t"])
def test_the_auxiliary_filter_is_as_stable_as_the_bootstrap(name):
    model, y = hd.load_model(name), simulated(name, 60)
    auxiliary, plain = (
        estimates(kind, model, y, 200, 300).var() for kind in (Auxiliary, Bootstrap)
    )
    assert auxiliary < 1.5 * plain


def test_the_guided_filter_takes_a_twenty_sigma_return_in_its_stride():
    y = simulated("sv", 300).copy()
    y[150] = 20 * y.std()
    model = hd.load_model("sv")
    found = estimates("guided", model, y, 100, 30)
    assert found.var() < 1
    assert found.mean() == pytest.approx(hd.log_likelihood(model, y, model.values), abs=1)


def test_smoothed_paths_have_kalman_s_means():
    model, rng = gaussian_model(), np.random.default_rng(1)
    series = observe(model, model.simulate(30, 1)["y"])
    smoother = ParticleFilter(model, series, reference_path(model, series, GAUSSIAN_VALUES))
    means = np.array([smoother.smooth(GAUSSIAN_VALUES, 500, rng).mean(axis=1) for _ in range(40)])
    expected = kalman(series.y, 0.3, **GAUSSIAN_VALUES).smoothed_state[0] + 0.5
    assert (abs(means.mean(axis=0) - expected) < 4.5 * stats.sem(means)).all()


def test_with_fixed_parameters_both_of_our_kalman_filters_equal_statsmodels():
    model = gaussian_model()
    series = observe(model, model.simulate(100, 1)["y"].mask(lambda y: y.index % 7 == 0))
    expected = kalman(series.y, 0.3, **GAUSSIAN_VALUES)
    wanted = np.array([expected.filtered_state[0] + 0.5, expected.filtered_state_cov[0, 0]])
    scalar, nothing = kalman_filter(model, series, GAUSSIAN_VALUES), np.empty(0)
    track = augmented_filter(
        model, series, lambda u: GAUSSIAN_VALUES, (nothing, nothing), lambda u: u
    )
    np.testing.assert_allclose(scalar[:, 1:].T, wanted, atol=1e-8)
    np.testing.assert_allclose([track.means[:, 0], track.sds[:, 0] ** 2], wanted, atol=1e-8)
    assert [scalar[:, 0].sum(), track.log_likelihood] == pytest.approx([expected.llf] * 2, abs=1e-7)


@pytest.mark.wide
def test_the_guide_follows_the_parameters_along_a_ridge():
    """The data fix only mu + level, so the posterior holds states that lie many sds apart."""
    model, y = hd.load_model("cir-sv"), simulated("cir-sv", 150)
    series, rng = observe(model, y), np.random.default_rng(1)
    near = {"kappa": 0.05, "mu": 2.0, "sigma2": 0.06, "level": -0.5}
    far = near | {"mu": 5.0, "level": -3.5}
    guided = ParticleFilter(model, series, reference_path(model, series, near))
    found = np.array([guided.run(far, 8, rng)[0] for _ in range(400)])
    ratios = np.exp(found - hd.log_likelihood(model, y, far))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.25
