"""Likelihoods with several modes, against a Kalman filter."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import hiddendiff as hd
from hiddendiff.methods.exact_likelihood import LogLikelihood

from helpers import ar1, gaussian_model, kalman, warning_names


def mirrored(n=200):
    """With every other value missing, phi and -phi have the same likelihood."""
    rng = np.random.default_rng(3)
    y = ar1(2 * n, 0.9, 0.5, rng) + rng.normal(0, 0.3**0.5, 2 * n)
    y[1::2] = np.nan
    return gaussian_model().fix(mu=0.0, sigma=0.5), y


def test_exact_weighs_two_modes_by_their_mass_and_names_them():
    model, y = mirrored()
    model = model.with_priors(phi=hd.Beta(1.5, 1, -1, 1))
    phi, step = np.linspace(-0.999, 0.999, 400, retstep=True)
    log_density = [kalman(y, 0.3, 0, each, 0.5).llf for each in phi] + stats.beta.logpdf(
        phi, 1.5, 1, -1, 2
    )
    share, result = special.softmax(log_density)[phi < 0].sum(), hd.fit(model, y, seed=1)
    error = np.sqrt(share * (1 - share) / hd.summary(result)["ess"].item())
    assert (result.posterior["phi"] < 0).mean().item() == pytest.approx(share, abs=4 * error)
    evidence = special.logsumexp(log_density) + np.log(step)
    assert hd.log_evidence(result) == pytest.approx(
        evidence, abs=4 * result.attrs["log_evidence_error"]
    )
    assert (
        warning_names(result) - {"FlatObjectiveWarning", "PriorDominatedWarning"},
        result.attrs["modes"],
    ) == ({"MultimodalityWarning"}, 2)


@pytest.mark.parametrize("method", ["mle", "qml"])
def test_a_maximum_with_a_twin_says_so(method):
    with pytest.warns(hd.MultimodalityWarning, match="0.00 lower"):
        hd.fit(*mirrored(), method)


@pytest.mark.wide_for("mcem", "pmmh")
@pytest.mark.parametrize("method", ["mle", "exact", "qml", "mcem", "pmmh"])
def test_an_alternating_signal_beside_a_weaker_slow_one_is_found_quietly(method):
    rng = np.random.default_rng(7)
    y = ar1(300, 0.97, 0.15, rng) + ar1(300, -0.97, 0.25, rng) + rng.normal(0, 0.7, 300)
    climbs = [
        optimize.minimize(
            lambda v: -kalman(y, 1.0, 0, *v).llf,
            [phi, 0.15],
            bounds=[(phi - 0.025, phi + 0.025), (0.01, 2)],
        )
        for phi in (-0.97, 0.97)
    ]
    assert climbs[0].fun < climbs[1].fun - 10
    result = hd.fit(gaussian_model(1.0).fix(mu=0.0), y, method, seed=1, cores=1)
    row = hd.summary(result).loc["phi"]
    assert row["lower"] < climbs[0].x[0] < row["upper"] < 0
    assert not hd.warnings_of(result)


@pytest.mark.wide
def test_a_search_starts_from_the_bounds_where_no_moment_matches():
    """Only a third of the range is stationary, in seven pieces, each with a mode of its own."""
    state = hd.Diffusion(
        lambda x, p: (np.cos(p.a) - 0.5) * (p.a / 20 - x), lambda x, p: 0.6, {"a": "real"}
    )
    model = hd.Model(state, hd.Additive("gaussian", 0.3)).with_bounds(a=(-3, 40))
    y = model.simulate(300, 1, {"a": 32.05})["y"]
    grid = np.linspace(-3, 40, 2000)
    heights = [kalman(y, 0.3, a / 20, 1.5 - np.cos(a), 0.6).llf for a in grid[np.cos(grid) > 0.55]]
    assert hd.fit(model, y, "mle").attrs["log_likelihood"] > max(heights) - 0.01


def test_mle_moves_to_a_higher_point_that_profiling_finds(monkeypatch):
    model = gaussian_model()
    y = model.simulate(100, 1)["y"]
    expected, polished = hd.fit(model, y, "mle"), []
    from hiddendiff.methods.grid import mle, profiles

    def stop_short_once(likelihood, rough, limits, polish=mle.polished):
        peak = polish(likelihood, rough, limits)
        if not polished:
            peak.u = peak.u + 0.1
            peak.value = LogLikelihood.__call__(likelihood, peak.u[None])[0]
        polished.append(peak)
        return peak

    monkeypatch.setattr(mle, "polished", stop_short_once)
    monkeypatch.setattr(profiles, "polished", stop_short_once)
    np.testing.assert_allclose(hd.summary(hd.fit(model, y, "mle")), hd.summary(expected), atol=3e-3)
    assert len(polished) > 1


@pytest.mark.wide
def test_the_evidence_is_that_of_the_prior_cut_to_where_the_state_is_defined():
    state = hd.Diffusion(lambda x, p: -p.a * x, lambda x, p: 0.6, {"a": "real"})
    model = hd.Model(state, hd.Additive("gaussian", 0.3)).with_priors(a=hd.Normal(0, 1))
    y, (a, step) = (
        ar1(80, 0.6, 0.6, np.random.default_rng(1)),
        np.linspace(0.005, 1.995, 200, retstep=True),
    )
    terms = [kalman(y, 0.3, 0, 1 - each, 0.6).llf for each in a] + stats.norm.logpdf(a)
    expected = special.logsumexp(terms) + np.log(step / (stats.norm.cdf(2) - 0.5))
    result = hd.fit(model, y, seed=1)
    assert hd.log_evidence(result) == pytest.approx(
        expected, abs=4 * result.attrs["log_evidence_error"]
    )
    assert result.attrs["log_evidence_error"] < 0.05
