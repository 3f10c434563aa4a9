import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import hiddendiff as hd

from helpers import gaussian_model, known, shared, warning_names

DAYS = pd.bdate_range("2020-01-01", periods=203)
X = pd.DataFrame(np.random.default_rng(1).normal(size=(203, 2)) * [1, 30], DAYS, ["a", "EUR/USD"])
MODEL = gaussian_model().with_covariates(mean=["a"], level=["EUR/USD"])
MODEL = MODEL.with_values(mean_a=2.0, level_EUR_USD=-0.5)
Y = MODEL.simulate(200, 1, covariates=X)["y"].mask(np.arange(200) % 37 == 5)
POLIO = {"level_trend": -3.82, "level_cos12": 0.162, "level_sin12": -0.478, "level_cos6": 0.413}
POLIO |= {"level_sin6": -0.0109, "mu": 0.244, "phi": 0.665, "sigma": 0.519}


def test_a_regression_with_a_hidden_ar1_is_that_of_statsmodels():
    theirs = SARIMAX(Y - 0.5, X[:200], order=(1, 0, 0), measurement_error=True)
    theirs = theirs.smooth([2.0, -0.5, 0.8, 0.3, 0.36])
    result = known(MODEL, Y, covariates=X[::-1])  # matched by date, in any order
    assert result.attrs["log_likelihood"] == pytest.approx(theirs.llf, abs=1e-5)
    states = hd.states(result)
    np.testing.assert_allclose(states["mean"] - 0.5, theirs.smoothed_state[0], atol=1e-3)
    np.testing.assert_allclose(states["sd"] ** 2, theirs.smoothed_state_cov[0, 0], rtol=2e-3)
    np.testing.assert_allclose(states["signal"] - states["median"], X[:200] @ [2, -0.5], atol=1e-9)
    ours, ahead = hd.forecast(result, 3, covariates=X, seed=1), theirs.get_forecast(3, exog=X[200:])
    assert ours.index.equals(DAYS[200:])
    ends = ahead.conf_int(alpha=0.1).to_numpy() + 0.5
    error = 2.2 * ahead.se_mean.max() / np.sqrt(100_000)  # that of a 5% quantile
    np.testing.assert_allclose(ours[["y_lower", "y_upper"]], ends, atol=4 * error)


def test_mle_is_kalman_s_and_a_saved_result_keeps_its_covariates(tmp_path):
    result = hd.fit(MODEL, Y, "mle", covariates=X, intervals="wald")
    ours, kalman = hd.summary(result), hd.summary(hd.fit(MODEL, Y, "qml", covariates=X))
    assert (abs(ours["estimate"] - kalman["estimate"]) < 0.01 * ours["sd"]).all()
    opened = hd.load(hd.save(result, tmp_path / "fit.nc"))
    assert opened.attrs["format_version"] == 2
    assert hd.model_of(opened) == MODEL
    pd.testing.assert_frame_equal(hd.summary(hd.refit(opened)), ours)


@pytest.mark.wide_for("heston")
@pytest.mark.parametrize("name", ["sv", "heston"])
def test_covariates_of_returns_shift_and_scale_them(name):
    plain, x = hd.load_model(name), X[:200]
    y, model = plain.simulate(200, 1)["y"].to_numpy(), plain.with_covariates(["a"], ["EUR/USD"])
    moved = 0.3 * x["a"] + y * np.exp(0.02 * x["EUR/USD"] / 2)
    own = model.with_values(mean_a=0.3, level_EUR_USD=0.02)
    ours, theirs = known(own, moved, covariates=x), known(plain, y)
    expected = theirs.attrs["log_likelihood"] - 0.01 * x["EUR/USD"].sum()
    assert ours.attrs["log_likelihood"] == pytest.approx(expected, abs=2e-3)
    scaled = hd.states(theirs)["volatility"].to_numpy() * np.exp(0.01 * x["EUR/USD"])
    np.testing.assert_allclose(hd.states(ours)["volatility"], scaled, rtol=5e-3)
    np.testing.assert_allclose(hd.residuals(ours)["pit"], hd.residuals(theirs)["pit"], atol=1e-3)


def test_the_polio_counts_give_the_published_likelihoods_and_maximum():
    table = pd.read_csv(shared("polio.csv"))
    model = hd.load_model("poisson-ar1").with_covariates(level=[name[6:] for name in POLIO][:5])
    spread = model.with_observation(hd.Counts("negative-binomial"))
    assert hd.log_likelihood(model, table["cases"], POLIO, covariates=table) == pytest.approx(
        -248.255014, abs=1e-3
    )
    value = hd.log_likelihood(spread, table["cases"], POLIO | {"size": 5}, covariates=table)
    assert value == pytest.approx(-248.790912, abs=1e-3)
    fit = hd.summary(hd.fit(model, table["cases"], "mle", covariates=table, intervals="wald"))
    published = [0.238, 0.661, 0.523, -3.746, 0.161, -0.480, 0.414, -0.0108]
    assert (abs(fit["estimate"] - published) < 0.01 * fit["sd"]).all()


