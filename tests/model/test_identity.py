"""Users' diffusions and observation laws are told apart, and found again, in one way."""

import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

import hiddendiff as hd
from hiddendiff.model import identity
from hiddendiff.model.fingerprints import paths
from hiddendiff.model.loading import parse_model
from hiddendiff.model.parts import trial_constants


@pytest.fixture(autouse=True)
def nothing_defined(monkeypatch):
    monkeypatch.setattr(identity, "_defined", {})


def normal(y, x, p):
    return -0.5 * (y - x) ** 2 - 0.5 * np.log(2 * np.pi)


def found_again(law):
    return parse_model(hd.Model(hd.AR1(), law).to_toml()).observation


def draws(law, x):
    return law.draw(np.full(2000, x), trial_constants(law), np.random.default_rng(1))


def test_every_branch_and_every_function_of_math_is_in_the_digest():
    functions = [
        lambda x, p: math.exp(x),
        lambda x, p: math.exp(math.fabs(x)),
        lambda x, p: math.exp(p.x),
        lambda x, p: math.expm1(x),
        lambda x, p: x if x < 777 else -x,
        lambda x, p: x if x > 777 else -x,
        lambda x, p: x if x < 777 else (-x if p.x < 1 else x),
        lambda x, p: x if x < 777 else (x if p.x < 1 else -x),
        lambda x, p: max(x, 777),
        lambda x, p: min(x, 777),
    ]
    digests = [paths(function, ["x"], "xp") for function in functions]
    assert None not in digests
    assert len(set(digests)) == len(functions)
    assert paths(lambda level, values: math.exp(level), ["x"], "xp") == digests[0]


def test_diffusions_that_differ_only_at_a_large_parameter_stay_apart():
    def state(drift):
        return hd.Diffusion(drift, lambda x, p: p.s, {"s": "positive"})

    first = state(lambda x, p: -0.4 * x if p.s < 500 else -0.1 * x)
    second = state(lambda x, p: -0.4 * x if p.s < 500 else -0.1 - x)
    assert first != second
    assert parse_model(hd.Model(second, hd.Additive()).to_toml()).state == second


def test_laws_that_symbols_cannot_follow_are_told_apart_by_their_values():
    def with_mean(mean):
        return hd.Measurement(lambda y, x, p: normal(y, mean(float(x)), p))

    plain, folded = with_mean(lambda x: x), with_mean(lambda x: abs(x))
    assert draws(found_again(plain), -3.0).mean() == pytest.approx(-3, abs=0.1)
    assert draws(found_again(folded), -3.0).mean() == pytest.approx(3, abs=0.1)
    shortened = plain.fingerprint.partition("-")[0]
    with pytest.raises(hd.ModelError, match="fits 2 observation laws"):
        hd.Measurement.already_defined(shortened)


@pytest.mark.parametrize(
    "sample",
    [lambda m, rng: rng.normal(m), lambda m, rng: stats.norm.rvs(m, random_state=rng)],
    ids=["numpy", "scipy"],
)
def test_a_law_is_found_again_with_its_own_draw_function(sample):
    wrong_below_zero = hd.Measurement(normal, draw=lambda x, p, rng: sample(np.abs(x), rng))
    right = hd.Measurement(normal, draw=lambda x, p, rng: sample(x, rng))
    assert draws(found_again(wrong_below_zero), -3.0).mean() == pytest.approx(3, abs=0.1)
    assert draws(found_again(right), -3.0).mean() == pytest.approx(-3, abs=0.1)
    sent = pickle.dumps(right)
    identity._defined.clear()
    assert pickle.loads(sent) == right


def test_a_draw_function_keeps_the_values_that_it_read_when_it_was_defined():
    settings = {"sd": 1.0}
    law = hd.Measurement(normal, draw=lambda x, p, rng: rng.normal(x, settings["sd"]))
    settings["sd"] = 9.0
    assert draws(law, 0.0).std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("draw", "fault"),
    [
        (lambda x, p, rng: rng.normal(x, 2.0), "contradicts"),
        (lambda x, p, rng: rng.normal(), "one number for each"),
        (lambda x, p, rng: np.random.default_rng().normal(x), "from rng"),
        (lambda x, p, rng: rng.normal(x, p.typo), "typo"),
    ],
)
def test_a_faulty_draw_function_is_named_and_set_aside(draw, fault):
    with pytest.warns(hd.MisspecificationWarning, match=fault):
        law = hd.Measurement(normal, draw=draw)
    assert stats.kstest(draws(law, 2.0) - 2, "norm").pvalue > 0.001


def test_a_right_draw_function_of_counts_is_kept_in_silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        hd.Measurement(
            lambda y, x, p: y * x - math.exp(x) - math.lgamma(y + 1),
            draw=lambda x, p, rng: rng.poisson(np.exp(x)),
            support="counts",
        )


@pytest.mark.parametrize("name", ["dt", "chain", "draw"])
def test_both_kinds_refuse_the_names_that_a_result_needs(name):
    with pytest.raises(hd.ModelError, match="cannot name"):
        hd.Measurement(normal, {name: "real"})
    with pytest.raises(hd.ModelError, match="cannot name"):
        hd.Diffusion(lambda x, p: -x, lambda x, p: 1.0, {name: "real"})
