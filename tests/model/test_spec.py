import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import hiddendiff as hd
from hiddendiff.model.intervals import Interval
from hiddendiff.model.loading import parse_model


@pytest.mark.parametrize("name", hd.list_models())
def test_built_in_models_survive_toml_and_pickling(name, tmp_path):
    model = hd.load_model(name)
    model.save(tmp_path / "copy.toml")
    assert hd.load_model(tmp_path / "copy.toml") == model == pickle.loads(pickle.dumps(model))


def test_python_and_toml_state_the_same_model():
    parameters = {
        "kappa": hd.Parameter(0.3, hd.LogNormal(-1, 1)),
        "mu": hd.Parameter(1, hd.LogNormal(0, 1)),
        "sigma2": hd.Parameter(0.2, hd.LogNormal(-1, 1)),
    }
    stored = hd.load_model("cir")
    assert (
        hd.Model(hd.CIR(), hd.Additive("log-chi2", 0.1), parameters, "cir", stored.description)
        == stored
    )


def test_models_are_immutable():
    model = hd.load_model("cir")
    assert model.fix(mu=2).free == ("kappa", "sigma2")
    assert model.free == ("kappa", "mu", "sigma2")
    with pytest.raises(FrozenInstanceError):
        model.name = "other"
    with pytest.raises(TypeError):
        model.parameters["mu"] = hd.Parameter()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[state]", "[stat]", 'Did you mean "state"'),
        ('family = "cir"', 'famly = "cir"', 'Did you mean "family"'),
        ('family = "cir"', 'family = "cri"', 'Did you mean "cir"'),
        ("dt = 1.0", "dt = -1.0", "dt must be positive"),
        ("dt = 1.0", 'dt = "1/252"', "dt must be a number"),
        ("variance = 0.1", "varience = 0.1", 'Did you mean "variance"'),
        ('"log-chi2"', '"logchi2"', 'Did you mean "log-chi2"'),
        ("parameters.kappa", "parameters.kapa", 'Did you mean "kappa"'),
        ("value = 0.3", "valeu = 0.3", 'Did you mean "value"'),
        ("value = 0.3", "value = -0.3", r"kappa = -0.3 is outside its support \(0, inf\)"),
        ("value = 0.3", "bounds = [2, 1]", "must be below"),
        ("value = 0.3", "fixed = 0.3", "fixed parameter takes no"),
        ("sigma = 1.0", "sd = 1.0", 'Unknown key in the prior "sd"'),
        ("format = 1", "format = 4", "Upgrade"),
        ("format = 1", "format = ", "not valid TOML"),
    ],
)
def test_a_fault_in_a_spec_is_named(old, new, message):
    with pytest.raises(hd.ModelError, match=message):
        parse_model(hd.load_model("cir").to_toml().replace(old, new))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hd.load_model("hestn"), 'Did you mean "heston"'),
        (lambda: hd.Model(hd.AR1(), hd.Returns("variance")), "must be positive"),
        (lambda: hd.Model(hd.CIR(), hd.Returns("variance", leverage=True)), "euler"),
        (lambda: hd.load_model("cir").with_priors(mu=hd.Uniform(-2, -1)), "no mass"),
        (lambda: hd.load_model("sv").simulate(10, 1, {"phi": 1.0}), "outside its support"),
        (lambda: hd.Model(hd.AR1(), hd.Returns()).simulate(10), "needs a value for mu, phi, sigma"),
    ],
)
def test_a_fault_in_python_is_named(build, message):
    with pytest.raises(hd.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    "prior",
    [
        hd.Normal(0.1, 2),
        hd.LogNormal(-1, 1),
        hd.HalfNormal(1),
        hd.Gamma(2, 3),
        hd.InverseGamma(2.5, 0.25, on="square"),
        hd.Beta(2, 3, 0.1, 4),
        hd.Uniform(0.4, 0.45),
    ],
)
def test_a_truncated_prior_is_a_density_that_agrees_with_its_quantiles(prior):
    model = (
        hd.load_model("sv").fix(mu=0, phi=0.5).with_priors(sigma=prior).with_bounds(sigma=(0.2, 3))
    )
    space = model.prior_space()
    u = np.linspace(-25, 25, 20001)
    below = integrate.cumulative_trapezoid(np.exp(space.log_prior(u[:, None])), u, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-6)
    third = space.unconstrain(space.quantiles(np.array([0.3])))[0]
    assert np.interp(third, u, below) == pytest.approx(0.3, abs=1e-5)


@given(st.sampled_from([(-np.inf, np.inf), (2, np.inf), (-np.inf, 1), (-1, 3)]), st.floats(-8, 8))
def test_an_interval_maps_onto_the_line_and_back(ends, u):
    side = Interval(*ends)
    assert side.unconstrain(side.constrain(u)) == pytest.approx(u, abs=1e-8)
    slope = (side.constrain(u + 1e-4) - side.constrain(u - 1e-4)) / 2e-4
    assert np.exp(side.log_jacobian(u)) == pytest.approx(slope, rel=1e-6)
