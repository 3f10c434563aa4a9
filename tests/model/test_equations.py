"""Models print as their equations and priors."""

import math
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np
import pytest

import hiddendiff as hd
from hiddendiff.model.expressions import Graph
from hiddendiff.model.notation import Notation
from hiddendiff.model.tracing import traced


@pytest.mark.parametrize("name", hd.list_models())
def test_a_built_in_model_s_equations_hold_each_of_its_parameters(name):
    model = hd.load_model(name)
    title, equations, table = str(model).split("\n\n")
    assert title == f'Model "{name}": {model.description}'
    words = set(
        "".join(c if c.isascii() and (c.isalnum() or c == "_") else " " for c in equations).split()
    )
    assert set(model.supports) <= words
    assert equations.split()[1] in ("dX", "X[t+1]")  # as stated, and not as traced from the code
    assert [row.split()[0] for row in table.splitlines()] == ["Parameter", *model.supports]


def test_dt_fixed_values_bounds_covariates_and_the_start_are_shown():
    model = (
        hd.load_model("heston-leverage").fix(mu=0.04).with_covariates(mean="USD", level="monday")
    )
    text = str(model.with_initial(hd.Gamma(2, 50)))
    assert "in Euler steps of dt = 1/252, reflected at zero" in text
    assert "y = drift dt + mean_USD · USD + √v ξ,  v = X dt exp(level_monday · monday)" in text
    for shown in ("X ~ Gamma(2, 50)", "fixed at 0.04", "(-0.99, 0.99)", "LogNormal(1.5, 1.25)"):
        assert shown in text
    assert "sigma² ~ InverseGamma(2.5, 0.025)" in str(hd.load_model("sv-ksc"))
    assert "Beta(20, 1.5) on (-1, 1)" in str(hd.load_model("sv-ksc"))


def test_simulation_values_are_shown_as_such_and_only_where_there_are_any():
    model = hd.load_model("sv").with_values(phi=0.4321)
    assert "for simulating only" in str(model) and "0.4321" in str(model)
    assert "simulating" not in str(model.without_values())


def test_the_notebook_s_form_is_well_formed_and_says_the_same():
    model = hd.load_model("sv-t").with_covariates(level="a<b & c")
    shown = "".join(ElementTree.fromstring(model._repr_html_().replace("<br>", "")).itertext())
    assert "".join(shown.split()) == "".join(str(model).split())


def test_a_user_s_subclass_is_not_shown_with_its_parent_s_equation():
    @dataclass(frozen=True)
    class Bent(hd.AR1):
        mean = staticmethod(lambda x, params: params.persistence * np.sin(x - params.mu))

    text = str(hd.Model(Bent(), hd.Additive()))
    assert "with mean phi * sin(X - mu)" in text and "variance sigma²" in text
    assert "stationary" not in text


@pytest.mark.wide
def test_a_user_s_functions_are_written_out_or_else_named():
    state = hd.Diffusion(lambda x, p: -p.pull * x**3, lambda x, p: 0.5, {"pull": "positive"})
    durations = hd.Measurement(lambda y, x, p: -x - y * math.exp(-x), support="positive")
    text = str(hd.Model(state, durations))
    assert "dX = [-pull * X ^ 3] dt + [0.5] dW" in text
    assert "log p(y | X) = -X - y * exp(-X)" in text

    def poisson(y, x, p):
        log_factorial = 0.0
        for k in range(int(y)):
            log_factorial += math.log(k + 1)
        return y * x - math.exp(x) - log_factorial

    assert "= log_density(y, X)" in str(hd.Model(state, hd.Measurement(poisson, support="counts")))


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: a - (b - 2) / (a * b) / (3 / a),
        lambda a, b: -(a + b) * -b - (-a) ** 3 + (a**3) ** b + 2**-a,
        lambda a, b: 0 * a + 1 * b * (1 / a) - (0 - a) + np.sqrt(a) ** 2 / 1,
        lambda a, b: -np.maximum(-a, -1.0) + math.log(a, 3),
        lambda a, b: a if a > b else b - a if b > 1 else np.where(a < 0.3, 7.0, a / b),
    ],
)
def test_a_written_expression_computes_what_its_function_does(function):
    graph = Graph()
    text = Notation().text(traced(graph, function)(graph.symbol("a"), graph.symbol("b")))
    code = text.replace("^", "**").replace("²", "**2")
    for a, b in np.random.default_rng(0).uniform(0.1, 1.5, (30, 2)):
        found = eval(code, vars(np) | {"a": a, "b": b})
        assert found == pytest.approx(function(a, b), abs=1e-5)  # numbers print with six digits
