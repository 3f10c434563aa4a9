"""A result that carries its hidden path and its log prior."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import hiddendiff as hd
from hiddendiff.results.arviz_versions import arviz, unpack, uses_trees

from helpers import fitted, gaussian_model, kalman, known, simulated

pytestmark = pytest.mark.filterwarnings("ignore::hiddendiff.HiddendiffWarning")
Y = gaussian_model().simulate(30, 1)["y"].set_axis(pd.bdate_range("2020", periods=30, tz="UTC"))
Y.iloc[7] = np.nan


@pytest.fixture(scope="module")
def result():
    return hd.fit(gaussian_model().fix(phi=0.8, sigma=0.6), Y, seed=1, draws=100, cores=1)


def test_each_path_is_drawn_given_its_own_parameters(result):
    posterior = hd.with_path(result, draws=200, seed=1, cores=1)["posterior"]
    mu = posterior["mu"].to_numpy().reshape(-1, 1)
    paths = posterior["x"].to_numpy().reshape(200, 30)
    # The smoothed mean is linear in mu, and the smoothed variance does not depend on it.
    at_0, at_1 = (kalman(Y, 0.3, value, 0.8, 0.6) for value in (0, 1))
    slope = 1 + at_1.smoothed_state[0] - at_0.smoothed_state[0]
    errors = paths - at_0.smoothed_state[0] - mu * slope
    z = errors / np.sqrt(at_0.smoothed_state_cov[0, 0])
    assert abs(z.mean(axis=0)).max() < 4 / np.sqrt(200)
    assert abs(z.std(axis=0) - 1).max() < 4 / np.sqrt(400)
    lagged = (errors[:, 1:] * errors[:, :-1]).mean(axis=1)
    expected = at_0.smoothed_state_autocov[0, 0, :-1].mean()
    assert lagged.mean() == pytest.approx(expected, abs=4 * lagged.std() / np.sqrt(200))
    assert stats.kstest(z[:, 7], "norm").pvalue > 1e-3


def test_a_path_goes_with_its_draw_where_the_data_say_nothing():
    y = np.r_[Y[:20].to_numpy(), np.full(30, np.nan)]
    loose = hd.fit(gaussian_model().fix(phi=0.8, sigma=0.6), y, seed=1, draws=50, cores=1)
    loose["posterior"]["mu"].values[:] = np.random.default_rng(1).choice([-2, 2], (4, 50))
    posterior = hd.with_path(loose, draws=40, seed=1, cores=2)["posterior"]
    assert (abs(posterior["x"][..., -1] - posterior["mu"]) < 4).all()  # four stationary sds
    assert posterior["x"].equals(hd.with_path(loose, draws=40, seed=1, cores=1)["posterior"]["x"])


def test_the_log_prior_is_truncated_as_the_fit_truncates_it():
    model = gaussian_model().fix(phi=0.8).with_bounds(mu=(-1, 2))
    result = hd.with_log_prior(hd.fit(model, Y, seed=1, draws=50, cores=1))
    laws = {"mu": stats.truncnorm(-1 / 3, 2 / 3, scale=3), "sigma": stats.halfnorm(scale=2)}
    for name, law in laws.items():
        expected = law.logpdf(result["posterior"][name])
        np.testing.assert_allclose(result["log_prior"][name], expected, rtol=1e-9)


def test_terms_given_earlier_data_are_the_kalman_filters():
    checked = hd.check(
        hd.fit(gaussian_model().fix(phi=0.8, sigma=0.6), Y, seed=1, draws=20),
        draws=4,
        conditioning="earlier",
        seed=1,
    )
    mu = checked["posterior"]["mu"][0, 0].item()
    expected = kalman(Y, 0.3, mu, 0.8, 0.6).llf_obs[Y.notna()]
    np.testing.assert_allclose(checked["log_likelihood"]["y"][0, 0], expected, atol=0.02)


def test_both_survive_a_file_and_change_no_answer(result, tmp_path):
    plain = hd.check(result, draws=8, seed=1)
    full = hd.with_log_prior(hd.with_path(plain, seed=1))
    loaded = hd.load(hd.save(full, tmp_path / "full.nc"))
    assert loaded.attrs["format_version"] == 3
    for name in ("posterior", "log_prior"):
        assert unpack(loaded)[name].equals(unpack(full)[name])
    assert "x" not in plain["posterior"]
    for function in (hd.summary, hd.states, hd.residuals):
        assert function(loaded).equals(function(plain))
    assert hd.log_evidence(loaded) == hd.log_evidence(result)


@pytest.mark.wide
@pytest.mark.parametrize("method", ["exact", "contrast"])
def test_every_function_takes_a_result_with_both(method, tmp_path):
    y = simulated("cir", 300)
    comparison = hd.compare("cir", y[:290], ["qml"], seed=1, cores=1)
    plain = hd.fit("cir", y[:290], method, seed=1, cores=1)
    full = hd.with_path(plain, draws=40, seed=1, cores=1)
    if method == "exact":
        full = hd.with_log_prior(full)
        assert hd.log_bayes_factor(full, plain) == 0
        hd.plot_prior_posterior(full)
    else:
        assert len(hd.contrast_profile(full, count=2)) == 6
    full = hd.load(hd.save(full, tmp_path / "full.nc"))
    assert hd.summary(hd.refit(full)).equals(hd.summary(plain))
    updated, expected = (hd.update(each, y[290:], seed=1, cores=1) for each in (full, plain))
    assert not {"x", "log_prior"} & {*updated["posterior"], *unpack(updated)}
    ours, theirs = hd.summary(updated), hd.summary(expected)
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.3 * theirs["sd"]).all()
    assert hd.check(full, draws=8, seed=1)["posterior"]["x"].shape[2] == 290
    assert hd.with_path(full, draws=4, name="z")["posterior"]["z"].size == 4 * 290
    assert hd.state_paths(full, 2, seed=1).shape == (290, 2)
    assert hd.loo_pit(full, paths=3, seed=1).notna().all()
    hd.plot_states(full, hd.states(full, draws=4))
    hd.plot_forecast(full, hd.forecast(full, 2, seed=1))
    hd.plot_posteriors(full)
    hd.plot_forest(full)
    comparison.add("full", full)
    assert list(comparison.to_arviz()["posterior"]) == ["kappa", "mu", "sigma2"]
    assert len(arviz().summary(full, kind="stats")) == 3 + 290
    pyplot.close("all")


@pytest.mark.wide
def test_the_report_draws_the_chains_of_the_parameters_alone(result):
    from hiddendiff.plots.method_checks import plot_chains

    figures = [plot_chains(each, "trace") for each in (result, hd.with_path(result, seed=1))]
    assert len(figures[0].axes) == len(figures[1].axes)
    pyplot.close("all")


@pytest.mark.wide
@pytest.mark.skipif(not uses_trees(), reason="the summary of power scaling came with ArviZ 1")
def test_power_scaling_finds_a_prior_that_fights_the_data():
    found = []
    for prior in (hd.Normal(0, 30), hd.Normal(3, 0.5)):
        model = gaussian_model().fix(phi=0.8, sigma=0.6).with_priors(mu=prior)
        checked = hd.check(hd.fit(model, Y, seed=1), conditioning="earlier", seed=1, cores=1)
        found.append(float(arviz().psense_summary(hd.with_log_prior(checked))["prior"]["mu"]))
    assert found[0] < 0.05 < found[1]  # ArviZ's own threshold


def test_what_cannot_be_attached_is_refused(result):
    with pytest.raises(hd.OptionError, match="another name"):
        hd.with_path(result, name="mu")
    with pytest.raises(hd.UnsupportedError, match="uses no prior"):
        hd.with_log_prior(fitted("cir", 300, "qml"))
    with pytest.raises(hd.UnsupportedError, match="Every parameter is fixed"):
        hd.with_log_prior(known(gaussian_model(), Y))
    with pytest.raises(hd.OptionError, match="earlier"):
        hd.check(result, conditioning="early")
