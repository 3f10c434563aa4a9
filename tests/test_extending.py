"""The walkthroughs in docs/development.md, and a user's method, each against a dense grid."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import hiddendiff as hd
from hiddendiff.filtering import reference

from durations import Durations
from helpers import ROOT, gaussian_model, quietly
from ricker import Ricker

N, X = 80, np.linspace(-6, 4, 401)
H = X[1] - X[0]
PRIOR = hd.LogNormal(-0.5, 0.5)
GRID = np.linspace(0.05, 3, 119)  # for the one free parameter


def ricker(sigma):
    """The initial density, the kernel's density, and the law of y at each node."""
    kernel = stats.norm.pdf(X, (X + 0.6 * (1 - np.exp(X)))[:, None], sigma)
    return stats.norm.pdf(X, 0, 0.5), kernel, stats.norm(X, 0.1**0.5)


def autoregression(sigma, law):
    kernel = stats.norm.pdf(X, 0.5 * X[:, None], sigma)
    return stats.norm.pdf(X, 0, sigma / 0.75**0.5), kernel, law


def posterior_on_a_grid(model, y, rng):
    sigmas = GRID[(GRID > 0.1) & (GRID < 1)]
    heights = [hd.log_likelihood(model, y, {"sigma": sigma}) for sigma in sigmas]
    weights = special.softmax(heights + model.parameters["sigma"].prior.log_density(sigmas))
    return {"sigma": rng.choice(sigmas, (4, 1000), p=weights)}


SIGMA = {"sigma": hd.Parameter(0.4, PRIOR)}
AR = SIGMA | {"mu": hd.Parameter(fixed=0.0), "phi": hd.Parameter(fixed=0.5)}
CASES = {
    "state": (
        hd.Model(Ricker(), hd.Additive("gaussian", 0.1), SIGMA | {"r": hd.Parameter(fixed=0.6)}),
        "exact",
        ricker,
    ),
    "observation": (
        hd.Model(hd.AR1(), Durations(), AR | {"shape": hd.Parameter(fixed=3.0)}),
        "exact",
        lambda sigma: autoregression(sigma, stats.weibull_min(3.0, scale=np.exp(X))),
    ),
    "method": (
        hd.Model(hd.AR1(), gaussian_model(0.1).observation, AR),
        hd.Method("on a grid", posterior_on_a_grid),
        lambda sigma: autoregression(sigma, stats.norm(X, 0.1**0.5)),
    ),
}


def on_the_grid(laws, sigma, y):
    """The log-likelihood, the smoothed means, and the next state's masses."""
    initial, kernel, law = laws(sigma)
    densities = law.pdf(y[:, None])
    model = reference.Laws(initial * H, lambda t: kernel * H, lambda t: densities[t])
    filtered, log_likelihood = reference.forward(model, len(y))
    return log_likelihood, reference.backward(model, filtered) @ X, filtered[-1] @ kernel * H


@pytest.mark.wide_for("observation", "state")
@pytest.mark.parametrize("case", CASES)
def test_a_walkthrough_goes_through_fit_states_forecast_compare_and_update(case):
    model, method, laws = CASES[case]
    y = model.simulate(N, 1)["y"].to_numpy()
    sigmas = GRID[(GRID > 0.1) & (GRID < 1)]
    log_likelihoods, paths, ahead = zip(*(on_the_grid(laws, s, y) for s in sigmas), strict=True)
    weights = special.softmax(log_likelihoods + PRIOR.log_density(sigmas))
    mean = weights @ sigmas
    sd = np.sqrt(weights @ (sigmas - mean) ** 2)
    # Four Monte Carlo errors, at the effective sample size of 400 below which a fit would warn.
    allowed = 4 * sd / np.sqrt(400)

    result = quietly(hd.fit, model, y, method, seed=1)
    assert hd.summary(result)["estimate"]["sigma"] == pytest.approx(mean, abs=allowed)
    spread = np.sqrt(weights @ (paths - weights @ paths) ** 2).max()
    states = quietly(hd.states, result, draws=100)["mean"]
    np.testing.assert_allclose(states, weights @ paths, atol=4 * spread / np.sqrt(100))
    masses, law = weights @ ahead, laws(mean)[2]
    upper = optimize.brentq(lambda value: masses @ law.cdf(value) - 0.95, 0, 20)
    forecast = quietly(hd.forecast, result, 1, seed=1).iloc[0]
    assert forecast["y_upper"] == pytest.approx(upper, rel=0.03)
    assert forecast["y_mean"] == pytest.approx(masses @ law.mean(), abs=0.01)

    table = quietly(hd.compare, model, y, [method, "mle"], seed=1).table.set_index("method")
    assert table["estimate"][str(method)] == pytest.approx(mean, abs=allowed)
    best = optimize.minimize_scalar(lambda s: -on_the_grid(laws, s, y)[0], bounds=(0.1, 1))
    assert table["estimate"]["mle"] == pytest.approx(best.x, abs=0.02 * sd)
    updated = hd.update(hd.fit(model, y[:-3], method, seed=1), y[-3:], seed=1)
    assert hd.summary(updated)["estimate"]["sigma"] == pytest.approx(mean, abs=allowed)


@pytest.mark.parametrize(
    "file", sorted((ROOT / "examples/extending").glob("*.py")), ids=lambda file: file.stem
)
def test_each_file_is_short_and_is_in_the_docs(file):
    text = file.read_text(encoding="utf-8")
    assert len(text.splitlines()) <= 40
    assert text in (ROOT / "docs/development.md").read_text(encoding="utf-8")
