"""Linear Gaussian models whose step is unusual, against the joint normal law of all states and y.

One state's variance changes with the time. One observation is the mean of both ends of the step.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import optimize, special, stats

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.filtering.particle import ParticleFilter, reference_path
from hiddendiff.filtering.particle.feynman_kac import Auxiliary, Bootstrap, sweep
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.methods.registry import find, priors
from hiddendiff.model.formulas import formula, normal_log_density
from hiddendiff.model.observations import Observation
from hiddendiff.model.observations.coupling import BothEnds
from hiddendiff.model.types import Constants

from helpers import NEEDS_STAN

N, TIMES = 60, 80
SCALES = 0.2 + 2.0 * (np.arange(TIMES) % 7 > 3)  # the first is not typical
PHI, NOISE, SIGMA = 0.8, 0.3, 0.7
PARAMETERS = {
    "mu": hd.Parameter(fixed=0.0),
    "phi": hd.Parameter(fixed=PHI),
    "sigma": hd.Parameter(SIGMA, hd.LogNormal(0, 0.5)),
}


@dataclass(frozen=True)
class Seasonal(hd.AR1):
    def constants(self, values, gap=1.0):
        params = super().constants(values, gap)
        params.step_variance = params.step_variance * SCALES**2
        return params


@formula
def log_density_given_start(y, x, params):
    return normal_log_density(y, params.weight * x, params.sd)


@formula
def log_density_given_ends(y, x, x_next, params):
    return normal_log_density(y, (x + x_next) / 2, np.sqrt(NOISE))


class Midpoint(BothEnds, Observation):
    supports = property(lambda self: {})
    log_density = staticmethod(log_density_given_start)
    log_density_given_ends = staticmethod(log_density_given_ends)

    def constants(self, values, dt):
        sd = np.sqrt(values["sigma"] ** 2 / 4 + NOISE)
        return Constants(weight=(1 + values["phi"]) / 2, sd=sd)

    def cdf(self, y, x, params):
        return special.ndtr((y - params.weight * x) / params.sd)

    def expected(self, x, params):
        return params.weight * x

    def draw(self, x, params, rng):
        return rng.normal(params.weight * x, params.sd)

    def cdf_given_ends(self, y, x, x_next, params):
        return special.ndtr((y - (x + x_next) / 2) / np.sqrt(NOISE))

    def draw_given_ends(self, x, x_next, params, rng):
        return rng.normal((x + x_next) / 2, np.sqrt(NOISE))


MODELS = {
    "seasonal": hd.Model(Seasonal(), hd.Additive("gaussian", NOISE), PARAMETERS),
    "midpoint": hd.Model(hd.AR1(), Midpoint(), PARAMETERS),
}
EACH = pytest.mark.parametrize("name", MODELS)


def covariances(name, sigma, n=N):
    """Of the n states with the n observations, and of the observations; and the states' variances."""
    scales = SCALES[:n] if name == "seasonal" else np.ones(n)
    shock_sds = sigma * np.r_[(1 - PHI**2) ** -0.5, scales]
    lags = np.subtract.outer(np.arange(n + 1), np.arange(n + 1))
    root = np.tril(PHI ** np.abs(lags)) * shock_sds
    states = root @ root.T
    design = np.eye(n, n + 1)
    if name == "midpoint":
        design = (design + np.eye(n, n + 1, 1)) / 2
    return (
        (states @ design.T)[:n],
        design @ states @ design.T + NOISE * np.eye(n),
        np.diag(states)[:n],
    )


@cache
def series(name):
    y = stats.multivariate_normal(cov=covariances(name, SIGMA)[1]).rvs(random_state=1)
    y[[9, 10]] = np.nan
    return y


def log_likelihood(name, sigma, n=N):
    y = series(name)[:n]
    seen = ~np.isnan(y)
    return stats.multivariate_normal(cov=covariances(name, sigma, n)[1][seen][:, seen]).logpdf(
        y[seen]
    )


@cache
def posterior(name):
    """The mean and the sd of sigma."""
    grid = np.linspace(0.1, 2.5, 200)
    weights = special.softmax(
        [log_likelihood(name, s) for s in grid] + stats.lognorm(0.5).logpdf(grid)
    )
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


@pytest.mark.wide
@EACH
def test_the_grid_gives_the_likelihood_and_its_gradient(name):
    model, y = MODELS[name], series(name)
    assert hd.log_likelihood(model, y, {"sigma": SIGMA}) == pytest.approx(
        log_likelihood(name, SIGMA), abs=1e-5
    )
    gradient = Quadrature(model, observe(model, y)).value_and_gradient(
        model.values, ["sigma"], 1e-6
    )[1]
    slope = (log_likelihood(name, SIGMA + 1e-5) - log_likelihood(name, SIGMA - 1e-5)) / 2e-5
    assert gradient[0] == pytest.approx(slope, abs=1e-3)


