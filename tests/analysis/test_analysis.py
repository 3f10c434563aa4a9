import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hiddendiff as hd
from hiddendiff.results.arviz_versions import arviz

from helpers import GAUSSIAN_VALUES, fitted, gaussian_model, kalman, pinned, simulated


@pytest.fixture(scope="module")
def gaussian():
    y = gaussian_model().simulate(80, 1)["y"].mask(lambda y: y.index % 9 == 4)
    y.index = pd.bdate_range("2024-01-01", periods=80)
    return pinned(gaussian_model(), y, GAUSSIAN_VALUES), y, kalman(y, 0.3, **GAUSSIAN_VALUES)


@pytest.mark.parametrize("kind", ["smoothed", "filtered"])
def test_states_equal_kalman_s(gaussian, kind):
    result, y, expected = gaussian
    table = hd.states(result, kind, draws=2)
    mean = getattr(expected, f"{kind}_state")[0] + 0.5
    sd = np.sqrt(getattr(expected, f"{kind}_state_cov")[0, 0])
    assert (table.index == y.index).all()
    np.testing.assert_allclose(table[["mean", "sd"]].T, [mean, sd], atol=1e-6)
    np.testing.assert_allclose(table["upper"], stats.norm.ppf(0.95, mean, sd), atol=0.02 * sd.min())


def test_the_state_follows_a_precise_observation_through_a_huge_jump():
    model = gaussian_model(noise=1e-3)
    y = model.simulate(60, 1)["y"].to_numpy(copy=True)
    y[29:31] = -3.0, 5.0  # thirteen sds of a step, within the stationary range
    table = hd.states(pinned(model, y, GAUSSIAN_VALUES), draws=1)
    expected = kalman(y, 1e-3, **GAUSSIAN_VALUES).smoothed_state[0] + 0.5
    # Nodes 1.45 sds apart shift a mean by up to (4π / 1.45) exp(−2π² / 1.45²) = 7e-4 sds.
    np.testing.assert_allclose(table["mean"], expected, atol=1e-3 * np.sqrt(1e-3))


@pytest.mark.wide_for("12")
@pytest.mark.parametrize("size", [6, 12, 25])
def test_the_state_follows_an_outlier_under_wide_noise(size):
    model = gaussian_model(noise=0.3, phi=0.97, sigma=0.2)
    y = model.simulate(60, 1)["y"].to_numpy(copy=True)
    y[30] += size
    table = hd.states(pinned(model, y, model.values), draws=1)
    expected = kalman(y, 0.3, **model.values)
    # The grid holds the likelihood to 2%, and so the law to about that share of its sd.
    sd = np.sqrt(expected.smoothed_state_cov.min())
    np.testing.assert_allclose(table["mean"], expected.smoothed_state[0] + 0.5, atol=0.05 * sd)


def test_paths_have_kalman_s_joint_law(gaussian):
    result, _, expected = gaussian
    paths = hd.state_paths(result, 400, seed=1).to_numpy()
    variances, covariances = (
        expected.smoothed_state_cov[0, 0],
        expected.smoothed_state_autocov[0, 0],
    )
    assert (
        abs(paths.mean(axis=1) - 0.5 - expected.smoothed_state[0]) < 4.5 * np.sqrt(variances / 400)
    ).all()
    moves = (variances[1:] + variances[:-1] - 2 * covariances[:-1]).mean()
    assert np.diff(paths, axis=0).var(axis=1).mean() == pytest.approx(
        moves, rel=4 * np.sqrt(4 / paths.size)
    )


def test_forecasts_and_residuals_equal_kalman_s(gaussian):
    result, y, expected = gaussian
    table, ahead = hd.forecast(result, 3, seed=1), expected.get_forecast(3)
    assert list(table.index) == list(pd.bdate_range(y.index[-1], periods=4)[1:])
    error = ahead.se_mean.max() * np.sqrt(0.05 * 0.95 / 1e5) / stats.norm.pdf(1.645)
    np.testing.assert_allclose(
        table[["y_lower", "y_upper"]], ahead.conf_int(alpha=0.1) + 0.5, atol=4 * error
    )
    scores = np.where(y.isna(), np.nan, expected.standardized_forecasts_error[0])
    np.testing.assert_allclose(hd.residuals(result, draws=1)["score"], scores, atol=1e-4)


