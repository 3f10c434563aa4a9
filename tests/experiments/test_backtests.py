import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hiddendiff as hd
from hiddendiff.experiments.backtest.coverage_tests import breach_tests, diebold_mariano

from helpers import ar1, euro_returns, gaussian_model, kalman, shared, simulated

SV = hd.load_model("sv")
FORECAST = ["value_at_risk", "expected_shortfall"]


def test_the_scores_sum_to_kalman_s_ratio_of_evidences():
    model, grid = gaussian_model().fix(mu=0.5, sigma=0.6), np.linspace(-0.999, 0.999, 400)
    y = model.simulate(200, 1)["y"].mask(np.arange(200) == 77)
    heights = np.array([kalman(y, 0.3, 0.5, phi, 0.6).llf_obs for phi in grid]).cumsum(axis=1)
    expected = np.diff(special.logsumexp(heights, axis=0))[19:]
    table = hd.backtest(model, y, start=20, seed=1).table
    assert table.index.equals(y.index[20:])
    assert table["log_score"].isna().tolist() == y[20:].isna().tolist()
    weights = special.softmax(heights[:, 19:-1], axis=0)
    spread = np.sqrt((weights * np.expm1(np.diff(heights)[:, 19:] - expected) ** 2).sum(axis=0))
    fewest = 0.35 * 0.5 * 1000  # effective points, just before a renewal
    assert (
        abs(table["log_score"].fillna(0) - expected) <= 4 * spread / np.sqrt(fewest) + 1e-3
    ).all()


@pytest.mark.parametrize("horizon", [1, 3])
def test_forecasts_at_known_values_are_kalman_s(horizon):
    model, y = gaussian_model(), gaussian_model().simulate(120, 1)["y"]
    table = hd.backtest(model.fix(**model.values), y, start=100, horizon=horizon, seed=1).table
    fit, kept = kalman(y, 0.3, 0.5, 0.8, 0.6), 0.8**horizon
    mean, variance = (
        each.ravel()[99:-horizon] for each in (fit.filtered_state, fit.filtered_state_cov)
    )
    law = stats.norm(0.5 + kept * mean, np.sqrt(kept**2 * (variance - 1) + 1.3))
    np.testing.assert_allclose(table["pit"], law.cdf(table["y"]), atol=1e-4)
    np.testing.assert_allclose(table["log_score"], law.logpdf(table["y"]), atol=1e-3)


@pytest.mark.wide_for("sv-t")
@pytest.mark.parametrize("name", ["sv", "sv-t"])
def test_the_risk_of_a_constant_variance_has_its_closed_form(name):
    model = hd.load_model(name).fix(
        mu=0, phi=0, sigma=0.01, **({"nu": 4} if name == "sv-t" else {})
    )
    law = stats.t(4, scale=np.sqrt(0.5)) if name == "sv-t" else stats.norm()
    table = hd.backtest(model, simulated("sv", 30), start=25, seed=1).table
    expected = -law.ppf(0.01), -law.expect(ub=law.ppf(0.01), conditional=True)
    np.testing.assert_allclose(table[FORECAST], np.tile(expected, (5, 1)), rtol=2e-3)


@pytest.mark.wide
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("exact", {"demean": True}),
        ("exact", {"window": 150, "horizon": 2, "draws": 100}),
        ("mle", {"intervals": "wald"}),
        ("contrast-gmm", {"demean": True, "horizon": 3}),
        ("ksapf", {"particles": 200, "chains": 1}),
    ],
)
def test_no_forecast_depends_on_its_own_day_or_a_later_one(method, settings):
    y = simulated("sv", 260).mask(np.arange(260) % 45 == 44, 0.0)
    changed = y.where(y.index < 230, (10 * y + 3).mask(np.arange(260) % 3 == 0, 0.0))
    ours, theirs = (
        hd.backtest(SV, each, method, start=200, seed=1, cores=1, **settings)
        for each in (y, changed)
    )
    last = 229 + settings.get("horizon", 1)
    # Only the grid differs, and with it the nodes that stand for the state.
    np.testing.assert_allclose(
        ours.table.loc[:last, FORECAST], theirs.table.loc[:last, FORECAST], rtol=0.02
    )
    np.testing.assert_allclose(
        ours.table.loc[:229, "log_score"], theirs.table.loc[:229, "log_score"], atol=0.02
    )
    assert (theirs.table["value_at_risk"] > 2 * ours.table["value_at_risk"]).any()
    for name, table in ours.baselines.items():
        pd.testing.assert_frame_equal(
            table.loc[:last, FORECAST], theirs.baselines[name].loc[:last, FORECAST]
        )


