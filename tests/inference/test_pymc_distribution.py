import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import hiddendiff as hd
from hiddendiff.results.arviz_versions import effective_size

from helpers import assert_means_match_exact, gaussian_model, kalman, simulated


@pytest.mark.wide
def test_the_density_and_its_gradient_are_kalman_s():
    y = gaussian_model().simulate(100, 1)["y"]
    with pm.Model() as model:
        parameters = {"mu": pm.Flat("mu"), "phi": pm.Flat("phi"), "sigma": 0.6}
        hd.pymc_distribution("y", gaussian_model(), parameters, observed=y)
    logp, point = model.compile_logp(), {"mu": 0.3, "phi": 0.7}
    assert logp(point) == pytest.approx(kalman(y, 0.3, 0.3, 0.7, 0.6).llf, abs=0.01)
    in_the_tail = kalman(y, 0.3, -5, 0.999, 0.6).llf
    assert logp({"mu": -5, "phi": 0.999}) == pytest.approx(in_the_tail, abs=0.01)
    assert logp(point | {"phi": 1.5}) == -np.inf
    ends = [
        [kalman(y, 0.3, *([0.3, 0.7] + s * d), 0.6).llf for d in np.eye(2)] for s in (1e-5, -1e-5)
    ]
    np.testing.assert_allclose(model.compile_dlogp()(point), np.subtract(*ends) / 2e-5, rtol=0.01)


def test_a_missing_or_shaped_parameter_is_named():
    with pm.Model():
        given = {"mu": pm.Normal("mu", shape=2), "phi": 0.9}
        with pytest.raises(hd.ModelError, match="a value or a variable for sigma"):
            hd.pymc_distribution("y", "sv", given, observed=simulated("sv", 50))
        with pytest.raises(hd.ModelError, match="mu must be a scalar"):
            hd.pymc_distribution("y", "sv", given | {"sigma": 0.2}, observed=simulated("sv", 50))


@pytest.mark.slow
def test_nuts_through_it_matches_exact():
    y = gaussian_model().simulate(100, 1)["y"]
    with pm.Model():
        parameters = {"mu": pm.Normal("mu", 0, 3), "phi": pm.Uniform("phi", -1, 1)}
        hd.pymc_distribution(
            "y", gaussian_model(), parameters | {"sigma": pm.HalfNormal("sigma", 2)}, observed=y
        )
        trace = pm.sample(1000, tune=500, chains=4, cores=2, random_seed=1, progressbar=False)
    exact, ours = (hd.fit(gaussian_model(), y, seed=seed) for seed in (1, 2))
    for name in exact.posterior:
        ours.posterior[name].values[:] = trace.posterior[name].values
    assert_means_match_exact(ours, exact)
    # The posterior of mu has a kurtosis of 16, so one visit to its tail decides a sample's sd.
    # The share of the draws below each of exact's quantiles has a binomial error instead.
    for name, draws in exact.posterior.items():
        for level in (0.025, 0.16, 0.5, 0.84, 0.975):
            quantile = np.quantile(draws, level)
            below = 1.0 * (trace.posterior[name].values < quantile)
            exact_below = 1.0 * (draws.values < quantile)
            inverse_size = 1 / effective_size(below) + 1 / effective_size(exact_below)
            assert abs(below.mean() - level) < 4 * np.sqrt(level * (1 - level) * inverse_size)


def test_the_latent_model_keeps_out_of_a_user_s_own():
    with pm.Model() as own:
        pm.Normal("mu")
        assert "x" in hd.pymc_model("sv", simulated("sv", 50)).named_vars
    assert list(own.named_vars) == ["mu"]


def kalman_terms(y, mu, phi):
    return kalman(y, 0.3, mu, phi, 0.6).llf_obs[~np.isnan(y)]


def with_flat_priors(observed):
    parameters = {"mu": pm.Flat("mu"), "phi": pm.Flat("phi"), "sigma": 0.6}
    return hd.pymc_distribution("y", gaussian_model(), parameters, observed=observed)


@pytest.mark.wide
def test_its_terms_and_any_weighted_sum_s_gradient_are_kalman_s():
    y = gaussian_model().simulate(60, 1)["y"].mask(np.arange(60) % 9 == 4).to_numpy()
    with pm.Model() as model:
        total = with_flat_priors(y)
    (terms,) = model.logp([model["y"]], sum=False)
    weights = np.linspace(0, 1, 53)
    slope = pt.stack(pt.grad(terms @ weights, model.value_vars))
    outputs = [terms, slope, *model.replace_rvs_by_values([total])]
    point = np.array([0.3, 0.7])
    terms, slope, total = model.compile_fn(outputs, mode="FAST_COMPILE")({"mu": 0.3, "phi": 0.7})
    np.testing.assert_allclose(terms, kalman_terms(y, *point), atol=1e-3)
    assert total == pytest.approx(terms.sum())
    rises = [kalman_terms(y, *point + d) - kalman_terms(y, *point - d) for d in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(slope, np.array(rises) @ weights / 2e-5, rtol=0.01)


@pytest.mark.wide
def test_it_follows_pm_data_to_another_length():
    first, second = (gaussian_model().simulate(n, n)["y"].to_numpy() for n in (40, 70))
    with pm.Model() as model:
        with_flat_priors(pm.Data("series", first))
        logp = model.compile_logp(mode="FAST_COMPILE")
        for y in (first, second):
            pm.set_data({"series": y})
            expected = kalman_terms(y, 0.3, 0.7).sum()
            assert logp({"mu": 0.3, "phi": 0.7}) == pytest.approx(expected, abs=0.01)
        with pytest.raises(hd.DataError, match="one dimension"):
            hd.pymc_distribution("z", "sv", {}, observed=pm.Data("table", np.ones((30, 2))))


@pytest.mark.slow
def test_pymc_s_own_tools_give_its_terms_and_new_series():
    y = gaussian_model().simulate(50, 1)["y"].to_numpy()
    with pm.Model():
        parameters = {"mu": pm.Normal("mu"), "phi": pm.Uniform("phi", 0, 1), "sigma": 0.6}
        hd.pymc_distribution("y", gaussian_model(), parameters, observed=pm.Data("series", y))
        trace = pm.sample(60, tune=60, chains=1, random_seed=1, nuts_sampler="pymc")
        pm.compute_log_likelihood(trace)
        pm.set_data({"series": np.r_[y, y]})
        replicas = pm.sample_posterior_predictive(trace, random_seed=1).posterior_predictive["y"]
    assert replicas.shape == (1, 60, 100)
    points = np.column_stack([trace.posterior[name].values[0] for name in ("mu", "phi")])
    expected = [kalman_terms(y, *point) for point in points]
    np.testing.assert_allclose(trace.log_likelihood["y"][0], expected, atol=1e-3)
    pairs = zip(replicas.values[0], points, strict=True)
    errors = [kalman(new, 0.3, *point, 0.6).standardized_forecasts_error for new, point in pairs]
    assert stats.kstest(np.ravel(errors), "norm").pvalue > 1e-3