def test_risk_is_that_of_a_normal_law_when_volatility_is_constant():
    values = {"mu": 0.0, "phi": 0.0, "sigma": 1e-3}
    last = hd.forecast(pinned(hd.load_model("sv"), simulated("sv", 50), values), 4, seed=1).iloc[-1]
    z = stats.norm.ppf(0.99)
    error = np.sqrt(0.01 * 0.99 / 1e5) / stats.norm.pdf(z)
    assert [last["value_at_risk"], last["total_value_at_risk"] / 2] == pytest.approx(
        [z, z], abs=4 * error
    )
    assert last["expected_shortfall"] == pytest.approx(stats.norm.pdf(z) / 0.01, abs=5 * error)


@pytest.mark.wide_for("heston")
@pytest.mark.parametrize("name", ["cir", "heston", "sv-leverage"])
def test_pointwise_log_likelihoods_match_deleting_each_point(name):
    model, y = hd.load_model(name), simulated(name, 15).mask(np.arange(15) == 6)
    terms = hd.check(pinned(model, y, model.values), draws=1)["log_likelihood"]["y"].values.ravel()
    whole = hd.log_likelihood(model, y, model.values)
    deleted = [
        hd.log_likelihood(model, y.mask(y.index == t), model.values) for t in y.dropna().index
    ]
    np.testing.assert_allclose(terms, whole - np.array(deleted), atol=1e-3)


def test_the_number_of_cores_changes_no_analysis():
    result = fitted("sv", 200, "exact")
    for analyse in (hd.states, hd.residuals):
        one, three = (analyse(result, draws=7, cores=cores) for cores in (1, 3))
        pd.testing.assert_frame_equal(one, three, check_exact=True)
    one, three = (hd.check(result, draws=8, seed=1, cores=cores) for cores in (1, 3))
    for group in ("log_likelihood", "posterior_predictive", "prior_predictive"):
        np.testing.assert_array_equal(one[group]["y"], three[group]["y"])


@pytest.mark.parametrize("cores", [1, 3])
def test_draws_without_a_grid_are_left_out_aloud_until_they_are_too_many(cores):
    y = gaussian_model().simulate(80, 1)["y"]
    result = pinned(gaussian_model(), y, GAUSSIAN_VALUES)
    whole = hd.states(result, draws=1)

    def spoil(draws):  # a step of 1e-7, in a law that is 0.7 wide
        result.posterior["sigma"].values[0, draws] = 1e-7
        result.posterior["phi"].values[0, draws] = 1 - 1e-14

    spoil(slice(3, 5))
    with pytest.warns(hd.GridWarning, match="2 of 20 draws"):
        pd.testing.assert_frame_equal(hd.states(result, cores=cores), whole)
    with pytest.raises(hd.GridError, match="holes"):
        hd.check(result, cores=cores)
    spoil(slice(3, 9))
    with pytest.raises(hd.GridError, match="Over a quarter"):
        hd.states(result, cores=cores)


@pytest.mark.wide
def test_loo_and_the_evidence_prefer_the_model_that_made_the_data():
    y, az = simulated("cir", 400), arviz()
    wrong = hd.load_model("cir").with_observation(hd.Additive("gaussian", 0.4))
    results = {"right": fitted("cir", 400, "exact"), "wrong": hd.fit(wrong, y, seed=1, draws=200)}
    checked = {name: hd.check(result, draws=120, seed=1) for name, result in results.items()}
    assert az.compare(checked).index[0] == "right"
    assert hd.log_evidence(results["right"]) > hd.log_evidence(results["wrong"])
    assert checked["right"]["posterior_predictive"]["y"].shape == (4, 30, 400)
    assert checked["right"]["prior_predictive"]["y"].shape == (1, 120, 400)
    p_values = {k: hd.residual_tests(hd.residuals(r))["p_value"].min() for k, r in results.items()}
    assert p_values["right"] > 0.001 > p_values["wrong"]