def test_a_later_lag_is_simulated_and_never_read():
    model = SV.with_covariates(mean=["lag1"]).with_values(mean_lag1=0.9)
    y = model.simulate(60, 1)["y"]
    tables = [
        hd.backtest(model.fix(**model.values), each, start=50, horizon=2, seed=1).table
        for each in (y, y + 9 * (y.index == 54))
    ]
    np.testing.assert_allclose(*(table.loc[:55, "value_at_risk"] for table in tables), atol=0.03)
    assert tables[1].loc[56, "value_at_risk"] != pytest.approx(
        tables[0].loc[56, "value_at_risk"], abs=1
    )


def likelihood_ratios(breach, chance):
    """Kupiec's and Christoffersen's statistics, from the table of pairs of days on a ring."""
    pairs = np.zeros((2, 2))
    np.add.at(pairs, (np.roll(breach, 1).astype(int), breach.astype(int)), 1)
    stated = stats.bernoulli.logpmf(breach, chance).sum()
    independent = stats.bernoulli.logpmf(breach, breach.mean()).sum()
    markov = special.xlogy(pairs, pairs / np.maximum(pairs.sum(axis=1, keepdims=True), 1)).sum()
    return 2 * np.array([independent - stated, markov - independent, markov - stated])


def test_the_breach_tests_are_the_textbook_s_with_the_p_values_of_every_possible_sequence():
    sequences = np.array(list(itertools.product([False, True], repeat=9)))[:-1]
    chances = 0.2 ** sequences.sum(axis=1) * 0.8 ** (~sequences).sum(axis=1)
    statistics = np.array([likelihood_ratios(each, 0.2) for each in sequences])
    for row in (0, 7, 77, 300):
        table, gaps = breach_tests(sequences[row], 0.2), statistics - statistics[row]
        np.testing.assert_allclose(table["statistic"], statistics[row], atol=1e-9)
        beyond = np.where(abs(gaps) < 1e-7, 0.5, gaps > 0)
        alike = sequences.sum(axis=1) == sequences[row].sum()
        expected = chances @ beyond[:, 0], beyond[alike, 1].mean(), chances @ beyond[:, 2]
        np.testing.assert_allclose(table["p_value"], expected, atol=1e-6)


def test_diebold_and_mariano_s_test_keeps_its_level_on_dependent_scores():
    rng = np.random.default_rng(1)
    rejected = sum(diebold_mariano(ar1(1000, 0.5, 1, rng), 1)[1] < 0.05 for _ in range(600))
    assert stats.binomtest(rejected, 600, 0.05).pvalue > 0.001
    assert diebold_mariano(ar1(1000, 0.5, 1, rng) + 0.5, 1)[1] < 1e-4


@pytest.mark.wide
def test_the_dollar_s_scores_are_a_ratio_of_evidences_and_the_baselines_are_kastner_s():
    y = euro_returns()["USD"]
    scores = hd.backtest("sv", y, start=1000, seed=1).compare()["log_score"]
    whole, first = (hd.log_evidence(hd.fit("sv", part, seed=1)) for part in (y, y[:1000]))
    assert scores.iloc[0] == pytest.approx(whole - first, abs=0.5)
    assert scores["GARCH(1,1)"] == pytest.approx(7865, abs=3)  # his are Bayesian, with other priors
    assert scores["constant variance"] == pytest.approx(7699, abs=3)


@pytest.mark.wide
def test_a_constant_variance_fails_on_the_s_and_p():
    y = pd.read_csv(shared("sp500_svdnf.csv"))["simple_return"]
    done = hd.backtest(SV.fix(mu=-9.47, phi=0.975, sigma=0.248), y, start=250, seed=1)
    assert (done.compare().loc["constant variance"].filter(like="p_value") < 0.001).all()


@pytest.mark.parametrize("name", ["poisson-ar1", "realized-sv", "local-level", "cir"])
def test_the_pits_of_a_right_model_are_uniform(name):
    model = hd.load_model(name)
    table = hd.backtest(model.fix(**model.values), simulated(name, 600), start=20, seed=1).table
    assert stats.kstest(table["pit"], "uniform").pvalue > 0.001


