"""Every built-in model with every method."""

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.methods.registry import find

from helpers import simulated

SHORT_CHAINS = {"draws": 30, "tune": 40, "chains": 1}
SMALL = dict.fromkeys(["pmmh", "pymc", "stan"], SHORT_CHAINS) | {
    **{method: {"particles": 100, "chains": 1} for method in ("apf", "apfs", "ksapf")},
    "exact": {"draws": 30, "chains": 1, "rounds": 1},
    "contrast-bayes": {"draws": 30, "chains": 1},
    "sequential": {"points": 200},
    "mle": {"intervals": "wald"},
    "mcem": {"em_steps": 2, "iterations": 1, "max_particles": 30},
}
# These compile new code for each model, which takes minutes in all.
COMPILING = ("pmmh", "pymc", "stan", "mcem")
# From the mathematics. Moments need a stationary series that is the state plus a noise.
NO_NOISE = {"bates", "poisson-ar1", "realized-sv", "sv-jumps"}
NO_MOMENTS, LEVERAGE = NO_NOISE | {"local-level"}, {"heston-leverage", "sv-leverage"}
REFUSED = dict.fromkeys(["contrast-gmm", "contrast-bayes"], NO_MOMENTS)
REFUSED |= {
    "qml": NO_NOISE,
    "contrast": NO_MOMENTS | LEVERAGE,
    "ekf": NO_MOMENTS | LEVERAGE | {"sv-t"},
}
REFUSED["stan"] = NO_MOMENTS | {
    "gompertz",
    "heston-leverage",
    "hyperbolic",
    "modified-cir",
    "vasicek",
}
# Each point of an Euler chain needs its stationary law, and these methods take many points.
MANY_POINTS = ("contrast-bayes", "sequential")


def is_slow(model, method):
    costly = method in MANY_POINTS and not hd.load_model(model).state.closed_form
    costly |= (model, method) == ("cir-noisy", "sequential")  # its prior has very precise data
    return method in COMPILING or costly or model == "bates"


PAIRS = [
    pytest.param(model, method, marks=[pytest.mark.slow] * is_slow(model, method))
    for model in hd.list_models()
    for method in hd.list_methods()
]


@pytest.mark.parametrize(("name", "method"), PAIRS)
def test_a_pair_runs_or_refuses_as_the_table_says(name, method):
    model, y = hd.load_model(name), simulated(name, 150)
    assert hd.support_table().loc[name, method] == (name not in REFUSED.get(method, ()))
    if name in REFUSED.get(method, ()):
        with pytest.raises(hd.UnsupportedError, match=r"These can: .*exact, sequential, mle"):
            hd.fit(model, y, method)
        return
    if not find(method).installed:
        pytest.skip(f"the {method} extra is not installed")
    result = hd.fit(model, y, method, seed=1, cores=1, **SMALL.get(method, {}))
    table = hd.summary(result)
    assert tuple(table.index) == model.free
    assert np.isfinite(table["estimate"]).all()
    for parameter, box in zip(model.free, model.boxes(), strict=True):
        assert box.lower <= table["lower"][parameter] <= table["upper"][parameter] <= box.upper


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
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[pytest.mark.slow] * (name in ("heston-leverage", "bates", "sv-jumps"))
        )
        for name in hd.list_models()
        if name != "cir-paper"
    ],
)
def test_each_model_s_parameters_are_recovered(name):
    model = hd.load_model(name)
    model = model.fix(level=0.0) if "level" in model.free else model
    table = hd.summary(hd.fit(model, simulated(name, 2000), "mle", intervals="wald", cores=1))
    truth = [model.values[parameter] for parameter in model.free]
    assert (abs(table["estimate"] - truth) < 4 * table["sd"]).all(), table
    assert (table["sd"] < np.abs(truth) + 0.1).all(), table
