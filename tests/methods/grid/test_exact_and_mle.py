import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import hiddendiff as hd
from hiddendiff.methods.diagnostics.frequentist import is_vague

from helpers import (
    assert_matches_exact,
    fitted,
    gaussian_model,
    kalman,
    pound_dollar,
    shared,
    simulated,
    warning_names,
)


def test_mle_on_pound_dollar_is_the_exact_one():
    result = hd.fit("sv", pound_dollar(), "mle", seed=1, intervals="wald")
    np.testing.assert_allclose(
        hd.summary(result)["estimate"], [-0.91934, 0.97413, 0.17148], atol=2e-4
    )
    assert result.attrs["log_likelihood"] == pytest.approx(-918.65263, abs=1e-4)


def test_exact_on_pound_dollar_gives_the_published_means():
    estimate = hd.summary(hd.fit("sv-ksc", pound_dollar(), seed=1))["estimate"]
    assert estimate["phi"] == pytest.approx(0.97779, abs=0.001)
    assert estimate["sigma"] == pytest.approx(0.15850, abs=0.004)


def test_mle_and_its_profile_interval_agree_with_kalman():
    model = gaussian_model().fix(mu=0.5)
    y = model.simulate(200, 1)["y"]
    result = hd.fit(model, y, "mle", seed=1)
    table = hd.summary(result)

    def profile(phi):
        return -optimize.minimize_scalar(
            lambda s: -kalman(y, 0.3, 0.5, phi, s).llf, bounds=(0.1, 2)
        ).fun

    top = profile(table["estimate"]["phi"])
    assert result.attrs["log_likelihood"] == pytest.approx(top, abs=1e-4)
    for end in ("lower", "upper"):
        assert 2 * (top - profile(table[end]["phi"])) == pytest.approx(
            stats.chi2.ppf(0.95, 1), abs=0.03
        )


def test_a_conjugate_model_gives_the_closed_form_posterior_evidence_and_standard_error():
    model = gaussian_model().fix(phi=0.8, sigma=0.6)
    y = model.simulate(60, 1)["y"].to_numpy()
    covariance = 0.8 ** abs(np.subtract.outer(range(60), range(60))) + 0.3 * np.eye(60)
    weights = np.linalg.solve(covariance, np.ones(60))
    precision = weights.sum() + 1 / 9
    result = hd.fit(model, y, seed=1)
    row = hd.summary(result).loc["mu"]
    assert row["estimate"] == pytest.approx(
        weights @ y / precision, abs=4 * row["sd"] / row["ess"] ** 0.5
    )
    assert row["sd"] == pytest.approx(precision**-0.5, rel=4 / (2 * row["ess"]) ** 0.5)
    evidence = stats.multivariate_normal.logpdf(y, cov=covariance + 9)
    assert hd.log_evidence(result) == pytest.approx(
        evidence, abs=4 * result.attrs["log_evidence_error"]
    )
    assert hd.summary(hd.fit(model, y, "mle"))["sd"]["mu"] == pytest.approx(
        weights.sum() ** -0.5, rel=1e-3
    )


@pytest.mark.wide
def test_a_skewed_posterior_under_a_prior_on_the_square_equals_a_grid():
    model, y = hd.load_model("sv-ksc").fix(mu=-1, phi=0.97), simulated("sv", 150)
    sigma, step = np.linspace(0.02, 0.9, 150, retstep=True)
    log_density = np.array([hd.log_likelihood(model, y, {"sigma": s}) for s in sigma])
    log_density += stats.invgamma.logpdf(sigma**2, 2.5, scale=0.025) + np.log(2 * sigma)
    result = hd.fit(model, y, seed=1)
    row, mean = hd.summary(result).loc["sigma"], special.softmax(log_density) @ sigma
    assert row["estimate"] == pytest.approx(mean, abs=4 * row["sd"] / row["ess"] ** 0.5)
    evidence = special.logsumexp(log_density) + np.log(step)
    assert hd.log_evidence(result) == pytest.approx(
        evidence, abs=4 * result.attrs["log_evidence_error"]
    )


