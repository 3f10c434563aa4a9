"""Coefficients: their origin and unit, their default priors, and the ends of their intervals."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import hiddendiff as hd
from hiddendiff.methods.exact_likelihood import LogLikelihood

from helpers import ar1, gaussian_model, shared, warning_names

ONE = {"seed": 1, "cores": 1}
N = 120
TIME = np.linspace(-1, 1, N)
RNG = np.random.default_rng(3)
STATE = ar1(N, 0.7, 0.5, RNG)
SHOCKS = RNG.normal(size=N)
WALK = np.cumsum(RNG.normal(0, 0.15, N))
NOISY = 3 + STATE + 0.3**0.5 * SHOCKS
COVARIANCE = 0.25 / 0.51 * 0.7 ** abs(np.subtract.outer(range(N), range(N))) + 0.3 * np.eye(N)
LINEAR = gaussian_model().fix(phi=0.7, sigma=0.5)
TREND = LINEAR.with_covariates(mean=["t"])
RETURNS = np.exp((-9 + STATE + TIME) / 2) * SHOCKS
FORMS = {"years": (1990, 10), "unix": (1.7e9, 3e7), "huge": (0, 1e6), "tiny": (0, 1e-6)}
SETTINGS = {
    "counts": (
        hd.load_model("poisson-ar1").with_covariates(level=["t"]),
        RNG.poisson(np.exp(1.5 + STATE + 0.6 * TIME)),
    ),
    "flat start": (hd.load_model("local-level").with_covariates(mean=["t"]), WALK + SHOCKS / 2),
    "drift": (
        hd.Model(hd.AR1(), hd.Returns(drift=True))
        .fix(phi=0.7, sigma=0.5)
        .with_covariates(mean=["t"], level=["t"]),
        RETURNS + 0.005 * TIME,
    ),
    "level": (
        hd.load_model("cir-sv").fix(kappa=0.3, sigma2=0.3, mu=1.0).with_covariates(level=["t"]),
        100 * RETURNS,
    ),
}


def gls(y, *columns):
    """The estimates and the sds of a constant and these columns' coefficients."""
    design = np.column_stack([np.ones(N), *columns])
    sizes = np.abs(design).max(axis=0)
    root = np.linalg.cholesky(COVARIANCE)
    inverse = np.linalg.pinv(np.linalg.solve(root, design / sizes))
    return inverse @ np.linalg.solve(root, y) / sizes, np.linalg.norm(inverse, axis=1) / sizes


def assert_is_gls(result, y, *columns, error):
    estimate, sd = gls(y, *columns)
    table = hd.summary(result)
    assert not warning_names(result)
    np.testing.assert_allclose((table["estimate"] - estimate) / sd, 0, atol=error)
    np.testing.assert_allclose(table["sd"] / sd, 1, atol=error)
    np.testing.assert_allclose((table["upper"] - estimate) / sd, 1.96, atol=3 * error)
    np.testing.assert_allclose((table["lower"] - estimate) / sd, -1.96, atol=3 * error)


@pytest.mark.parametrize("intervals", ["profile", "wald"])
@pytest.mark.parametrize("form", FORMS)
def test_mle_of_a_trend_is_gls(form, intervals):
    t = FORMS[form][0] + FORMS[form][1] * TIME
    result = hd.fit(TREND, NOISY + TIME, "mle", covariates={"t": t}, intervals=intervals, **ONE)
    assert_is_gls(result, NOISY + TIME, t, error=0.005)


@pytest.mark.parametrize("bounds", [{}, {"mu": (-1e7, 1e7)}, {"mean_square": (-1, 1)}])
def test_mle_of_a_parabola_in_years_is_gls(bounds):
    year = 1990 + 10 * TIME
    model = LINEAR.with_covariates(mean=["year", "square"]).with_bounds(**bounds)
    columns = {"year": year, "square": year**2}
    result = hd.fit(model, NOISY, "mle", covariates=columns, intervals="wald", **ONE)
    assert_is_gls(result, NOISY, year, year**2, error=0.005)


@pytest.mark.parametrize("form", ["years", "tiny"])
def test_exact_under_wide_priors_is_gls(form):
    origin, unit = FORMS[form]
    model = TREND.with_priors(mu=hd.Normal(0, 1e4), mean_t=hd.Normal(0, 100 / unit))
    t = origin + unit * TIME
    result = hd.fit(model, NOISY + TIME, covariates={"t": t}, **ONE)
    assert_is_gls(result, NOISY + TIME, t, error=0.06)  # about four Monte Carlo errors
    design = np.c_[1e4 * np.ones(N), 100 / unit * t]
    marginal = COVARIANCE + design @ design.T
    square = (NOISY + TIME) @ np.linalg.solve(marginal, NOISY + TIME)
    evidence = -(np.linalg.slogdet(2 * np.pi * marginal)[1] + square) / 2
    assert hd.log_evidence(result) == pytest.approx(evidence, abs=0.05)


