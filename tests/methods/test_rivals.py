"""Each rival against the exact answer."""

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.diagnostics.bayesian import chain_answer

from helpers import (
    NEEDS_STAN,
    assert_matches_exact,
    fitted,
    gaussian_model,
    shared,
    simulated,
    warning_names,
)


def hard_case(name):
    """A model and a series that samplers tend to get wrong."""
    model, y = hd.load_model("sv"), simulated("sv", 200).copy()
    if name in ("missing", "all"):
        y[[0, 1, 2, 50, 90, 91, 92, 93, 198, 199]] = np.nan
    if name in ("narrow", "all"):
        model = model.with_priors(sigma=hd.Uniform(0.40, 0.45))
    if name in ("fixed", "all"):
        model = model.fix(mu=-1.0)
    if name in ("zeros", "all"):
        y[120:128] = 0.0
    if name in ("crash", "all"):
        y[160] = -20 * y.std()
    return model, y


CASES = [
    "all",
    *(
        pytest.param(c, marks=pytest.mark.slow)
        for c in ["missing", "narrow", "fixed", "zeros", "crash"]
    ),
]


@pytest.mark.wide_for("pmmh", "pymc", "stan")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["pmmh", "pymc", pytest.param("stan", marks=NEEDS_STAN)])
def test_samplers_match_exact_on_hard_cases(method, case):
    model, y = hard_case(case)
    result = hd.fit(model, y, method, seed=1, **{"reweight": True} if method == "pymc" else {})
    assert_matches_exact(result, hd.fit(model, y, seed=1))
    assert ("ZeroReturnsWarning" in warning_names(result)) == (case in ("zeros", "all"))


@pytest.mark.wide_for("all")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["apf", "apfs", "ksapf"])
def test_filters_stay_in_the_support_and_are_right_or_say_not(method, case):
    model, y = hard_case(case)
    result = hd.fit(model, y, method, seed=1, cores=1, chains=2)
    for name, side in zip(model.free, model.prior_space().intervals, strict=True):
        assert side.holds(result.posterior[name].values).all()
    exact = hd.summary(hd.fit(model, y, seed=1))
    near = abs(hd.summary(result)["estimate"] - exact["estimate"]) < 1.5 * exact["sd"]
    assert near.all() or {"ParticleCollapseWarning", "ApproximationWarning"} & warning_names(result)


@pytest.mark.parametrize("name", ["sv", "cir", "vasicek"])
@pytest.mark.parametrize("method", ["apf", "apfs", "ksapf"])
def test_filters_are_right_and_quiet_on_one_parameter_and_a_short_series(method, name):
    model = hd.load_model(name)
    model = model.fix(**{key: value for key, value in model.values.items() if key != "mu"})
    y = simulated(name, 60).mask(np.arange(60) % 17 == 3)
    result, exact = hd.fit(model, y, method, seed=1, cores=1), hd.summary(hd.fit(model, y, seed=1))
    ours = hd.summary(result)
    assert not hd.warnings_of(result)
    # The walk of apf doubles the variance, and so may move the mean by about one sd of the truth.
    error = 4 * np.hypot(ours["mcse"], exact["mcse"]) + (method == "apf") * exact["sd"]
    assert (abs(ours["estimate"] - exact["estimate"]) < error).all(), (ours, exact)
    assert 0.8 < (ours["sd"] / exact["sd"]).item() < (1.2 * 2**0.5 if method == "apf" else 1.2)


def test_a_filter_that_has_forgotten_the_early_data_says_so():
    model = gaussian_model().fix(phi=0.8, sigma=0.6)
    y, options = model.simulate(200, 1)["y"] + np.repeat([0, 2], 100), {"seed": 1, "cores": 1}
    drifting = hd.fit(model, y, "apf", q=[0.01], particles=1000, chains=2, **options)
    assert "drifted" in dict(hd.warnings_of(drifting))["ApproximationWarning"]
    assert not hd.warnings_of(hd.fit(model, y[:100], "apfs", chains=2, **options))


@pytest.mark.wide_for("pmmh")
@pytest.mark.parametrize(
    "method",
    [
        "pmmh",
        pytest.param("pymc", marks=pytest.mark.slow),
        pytest.param("stan", marks=[NEEDS_STAN, pytest.mark.slow]),
    ],
)
def test_samplers_match_exact_on_cir(method):
    assert_matches_exact(fitted("cir", 150, method), fitted("cir", 150, "exact"))


@pytest.mark.slow
def test_nutpie_matches_exact():
    pytest.importorskip("nutpie")
    result = fitted("sv", 200, "pymc", sampler="nutpie")
    assert_matches_exact(result, fitted("sv", 200, "exact"))
    assert np.isfinite(result.sample_stats["lp"]).all()


@pytest.mark.wide
def test_the_two_pmmh_engines_agree():
    options = {"seed": 1, "chains": 2, "tune": 200, "draws": 600}
    model, y = hd.load_model("sv").fix(phi=0.9, sigma=0.4), simulated("sv", 40)
    library = hd.fit(model, y, "pmmh", engine="particles", **options)
    assert_matches_exact(library, hd.fit(model, y, "pmmh", **options))