def test_bad_settings_and_a_demeaned_series_are_named():
    y, model = simulated("sv", 100), SV.fix(**SV.values)
    with pytest.raises(hd.OptionError, match="from 10 to 99"):
        hd.backtest(model, y, start=100)
    with pytest.raises(hd.OptionError, match="a date of a dated series"):
        hd.backtest(model, y, start="2020")
    with pytest.warns(hd.DataConflictWarning, match="demeaned as a whole"):
        done = hd.backtest(model, y - y.mean())
    with pytest.raises(hd.DataError, match="same days"):
        done.compare(hd.backtest(model, y))


def test_the_command_line_compares_and_reports(cli, tmp_path):
    flags = ["--prices", "--start", "2017", "--first", "2018-10-01", "--method", "qml", "--seed", 1]
    status, out, _ = cli(
        "backtest",
        hd.sample_path("wti"),
        "-m",
        "sv",
        *flags,
        "--against",
        "sv@contrast-gmm",
        "--out",
        tmp_path,
    )
    assert status == 0
    assert "from 2018-10-01" in out
    assert pd.read_csv(tmp_path / "scores.csv")["forecast"][:3].tolist() == [
        "sv, qml",
        "sv, contrast-gmm",
        "constant variance",
    ]
    assert "Cumulative log Bayes factor" in (tmp_path / "report.html").read_text()


def test_a_year_is_not_taken_for_a_number_of_rows(cli):
    status, _, error = cli(
        "backtest", hd.sample_path("wti"), "-m", "sv", "--prices", "--first", 2008
    )
    assert status != 0
    assert "2008-01-01" in error


def two_modes():
    """A slow state, joined half-way by an alternating one; and log p(y so far, phi, sigma)."""
    rng = np.random.default_rng(3)
    y = ar1(500, 0.95, 0.2, rng) + rng.normal(size=500)
    y[250:] += ar1(250, -0.95, 0.5, rng)
    phi, sigma = np.meshgrid(np.tanh(np.linspace(-3.5, 3.5, 140)), np.linspace(0.02, 1.5, 75))
    mean, variance, heights = 0.0, sigma**2 / (1 - phi**2), [np.log(1 - phi**2) - sigma**2 / 8]
    for value in y:
        heights.append(heights[-1] + stats.norm.logpdf(value, mean, np.sqrt(variance + 1)))
        gain = variance / (variance + 1)
        mean, variance = phi * (mean + gain * (value - mean)), phi**2 * gain + sigma**2
    return gaussian_model(1.0).fix(mu=0.0), y, phi, np.array(heights)


@pytest.mark.wide
def test_backtests_and_updates_follow_the_posterior_into_another_mode():
    model, y, phi, heights = two_modes()
    shares = [special.softmax(heights[n])[phi < 0].sum() for n in (250, 500)]
    assert shares[0] < 0.01 < 0.99 < shares[1]
    scores = hd.backtest(model, y, start=250, seed=1).table["log_score"]
    expected = special.logsumexp(heights[500]) - special.logsumexp(heights[250])
    assert scores.sum() == pytest.approx(expected, abs=1.0)  # some ten stages, each good to 0.1
    resumed = hd.update(hd.fit(model, y[:250], "sequential", points=500, seed=1), y[250:], seed=1)
    assert (resumed["posterior"]["phi"] < 0).mean() > 0.95


def test_a_rolling_window_begins_from_the_stationary_law_and_not_the_first_day_s():
    model, y = (
        gaussian_model().fix(**gaussian_model().values),
        gaussian_model().simulate(60, 1)["y"],
    )
    settings = {"start": 30, "window": 10, "refit_every": 1}
    begun = hd.backtest(model.with_initial(hd.Normal(9, 0.1)), y, **settings).table
    expected = [kalman(y[t - 10 : t + 1], 0.3, 0.5, 0.8, 0.6).llf_obs[-1] for t in range(30, 60)]
    np.testing.assert_allclose(begun["log_score"], expected, atol=1e-3)


def test_a_dummy_that_begins_after_the_start_is_held_at_zero_until_it_is_seen():
    model = gaussian_model().fix(phi=0.8, sigma=0.6)
    y, reform = gaussian_model().simulate(60, 1)["y"], {"reform": np.arange(60) >= 50}
    settings = {"start": 40, "refit_every": 15, "seed": 1}
    with pytest.warns(hd.FlatObjectiveWarning, match="mean_reform is held at zero"):
        done = hd.backtest(
            model.with_covariates(["reform"]), y, "qml", covariates=reform, **settings
        )
    plain = hd.backtest(model, y, "qml", **settings).table
    np.testing.assert_allclose(done.table[:15], plain[:15], atol=1e-3)
    assert not np.allclose(done.table[15:], plain[15:], atol=1e-3)


