"""The figures behind an answer, and the thresholds at which it warns."""

import numpy as np
import pytest
from scipy import signal

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.diagnostics.bayesian import chain_answer
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.methods.particle import pmmh
from hiddendiff.results.arviz_versions import arviz, pareto_k, tail_size

from helpers import NEEDS_STAN, fitted, gaussian_model, simulated, warning_names


def mixing_of(draws):
    model = gaussian_model().fix(phi=0.8, sigma=0.6)
    problem = Problem(model, observe(model, simulated("cir", 50)), np.random.default_rng(1))
    chain_answer(problem, 0.1 * draws[..., None], {})
    return " ".join(str(w) for w in problem.warnings if isinstance(w, hd.ConvergenceWarning))


def test_chains_warn_at_an_r_hat_of_1_01_and_a_bulk_or_tail_ess_of_400():
    normal = np.random.default_rng(1).normal(size=(4, 1000))
    assert not mixing_of(normal)
    assert "R-hat 1.01" in mixing_of(normal + np.array([[0.17], [-0.17], [0.17], [-0.17]]))
    assert "bulk ESS 3" in mixing_of(normal[:, :80])
    sticky = normal.reshape(4, 2, 500).copy()  # each half of each chain visits its tail in one go
    for half in sticky.reshape(8, 500):
        low = np.argsort(half)[:25]
        half[:] = np.insert(np.delete(half, low), 200, half[low])
    assert tail_size(sticky.reshape(4, -1)) < 400
    assert "R-hat 1.00" in mixing_of(sticky.reshape(4, -1))


def test_the_tail_ess_and_the_errors_are_arviz_s():
    draws = signal.lfilter([1], [1, -0.7], np.random.default_rng(1).standard_t(5, (4, 1000)))
    result = hd.refit(fitted("cir", 300, "exact"))
    result.posterior["mu"].values[:] = draws
    ours, theirs = hd.summary(result).loc["mu"], arviz().summary(result, round_to=6).loc["mu"]
    expected = [theirs["mcse_mean"], theirs["mcse_sd"]]
    assert [ours["mcse"], ours["mcse_sd"]] == pytest.approx(expected, rel=0.02)
    tail = arviz().ess(result, method="tail", prob=(0.05, 0.95))["mu"].item()
    assert ours["ess_tail"] == pytest.approx(tail, rel=0.02)


def test_the_weights_of_a_stuck_chain_have_an_infinite_pareto_k():
    assert pareto_k(np.zeros(500)) == pareto_k(np.repeat([0.0, -1.0], 300)) == np.inf


def test_pmmh_s_chains_start_apart(monkeypatch):
    starts, advance = [], pmmh.advance
    monkeypatch.setattr(
        pmmh, "advance", lambda s, at, **k: starts.append(at.u) or advance(s, at, **k)
    )
    hd.fit("cir", simulated("cir", 300), "pmmh", seed=1, cores=1, draws=20, tune=20)
    posterior = fitted("cir", 300, "exact").posterior
    assert (
        np.ptp(starts[:4], axis=0) > [np.log(draws).std() for draws in posterior.values()]
    ).all()


def test_a_single_proposal_without_a_grid_is_reported(monkeypatch):
    def holed(likelihood, u, *rest, call=LogLikelihood.__call__):
        return np.where(np.arange(len(u)) == 500, np.nan, call(likelihood, u, *rest))

    monkeypatch.setattr(LogLikelihood, "__call__", holed)
    with pytest.warns(hd.GridWarning, match="1 of 1000 proposals"):
        hd.fit("cir", simulated("cir", 100), seed=1, draws=250, interpolate=False)


@pytest.mark.wide
def test_an_audit_is_not_a_filter_s_own_time_and_a_pilot_is_declared(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    peaks = LogLikelihood.peaks

    def slow_peaks(*arguments, **keywords):
        clock[0] += 7
        return peaks(*arguments, **keywords)

    monkeypatch.setattr(LogLikelihood, "peaks", slow_peaks)
    model = gaussian_model().fix(phi=0.8, sigma=0.6)
    attrs = hd.fit(model, simulated("cir", 30), "ksapf", seed=1, cores=1, chains=2).attrs
    assert (attrs["seconds"], attrs["audit_seconds"], attrs["pilot"]) == (0, 7, "none")
    assert "particle filter" in fitted("cir", 300, "mcem").attrs["pilot"]


def test_the_ekf_takes_the_blame_for_its_own_failure():
    wide = hd.load_model("cir").with_priors(kappa=hd.LogNormal(0, 300))
    with pytest.raises(hd.FitError, match="failure of the method"):
        hd.fit(wide, simulated("cir", 100), "ekf")


@pytest.mark.wide
@pytest.mark.parametrize("method", ["exact", "mle", "qml", "contrast", "contrast-gmm"])
def test_a_variance_that_hugs_zero_leaks_no_numpy_warning(method, recwarn):
    y = hd.load_model("heston").simulate(60, 2, {"kappa": 0.5, "mu": 0.04, "sigma2": 1})["y"]
    hd.states(hd.fit("heston", y, method, seed=1, cores=1), draws=3)
    assert all(isinstance(each.message, hd.HiddendiffWarning) for each in recwarn)


def oil():
    return hd.read_series(hd.sample_path("wti"), prices=True, start="2016")


@pytest.mark.slow
@pytest.mark.parametrize("name", [*hd.list_models(), "oil"])
@pytest.mark.parametrize(
    "method", ["exact", "pmmh", "pymc", pytest.param("stan", marks=NEEDS_STAN)]
)
def test_default_options_pass_the_diagnostics_on_the_built_in_examples(method, name):
    model, y = ("sv", oil()) if name == "oil" else (name, simulated(name, 500))
    if method not in hd.list_methods(hd.load_model(model)):
        pytest.skip("the method does not take this model")
    result = hd.fit(model, y, method, seed=1)
    assert "ConvergenceWarning" not in warning_names(result), hd.warnings_of(result)


@pytest.mark.parametrize(
    ("method", "options"), [("ekf", {}), ("apf", {"q": [0.5, 0.5, 0.5], "particles": 500})]
)
def test_a_filter_that_ends_as_wide_as_the_prior_says_that_it_failed(method, options):
    """The data inform every parameter here. The EKF learns no variance, and this walk forgets all."""
    assert not warning_names(fitted("cir", 500, "exact"))
    with pytest.warns(hd.HiddendiffWarning, match="The filter failed") as caught:
        hd.fit("cir", simulated("cir", 500), method, seed=1, cores=1, **options)
    assert not any("hardly inform" in str(each.message) for each in caught)
