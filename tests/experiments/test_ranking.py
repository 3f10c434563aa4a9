"""`compare_models` against the Kalman filter, quadrature and ArviZ; and what it will not compare."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hiddendiff as hd
from hiddendiff.experiments import ranking as module
from hiddendiff.results.arviz_versions import arviz, uses_trees

from helpers import gaussian_model, kalman, quietly, simulated

pytestmark = pytest.mark.filterwarnings("ignore::hiddendiff.HiddendiffWarning")
Y = gaussian_model().simulate(40, 1)["y"].to_numpy()
PHIS = {"slow": 0.95, "right": 0.8, "quick": 0.2}
MODELS = {name: gaussian_model().fix(phi=phi, sigma=0.6) for name, phi in PHIS.items()}
KNOWN = MODELS["right"].fix(mu=0.5)
OTHER = MODELS["quick"].fix(mu=0.5)


def normal_law(phi, n=40):
    """The covariance of y, with the state and mu ~ N(0, 3²) integrated out."""
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return 0.6**2 / (1 - phi**2) * phi**lags + 0.3 * np.eye(n) + 9


def left_out_terms(y, covariance):
    """log p(y_t | all other y) for a normal vector with mean zero."""
    precision = np.linalg.inv(covariance)
    variance = 1 / np.diag(precision)
    return stats.norm.logpdf(precision @ y * variance, scale=np.sqrt(variance))


@pytest.fixture(scope="module")
def ranking():
    return hd.compare_models(MODELS, Y, seed=1, draws=100, cores=1)


def test_evidences_and_probabilities_are_those_of_the_normal_law(ranking):
    laws = {name: stats.multivariate_normal(cov=normal_law(phi)) for name, phi in PHIS.items()}
    expected = pd.Series({name: law.logpdf(Y) for name, law in laws.items()})
    expected = expected.sort_values(ascending=False)
    table = ranking.table
    assert list(table.index) == list(ranking) == list(expected.index)
    allowed = 4 * table["log_evidence_error"] + 0.01  # and the likelihood's tolerance
    assert (abs(table["log_evidence"] - expected) < allowed).all()
    assert np.allclose(table["probability"], special.softmax(expected), rtol=2 * allowed.max())
    assert table["log_evidence"]["right"] == hd.log_evidence(hd.fit(MODELS["right"], Y, seed=1))


def test_the_elpd_is_that_of_the_normal_law(ranking):
    for name, phi in PHIS.items():
        expected = left_out_terms(Y, normal_law(phi))
        error = ranking.table["elpd_error"][name]
        assert 0 < error < 0.3
        assert ranking.table["elpd"][name] == pytest.approx(expected.sum(), abs=4 * error)
        assert np.corrcoef(ranking.pointwise[name], expected)[0, 1] > 0.99


@pytest.mark.wide
def test_the_elpd_varies_from_seed_to_seed_by_its_monte_carlo_error():
    models = {"free": MODELS["quick"], "known": KNOWN}
    rankings = (hd.compare_models(models, Y, seed=seed, draws=100, cores=1) for seed in range(12))
    rows = pd.DataFrame([each.table.loc["free"] for each in rankings])
    chi_square = 11 * rows["elpd"].var() / (rows["elpd_error"] ** 2).mean()
    assert stats.chi2.ppf(0.001, 11) < chi_square < stats.chi2.isf(0.001, 11)


@pytest.mark.wide
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_elpd_and_its_errors_are_those_of_arviz():
    y = simulated("sv", 150)
    ranking = hd.compare_models("sv, sv-t", y, seed=1, cores=1)
    checked = {name: hd.check(result, seed=1, cores=1) for name, result in ranking.items()}
    unrounded = {"round_to": "none"} if uses_trees() else {}
    theirs = arviz().compare(checked, **unrounded).rename(columns={"elpd_loo": "elpd"})
    ours = ranking.table.loc[theirs.index]
    # The draws are the same. ArviZ smooths a tail of another length, as it allows for their ESS.
    for own, other in {"elpd": "elpd", "elpd_se": "se", "elpd_diff_se": "dse"}.items():
        assert np.allclose(ours[own], theirs[other].astype(float), atol=0.05)
    tests = hd.residual_tests(hd.residuals(ranking["sv"], draws=10))
    assert ranking.tests["sv"].iloc[:4].equals(tests)


def test_known_values_are_scored_by_their_likelihood_and_a_wrong_model_is_rejected():
    table = quietly(hd.compare_models, [KNOWN, KNOWN.fix(sigma=0.05, mu=3)], Y, seed=1).table
    assert list(table.index) == ["custom", "custom (2)"]
    best = table.iloc[0]
    assert best["log_evidence"] == pytest.approx(kalman(Y, 0.3, 0.5, 0.8, 0.6).llf, abs=1e-3)
    expected = left_out_terms(Y - 0.5, normal_law(0.8) - 9).sum()
    assert best["elpd"] == pytest.approx(expected, abs=0.02)
    assert table["checks"].iloc[1] == "rejects" != best["checks"]


def test_what_one_model_takes_as_given_counts_for_none():
    lagged = KNOWN.with_covariates(mean=["lag2"]).fix(mean_lag2=0.2)
    with pytest.warns(hd.ComparabilityWarning, match="lagged: The elpd is left out"):
        ranking = hd.compare_models({"lagged": lagged, "plain": KNOWN}, Y, seed=1)
    for name, rest in {"plain": Y[2:], "lagged": Y[2:] - 0.2 * Y[:-2]}.items():
        expected = kalman(rest, 0.3, 0.5, 0.8, 0.6).llf
        assert ranking.table["log_evidence"][name] == pytest.approx(expected, abs=0.02)
    assert list(ranking.pointwise) == ["plain"]
    assert ranking.table["elpd_diff"].isna().all()
    assert "evidence leaves out 2 observation" in repr(ranking)


@pytest.mark.wide
def test_a_model_is_fitted_anew_if_the_given_rows_weigh_too_much():
    y = np.r_[np.full(10, 6.0), Y[:30]]
    lagged = OTHER.with_covariates(mean=["lag10"]).fix(mean_lag10=0.1)
    ranking = hd.compare_models({"lagged": lagged, "plain": MODELS["quick"]}, y, seed=1, draws=100)
    with pytest.raises(hd.DataError, match="weigh too much"):
        hd.log_bayes_factor(*ranking.values())
    row = ranking.table.loc["plain"]
    expected = stats.multivariate_normal(cov=normal_law(0.2, 30)).logpdf(y[10:])
    assert row["log_evidence"] == pytest.approx(expected, abs=4 * row["log_evidence_error"] + 0.01)


def test_beside_a_flat_start_the_elpd_ranks_and_leaves_out_the_first_row():
    models = {"other": OTHER, "flat": KNOWN.with_initial("flat"), "known": KNOWN}
    with pytest.warns(hd.ComparabilityWarning, match="flat: The evidence is left out"):
        ranking = hd.compare_models(models, Y, seed=1)
    table = ranking.table
    assert ranking.ranked_by == "elpd"
    assert table["elpd"].is_monotonic_decreasing
    expected = left_out_terms(Y - 0.5, normal_law(0.8) - 9)[1:]
    assert np.allclose(ranking.pointwise["known"], expected, atol=0.01)
    assert table["probability"].dropna().sum() == pytest.approx(1)
    assert np.isnan(table["probability"]["flat"])


@pytest.mark.wide
def test_a_measure_and_covariates_go_only_to_the_models_that_take_them():
    table = simulated("realized-sv", 100)
    realized, sv = (hd.load_model(name) for name in ("realized-sv", "sv"))
    sv = sv.fix(**sv.values)
    shifted = sv.with_covariates(level=["z"]).fix(level_z=0.5)
    z = pd.DataFrame({"z": np.cos(np.arange(100))})
    models = {"realized": realized.fix(**realized.values), "sv": sv, "shifted": shifted}
    with pytest.warns(hd.ComparabilityWarning, match="realized: The evidence is left out"):
        ranking = hd.compare_models(models, table[["measure", "y"]], covariates=z, seed=1)
    found = ranking.table["log_evidence"]
    assert found["sv"] == hd.log_evidence(hd.fit(sv, table["y"]))
    assert found["shifted"] == hd.log_evidence(hd.fit(shifted, table["y"], covariates=z))
    assert np.isnan(found["realized"])
    assert ranking.table["elpd"].notna().all()


def test_results_are_ranked_as_they_are_and_only_if_of_one_series():
    results = {"known": hd.fit(KNOWN, Y), "other": hd.fit(OTHER, Y)}
    ranking = hd.compare_models(results, seed=1)
    assert ranking["known"] is results["known"]
    factor = hd.log_bayes_factor(*results.values())
    assert ranking.table["probability"]["known"] == pytest.approx(special.expit(factor))
    for changed in (100 * Y, Y[1:], np.r_[np.nan, Y[1:]]):
        with pytest.raises(hd.DataError, match="different series"):
            hd.compare_models([results["known"], OTHER], changed)


@pytest.mark.parametrize(
    ("models", "keywords", "error", "message"),
    [
        ("sv", {}, hd.OptionError, "at least two"),
        (KNOWN, {}, hd.OptionError, "at least two"),
        (["sv", "sv"], {}, hd.OptionError, "same model"),
        (["sv", "sv-tt"], {}, hd.ModelError, "Did you mean"),
        (["poisson-ar1", "cir"], {}, hd.UnsupportedError, "cannot be compared"),
        (["sv", "sv-t"], {"y": None}, hd.DataError, "Pass the series"),
        (["sv", "sv-t"], {"y": np.linspace(90, 110, 50)}, hd.DataError, "looks like prices"),
        (["sv", "sv-t"], {"covariates": {"z": Y}}, hd.DataError, "None of the models"),
        (["sv", "sv-t"], {"times": {"cir": Y}}, hd.OptionError, "model in times"),
        (["sv", "sv-t"], {"options": {"drws": 9}}, hd.OptionError, "drws"),
        (["sv", "sv-t"], {"draws": 10}, hd.HiddendiffError, "draws"),
    ],
)
def test_a_wrong_request_is_refused(models, keywords, error, message):
    with pytest.raises(error, match=message):
        hd.compare_models(models, **{"y": Y} | keywords)


def test_a_model_that_fails_loses_no_other(monkeypatch):
    no_prior = hd.Model(hd.AR1(), hd.Additive("gaussian", 0.3)).fix(phi=0.8, sigma=0.6)
    models = {"no prior": no_prior, "no measure": "realized-sv", "known": KNOWN, "other": OTHER}
    real = module.scores.checks

    def checks(fit, *arguments):
        return real(fit, *arguments) if fit.model == KNOWN else 1 / 0

    monkeypatch.setattr(module.scores, "checks", checks)
    with pytest.warns(hd.HiddendiffWarning, match="other: The checks could not be computed"):
        ranking = hd.compare_models(models, Y, seed=1)
    assert list(ranking) == list(ranking.table.index[:2]) == ["known", "other"]
    assert ranking.table["probability"].sum() == pytest.approx(1)
    assert ranking.table["checks"]["other"] == "not tested"
    assert "prior" in ranking.table["error"]["no prior"]
    with pytest.raises(KeyError, match="two columns"):
        ranking["no measure"]


@pytest.mark.wide
def test_a_report_is_written_whatever_is_missing(tmp_path):
    no_prior = hd.Model(hd.AR1(), hd.Additive("gaussian", 0.3))
    for place, others in enumerate([[OTHER, KNOWN], [KNOWN], [no_prior.fix(mu=0)]]):
        models = dict(zip(["<b>$1", "../a", "c"], [no_prior, *others], strict=False))
        ranking = hd.compare_models(models, Y, seed=1, out=tmp_path / str(place))
        page = (tmp_path / str(place) / "report.html").read_text()
        assert ("There is no ranking" in page) == (len(others) == 1)
        assert "<b>$1" not in page + ranking._repr_html_()
    assert hd.model_of(hd.load(tmp_path / "0" / "a.nc")) == OTHER
    terms = pd.read_csv(tmp_path / "0" / "pointwise.csv")
    table = pd.read_csv(tmp_path / "0" / "models.csv", index_col="model")
    assert terms["c"].sum() == pytest.approx(table["elpd"]["c"])


@pytest.mark.parametrize(
    ("gap", "words"),
    [(2.9, "does not rule out b"), (3.0, "is weak evidence against b"), (4.6, "rejects b")],
)
def test_a_bayes_factor_is_put_in_the_words_of_the_other_reports(gap, words):
    evidences = {"a": module.Evidence(0.0, 0.01), "b": module.Evidence(-gap, 0.01)}
    ranking = hd.ModelComparison({"b": OTHER, "a": KNOWN}, 1, evidences=evidences)
    assert module.text.on_scores(ranking) == [f"The Bayes factor favours a. It {words}."]


@pytest.mark.wide
def test_a_bayes_factor_of_a_probability_and_a_density_warns():
    counts = hd.load_model("poisson-ar1")
    y = counts.simulate(20, 1)["y"]
    with pytest.warns(hd.ComparabilityWarning, match="cannot be compared"):
        hd.log_bayes_factor(
            hd.fit(counts.fix(**counts.values), y),
            hd.fit(gaussian_model(9).fix(mu=y.mean(), phi=0.5, sigma=1), y),
        )


@pytest.mark.slow
def test_a_few_draws_that_cannot_be_filtered_cost_a_warning_and_not_the_elpd():
    base = hd.Model(hd.AR1(), hd.Additive("gaussian", 0.3)).fix(phi=0.7, sigma=0.5)
    base = base.with_priors(mu=hd.Normal(0, 2))
    y = base.simulate(40, 1, {"mu": 1.0})["y"]
    y.iloc[[0, 7, 8]] = np.nan
    ranking = hd.compare_models({"plain": base, "level": "local-level"}, y, seed=1, cores=1)
    assert np.isfinite(ranking.table["elpd"]).all()
    text = " ".join(repr(ranking).split())
    assert "too extreme to filter with, were left out" in text
    assert "leaves out 1 observation(s) that level takes as given" in text