@pytest.mark.parametrize("window", [None, 50])
def test_the_constant_variance_is_a_regression_on_the_mean_s_covariates(window):
    from statsmodels.api import OLS

    model, levels = SV.with_covariates(mean=["lag1"]), 80 + simulated("sv", 100).cumsum()
    done = hd.backtest(model.fix(**SV.values), levels, "qml", start=90, window=window)
    design = np.c_[np.ones(100), levels.shift()]
    for t in (90, 99):
        past = slice(t - window if window else 1, t)
        fit = OLS(levels[past].to_numpy(), design[past]).fit()
        ahead = fit.get_prediction(design[[t]])
        law = stats.t(fit.df_resid, ahead.predicted_mean[0], ahead.se_obs[0])
        score = done.baselines["constant variance"].loc[t, "log_score"]
        assert score == pytest.approx(law.logpdf(levels[t]))
    assert abs(done.compare().loc["GARCH(1,1)", "lead"]) < 5  # on the levels alone it would be 20


def with_breaches(days, horizon=1):
    """A backtest of 1,000 days, whose 99% value at risk is breached on just these."""
    y = np.resize([0.5, -0.5], 1100)
    y[100 + np.asarray(days, int)] = -3.0
    model = SV.fix(mu=0, phi=0, sigma=0.01)
    return hd.backtest(model, y, start=101 - horizon, horizon=horizon, seed=1)


@pytest.mark.parametrize(
    ("days", "opening", "clusters"),
    [
        (range(0, 1000, 100), "No test rejects the 99% value at risk", "no sign of following"),
        (range(0, 900, 50), "There is weak evidence against the 99%", "no sign of following"),
        (range(0, 1000, 40), "At least one of two tests rejects the 99%", "no sign of following"),
        (range(10), "At least one of two tests rejects the 99%", "not independent"),
    ],
)
def test_the_verdict_follows_the_number_of_breaches_and_their_clusters(days, opening, clusters):
    # By the binomial law, 18 or more breaches have the chance 0.014, and 25 or more 0.00004.
    verdict = with_breaches(days).verdict
    assert verdict.startswith(opening)
    assert f"{len(days)} times in 1000, where 10.0 were expected" in verdict
    assert clusters in verdict


def test_the_verdict_on_overlapping_forecasts_says_which_were_tested():
    done = with_breaches([0, 1, 2, 500], horizon=5)
    assert "The tests take one forecast in 5" in " ".join(repr(done).split())
    verdict = done.verdict
    assert "4 times in 1000" in verdict
    assert "one in 5: there it was breached 2 times in 200, where 2.0 were expected" in verdict
    assert "only a gross error" in verdict


def test_a_series_without_a_value_at_risk_is_judged_by_its_intervals():
    model = gaussian_model()
    y = model.simulate(300, 1)["y"]
    done = hd.backtest(model.fix(**model.values), y, start=100, seed=1)
    errors = kalman(y, 0.3, 0.5, 0.8, 0.6).standardized_forecasts_error[0, 100:]
    outside = (abs(errors) > stats.norm.ppf(0.95)).sum()
    assert "90% forecast interval" in done.verdict
    assert f"{outside} times in 200, where 20.0 were expected" in " ".join(repr(done).split())


@pytest.mark.wide
def test_a_folder_holds_the_forecasts_of_every_model_and_of_one_s_own_method(tmp_path):
    y, model = simulated("sv", 100), SV.fix(phi=0.97, sigma=0.2)
    level = hd.Method("log/variance", lambda model, y, rng: hd.Estimate({"mu": np.log(y.var())}))
    done = hd.backtest(model, y, level, start=80, seed=1, progressbar=False)
    rival = hd.backtest(SV.fix(**SV.values), y, start=80, seed=1)
    saved = pd.read_csv(done.save(tmp_path, rival) / "all-forecasts.csv", index_col=[0, 1])
    for name, table in {"sv, log/variance": done.table, "sv, fixed": rival.table}.items():
        pd.testing.assert_frame_equal(saved.loc[name], table.rename_axis(saved.index.names[1]))
    assert len(saved.loc["constant variance"]) == 20