@pytest.mark.wide_for("cir-noisy", "heston", "hyperbolic")
@pytest.mark.parametrize("name", ["cir", "heston", "sv-ksc", "cir-noisy", "hyperbolic"])
def test_pymc_s_change_of_variables_carries_its_true_jacobian(name):
    import pytensor
    import pytensor.tensor as pt

    from hiddendiff.methods.nuts.pymc.path import PathMap

    model = hd.load_model(name)
    to_path = PathMap(model, observe(model, simulated(name, 12)), model.values)
    normals, point = pt.vector(), np.random.default_rng(1).normal(size=12)
    symbolic = {key: pt.as_tensor(np.float64(1.01 * value)) for key, value in model.values.items()}
    run = pytensor.function(
        [normals], to_path(normals, *model.constants(symbolic)), mode="FAST_COMPILE"
    )
    jacobian = [(run(point + move)[0] - run(point - move)[0]) / 2e-5 for move in 1e-5 * np.eye(12)]
    assert run(point)[1] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_the_user_can_have_the_pymc_model():
    built = hd.pymc_model("sv-ksc", simulated("sv", 50))
    assert {"mu", "phi", "sigma", "x", "log_weight"} <= set(built.named_vars)


@pytest.mark.wide
def test_ksapf_lands_near_exact_and_keeps_its_path():
    result, exact = fitted("cir", 500, "ksapf", chains=2), hd.summary(fitted("cir", 500, "exact"))
    assert (abs(hd.summary(result)["estimate"] - exact["estimate"]) < 1.5 * exact["sd"]).all()
    assert result["filtering"]["parameter_mean"].shape == (2, 500, 3)
    assert 1 <= result["filtering"]["ess"].min() <= result["filtering"]["ess"].max() <= 5000


def test_the_paper_s_walk_stays_in_its_box_and_static_parameters_collapse():
    options = {"particles": 300, "chains": 1, "cores": 1, "seed": 1}
    result = hd.fit(
        "cir-paper", simulated("cir-paper", 300), "apf", q=[1e-3, 1e-5, 1e-4], **options
    )
    assert 0.02 < result.posterior["mu"].min() < result.posterior["mu"].max() < 0.04
    with pytest.warns(hd.ParticleCollapseWarning, match="effective parameter values"):
        hd.fit("cir", simulated("cir", 300), "apfs", **options)


@pytest.mark.wide
def test_mcem_reaches_the_mle_and_its_standard_errors():
    ours, mle = hd.summary(fitted("cir", 300, "mcem")), hd.summary(fitted("cir", 300, "mle"))
    assert (abs(ours["estimate"] - mle["estimate"]) < 0.3 * mle["sd"]).all()
    np.testing.assert_allclose(ours["sd"], mle["sd"], rtol=0.25)


def test_qml_gives_the_published_values():
    returns = hd.log_returns(pd.read_csv(shared("hrs_xrates_levels.csv"))["USXUK"])
    result = hd.fit("sv", returns - returns.mean(), "qml")
    mu, phi, sigma = hd.summary(result)["estimate"]
    assert (phi, sigma**2) == pytest.approx((0.9912, 0.0070), abs=1e-4)
    assert mu == pytest.approx(-10.0038, abs=2e-3)  # they round the noise's mean to -1.27
    assert result.attrs["gaussian_log_likelihood"] == pytest.approx(-2081.220, abs=2e-3)


def test_on_a_linear_gaussian_model_qml_is_the_mle_and_ekf_the_posterior():
    model = gaussian_model()
    y = model.simulate(200, 1)["y"]
    qml, mle = (hd.summary(hd.fit(model, y, method))["estimate"] for method in ("qml", "mle"))
    np.testing.assert_allclose(qml, mle, atol=1e-3)
    linear = model.fix(phi=0.8, sigma=0.6)
    ekf, exact = (hd.summary(hd.fit(linear, y, m, seed=1)).loc["mu"] for m in ("ekf", "exact"))
    error = exact["sd"] * np.sqrt(1 / 4000 + 1 / exact["ess"])
    assert list(ekf[["estimate", "sd"]]) == pytest.approx(
        list(exact[["estimate", "sd"]]), abs=4 * error
    )


def test_an_impossible_observation_is_named_with_its_date():
    y = simulated("cir", 50).set_axis(pd.date_range("2020-01-01", periods=50))
    y["2020-01-20"] = 1e6
    model = hd.load_model("cir-paper")
    with pytest.raises(hd.VanishedWeightsError, match=r"1e\+06 at 2020-01-20"):
        hd.fit(model, y, "ksapf", particles=100, cores=1)
    with pytest.raises(hd.StartError, match="2020-01-20"):
        hd.fit(model, y, "pmmh", engine="particles", cores=1)
    with pytest.raises(hd.StartError, match="finite likelihood"):
        hd.fit(model, y, "exact")


def test_stuck_chains_and_divergences_are_named():
    model, rng = hd.load_model("cir"), np.random.default_rng(1)
    problem = Problem(model, observe(model, simulated("cir", 50)), rng)
    draws = rng.lognormal(-1, 0.1, (2, 500, 3))
    draws[1] = draws[1, 0]
    chain_answer(problem, draws, {"diverging": np.arange(1000).reshape(2, 500) < 3})
    assert {hd.StuckChainWarning, hd.DivergenceWarning} <= set(map(type, problem.warnings))


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr("hiddendiff.errors.find_spec", lambda name: None)
    with pytest.raises(hd.UnsupportedError, match=r'pip install "\.\[stan\]"'):
        hd.fit("sv", simulated("sv", 50), "stan")
