"""`contrast-gmm` and `contrast-bayes`, and the rivals on returns with a mean, heavy tails and leverage."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.methods.contrast.covariance import long_run_moments
from hiddendiff.methods.contrast.features import Features
from hiddendiff.methods.contrast.moments import Moments
from hiddendiff.methods.contrast.transforms import Deconvolution
from hiddendiff.methods.starts.state_proxy import Centre

from helpers import (
    NEEDS_STAN,
    assert_matches_exact,
    euro_returns,
    fitted,
    simulated,
    student_leverage,
    warning_names,
)


def real_returns(**flags):
    base, extra = hd.load_model("sv"), student_leverage().parameters
    parameters = {
        "drift": hd.Parameter(0.2, hd.Normal(0, 1)),
        "nu": extra["nu"],
        "rho": extra["rho"],
    }
    law = hd.Returns(**flags)
    return base.with_observation(law, **{name: parameters[name] for name in law.supports})


EVERYTHING = real_returns(drift=True, student=True, leverage=True)
MODELS = {name: hd.load_model(name) for name in ("cir", "cir-paper", "heston", "modified-cir")} | {
    "everything": EVERYTHING.fix(drift=0.2),
    "alternating": hd.load_model("sv").with_values(phi=-0.9, sigma=0.5),
    "heston-leverage": hd.load_model("heston-leverage").fix(drift=0.05),
}


def moments_of(model, y, longest=20):
    series = observe(model, y)
    setting = Deconvolution.of(model, series)
    features = Features(
        model, Centre.of(model, series), setting.signal.mean, setting.cutoff(2, 0.3), 2
    )
    return Moments(features, series.y, longest)


@pytest.mark.parametrize("name", MODELS)
def test_the_moments_mean_and_covariance_are_those_of_simulated_series(name):
    model, seen = MODELS[name], np.random.default_rng(1).uniform(size=6000) > 0.2
    first, *rest = (np.where(seen, model.simulate(6000, seed)["y"], np.nan) for seed in range(101))
    moments = moments_of(model, first)
    samples = np.array([Moments(moments.features, y, 20, moments.origins).sample for y in rest])
    closed = moments.expected({key: np.array([value]) for key, value in model.values.items()})[0]
    on_grid, covariance = long_run_moments(moments, model.values)
    sd = np.sqrt(np.diag(covariance))
    assert (abs(closed - on_grid) < 0.05 * sd).all()
    assert (abs(samples.mean(axis=0) - closed) < 4.5 * stats.sem(samples)).all()
    squares = (samples - closed) ** 2 / sd**2
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares.mean(axis=1))


def test_the_seed_moves_nothing_and_the_krone_is_near_its_mle():
    y = euro_returns()["NOK"] - euro_returns()["NOK"].mean()
    first, second = (hd.fit("sv", y, "contrast-gmm", seed=seed) for seed in (1, 3))
    pd.testing.assert_frame_equal(table := hd.summary(first), hd.summary(second))
    assert abs(table["estimate"]["phi"] - 0.972) < 3 * table["sd"]["phi"] < 0.03
    assert "longer spans" in " ".join(message for _, message in hd.warnings_of(first))


@pytest.mark.wide
@pytest.mark.parametrize("method", ["contrast-gmm", "contrast-bayes", "qml"])
def test_a_mean_heavy_tails_and_leverage_are_recovered_quietly(method):
    result = hd.fit(EVERYTHING, EVERYTHING.simulate(30_000, 1)["y"], method, seed=1)
    table, truth = hd.summary(result), pd.Series(EVERYTHING.values)
    assert (abs(table["estimate"] - truth) < 4 * table["sd"]).all(), table
    assert (table["sd"] < 0.4 * truth.abs()).all(), table
    assert not warning_names(result)


@pytest.mark.wide
def test_one_lag_takes_a_mean_and_heavy_tails_and_says_why_not_leverage():
    model = real_returns(drift=True, student=True).with_values(phi=0.7, sigma=0.8, nu=5)
    y = model.simulate(200_000, 1)["y"]
    table, truth = hd.summary(hd.fit(model, y, "contrast")), pd.Series(model.values)
    assert (abs(table["estimate"] - truth) < 4 * table["sd"]).all(), table
    assert table["sd"]["drift"] == pytest.approx(stats.sem(y), rel=0.1)
    with pytest.raises(hd.UnsupportedError, match="blind to a return's sign"):
        hd.fit("sv-leverage", y, "contrast")
    fits = [
        hd.fit(hd.load_model("sv-leverage").fix(rho=rho), y[:3000], "contrast") for rho in (0, -0.5)
    ]
    np.testing.assert_allclose(*(hd.summary(fit)["estimate"] for fit in fits))


def test_heavy_tails_are_named_and_a_right_model_is_left_in_peace():
    with pytest.warns(hd.MisspecificationWarning, match="heavier tails"):
        result = hd.fit("sv", simulated("sv-t", 20_000), "contrast-gmm")
    assert result["moment_tests"]["p_value"].to_series().idxmin() == "the size of the noise"
    assert not warning_names(fitted("sv", 20_000, "contrast-gmm"))
    assert not warning_names(fitted("cir", 300, "contrast-gmm"))


def test_the_quasi_posterior_is_labelled_and_is_near_the_posterior():
    result = fitted("cir", 5000, "contrast-bayes")
    ours, exact = hd.summary(result), hd.summary(fitted("cir", 5000, "exact"))
    assert result.attrs["kind"] == "quasi-posterior"
    assert not warning_names(result)
    # An efficient estimate differs from another by the root of the difference of their variances.
    assert ((ours["sd"] / exact["sd"]).between(0.9, 1.25)).all()
    assert (
        abs(ours["estimate"] - exact["estimate"]) < 3 * np.sqrt(1.25**2 - 1) * exact["sd"]
    ).all()


def test_the_quasi_posterior_heeds_a_tight_prior():
    model = hd.load_model("cir").with_priors(mu=hd.Normal(1.05, 0.002))
    row = hd.summary(hd.fit(model, simulated("cir", 500), "contrast-bayes", seed=1)).loc["mu"]
    assert row["estimate"] == pytest.approx(1.05, abs=0.001)
    assert row["sd"] == pytest.approx(0.002, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pymc", pytest.param("stan", marks=NEEDS_STAN)])
@pytest.mark.parametrize(
    "flags", [{"leverage": True}, {"drift": True, "student": True, "leverage": True}]
)
def test_nuts_on_the_path_matches_exact(method, flags):
    model = real_returns(**flags).with_values(phi=0.8, sigma=0.5).with_bounds(phi=(0, 0.95))
    y = model.simulate(300, 1)["y"].mask(np.arange(300) % 50 == 7)
    assert_matches_exact(hd.fit(model, y, method, seed=1, chains=2), hd.fit(model, y, seed=1))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_false_root_without_persistence_does_not_outrank_the_estimate(seed):
    from hiddendiff.methods.contract import Problem
    from hiddendiff.methods.contrast import bayes, weighting

    model = hd.load_model("sv")
    problem = Problem(model, observe(model, simulated("sv", 1000, seed)), np.random.default_rng(1))
    found = weighting.estimate(problem, weighting.MomentOptions())
    target, axes = (
        bayes._QuasiPosterior(problem, found, model.prior_space()),
        np.linspace(-1, 1, 15),
    )
    far = np.stack(np.meshgrid(found.solution.u[0] + axes / 2, axes, axes), axis=-1).reshape(-1, 3)
    uncut = target._normal(far) + model.prior_space().log_prior(far)
    assert target(far).max() < target(found.solution.u[None])[0] < uncut.max()