@pytest.mark.wide_for("midpoint")
@EACH
@pytest.mark.parametrize("kind", ["twisted", "bootstrap", Bootstrap, Auxiliary])
def test_each_particle_filter_is_unbiased(name, kind):
    model, rng = MODELS[name], np.random.default_rng(1)
    data = observe(model, series(name))
    if isinstance(kind, str):
        reference = reference_path(model, data, model.values) if kind == "twisted" else None
        found = [
            ParticleFilter(model, data, reference).run(model.values, 1000, rng)[0]
            for _ in range(30)
        ]
    else:
        found = [sweep(kind(model, data, model.values, rng), 1000).logLt for _ in range(30)]
    ratios = np.exp(np.array(found) - log_likelihood(name, SIGMA))
    assert np.std(found) < 1
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.wide_for("midpoint")
@EACH
def test_states_forecasts_and_left_out_scores_are_the_joint_law_s(name):
    y = series(name)
    seen = np.r_[~np.isnan(y), [False] * 3]
    result = hd.fit(MODELS[name].fix(sigma=SIGMA), y)
    with_y, of_y, variances = covariances(name, SIGMA, N + 3)
    precision = np.linalg.inv(of_y[seen][:, seen])
    pull = precision @ y[seen[:N]]
    states = hd.states(result)
    np.testing.assert_allclose(states["mean"], (with_y[:, seen] @ pull)[:N], atol=5e-3)
    explained = np.diag(with_y[:, seen] @ precision @ with_y[:, seen].T)
    np.testing.assert_allclose(states["sd"], np.sqrt(variances - explained)[:N], atol=5e-3)
    ahead = hd.forecast(result, 3, seed=1)
    rows = of_y[N:, seen]
    sds = np.sqrt(np.diag(of_y[N:, N:] - rows @ precision @ rows.T))
    np.testing.assert_allclose(ahead["y_upper"], rows @ pull + special.ndtri(0.95) * sds, atol=5e-3)
    model = MODELS[name]
    left_out = Quadrature(model, observe(model, y))
    terms = left_out.smoother(model.values, left_out.calibrate(model.values, 1e-4)[0]).left_out()
    sds = np.diag(precision) ** -0.5
    np.testing.assert_allclose(terms[seen[:N]], stats.norm.logpdf(pull * sds**2, 0, sds), atol=1e-3)


@EACH
def test_simulated_series_have_the_joint_law(name):
    rng = np.random.default_rng(1)
    drawn = np.array([MODELS[name].simulate(12, rng)["y"] for _ in range(300)])
    white = np.linalg.solve(np.linalg.cholesky(covariances(name, SIGMA, 12)[1]), drawn.T)
    assert np.abs(white @ white.T / 300 - np.eye(12)).max() < 4.5 * np.sqrt(2 / 300)


SMALL = {
    "apf": {"q": [1e-8]},  # its default walk forgets by design, and so aims at no fixed posterior
    "pmmh": {"draws": 500, "tune": 200, "chains": 2},
    "pymc": {"draws": 500, "tune": 300, "chains": 2},
    "stan": {"draws": 500, "tune": 300, "chains": 2},
}
# How far each may be from the exact answer, in its sds. The online filters approximate. For the
# others this is four Monte Carlo errors or more.
ALLOWED = {"mle": 0.01, "qml": 0.01, "exact": 0.15, "sequential": 0.15, "mcem": 0.3}
ALLOWED |= {"pmmh": 0.35, "pymc": 0.35, "stan": 0.35, "apfs": 0.5, "ksapf": 0.5, "apf": 0.5}
REFUSED = {"contrast", "contrast-gmm", "contrast-bayes", "ekf"}
MARKS = {"pymc": [pytest.mark.slow], "stan": [pytest.mark.slow, NEEDS_STAN]}


@pytest.mark.wide_for("midpoint")
@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=MARKS.get(method, []))
        for name in MODELS
        for method in hd.list_methods()
    ],
)
def test_every_method_matches_the_joint_law_or_refuses(name, method):
    model, y = MODELS[name], series(name)
    if method in REFUSED or (name, method) == ("midpoint", "qml"):
        with pytest.raises(hd.UnsupportedError, match="These can: exact"):
            hd.fit(model, y, method)
        return
    mean, sd = posterior(name)
    if priors not in find(method).needs:
        best = optimize.minimize_scalar(lambda s: -log_likelihood(name, s), bounds=(0.1, 2.5))
        mean = best.x
    found = hd.summary(hd.fit(model, y, method, seed=1, cores=1, **SMALL.get(method, {})))
    assert abs(found["estimate"]["sigma"] - mean) < ALLOWED[method] * sd, found


def test_new_days_continue_the_time_and_times_beyond_the_law_are_refused():
    model, y = MODELS["seasonal"], series("seasonal")
    updated = hd.update(hd.fit(model, y[:57], seed=1), y[57:], seed=1)
    mean, sd = posterior("seasonal")
    assert abs(hd.summary(updated)["estimate"]["sigma"] - mean) < ALLOWED["exact"] * sd
    scores = hd.backtest(model.fix(sigma=SIGMA), y, start=40, seed=1).table["log_score"]
    wanted = log_likelihood("seasonal", SIGMA) - log_likelihood("seasonal", SIGMA, 40)
    assert scores.sum() == pytest.approx(wanted, abs=0.01)
    with pytest.raises(hd.ModelError, match="entries for 80 times, but 89 are needed"):
        hd.forecast(updated, 30)


def test_a_stored_subclass_is_never_taken_for_its_parent(tmp_path, monkeypatch):
    path = hd.save(hd.fit(MODELS["seasonal"], series("seasonal"), "qml"), tmp_path / "fit.nc")
    assert hd.model_of(hd.load(path)).state == Seasonal()
    monkeypatch.setattr("hiddendiff.model.identity._built", {})
    with pytest.raises(hd.ModelError, match="Define the class and build the same"):
        hd.states(hd.load(path))
    hd.Model(Seasonal(), hd.Additive())
    assert len(hd.states(hd.load(path), draws=4)) == N
