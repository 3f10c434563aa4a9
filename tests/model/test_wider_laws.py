"""Counts, jumps, realized measures, users' own laws and other starts, against dense grids and peers."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import hiddendiff as hd
from hiddendiff.filtering import reference
from hiddendiff.filtering.dataset import observe
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.filtering.particle import ParticleFilter, reference_path
from hiddendiff.filtering.particle.feynman_kac import Bootstrap, sweep
from hiddendiff.filtering.quadrature import Quadrature

from helpers import (
    ROOT,
    assert_matches_exact,
    gaussian_model,
    known,
    observations,
    shared,
    simulated,
    warning_names,
)

POISSON, JUMPS, REALIZED = map(hd.load_model, ("poisson-ar1", "sv-jumps", "realized-sv"))
NILE = {"sigma2": 1469.1, "noise_variance": 15099}
SPREAD = POISSON.with_observation(
    hd.Counts("negative-binomial"), size=hd.Parameter(3.0, hd.Gamma(2, 0.2))
)
BINOMIAL = POISSON.with_observation(hd.Counts("binomial", trials=20))


def dense(model, density, length, mixture=None):
    """The reference filter for an AR(1) state: the nodes, the laws, the filters, the likelihood."""
    mu, phi, sigma = (model.values[name] for name in ("mu", "phi", "sigma"))
    sd = sigma / np.sqrt(1 - phi**2)
    x, h = np.linspace(mu - 8 * sd, mu + 8 * sd, 300, retstep=True)

    def step(shift=0.0, spread=1.0):
        mean = mu + phi * (x - mu) + sigma * shift
        return stats.norm.pdf(x, mean[:, None], np.reshape(sigma * spread, (-1, 1))) * h

    plain = step()
    kernel = (lambda t: sum(mixture(t, x, step))) if mixture else lambda t: plain
    laws = reference.Laws(stats.norm.pdf(x, mu, sd) * h, kernel, lambda t: density(t, x))
    return x, laws, *reference.forward(laws, length), step


@pytest.mark.wide_for("model3")
@pytest.mark.parametrize(
    ("model", "law"),
    [
        (POISSON, lambda x: stats.poisson(np.exp(x))),
        (POISSON.with_values(mu=6.0), lambda x: stats.poisson(np.exp(x))),
        (SPREAD, lambda x: stats.nbinom(3, 3 / (3 + np.exp(x)))),
        pytest.param(BINOMIAL, lambda x: stats.binom(20, special.expit(x))),
    ],
)
def test_counts_match_a_dense_grid(model, law):
    y = model.simulate(60, 1)["y"].to_numpy()
    expected = dense(model, lambda t, x: law(x).pmf(y[t]), 60)[3]
    assert hd.log_likelihood(model, y, model.values) == pytest.approx(expected, abs=1e-3)


def test_counts_from_none_to_billions_match_the_limit_of_precise_ones():
    """A large count is a normal measurement of its log rate, of variance 1 / count."""
    model = POISSON.with_values(mu=20.0, phi=0.9, sigma=0.5)
    y = model.simulate(200, 1)["y"]
    logs = np.log(y.to_numpy())
    law = stats.norm(
        np.r_[20, 20 + 0.9 * (logs[:-1] - 20)], np.r_[0.5 / np.sqrt(0.19), [0.5] * 199]
    )
    result = known(model, y)
    assert result.attrs["log_likelihood"] == pytest.approx(
        (law.logpdf(logs) - logs).sum(), abs=2e-3
    )
    np.testing.assert_allclose(hd.residuals(result, seed=1)["pit"], law.cdf(logs), atol=0.015)
    wide = POISSON.with_values(mu=3.0, phi=0.5, sigma=3.0)
    y = wide.simulate(60, 1)["y"].to_numpy()
    assert y.min() == 0
    assert y.max() > 10_000
    assert np.isfinite(hd.log_likelihood(wide, y, wide.values))


def test_the_residuals_of_counts_are_uniform_and_their_forecasts_whole():
    model = POISSON.with_values(mu=-0.5)
    result = known(model, model.simulate(3000, 1)["y"])
    assert stats.kstest(hd.residuals(result, seed=1)["pit"], "uniform").pvalue > 0.001
    assert stats.kstest(hd.loo_pit(result, paths=9, seed=1), "uniform").pvalue > 0.001
    assert (
        hd.forecast(result, 3, paths=999, seed=1)[["y_lower", "y_median", "y_upper"]] % 1 == 0
    ).all(axis=None)


@pytest.mark.parametrize(("model", "value"), [(POISSON, -1), (POISSON, 2.5), (BINOMIAL, 21)])
def test_a_value_that_is_no_count_is_named(model, value):
    with pytest.raises(hd.DataError, match=f"whole numbers.*has {value} at index 3"):
        hd.fit(model, [1, 0, 2, value, *range(10)])


def test_jumps_match_a_dense_grid_in_likelihood_and_in_each_day_s_probability():
    y = simulated("sv-jumps", 60).to_numpy().copy()
    y[20], y[40], rho = -0.15, 0.025, -0.6

    def joints(t, x):
        plain = stats.norm.pdf(y[t], 0, np.exp(x / 2))
        return 0.98 * plain, 0.02 * stats.norm.pdf(y[t], -0.01, np.sqrt(np.exp(x) + 0.03**2))

    def mixture(t, x, step):
        share, kept = joints(t, x)[1] / sum(joints(t, x)), np.exp(x) / (np.exp(x) + 0.03**2)
        plain = step(rho * y[t] * np.exp(-x / 2), np.sqrt(1 - rho**2))
        jumped = step(rho * kept * (y[t] + 0.01) * np.exp(-x / 2), np.sqrt(1 - rho**2 * kept))
        return (1 - share[:, None]) * plain, share[:, None] * jumped

    x, laws, filtered, expected, step = dense(JUMPS, lambda t, x: sum(joints(t, x)), 60, mixture)
    result, smoothed = known(JUMPS, y), reference.backward(laws, filtered)
    assert result.attrs["log_likelihood"] == pytest.approx(expected, abs=1e-3)
    np.testing.assert_allclose(hd.states(result)["mean"], smoothed @ x, atol=5e-3)
    ours = hd.jump_probabilities(result, seed=1)
    for t in (5, 20, 40):
        ratio = smoothed[t + 1] / np.maximum(filtered[t] @ laws.transition(t), 1e-300)
        chance = filtered[t] @ mixture(t, x, step)[1] @ ratio
        assert ours[t] == pytest.approx(
            chance, abs=4 * np.sqrt(abs(chance * (1 - chance)) / 400) + 1e-6
        )


def test_either_of_a_return_and_its_measure_may_be_missing():
    table = simulated("realized-sv", 60).copy()
    table.loc[[0, 10, 11], "y"], table.loc[[11, 30, 59], "measure"] = np.nan, np.nan

    def density(t, x, data=table):
        y, measure = data.iloc[t]
        parts = stats.norm.pdf(y, 0, np.exp(x / 2)), stats.norm.pdf(measure, x - 0.4, 0.4)
        return np.nanprod(parts, axis=0)

    result, whole = known(REALIZED, table), dense(REALIZED, density, 60)[3]
    assert result.attrs["log_likelihood"] == pytest.approx(whole, abs=1e-3)
    rest = table.assign(y=table["y"].mask(table.index == 20))  # that day's measure stays
    without = dense(REALIZED, lambda t, x: density(t, x, rest), 60)[3]
    smoother = Quadrature(REALIZED, observe(REALIZED, table)).smoother(
        REALIZED.values, Accuracy(1, 1)
    )
    assert smoother.left_out()[20] == pytest.approx(whole - without, abs=1e-3)
    residuals = hd.residuals(known(REALIZED, simulated("realized-sv", 2000)))
    assert all(
        stats.kstest(residuals[name], "uniform").pvalue > 0.001 for name in ("pit", "measure_pit")
    )
    with pytest.raises(hd.DataError, match="take the logarithm"):
        hd.fit(REALIZED, table.assign(y=table["y"] / 100, measure=np.exp(table["measure"]) / 1e4))
    with pytest.raises(hd.DataError, match="two columns"):
        hd.fit(REALIZED, table["y"])


def test_the_published_likelihoods_of_jumps_and_realized_variance():
    y = pd.read_csv(shared("sp500_svdnf.csv"))["simple_return"]
    values = dict(
        zip(JUMPS.free, [-9.097, 0.964, 0.298, -0.838, 0.039, -0.007, 0.011], strict=True)
    )
    assert hd.log_likelihood(JUMPS, y, values) == pytest.approx(13074.505218, abs=1e-3)
    spy = np.log(pd.read_csv(shared("spy_realized_measures.csv"))[["CLOSE", "RV5"]])
    values = dict(zip(REALIZED.free, [-10.2, 0.92, 0.36, -0.5, 0.4], strict=True))
    table = spy.assign(CLOSE=spy["CLOSE"].diff())[1:]
    assert hd.log_likelihood(REALIZED, table, values) == pytest.approx(4056.454682, abs=1e-3)


def test_the_local_level_is_that_of_statsmodels():
    y = hd.load_sample("nile").mask(np.arange(100) % 30 == 9)
    model = hd.load_model("local-level").with_values(**NILE)
    assert hd.log_likelihood(model, hd.load_sample("nile"), NILE) == pytest.approx(
        -632.545625, abs=1e-3
    )
    theirs = UnobservedComponents(y.to_numpy(), "llevel", use_exact_diffuse=True).smooth(
        [15099, 1469.1]
    )
    result = known(model, y)
    assert result.attrs["log_likelihood"] == pytest.approx(theirs.llf_obs[1:].sum(), abs=1e-4)
    np.testing.assert_allclose(hd.states(result)["mean"], theirs.smoothed_state[0], atol=0.1)
    np.testing.assert_allclose(
        hd.states(result)["sd"] ** 2, theirs.smoothed_state_cov[0, 0], rtol=5e-3
    )
    ahead = theirs.get_forecast(3)
    error = 2.2 * ahead.se_mean.max() / np.sqrt(100_000)  # that of a 5% quantile
    np.testing.assert_allclose(
        hd.forecast(result, 3, seed=1)[["y_lower", "y_upper"]],
        ahead.conf_int(alpha=0.1),
        atol=4 * error,
    )
    with pytest.raises(hd.UnsupportedError, match="starts flat has no evidence"):
        hd.log_evidence(hd.fit(model, y, seed=1, draws=100))
    late = hd.log_likelihood(model, y[10:], NILE)
    assert hd.log_likelihood(model, y[9:], NILE) == late


@pytest.mark.parametrize("sd", [0.01, 1.0, 30.0])
def test_a_given_initial_law_is_the_joint_normal_law_s(sd, tmp_path):
    model = gaussian_model().with_initial(hd.Normal(4, sd))
    y, powers = model.simulate(30, 1)["y"], 0.8 ** np.arange(30)
    loadings = (
        np.tril(0.8 ** np.subtract.outer(range(30), range(30)).astype(float))
        * np.r_[sd, [0.6] * 29]
    )
    law = stats.multivariate_normal(0.5 + 3.5 * powers, loadings @ loadings.T + 0.3 * np.eye(30))
    assert hd.log_likelihood(model, y, model.values) == pytest.approx(law.logpdf(y), abs=1e-3)
    model.save(tmp_path / "model.toml")
    assert hd.load_model(tmp_path / "model.toml") == model == pickle.loads(pickle.dumps(model))
    assert model.with_initial(None) == gaussian_model()


@pytest.mark.parametrize("name", ["poisson-ar1", "cir", "sv"])
def test_a_flat_start_is_the_limit_of_wide_ones_given_the_first_observation(name):
    model, y = hd.load_model(name), simulated(name, 40) + 1
    wide = model.with_initial(hd.Gamma(1, 0.002) if name == "cir" else hd.Normal(0, 60))
    expected = hd.log_likelihood(wide, y, model.values) - hd.log_likelihood(
        wide, y[:1], model.values
    )
    assert hd.log_likelihood(model.with_initial("flat"), y, model.values) == pytest.approx(
        expected, abs=5e-3
    )


def test_starts_that_make_no_sense_are_refused():
    with pytest.raises(hd.DataError, match="no observation confines"):
        hd.log_likelihood(POISSON.with_initial("flat"), [0] * 20, POISSON.values)
    with pytest.raises(hd.ModelError, match=r"hd\.Gamma or"):
        hd.load_model("cir").with_initial(hd.Normal(1, 1))


def own_sv():
    law = hd.Measurement(lambda y, x, p: -0.5 * (np.log(2 * np.pi) + x + y * y * np.exp(-x)))
    return hd.load_model("sv").with_observation(law)


@pytest.mark.wide
def test_a_user_s_law_gives_what_the_built_in_one_does(tmp_path):
    model, y = own_sv(), simulated("sv", 300)
    ours, theirs = known(model, y), known(hd.load_model("sv"), y)
    assert ours.attrs["log_likelihood"] == pytest.approx(theirs.attrs["log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(hd.residuals(ours)["pit"], hd.residuals(theirs)["pit"], atol=1e-3)
    table = model.simulate(2000, 1)
    assert stats.kstest(table["y"] * np.exp(-table["x"] / 2), "norm").pvalue > 0.001
    fits = [hd.summary(hd.fit(each, y, "mle", intervals="wald")) for each in (model, "sv")]
    assert (abs(fits[0]["estimate"] - fits[1]["estimate"]) < 0.05 * fits[1]["sd"]).all()
    assert (
        hd.model_of(hd.load(hd.save(ours, tmp_path / "fit.nc"))).observation == own_sv().observation
    )


@pytest.mark.wide
def test_a_user_s_law_may_branch_and_be_of_counts():
    def log_density(y, x, p):
        rate = p.exposure * math.exp(x) if x < 30 else np.inf
        return y * math.log(rate) - rate - special.gammaln(y + 1)

    law = hd.Measurement(log_density, {"exposure": "positive"}, support="counts")
    model, y = (
        POISSON.with_observation(law, exposure=hd.Parameter(2.0)),
        simulated("poisson-ar1", 100),
    )
    expected = hd.log_likelihood(POISSON, y, POISSON.values | {"mu": 1 + np.log(2)})
    assert hd.log_likelihood(model, y, model.values) == pytest.approx(expected, abs=1e-3)
    table = model.simulate(3000, 1)
    errors = table["y"] - 2 * np.exp(table["x"])
    assert abs(errors.mean()) < 4 * stats.sem(errors)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, x, p: -0.5 * (y - x) ** 2, "integrates to 2.507"),
        (lambda y, x, p: -x - y * np.exp(-x), 'support="positive"'),
        (lambda y, x, p: stats.norm.logpdf(y, x), "must be a function"),
    ],
)
def test_a_density_that_is_none_is_refused(function, message):
    with pytest.raises(hd.ModelError, match=message):
        hd.Measurement(function)


def with_covariate(model):
    return model.with_covariates(level=["a"]).with_values(level_a=0.5)


WIDER = {
    "counts": with_covariate(POISSON),
    "jumps": JUMPS.with_values(jump_probability=0.2),
    "realized": REALIZED,
    "flat": hd.load_model("local-level"),
    "bates": hd.load_model("bates"),
}
SOME = [pytest.param(name, marks=[pytest.mark.slow] * (name != "jumps")) for name in WIDER]


def problem(name, n):
    model = WIDER[name]
    covariates = {"a": np.sin(np.arange(n))} if model.covariates else None
    return model, observations(model.simulate(n, 1, covariates=covariates)), covariates


@pytest.mark.wide_for("jumps")
@pytest.mark.parametrize("name", SOME)
def test_particle_filters_and_the_gradient_agree_with_the_quadrature(name):
    (model, y, covariates), rng = problem(name, 80), np.random.default_rng(1)
    series, values = observe(model, y, None, covariates), model.values
    quadrature, accuracy = Quadrature(model, series), Accuracy(2, 1)
    value, gradient = quadrature.gradient(values, model.free, accuracy)
    guided = ParticleFilter(model, series, reference_path(model, series, values))
    for run in (
        lambda: guided.run(values, 500, rng)[0],
        lambda: sweep(Bootstrap(model, series, values, rng), 2000).logLt,
    ):
        ratios = np.exp(np.array([run() for _ in range(20)]) - value)
        assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.5
    for free, slope in zip(model.free, gradient, strict=True):
        step = 1e-4 * abs(values[free])
        ends = quadrature.evaluate(
            values | {free: values[free] + step * np.array([-1, 1])}, accuracy, True
        )
        assert slope == pytest.approx(np.diff(ends)[0] / (2 * step), rel=2e-3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pmmh", "pymc"])
@pytest.mark.parametrize("name", ["counts", "jumps", "realized", "flat"])
def test_the_samplers_match_exact(name, method):
    model, y, covariates = problem(name, 150)
    if name == "jumps":  # as many as the prior expects; the next test has far more
        y = observations(JUMPS.simulate(150, 1))
    model = model.fix(phi=model.values["phi"]) if "phi" in model.free else model
    ours, exact = (
        hd.fit(model, y, each, covariates=covariates, seed=1, chains=2)
        for each in (method, "exact")
    )
    # NUTS may mix poorly in rho beside jumps. It must then say so; the other pairs must be right.
    if (name, method) != ("jumps", "pymc") or "ConvergenceWarning" not in warning_names(ours):
        assert_matches_exact(ours, exact)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pmmh", "pymc"])
def test_the_samplers_say_that_they_mix_poorly_between_jumps_and_volatility(method):
    model, y, _ = problem("jumps", 150)
    with pytest.warns(hd.ConvergenceWarning):
        hd.fit(model.fix(phi=model.values["phi"]), y, method, seed=1, chains=2)


def test_no_method_names_a_law():
    text = "".join(
        path.read_text() for path in (ROOT / "hiddendiff" / "methods").rglob("*.py")
    ).lower()
    for word in (
        "poisson",
        "binomial(",
        "hd.counts",
        "jump_",
        ".jumps",
        "realized",
        "measurement",
        "randomwalk",
    ):
        assert word not in text