def test_a_spike_at_the_edge_of_the_grid_does_not_wall_the_posterior_in():
    model = gaussian_model(noise=0.01).fix(mu=0.5, phi=0.0)
    y = model.simulate(2000, 1)["y"].to_numpy(copy=True)
    y[1000] = 0.5 + 8.3 * y.std()
    sigma = np.linspace(0.55, 0.7, 400)
    log_density = stats.norm.logpdf(y[:, None], 0.5, np.sqrt(sigma**2 + 0.01)).sum(axis=0)
    mean = special.softmax(log_density + stats.halfnorm.logpdf(sigma, scale=2)) @ sigma
    row = hd.summary(hd.fit(model, y, seed=1)).loc["sigma"]
    assert row["estimate"] == pytest.approx(mean, abs=4 * row["sd"] / row["ess"] ** 0.5)


@pytest.mark.wide
def test_exact_spends_few_likelihoods_and_interpolating_changes_no_answer():
    quick, slow = (
        hd.fit("sv", simulated("sv", 2000), seed=1, interpolate=i) for i in (True, False)
    )
    assert quick.attrs["likelihood_evaluations"] < 1000 < slow.attrs["likelihood_evaluations"]
    assert_matches_exact(quick, slow)


def test_a_persistence_near_one_is_not_called_uninformed():
    assert not warning_names(hd.fit("sv", simulated("sv", 1000), seed=1))
    space = hd.load_model("sv").space()
    sharp, wide = [[-2, 0.95, 0.1], [0, 0.999, 0.3]], [[-9, 0.0, 0.01], [9, 0.8, 0.3]]
    assert not is_vague(space, space.unconstrain(np.array(sharp))).any()
    assert is_vague(space, space.unconstrain(np.array(wide))).tolist() == [False, True, True]


def test_exact_warns_when_its_proposal_has_not_found_the_posterior(monkeypatch):
    from hiddendiff.numerics.importance_sampling import AdaptiveSampler
    from hiddendiff.numerics.student_mixture import StudentMixture

    astray = StudentMixture(np.ones(1), np.array([[0.0, 0.0, -1.0]]), 0.3 * np.eye(3)[None])
    monkeypatch.setattr(AdaptiveSampler, "next_proposal", lambda sampler: astray)
    with pytest.warns(hd.ImportanceSamplingWarning, match="cannot be trusted"):
        hd.fit("cir", simulated("cir", 300), seed=1, draws=100, rounds=1)


@pytest.mark.wide_for("exact", "mle")
@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("exact", {"PriorDominatedWarning"}),
        ("mle", {"FlatObjectiveWarning", "BoundaryWarning"}),
        ("contrast", {"FlatObjectiveWarning", "BoundaryWarning"}),
    ],
)
def test_the_paper_s_experiment_is_reported_as_uninformative_and_cir_is_not(method, expected):
    result = fitted("cir-paper", 1000, method)
    assert expected <= warning_names(result)
    assert "hardly inform" in result.attrs["warnings"]
    assert 3 <= result.posterior["kappa"].min() <= result.posterior["kappa"].max() <= 5
    assert not warning_names(fitted("cir", 1000, method))


def test_percent_returns_given_to_a_model_of_decimal_ones_are_noticed():
    with pytest.warns(hd.PriorConflictWarning, match="units"):
        hd.fit("heston", 100 * simulated("heston", 300), seed=1, draws=100)


@pytest.mark.parametrize("method", ["mle", "contrast", "contrast-gmm", "qml"])
def test_scaling_returns_moves_mu_and_nothing_else(method):
    y = hd.load_model("sv").simulate(1500, 1, {"phi": 0.8, "sigma": 0.8})["y"].round(1)
    assert (y == 0).sum() > 50
    small, large = (hd.summary(hd.fit("sv", scale * y, method, seed=1)) for scale in (1, 100))
    large.loc["mu", ["estimate", "lower", "upper"]] -= 2 * np.log(100)
    np.testing.assert_allclose(large, small, atol=2e-4)


def test_nutria_cannot_identify_their_carrying_capacity():
    y = hd.read_series(shared("nutria.csv"), log=True)
    assert "capacity" in dict(hd.warnings_of(hd.fit("gompertz", y, "mle")))["FlatObjectiveWarning"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "published", "errors"),
    [
        ("sv", [-9.470, 0.975, 0.248], [0.163, 0.005, 0.019]),
        ("sv-leverage", [-9.245, 0.959, 0.308, -0.740], [0.088, 0.004, 0.018, 0.029]),
    ],
)
def test_mle_on_the_sp500_is_within_a_published_standard_error(name, published, errors):
    y = pd.read_csv(shared("sp500_svdnf.csv"))["simple_return"]
    estimate = hd.summary(hd.fit(name, y, "mle", intervals="wald"))["estimate"]
    assert (abs(estimate - published) < errors).all(), estimate
