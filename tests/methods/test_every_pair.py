"""Every built-in model with every method, against the exact answer.

By default the pairs of two models run: `cir` and `sv`. The rest are slow, most of them to compile.
"""

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.methods.registry import find

from helpers import fitted, simulated, warning_names

SMALL = {method: {"particles": 100, "chains": 1} for method in ("apf", "apfs", "ksapf")}
SMALL |= {"exact": {"draws": 30, "chains": 1, "rounds": 1}, "mle": {"intervals": "wald"}}
SMALL["pmmh"] = {"draws": 30, "tune": 40, "chains": 1}
# From the mathematics. Moments need a stationary series that is the state plus a noise.
NO_NOISE = {"bates", "poisson-ar1", "realized-sv", "sv-jumps"}
NO_MOMENTS, LEVERAGE = NO_NOISE | {"local-level"}, {"heston-leverage", "sv-leverage"}
REFUSED = dict.fromkeys(["contrast-gmm", "contrast-bayes"], NO_MOMENTS)
REFUSED |= {
    "qml": NO_NOISE,
    "contrast": NO_MOMENTS | LEVERAGE,
    "ekf": NO_MOMENTS | LEVERAGE | {"sv-t"},
}
SHORT, LONG = 150, 2000  # observations; moments need a long series to say anything
CHAINS = {"draws": 300, "tune": 300, "chains": 2}
SAMPLERS = {"sequential": {"points": 500}, "pmmh": CHAINS, "pymc": CHAINS, "stan": CHAINS}
# The share of the exact posterior that may lie beyond an online filter's median. One pass is only
# an approximation, and `apf` forgets by design.
FILTERS = {"apfs": 0.1, "ksapf": 0.1, "apf": 0.025}
# These miss that bound, and must warn of it: the particles collapse, or the walk forgets too much.
MISSES = {(name, "apfs") for name in ("cir-noisy", "hyperbolic", "realized-sv", "vasicek")}
MISSES |= {("gompertz", "apfs")}
MISSES |= {("cir-noisy", "ksapf"), ("sv-jumps", "apf"), ("sv-leverage", "apf")}
MOMENTS = ["contrast", "contrast-gmm", "contrast-bayes", "qml"]


def pairs(*methods):
    def marks(name, method):
        is_quick = name in ("cir", "sv") and method not in ("pymc", "stan", "pmmh", "mcem")
        absent = pytest.mark.skipif(not find(method).installed, reason="its extra is not installed")
        return [absent] if is_quick else [absent, pytest.mark.slow]

    able = [(n, m) for m in methods for n in hd.list_models() if n not in REFUSED.get(m, ())]
    cases = [pytest.param(*pair, marks=marks(*pair)) for pair in able]
    return pytest.mark.parametrize(("name", "method"), cases)


def exact_below(name, n, values):
    """The exact posterior's probability below each of these values, by parameter."""
    exact = fitted(name, n, "exact").posterior
    return pd.Series({key: float((exact[key] < values[key]).mean()) for key in exact})


def medians(result):
    return {key: float(draws.median()) for key, draws in result.posterior.items()}


def test_each_method_has_its_test_and_refuses_as_the_mathematics_says():
    tested = {*SAMPLERS, *FILTERS, *MOMENTS, "exact", "mle", "mcem", "ekf"}
    assert tested == set(hd.list_methods())
    for method, runs in hd.support_table().items():
        assert set(runs.index[~runs]) == REFUSED.get(method, set())
        for name in runs.index[~runs]:
            with pytest.raises(hd.UnsupportedError, match=r"These can: .*exact, sequential, mle"):
                hd.fit(name, simulated(name, SHORT), method)


@pytest.mark.wide_for("cir")
@pairs(*SAMPLERS)
def test_a_sampler_s_medians_are_the_exact_posterior_s(name, method):
    result = fitted(name, SHORT, method, **SAMPLERS[method])
    own = result.attrs["importance_ess"] if method == "sequential" else hd.summary(result)["ess"]
    error = 0.5 * np.sqrt(1 / own + 1 / hd.summary(fitted(name, SHORT, "exact"))["ess"])
    assert (abs(exact_below(name, SHORT, medians(result)) - 0.5) < 4 * error).all()