@pytest.mark.wide
@pytest.mark.parametrize("name", ["cir", "heston"])
def test_bands_cover_the_hidden_path(name):
    model, shares = hd.load_model(name), []
    for seed in range(12):
        y, x = model.simulate(500, seed).to_numpy().T
        table = hd.states(hd.fit(model, y, seed=1, draws=30, rounds=2, cores=1), draws=8)
        shares.append(((table["lower"] < x) & (x < table["upper"])).mean())
    assert abs(np.mean(shares) - 0.9) < 4 * stats.sem(shares) < 0.12


@pytest.mark.wide
def test_the_contrast_s_profile_is_lowest_at_the_estimate():
    result = fitted("cir", 1000, "contrast")
    profile = hd.contrast_profile(result, 5)
    assert (profile["contrast"] >= result.attrs["contrast"] * (1 - 1e-6)).all()
    assert (profile.groupby("parameter")["contrast"].idxmin() % 5 == 2).all()
    assert hd.cutoff_sensitivity(result, 4).shape == (12, 6)


@pytest.mark.parametrize("noise", [1e-6, 1e-3])
def test_bands_are_kalman_s_under_precise_noise_and_across_gaps(noise):
    model = gaussian_model(noise)
    y = model.simulate(300, 1)["y"].mask(np.arange(300) % 50 == 7)
    table, expected = (
        hd.states(pinned(model, y, model.values), draws=1),
        kalman(y, noise, 0.5, 0.8, 0.6),
    )
    mean, sd = expected.smoothed_state[0] + 0.5, np.sqrt(expected.smoothed_state_cov[0, 0])
    np.testing.assert_allclose((table["lower"] - mean) / sd, stats.norm.ppf(0.05), atol=0.02)


def test_bands_mix_laws_of_very_different_widths():
    model = gaussian_model().with_observation(
        hd.Additive(), noise_variance=hd.Parameter(0.01, hd.LogNormal(-4, 1))
    )
    y, noises = model.simulate(40, 1)["y"], np.geomspace(1e-4, 0.1, 20)
    result = pinned(model, y, GAUSSIAN_VALUES)
    result.posterior["noise_variance"].values[0] = noises
    laws = [kalman(y, noise, **GAUSSIAN_VALUES) for noise in noises]
    upper = hd.states(result)["upper"].to_numpy() - 0.5
    below = [
        stats.norm.cdf(upper, k.smoothed_state[0], k.smoothed_state_cov[0, 0] ** 0.5) for k in laws
    ]
    np.testing.assert_allclose(np.mean(below, axis=0), 0.95, atol=0.002)


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_likelihood_still_gives_a_forecast_and_says_what_it_left_out(seed):
    y = 0.02 * np.random.default_rng(seed).normal(size=52)
    wald, profile = (hd.fit("sv", y, "mle", seed=1, intervals=kind) for kind in ("wald", "profile"))
    settings = {"draws": 40, "paths": 20_000, "seed": 1}
    with pytest.warns(hd.ApproximationWarning, match="standard errors do not hold"):
        table = hd.forecast(wald, 2, **settings)
    # Draws that follow a profile interval may all be plausible, so those need not warn.
    for each in (table, hd.forecast(profile, 2, **settings)):
        # A normal law's is 0.047, and the sd of 52 values has an error of 10%.
        assert each["value_at_risk"].iloc[0] == pytest.approx(0.047, rel=0.4)


def test_residuals_say_that_they_are_in_sample(gaussian):
    assert "future" in hd.residuals(gaussian[0], draws=1).attrs["note"]