@pytest.mark.slow
def test_mcem_of_a_trend_in_years_is_gls():
    t = 1990 + 10 * TIME
    result = hd.fit(TREND, NOISY + TIME, "mcem", covariates={"t": t}, **ONE)
    assert_is_gls(result, NOISY + TIME, t, error=0.3)  # it stops at a Monte Carlo error of 0.1


@cache
def slopes(setting, method, origin, unit):
    model, y = SETTINGS[setting]
    result = hd.fit(model, y, method, covariates={"t": origin + unit * TIME}, **ONE)
    table = hd.summary(result).loc[list(model.covariates.coefficients)]
    return unit * table[["estimate", "sd", "lower", "upper"]].to_numpy(), warning_names(result)


@pytest.mark.parametrize("form", ["unix", "tiny"])
@pytest.mark.parametrize(
    ("setting", "method"),
    [
        ("counts", "mle"),
        ("flat start", "mle"),
        ("flat start", "qml"),
        ("drift", "qml"),
        ("level", "qml"),
        pytest.param("drift", "mle", marks=pytest.mark.slow),
        pytest.param("level", "mle", marks=pytest.mark.slow),
    ],
)
def test_origin_and_unit_change_nothing(setting, method, form):
    centred, expected = slopes(setting, method, 0, 1)
    ours, warned = slopes(setting, method, *FORMS[form])
    np.testing.assert_allclose((ours - centred) / centred[:, 1:2], 0, atol=0.02)
    assert warned == expected


def test_the_grid_s_ripple_does_not_spoil_the_error_of_a_trend_in_precise_data():
    model = hd.load_model("local-level").fix(sigma2=0.0225, noise_variance=1e-4)
    y = WALK + 0.01 * SHOCKS
    result = hd.fit(model.with_covariates(mean=["t"]), y, "mle", covariates={"t": TIME}, **ONE)
    of_changes = 0.0227 * np.eye(N - 1) - 1e-4 * (np.eye(N - 1, k=1) + np.eye(N - 1, k=-1))
    sd = (np.diff(TIME) @ np.linalg.solve(of_changes, np.diff(TIME))) ** -0.5
    assert hd.summary(result).loc["mean_t", "sd"] == pytest.approx(sd, rel=0.01)


def test_a_ridge_that_bounds_keep_from_being_straightened_is_named():
    model = TREND.with_bounds(mu=(-1e5, 1e5), mean_t=(-10, 10))
    result = hd.fit(model, NOISY, "qml", covariates={"t": 1990 + TIME}, **ONE)
    assert "hardly tell mu from mean_t" in str(hd.warnings_of(result))


@pytest.mark.wide
def test_the_deaths_from_alcohol_give_the_values_of_kfas():
    table = pd.read_csv(shared("alcohol.csv"))
    model = hd.Model(hd.RandomWalk(), hd.Counts()).with_covariates(level=["size", "year"])
    columns = table.assign(size=np.log(table["population"]))
    result = hd.fit(model.fix(level_size=1.0), table["deaths"], "mle", covariates=columns, **ONE)
    assert hd.summary(result)["estimate"].tolist() == pytest.approx([0.004697, 0.02248], rel=2e-3)
    assert not warning_names(result)


@pytest.mark.parametrize("days", [[7], [7, 90], [40, 41, 42]])
def test_qml_s_error_for_a_dummy_of_few_days_is_that_of_gls(days):
    dummy = np.isin(np.arange(N), days) * 1.0
    result = hd.fit(TREND, NOISY, "qml", covariates={"t": dummy}, **ONE)
    assert hd.summary(result).loc["mean_t", "sd"] == pytest.approx(gls(NOISY, dummy)[1][1], rel=0.1)


def test_qml_reads_no_variance_in_a_return_that_a_dummy_fits_exactly():
    model = hd.load_model("sv").fix(phi=0.7, sigma=0.5)
    day = np.arange(N) == 7
    result = hd.fit(model.with_covariates(mean=["t"]), RETURNS, "qml", covariates={"t": day}, **ONE)
    without = hd.fit(model, np.where(day, np.nan, RETURNS), "qml", **ONE)
    ours = hd.summary(result)
    assert ours.loc["mu", "estimate"] == pytest.approx(hd.summary(without)["estimate"]["mu"], 1e-4)
    assert ours.loc["mean_t", "sd"] == pytest.approx(RETURNS.std(), rel=0.05)


