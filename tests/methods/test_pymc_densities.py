"""What the method "pymc" samples: its compiled density, and the path summed out under a mixture."""

import numpy as np
import pytest
from scipy import special, stats

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.nuts import pymc as method
from hiddendiff.methods.nuts.pymc import building, compiled_density
from hiddendiff.methods.nuts.pymc.path import PathMap
from hiddendiff.methods.nuts.pymc.summed import SummedPath, lives_at_zero
from hiddendiff.model.observations.mixtures import MIXTURES, mixture_log_density

from helpers import assert_matches_exact, fitted, simulated, warning_names


def mixture_by_scipy(u, name):
    weights, means, variances = MIXTURES[name]
    return special.logsumexp(stats.norm(means, variances**0.5).logpdf(u[..., None]), -1, weights)


@pytest.mark.parametrize("name", MIXTURES)
def test_the_mixture_s_formula_is_its_sum_of_normals(name):
    u = np.linspace(-80, 60, 300)
    np.testing.assert_allclose(mixture_log_density(name)(u), mixture_by_scipy(u, name))


@pytest.mark.parametrize(
    ("name", "mixture"),
    [
        pytest.param("cir", "omori", marks=pytest.mark.wide),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("sv", "ksc"),
                ("heston", "omori"),
                ("sv-t", "none"),
                ("local-level", "none"),
            ]
        ),
    ],
)
def test_the_compiled_density_and_its_gradient_are_pytensor_s(name, mixture):
    model = hd.load_model(name)
    series = observe(model, simulated(name, 13).mask(np.arange(13) == 5))
    answers = []
    for build in (building.build, building.build_compiled):
        built = build(model, series, model.values, mixture).model
        weights = [built["log_weight"]] if mixture != "none" else []
        outputs = [built.logp(), built.dlogp(), *built.replace_rvs_by_values(weights)]
        rng = np.random.default_rng(1)
        space = model.prior_space()
        near = space.unconstrain(np.array([model.values[each] for each in model.free])) + 0.2
        numbers = [*near, rng.normal(size=13)]
        point = {each.name: value for each, value in zip(built.value_vars, numbers, strict=True)}
        answers.append(built.compile_fn(outputs, mode="FAST_COMPILE")(point))
    symbolic, compiled = answers
    # The mixture of a return is a density of y in one, and of log y² in the other.
    is_of_returns = model.observation.takes_returns and mixture != "none"
    shift = np.log(np.abs(series.present)).sum() if is_of_returns else 0.0
    assert compiled[0] + shift == pytest.approx(symbolic[0], abs=1e-6)
    np.testing.assert_allclose(compiled[1], symbolic[1], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(np.subtract(compiled[2:], shift), symbolic[2:], atol=1e-6)


@pytest.mark.wide
def test_the_compiled_density_is_minus_infinity_where_it_overflows():
    model = hd.load_model("cir")
    series = observe(model, simulated("cir", 13))
    to_path, first = PathMap(model, series, model.values), model.state.initial_log_density
    sampled = building.under_mixture(model, "omori")
    density = compiled_density.PathDensity(sampled, series, to_path, first)
    for point, normal in [([0.3, 1, 0.2], -1e6), ([0.3, 1, 0], 0.0), ([np.inf, 1, 0.2], 0.0)]:
        value, *gradients = density(np.array(point, float), np.full(13, normal))
        assert value == -np.inf
        assert not np.concatenate(gradients).any()


def test_only_a_path_that_lives_at_zero_is_summed_out():
    for name, expected in {"cir-paper": True, "cir": False, "sv": False}.items():
        model = hd.load_model(name)
        assert lives_at_zero(model, model.values) == expected
    model = hd.load_model("cir")
    assert lives_at_zero(model, model.values | {"sigma2": 1.0})


@pytest.mark.parametrize(("name", "mixture"), [("cir", "none"), ("vasicek", "omori")])
def test_the_path_is_never_summed_out_under_the_exact_law(name, mixture):
    with pytest.raises(hd.OptionError, match="needs a normal mixture"):
        hd.fit(name, simulated(name, 40), "pymc", path="summed", mixture=mixture)


@pytest.mark.slow
def test_the_summed_likelihood_is_the_mixture_s_and_not_the_exact_one():
    model, y = hd.load_model("cir"), simulated("cir", 40).to_numpy()
    approximate = building.under_mixture(model, "ksc")
    summed = SummedPath(model, approximate, observe(model, y), model.values)
    x, width = np.linspace(0.004, 8, 1000, retstep=True)
    rate, slope = 3 / -np.expm1(-0.3), np.pi / np.sqrt(0.2)
    kernel = width * stats.ncx2(6, 2 * rate * np.exp(-0.3) * x[:, None], scale=0.5 / rate).pdf(x)
    law, expected = width * stats.gamma(3, scale=1 / 3).pdf(x), 0.0
    for value in y:
        log_chi2 = slope * (value - x) - np.euler_gamma - np.log(2)
        law = law * slope * np.exp(mixture_by_scipy(log_chi2, "ksc"))
        expected += np.log(law.sum())
        law = law / law.sum() @ kernel
    assert summed(np.array([0.3, 1.0, 0.2]))[0] == pytest.approx(expected, abs=0.01)
    assert abs(hd.log_likelihood(model, y, model.values) - expected) > 0.02


@pytest.mark.slow
def test_on_the_paper_s_model_it_sums_the_path_out_says_so_and_matches_exact():
    result = fitted("cir-paper", 300, "pymc")
    assert result.attrs["path"] == "summed"
    assert "summed out" in result.attrs["approximations"]
    assert warning_names(result) <= {"PriorDominatedWarning"}
    assert_matches_exact(result, fitted("cir-paper", 300, "exact"))


def test_a_path_at_zero_that_cannot_be_summed_out_is_told_of_before_sampling(monkeypatch):
    told = []
    monkeypatch.setattr(method.notes, "tell", told.append)
    monkeypatch.setattr(building, "build_compiled", lambda *given: "built")
    monkeypatch.setattr(method, "pilot_values", lambda problem: problem.model.values)
    for name, count in {"cir": 0, "cir-paper": 1}.items():
        model = hd.load_model(name)
        problem = Problem(model, observe(model, simulated(name, 40)), np.random.default_rng(1))
        method._prepared(problem, method.Options(mixture="none"))
        assert len(told) == count
    assert '"exact"' in told[0]


@pytest.mark.parametrize(("is_summed", "remedy"), [(False, 'mixture="none"'), (True, '"exact"')])
def test_a_poor_mixture_s_remedy_never_leads_back_to_a_path_at_zero(is_summed, remedy):
    problem = Problem(hd.load_model("cir"), None, np.random.default_rng(1))
    method._judge_mixture(problem, 5 * problem.rng.standard_normal(200), is_summed)
    assert str(problem.warnings[0]).endswith(f"{remedy}.")


@pytest.mark.slow
def test_a_random_walk_s_model_has_a_gradient():
    """Its pull towards a mean is zero, and under PyMC 5 a symbolic 0 / variance never compiled."""
    built = hd.pymc_model("local-level", hd.load_sample("nile")[:30])
    point = built.initial_point()
    log_density, name = built.compile_logp(), built.value_vars[0].name
    below, above = (log_density(point | {name: point[name] + h}) for h in (-1e-5, 1e-5))
    assert built.compile_dlogp()(point)[0] == pytest.approx((above - below) / 2e-5, rel=1e-4)
