"""The predictive law at every horizon, against Kalman's filter and closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hiddendiff as hd

from helpers import gaussian_model, kalman, known, quietly, simulated

INTERVAL = ["y_lower", "y_median", "y_upper"]
LEVELS = np.array([0.05, 0.5, 0.95])


def ahead_by_kalman(y, noise, horizon, mu=0.5, phi=0.8, sigma=0.6):
    """The law of the observation `horizon` steps after each."""
    fit, kept, stationary = kalman(y, noise, mu, phi, sigma), phi**horizon, sigma**2 / (1 - phi**2)
    variance = kept**2 * (fit.filtered_state_cov.ravel() - stationary) + stationary + noise
    return mu + kept * fit.filtered_state.ravel(), np.sqrt(variance)


@pytest.mark.parametrize("noise", [0.3, 0.01, 1e-8])
@pytest.mark.parametrize("horizon", [1, 4])
def test_scores_are_kalman_s_under_any_noise_and_far_in_the_tails(noise, horizon):
    model = gaussian_model(noise)
    y = model.simulate(90, 2)["y"].to_numpy(copy=True)
    y[75] += 9
    table = hd.backtest(model.fix(**model.values), y, start=60, horizon=horizon, seed=1).table
    law = stats.norm(*(each[59:-horizon] for each in ahead_by_kalman(y, noise, horizon)))
    assert_allclose(table["log_score"], law.logpdf(table["y"]), atol=5e-3)
    assert_allclose(table["pit"], law.cdf(table["y"]), atol=3e-4)


@pytest.mark.parametrize("noise", [0.3, 0.01, 1e-8])
def test_a_forecast_from_the_highest_value_reaches_beyond_the_data(noise):
    model = gaussian_model(noise)
    y = model.simulate(60, 2)["y"].to_numpy(copy=True)
    y[-1] = y.max() + 0.5
    table = quietly(hd.forecast, known(model, y), 5, level=0.999)
    for step in (1, 5):
        mean, sd = (each[-1] for each in ahead_by_kalman(y, noise, step))
        row = table.iloc[step - 1]
        assert_allclose(
            row[INTERVAL], stats.norm.ppf([0.0005, 0.5, 0.9995], mean, sd), atol=2e-3 * sd
        )
        assert_allclose(row[["y_mean", "state_mean"]], mean, atol=1e-3)


def test_a_forecast_needs_no_seed_but_for_its_sums():
    result = known(hd.load_model("sv-leverage"), simulated("sv-leverage", 100))
    one, other = (hd.forecast(result, 3, seed=seed) for seed in (1, 2))
    exact = one.columns[~one.columns.str.startswith("total")]
    pd.testing.assert_frame_equal(one[exact], other[exact], check_exact=True)
    assert one["total_value_at_risk"].iloc[0] == one["value_at_risk"].iloc[0]


@pytest.mark.parametrize("name", ["cir", "cir-paper"])
def test_a_distant_cir_state_has_its_stationary_gamma_law(name):
    model = hd.load_model(name)
    p, horizon = model.values, int(12 / (model.values["kappa"] * model.state.dt))
    last = hd.forecast(known(model, simulated(name, 50)), horizon).iloc[-1]
    law = stats.gamma(2 * p["kappa"] * p["mu"] / p["sigma2"], scale=p["sigma2"] / (2 * p["kappa"]))
    assert_allclose(
        law.cdf(last[["state_lower", "state_median", "state_upper"]]), LEVELS, atol=3e-3
    )
    assert_allclose(last[["state_mean", "y_mean"]], p["mu"], rtol=1e-3)


@pytest.mark.wide
def test_distant_counts_have_a_lognormal_mean_and_quantiles_of_any_size():
    model = hd.Model(hd.RandomWalk(), hd.Counts("poisson")).fix(sigma2=0.3)
    table = quietly(hd.forecast, hd.fit(model, [9e5, 1.2e6, 1e6]), 80)
    sd = np.sqrt(0.3 * table["step"].to_numpy())
    assert_allclose(table["y_mean"], 1e6 * np.exp(sd**2 / 2), rtol=2e-3)
    scores = np.log(table[["y_median", "y_upper"]].to_numpy() / 1e6) / sd[:, None]
    assert_allclose(special.ndtr(scores), np.tile(LEVELS[1:], (80, 1)), atol=1e-3)


@pytest.mark.wide
def test_a_mean_that_rests_on_a_few_parameter_values_is_doubted():
    model = hd.Model(hd.RandomWalk(), hd.Counts("poisson")).with_priors(sigma2=hd.LogNormal(0, 2))
    result = hd.fit(model, [5, 9, 30, 22, 80, 200, 150, 400, 900, 700, 300], seed=1)
    quietly(hd.forecast, result, 1, draws=40)
    with pytest.warns(hd.ApproximationWarning, match="y_mean cannot be trusted"):
        hd.forecast(result, 30, draws=40)


@pytest.mark.wide
def test_a_user_s_law_has_its_mean_unless_there_is_none():
    waits = hd.Measurement(lambda y, x, p: -x - y * np.exp(-x), support="positive")
    result = hd.fit(hd.Model(hd.AR1(), waits).fix(mu=1, phi=0, sigma=0.5), [1.0, 2.0, 5.0])
    assert_allclose(quietly(hd.forecast, result, 2)["y_mean"], np.exp(1.125), rtol=1e-3)
    cauchy = hd.Measurement(lambda y, x, p: -np.log(np.pi * (1 + (y - x) ** 2)))
    result = hd.fit(hd.Model(hd.AR1(), cauchy).fix(mu=1, phi=0, sigma=0.5), [1.0, 2.0, 5.0])
    with pytest.warns(hd.ApproximationWarning, match="does not exist"):
        assert_allclose(hd.forecast(result, 1)["y_median"], 1, atol=1e-3)


@pytest.mark.parametrize("noise", [0.3, 1e-4])
def test_two_step_scores_with_a_lag_are_kalman_s(noise):
    model = gaussian_model(noise).with_covariates(mean=["lag1"]).with_values(mean_lag1=0.6)
    y = model.simulate(90, 1)["y"].to_numpy()
    done = quietly(hd.backtest, model.fix(**model.values), y, start=60, horizon=2, seed=1)
    errors = np.r_[np.nan, y[1:] - 0.6 * y[:-1]]
    (first, sd_1), (second, sd_2) = (ahead_by_kalman(errors, noise, h) for h in (1, 2))
    variance = sd_2**2 + 0.36 * sd_1**2 + 2 * 0.6 * 0.8 * (sd_1**2 - noise)
    law = stats.norm((0.36 * y + 0.6 * first + second)[59:-2], np.sqrt(variance)[59:-2])
    assert_allclose(done.table["log_score"], law.logpdf(y[61:]), atol=4 * 0.03)
    assert_allclose(done.table["pit"], law.cdf(y[61:]), atol=4 * 0.5 / np.sqrt(4096))


def test_a_simulated_score_that_few_paths_reach_is_doubted():
    model = gaussian_model(1e-4).with_covariates(mean=["lag1"]).with_values(mean_lag1=0.6)
    y = model.simulate(40, 1)["y"].to_numpy(copy=True)
    y[-1] += 14
    with pytest.warns(hd.ApproximationWarning, match="at index 39 is uncertain"):
        hd.backtest(model.fix(**model.values), y, start=36, horizon=2, seed=1)


def test_a_seasonal_lag_is_known_until_its_season_has_passed():
    model = gaussian_model().with_covariates(mean=["lag3"]).with_values(mean_lag3=0.5)
    y = model.simulate(50, 1)["y"].to_numpy()
    table = hd.forecast(known(model, y), 4, seed=1)
    errors = np.r_[[np.nan] * 3, y[3:] - 0.5 * y[:-3]]
    means = np.array([ahead_by_kalman(errors, 0.3, h)[0][-1] for h in (1, 2, 3, 4)])
    means[:3] += 0.5 * y[-3:]
    assert_allclose(table["y_median"][:3], means[:3], atol=1e-3)
    assert table["y_mean"].iloc[3] == pytest.approx(means[3] + 0.5 * means[0], abs=4 * 1.3 / 300)


def test_replicas_begin_from_the_rows_that_are_taken_as_given():
    levels = 50 + np.cumsum(simulated("sv", 60))
    model = hd.load_model("sv").with_covariates(mean=["lag1"]).with_values(mean_lag1=1.0)
    replicas = hd.check(known(model, levels), draws=200, seed=1)["posterior_predictive"]["y"]
    first = replicas.to_numpy()[0, :, 0]
    assert abs(first.mean() - levels[0]) < 4 * stats.sem(first) < 1
    walk = hd.load_model("local-level").fix(sigma2=1.0, noise_variance=4.0)
    replicas = hd.check(hd.fit(walk, levels), draws=400, seed=1)["posterior_predictive"]["y"]
    second = replicas.to_numpy()[0, :, 0]  # the first is given, to within its noise
    assert stats.kstest(second, stats.norm(levels[0], 3).cdf).pvalue > 0.001


def test_a_tail_probability_given_as_a_risk_level_is_pointed_out():
    result = known(hd.load_model("sv"), simulated("sv", 50))
    with warnings.catch_warnings(record=True, action="always") as raised:
        hd.forecast(result, 1, risk_level=0.05)
    assert "give 0.95" in str(raised[0].message)


def test_the_shortfall_reaches_rare_jumps_far_beyond_the_value_at_risk():
    jumps = {"jump_probability": 0.005, "jump_mean": -0.2, "jump_sd": 0.02}
    model = hd.load_model("sv-jumps").fix(mu=np.log(1e-4), phi=0, sigma=0.01, rho=0, **jumps)
    row = hd.forecast(hd.fit(model, [0.01, -0.01]), 1).iloc[0]
    laws = {0.995: stats.norm(0, 0.01), 0.005: stats.norm(-0.2, np.hypot(0.01, 0.02))}
    bound = -row["value_at_risk"]
    assert sum(share * law.cdf(bound) for share, law in laws.items()) == pytest.approx(
        0.01, rel=2e-3
    )
    expected = sum(share * law.expect(lb=-0.5, ub=bound) for share, law in laws.items()) / -0.01
    assert row["expected_shortfall"] == pytest.approx(expected, rel=1e-3)