def test_qml_finds_a_level_effect_on_a_variance():
    model = hd.load_model("heston").fix(kappa=50, mu=0.04, sigma2=0.1).with_covariates(level=["t"])
    columns = {"t": np.arange(2000) % 2}
    y = model.simulate(2000, 1, {"level_t": 0.7}, columns)["y"]
    row = hd.summary(hd.fit(model, y, "qml", covariates=columns, **ONE)).loc["level_t"]
    assert row["estimate"] == pytest.approx(0.7, abs=0.15)  # about three standard errors


def pulled(model, y, t, method="exact"):
    result = hd.fit(model, y, method, covariates={"t": t}, **ONE)
    return [message for _, message in hd.warnings_of(result) if "holds back" in message]


@pytest.mark.parametrize("method", ["exact", "sequential"])
def test_a_default_prior_that_is_narrow_for_the_unit_is_named(method):
    (message,) = pulled(TREND, NOISY + 1.5 * TIME, TIME / 25, method)
    assert "default prior of mean_t" in message


def test_an_intercept_s_prior_that_holds_back_a_trend_is_named():
    (message,) = pulled(TREND, NOISY + TIME, 1990 + 10 * TIME)
    assert "prior of mu holds back the estimate of mean_t" in message


@pytest.mark.parametrize(
    ("priors", "t"),
    [
        ({}, TIME),
        ({}, TIME + 2),
        ({"mu": hd.Normal(3, 0.01)}, 1.0 * (TIME > 0)),
        ({"mean_t": hd.Normal(0, 0.2)}, TIME),
    ],
)
def test_priors_that_move_nothing_or_that_the_user_chose_are_not_named(priors, t):
    assert not pulled(TREND.with_priors(**priors), NOISY + TIME, t)


@pytest.mark.parametrize("seed", range(4))
def test_days_without_counts_give_one_end_and_leave_the_other_parameters_sound(seed):
    model = hd.load_model("poisson-ar1").fix(phi=0.0, sigma=0.01).with_covariates(level=["shut"])
    shut = np.arange(N) % 10 == 4
    y = np.random.default_rng(seed).poisson(5, N) * ~shut
    result = hd.fit(model, y, "mle", covariates={"shut": shut}, **ONE)
    table = hd.summary(result)
    # So small a sigma leaves Poisson's regression, whose profile has a closed form.
    upper = optimize.brentq(lambda b: y.sum() * np.log1p(np.exp(b) / 9) - 1.96**2 / 2, -20, 0)
    assert table.loc["level_shut", "upper"] == pytest.approx(upper, abs=0.01)
    assert table.loc["level_shut", "lower"] == -np.inf
    assert table.loc["mu", "sd"] == pytest.approx(y.sum() ** -0.5, rel=0.01)
    assert warning_names(result) == {"FlatObjectiveWarning"}


@pytest.mark.parametrize(("drop", "warning"), [(50, "ConvergenceWarning"), (np.nan, "GridWarning")])
def test_a_cliff_in_the_likelihood_is_not_taken_for_an_end(monkeypatch, drop, warning):
    (estimate,), (sd,) = gls(NOISY)
    sound = LogLikelihood.__call__

    def with_cliff(self, u, *arguments):
        return sound(self, u, *arguments) - np.where(u[:, 0] > estimate + sd, drop, 0)

    monkeypatch.setattr(LogLikelihood, "__call__", with_cliff)
    result = hd.fit(LINEAR, NOISY, "mle", **ONE)
    assert hd.summary(result).loc["mu", "upper"] == np.inf
    assert hd.summary(result).loc["mu", "lower"] == pytest.approx(estimate - 1.96 * sd, abs=1e-3)
    assert warning in warning_names(result)


@pytest.mark.wide
def test_pmmh_does_not_depend_on_a_covariate_s_origin():
    model = hd.load_model("poisson-ar1").fix(phi=0.7, sigma=0.5).with_covariates(level=["t"])
    model, trend = model.with_priors(mu=hd.Normal(0, 1e4)), np.linspace(-1, 1, 60)
    y = model.simulate(60, 1, {"level_t": 0.5}, {"t": trend})["y"]
    exact = hd.fit(model, y, covariates={"t": trend}, seed=1)
    far = hd.fit(model, y, "pmmh", covariates={"t": 2000 + trend}, chains=2, cores=1, seed=1)
    ours, theirs = (hd.summary(each).loc["level_t"] for each in (far, exact))
    error = theirs["sd"] / np.sqrt(400)  # at the least ESS that raises no warning
    np.testing.assert_allclose(ours[["estimate", "sd"]], theirs[["estimate", "sd"]], atol=4 * error)
