import pickle
from dataclasses import replace
from types import ModuleType

import numba
import numpy as np
import pytest
from scipy import stats

import hiddendiff as hd
from hiddendiff.model.loading import parse_model

from helpers import NEEDS_STAN, kalman, simulated


def own_cir():
    state = hd.Diffusion(
        drift=lambda x, p: p.kappa * (p.mu - x),
        diffusion=lambda x, p: np.sqrt(p.sigma2 * x),
        parameters={"kappa": (0, 2), "mu": "positive", "sigma2": "positive"},
        support="positive",
    )
    return replace(hd.load_model("cir"), state=state)


@pytest.mark.wide
def test_a_user_s_euler_cir_has_the_built_in_likelihood():
    built_in, y = replace(hd.load_model("cir"), state=hd.CIR(scheme="euler")), simulated("cir", 300)
    expected = hd.log_likelihood(built_in, y, built_in.values)
    assert hd.log_likelihood(own_cir(), y, built_in.values) == pytest.approx(expected, abs=1e-8)


@pytest.mark.wide
def test_a_result_on_a_user_s_model_saves_and_reruns_without_storing_code(tmp_path):
    result = hd.fit(own_cir(), simulated("cir", 300), "contrast", seed=1)
    loaded = hd.load(hd.save(result, tmp_path / "own.nc"))
    assert "lambda" not in loaded.attrs["spec"]
    assert hd.summary(hd.refit(loaded)).equals(hd.summary(result))
    with pytest.raises(hd.ModelError, match="definition first"):
        parse_model(loaded.attrs["spec"].replace('fingerprint = "', 'fingerprint = "other'))


@pytest.mark.parametrize(
    ("drift", "reason"),
    [
        (lambda x, p: 0 * x, "does not pull it back"),
        (lambda x, p: p.a * x, "does not pull it back"),
        (lambda x, p: -3 * p.a * x, "overshoot"),
    ],
)
def test_a_state_without_a_stationary_law_is_refused(drift, reason):
    model = hd.Model(
        hd.Diffusion(drift, lambda x, p: 1.0, {"a": "positive"}), hd.Additive(variance=1)
    )
    with pytest.raises(hd.ModelError, match=reason):
        model.simulate(10, 1, {"a": 1.0})
    with pytest.raises(hd.ModelError, match=reason):
        hd.log_likelihood(model, [0.1, 0.2], {"a": 1.0})


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        (lambda x, p: p.typo, "typo"),
        (lambda x, p: stats.norm.cdf(x), "only arithmetic"),
        (lambda x, p: np.sqrt(x), 'support="positive"'),
    ],
)
def test_a_faulty_function_is_named_when_the_state_is_defined(diffusion, message):
    with pytest.raises(hd.ModelError, match=message):
        hd.Diffusion(lambda x, p: -p.a * x, diffusion, {"a": "positive"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [pytest.param(name, marks=[NEEDS_STAN] * (name == "stan")) for name in hd.list_methods()],
)
def test_every_method_runs_on_a_user_s_model(method):
    model = own_cir()
    y = model.simulate(400, 1)["y"]
    options = {"chains": 2, "particles": 1500} if "apf" in method else {}
    options |= {"draws": 200, "chains": 2} if method in ("exact", "pmmh", "pymc", "stan") else {}
    estimate = hd.summary(hd.fit(model, y, method, seed=1, **options)).loc["mu", "estimate"]
    # Four standard errors of the mean of such a series.
    assert estimate == pytest.approx(1.0, abs=4 * np.sqrt((0.2 / 0.3**2 + 0.1) / 400))


RATES, SETTINGS = np.array([0.2]), ModuleType("settings")
SCALE = {"s": "positive"}


def rate_from_a_helper():
    return RATES[0]


@pytest.mark.wide
def test_a_model_is_what_its_functions_computed_when_it_was_built():
    enclosed, compiled_helper = 0.0, numba.njit(rate_from_a_helper)
    drifts = [
        lambda x, p: -enclosed * x,
        lambda x, p: -RATES[0] * x,
        lambda x, p: -SETTINGS.rate * x,
        lambda x, p: -rate_from_a_helper() * x,
        lambda x, p: -compiled_helper() * x,
    ]
    built = []
    for rate in (0.25, 0.85):
        enclosed = RATES[0] = SETTINGS.rate = rate
        compiled_helper()
        built += [(rate, hd.Diffusion(drift, lambda x, p: p.s, SCALE)) for drift in drifts]
    enclosed = RATES[0] = SETTINGS.rate = 0.5
    y = simulated("vasicek", 40)
    assert len({state for _, state in built}) == 2
    for rate, state in built:
        model = pickle.loads(pickle.dumps(hd.Model(state, hd.Additive("gaussian", 0.3))))
        expected = kalman(y, 0.3, 0.0, 1 - rate, 0.6).llf
        assert hd.log_likelihood(model, y, {"s": 0.6}) == pytest.approx(expected, abs=1e-4)


def test_fingerprints_part_diffusions_that_differ_anywhere_and_ignore_names():
    def state(drift):
        return hd.Diffusion(drift, lambda x, p: p.s, SCALE)

    plain, bumped = state(lambda x, p: -0.4 * x), state(lambda x, p: -0.4 * x + (abs(x - 777) < 1))
    branching = [state(lambda x, p, c=c: (-0.4 if p.s < c else -0.1) * x) for c in (500, 600)]
    assert len({plain, bumped, *branching}) == 4
    assert state(lambda level, values: -0.4 * level) == plain
    model = hd.Model(bumped, hd.Additive())
    assert parse_model(model.to_toml()).state == bumped


def test_an_old_fingerprint_that_fits_two_diffusions_is_refused():
    near = hd.Diffusion(lambda x, p: -0.45 * x, lambda x, p: p.s, SCALE)
    old = hd.Model(near, hd.Additive()).to_toml().replace(near.fingerprint, near.fingerprint[:16])
    assert parse_model(old).state == near
    hd.Diffusion(lambda x, p: -0.45 * x - np.maximum(x - 500, 0), lambda x, p: p.s, SCALE)
    with pytest.raises(hd.ModelError, match="fits 2 diffusions"):
        parse_model(old)