def test_exact_is_right_and_quiet_with_a_dozen_parameters():
    """With the state's parameters fixed, the coefficients' posterior is normal in closed form."""
    rng = np.random.default_rng(1)
    x = pd.DataFrame(
        rng.normal(size=(150, 12)) + rng.normal(size=(150, 1)), columns=list("abcdefghijkl")
    )
    model = gaussian_model().fix(mu=0, phi=0.8, sigma=0.6).with_covariates(mean=x.columns)
    y = model.simulate(150, 1, covariates=x)["y"] + x.sum(axis=1)
    covariance = 0.8 ** abs(np.subtract.outer(range(150), range(150))) + 0.3 * np.eye(150)
    weighted = np.linalg.solve(covariance, x).T
    posterior = np.linalg.inv(weighted @ x.to_numpy() + np.eye(12) / 100)
    result = hd.fit(model, y, covariates=x, seed=1)
    table = hd.summary(result)
    assert (abs(table["estimate"] - posterior @ weighted @ y) < 4 * table["mcse"]).all()
    assert (abs(table["sd"] - np.sqrt(np.diag(posterior))) < 4 * table["mcse_sd"]).all()
    assert not warning_names(result)


def test_lags_are_made_simulated_and_forecast_from_the_series_itself():
    model = hd.load_model("sv").with_covariates(mean=["lag1"]).with_values(mean_lag1=0.6)
    y = model.simulate(3000, 1)["y"]
    assert y.autocorr() == pytest.approx(0.6, abs=0.08)
    y[2999] = 5.0
    plain = hd.load_model("sv")
    expected = hd.log_likelihood(plain, (y - 0.6 * y.shift())[1:], plain.values)
    assert hd.log_likelihood(model, y, model.values) == pytest.approx(expected, abs=1e-3)
    given = hd.log_likelihood(model, y[1:], model.values, covariates=hd.lags(y))
    assert given == pytest.approx(expected, abs=1e-3)
    ahead = hd.forecast(known(model, y), 3, seed=1)
    np.testing.assert_allclose(ahead["y_mean"], 5 * 0.6 ** np.arange(1, 4), atol=0.03)
    with pytest.raises(hd.DataError, match="names an earlier observation"):
        hd.fit(model, y, covariates={"lag1": y})


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (None, "needs the covariates a, EUR/USD"),
        (X.drop(DAYS[7]), '"a" has no value at 2020-01-10'),
        (X.rename(columns={"a": "b"}), 'covariate "a"'),
        (X.reset_index(drop=True), "203 rows and the series has 200"),
        (X.assign(a=2 * X["EUR/USD"] + 1), 'collinear with a constant and "a"'),
        (X.assign(a=1.0), "which the model already has"),
        (X.assign(a="high"), "must hold numbers"),
        (pd.concat([X, X[:1]]), "two rows for 2020-01-01"),
        (X.to_numpy(), "need names"),
    ],
)
def test_bad_covariates_are_refused_with_the_cause(covariates, message):
    with pytest.raises(hd.DataError, match=message):
        hd.fit(MODEL, Y, covariates=covariates)


def test_covariates_that_are_not_wanted_or_not_future_are_refused():
    with pytest.raises(hd.DataError, match="has no covariates"):
        hd.fit("vasicek", Y, covariates=X)
    with pytest.raises(hd.DataError, match=r"after 2020-10-06.*3 rows, and 4 are needed"):
        hd.forecast(known(MODEL, Y, covariates=X), 4, covariates=X)
    with pytest.raises(hd.ModelError, match="A count cannot be shifted"):
        hd.load_model("poisson-ar1").with_covariates(mean=["a"])


def test_the_command_line_reads_covariates_from_the_same_file(cli, tmp_path):
    X.assign(y=Y)[:200].to_csv(file := tmp_path / "data.csv", index_label="date")
    gaussian_model().save(spec := tmp_path / "model.toml")
    flags = ["--mean-covariates", "a", "--level-covariates", "EUR/USD", "--column", "y"]
    assert (
        cli("fit", file, "-m", spec, "--method", "qml", *flags, "--out", tmp_path / "fit.nc")[0]
        == 0
    )
    ours, theirs = hd.load(tmp_path / "fit.nc"), hd.fit(MODEL, Y, "qml", covariates=X)
    np.testing.assert_allclose(hd.summary(ours), hd.summary(theirs), rtol=1e-4)
    X[200:].to_csv(future := tmp_path / "future.csv", index_label="date")
    assert (
        "2020-10-09" in cli("forecast", tmp_path / "fit.nc", "--future", future, "--horizon", 3)[1]
    )


def test_a_study_stores_its_covariates(tmp_path):
    hd.study(MODEL, 200, 3, ["qml"], covariates=X, seed=1, cores=1, out=tmp_path, report=False)
    rows = hd.load_study(tmp_path).summary.query("method == 'qml'").set_index("parameter")
    assert rows["rmse"]["mean_a"] < 0.2
