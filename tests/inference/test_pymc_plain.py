"""The plain PyMC model, against SciPy's densities and the laws' own moments."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import hiddendiff as hd

from helpers import simulated

UNCOMPILED = {"mode": "FAST_COMPILE"}
DRAWS = {"random_seed": 1, "compile_kwargs": dict(UNCOMPILED)}  # PyMC 5 adds to the table
CIR = {"kappa": 0.4, "mu": 1.2, "sigma2": 0.3}
LEVERAGE = {"mu": -0.5, "phi": 0.9, "sigma": 0.3, "rho": -0.6}


def cir_step(x, kappa, mu, sigma2):
    rate = 2 * kappa / sigma2 / -np.expm1(-kappa)
    return stats.ncx2(4 * kappa * mu / sigma2, 2 * rate * np.exp(-kappa) * x, scale=0.5 / rate)


def chi2_behind(noise):
    """The χ²₁ variable behind a noise of variance 0.1, and the slope of its log in the noise."""
    slope = np.pi / np.sqrt(0.2)
    return np.exp(slope * noise - np.euler_gamma - np.log(2)), slope


def noise_log_density(noise):
    chi2, slope = chi2_behind(noise)
    return stats.chi2(1).logpdf(chi2) + np.log(slope * chi2)


def assert_uniform(levels):
    assert stats.kstest(np.ravel(levels), "uniform").pvalue > 1e-3


@pytest.fixture(scope="module")
def cir():
    y = simulated("cir", 40).mask(np.arange(40) == 7)
    return hd.pymc_model("cir", y, form="plain"), y


@pytest.mark.wide
def test_the_densities_are_scipy_s(cir):
    model, y = cir
    x = np.abs(y.fillna(1.0).to_numpy()) + 0.3
    given = pm.do(model, CIR)
    logp = given.compile_logp([given["x"], given["y"]], jacobian=False, sum=False, **UNCOMPILED)
    of_x, of_y = logp({"x_log__": np.log(x)})
    first = stats.gamma(2 * 0.4 * 1.2 / 0.3, scale=0.3 / 0.8).logpdf(x[0])
    assert of_x == pytest.approx(first + cir_step(x[:-1], **CIR).logpdf(x[1:]).sum(), abs=40e-4)
    np.testing.assert_allclose(of_y, noise_log_density((y - x).dropna()))


@pytest.mark.wide
def test_prior_predictive_draws_follow_an_intervention(cir):
    model, y = cir
    drawn = pm.sample_prior_predictive(50, model=pm.do(model, CIR), **DRAWS)
    x = drawn.prior["x"].to_numpy()[0]
    assert_uniform(cir_step(x[:, :-1], **CIR).cdf(x[:, 1:]))
    noise = drawn.prior_predictive["y"].to_numpy()[0] - x[:, y.notna()]
    assert_uniform(stats.chi2(1).cdf(chi2_behind(noise)[0]))


@pytest.mark.wide
def test_prior_draws_keep_within_their_bounds():
    model = hd.load_model("cir").with_bounds(kappa=(0.2, 0.5))
    plain = hd.pymc_model(model, simulated("cir", 20), form="plain")
    drawn = pm.sample_prior_predictive(300, model=plain, var_names=["kappa", "mu"], **DRAWS).prior
    low, high = stats.norm(-1, 1).cdf(np.log([0.2, 0.5]))
    assert_uniform((stats.norm(-1, 1).cdf(np.log(drawn["kappa"])) - low) / (high - low))
    assert_uniform(stats.norm.cdf(np.log(drawn["mu"])))


@pytest.mark.wide
def test_under_leverage_y_follows_both_ends_of_its_step():
    y = simulated("sv-leverage", 40).to_numpy()
    model = pm.do(hd.pymc_model("sv-leverage", y, form="plain"), LEVERAGE)

    def law_of_y(x):
        shocks = (x[..., 1:] + 0.5 - 0.9 * (x[..., :-1] + 0.5)) / 0.3
        volatility = np.exp(x[..., :-1] / 2)
        return stats.norm(-0.6 * shocks * volatility, 0.8 * volatility)

    drawn = pm.sample_prior_predictive(50, model=model, **DRAWS)
    x = drawn.prior["x"].to_numpy()[0]
    assert_uniform(law_of_y(x).cdf(drawn.prior_predictive["y"].to_numpy()[0, :, :-1]))
    logp = model.compile_logp([model["y"]], sum=False, **UNCOMPILED)
    (terms,) = logp({each.name: 0.0 for each in model.value_vars} | {"x": x[0]})
    last = stats.norm(0, np.exp(x[0, -1] / 2)).logpdf(y[-1])
    np.testing.assert_allclose(terms, np.r_[law_of_y(x[0]).logpdf(y[:-1]), last])


@pytest.mark.slow
def test_pymc_s_own_tools_work_on_a_posterior(cir):
    model, y = cir
    with model:
        pm.sample_prior_predictive(5, random_seed=1)
        trace = pm.sample(100, tune=150, chains=1, random_seed=1, nuts_sampler="pymc")
        pm.compute_log_likelihood(trace)
        replicas = pm.sample_posterior_predictive(trace, random_seed=1).posterior_predictive["y"]
    x = trace.posterior["x"].to_numpy()[..., y.notna()]
    expected = noise_log_density(y.dropna().to_numpy() - x)
    np.testing.assert_allclose(trace.log_likelihood["y"], expected)
    assert_uniform(stats.chi2(1).cdf(chi2_behind(replicas.to_numpy() - x)[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["sv-ksc", "sv-t", "bates", "realized-sv", "poisson-ar1", "local-level", "hyperbolic"]
)
def test_other_models_can_be_drawn_and_evaluated(name):
    model = hd.pymc_model(name, simulated(name, 30), form="plain")
    assert np.isfinite(model.compile_logp(**UNCOMPILED)(model.initial_point()))
    given = pm.do(model, hd.load_model(name).values)
    drawn = pm.sample_prior_predictive(3, model=given, **DRAWS).prior_predictive
    assert ("measure" in drawn) == (name == "realized-sv")
    assert all(np.isfinite(draws).all() and draws.shape == (1, 3, 30) for draws in drawn.values())


def test_a_wrong_form_is_refused():
    with pytest.raises(hd.OptionError, match="plain"):
        hd.pymc_model("cir", simulated("cir", 40), form="plane")
    with pytest.raises(hd.OptionError, match="exact law"):
        hd.pymc_model("cir", simulated("cir", 40), form="plain", mixture="ksc")


@pytest.mark.wide
def test_a_first_state_that_is_not_the_model_s_is_warned_of():
    model, y = hd.load_model("hyperbolic"), simulated("hyperbolic", 40)
    with pytest.warns(hd.ApproximationWarning, match="wide normal law.*with_initial"):
        hd.pymc_model(model, y, form="plain")
    with warnings.catch_warnings(action="error", category=hd.ApproximationWarning):
        hd.pymc_model(model.with_initial(hd.Normal(0, 1)), y, form="plain")