@pytest.mark.wide_for("cir")
@pairs(*FILTERS)
def test_an_online_filter_s_medians_lie_in_the_bulk_of_the_exact_posterior(name, method):
    result = fitted(name, SHORT, method, chains=2)
    below = exact_below(name, SHORT, medians(result))
    if (name, method) in MISSES:
        assert warning_names(result) & {"ParticleCollapseWarning", "ApproximationWarning"}
    else:
        assert below.between(FILTERS[method], 1 - FILTERS[method]).all(), below


@pairs("mle", "mcem")
def test_no_draw_of_the_exact_posterior_is_likelier_than_a_maximum(name, method):
    """`mcem` stops within a few tenths of a standard error, which costs under 0.5 in all."""
    model, y = hd.load_model(name), simulated(name, SHORT)
    estimate = hd.summary(fitted(name, SHORT, method))["estimate"]
    exact = fitted(name, SHORT, "exact").posterior
    draws = pd.DataFrame({key: exact[key].values.ravel()[::100] for key in exact})
    best = max(hd.log_likelihood(model, y, row, tolerance=0.01) for _, row in draws.iterrows())
    allowed = 0.02 if method == "mle" else 0.5
    assert hd.log_likelihood(model, y, estimate, tolerance=0.01) > best - allowed


@pairs(*MOMENTS)
def test_a_moment_method_is_within_its_own_error_of_the_exact_posterior(name, method, request):
    """Its 95% interval overlaps the exact posterior's. Normal estimates miss once in a thousand."""
    if (name, method) == ("cir-sv", "qml"):
        reason = "qml's intervals for mu and level, which trade off, are too narrow"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    table = hd.summary(fitted(name, LONG, method))
    assert (exact_below(name, LONG, table["lower"]) < 0.975).all(), table
    assert (exact_below(name, LONG, table["upper"]) > 0.025).all(), table


@pairs("ekf")
def test_the_ekf_finds_the_state_s_mean_though_it_learns_no_variance(name, method):
    table = hd.summary(fitted(name, LONG, method))
    location = "capacity" if name == "gompertz" else "mu"
    assert exact_below(name, LONG, table["lower"])[location] < 0.975, table
    assert exact_below(name, LONG, table["upper"])[location] > 0.025, table


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "mle", "pmmh", "apf", "apfs", "ksapf"])
@pytest.mark.parametrize("name", ["sv-leverage", "heston-leverage"])
def test_a_mean_return_student_returns_and_leverage_go_together(name, method):
    base, drift = hd.load_model(name), hd.Parameter(0.05, hd.Normal(0, 0.3))
    law = hd.Returns(base.observation.state, drift=True, student=True, leverage=True)
    model = base.with_observation(law, drift=drift, nu=hd.load_model("sv-t").parameters["nu"])
    y = model.simulate(2000 if method == "mle" else 150, 1)["y"]
    table = hd.summary(hd.fit(model, y, method, seed=1, **SMALL[method]))
    assert tuple(table.index) == model.free
    assert np.isfinite(table["estimate"]).all()
    if method == "mle":
        assert (abs(table["estimate"] - pd.Series(model.values)) < 4 * table["sd"]).all(), table


# cir-paper's data say nothing, and in cir-sv only the sum of level and mu is well determined.
@pytest.mark.quick_for("cir", "sv")
@pytest.mark.parametrize("name", [name for name in hd.list_models() if name != "cir-paper"])
def test_each_model_s_parameters_are_recovered(name):
    model = hd.load_model(name)
    model = model.fix(level=0.0) if "level" in model.free else model
    table = hd.summary(hd.fit(model, simulated(name, 2000), "mle", intervals="wald", cores=1))
    truth = [model.values[parameter] for parameter in model.free]
    assert (abs(table["estimate"] - truth) < 4 * table["sd"]).all(), table
    assert (table["sd"] < np.abs(truth) + 0.1).all(), table


def test_a_state_with_a_numerical_law_takes_an_empty_batch_of_points():
    model = hd.load_model("hyperbolic")
    defined = model.is_defined(dict.fromkeys(model.supports, np.empty(0)))
    assert (defined.shape, defined.dtype) == ((0,), bool)
