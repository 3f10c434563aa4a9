"""A frequentist result's draws have its estimate as their median, and its interval as their range."""

import numpy as np
import pytest

import hiddendiff as hd
from hiddendiff.results import container
from hiddendiff.results.answer import Point
from hiddendiff.results.arviz_versions import arviz, uses_trees
from hiddendiff.results.sampling_draws import normal_scores, sampling_draws

from helpers import fitted, gaussian_model, simulated

pytestmark = pytest.mark.filterwarnings("ignore::hiddendiff.HiddendiffWarning")
LEVELS = [0.025, 0.5, 0.975]


def by_arviz(result):
    """The call that users are told to make, as lower end, median and upper end."""
    if uses_trees():
        table = arviz().summary(result, kind="stats_median", ci_prob=0.95, round_to="none")
    else:
        keywords = {"stat_focus": "median", "hdi_prob": 0.95, "round_to": "none"}
        table = arviz().summary(result, kind="stats", **keywords)
    lower, upper = table.filter(like="eti").to_numpy(float).T
    return np.column_stack([lower, table["median"].to_numpy(float), upper])


def own(result):
    return hd.summary(result)[["lower", "estimate", "upper"]].to_numpy()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("contrast", {}),
        ("qml", {}),
        ("mle", {}),
        pytest.param(
            "contrast", {"intervals": "bootstrap", "replicates": 40}, marks=pytest.mark.wide
        ),
        pytest.param("contrast-gmm", {}, marks=pytest.mark.wide),
        pytest.param("mle", {"intervals": "wald"}, marks=pytest.mark.wide),
        pytest.param("mcem", {}, marks=pytest.mark.slow),
    ],
)
def test_arviz_shows_the_estimate_and_its_interval(method, options):
    result = fitted("cir", 300, method, **options)
    assert "median" in result.attrs["note"]
    np.testing.assert_allclose(by_arviz(result), own(result), rtol=1e-6)


def draws_for(lower, estimate, upper, covariance, model=None):
    on_bound = np.zeros(3, bool)
    point = Point(np.array(estimate), covariance, np.array(lower), np.array(upper), on_bound, "")
    scores = normal_scores(covariance, 4000, np.random.default_rng(1))
    return sampling_draws(model or gaussian_model(), point, covariance, scores)


def test_lopsided_intervals_are_met_and_the_ranks_keep_their_dependence():
    ends = [[-1.0, 0.1, 0.59], [0.5, 0.8, 0.6], [0.7, 0.99, 5.0]]
    covariance = 0.1 * np.array([[1, 0.6, 0], [0.6, 1, -0.5], [0, -0.5, 1]])
    draws = draws_for(*ends, covariance)
    np.testing.assert_allclose(np.quantile(draws, LEVELS, axis=0), ends, rtol=1e-9)
    spearman = np.corrcoef(draws.argsort(axis=0).argsort(axis=0).T)
    expected = 6 / np.pi * np.arcsin(10 * covariance / 2)
    np.testing.assert_allclose(spearman, expected, atol=4 / np.sqrt(4000))


def test_an_open_end_is_marked_from_inside_the_support():
    estimate = [0.5, 1 - 1e-6, 0.6]
    draws = draws_for([-np.inf, -1, 0], estimate, [np.inf, 1, np.inf], np.eye(3))
    lower, median, upper = np.quantile(draws, LEVELS, axis=0)
    np.testing.assert_allclose(median, estimate, rtol=1e-9)
    assert (lower < [-1e5, -0.9999, 1e-5]).all()
    assert (upper > [1e5, 1 - 1e-9, 1e5]).all()
    assert np.isfinite(draws).all()
    assert (abs(draws[:, 1]) < 1).all()
    assert (draws[:, 2] > 0).all()


def test_a_draw_that_passes_a_bound_is_put_on_it():
    bounded = gaussian_model().with_bounds(phi=(0, 0.8))
    ends = [[0.0, 0.5, 0.4], [0.5, 0.8, 0.6], [1.0, 0.8, 0.9]]
    draws = draws_for(*ends, 0.1 * np.eye(3), bounded)
    np.testing.assert_allclose(np.quantile(draws, LEVELS, axis=0), ends, atol=1e-9)
    assert draws[:, 1].max() <= 0.8


@pytest.mark.wide
def test_no_analysis_takes_the_mark_of_an_open_end_for_a_draw():
    result = hd.fit("cir", np.random.default_rng(1).normal(1, 0.35, 100), "mle", seed=1)
    assert np.isinf(own(result)).any()
    everything, proper = container.draws_of(result), container.proper_draws(result)
    for name in hd.summary(result).query("upper == inf").index:
        assert proper[name].max() < everything[name].max()
    assert np.isfinite(hd.forecast(result, 2, seed=1).to_numpy(float)).all()


@pytest.mark.wide
def test_a_bootstrap_keeps_its_own_estimates():
    options = {"intervals": "bootstrap", "replicates": 40, "seed": 1, "cores": 1}
    y = simulated("cir", 300)
    results = hd.fit_each("cir", {"a": y, "b": y[:200]}, "contrast", **options)
    result = hd.select_series(results, "b")
    estimates = result["bootstrap"]["estimate"].dropna("replicate").to_numpy()
    ends = np.exp(np.quantile(np.log(estimates), [0.025, 0.975], axis=0))
    np.testing.assert_allclose(ends.T, own(result)[:, ::2], rtol=1e-6)


def test_replicas_of_a_flat_fit_stay_on_the_scale_of_the_data():
    """The interval of phi runs nearly to 1, where an ordinary sigma would give a wild series."""
    y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017", end="2018")
    with pytest.warns(hd.HiddendiffWarning):
        result = hd.fit("sv", y, "mle", seed=1, cores=1)
    replicas = hd.check(result, seed=1, cores=1)["posterior_predictive"]["y"]
    assert float(replicas.std()) == pytest.approx(y.std(), rel=0.25)
