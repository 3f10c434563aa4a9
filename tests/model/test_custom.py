from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import hiddendiff as hd
from hiddendiff.model.loading import parse_model

from helpers import simulated


def own_cir():
    state = hd.Diffusion(
        drift=lambda x, p: p.kappa * (p.mu - x),
        diffusion=lambda x, p: np.sqrt(p.sigma2 * x),
        parameters={"kappa": (0, 2), "mu": "positive", "sigma2": "positive"},
        support="positive",
    )
    return replace(hd.load_model("cir"), state=state)


def test_a_user_s_euler_cir_has_the_built_in_likelihood():
    built_in, y = replace(hd.load_model("cir"), state=hd.CIR(scheme="euler")), simulated("cir", 300)
    expected = hd.log_likelihood(built_in, y, built_in.values)
    assert hd.log_likelihood(own_cir(), y, built_in.values) == pytest.approx(expected, abs=1e-8)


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
@pytest.mark.parametrize("method", [name for name in hd.list_methods() if name != "stan"])
def test_every_method_runs_on_a_user_s_model(method):
    model = own_cir()
    y = model.simulate(400, 1)["y"]
    options = {"chains": 2, "particles": 1500} if "apf" in method else {}
    options |= {"draws": 200, "chains": 2} if method in ("exact", "pmmh", "pymc") else {}
    estimate = hd.summary(hd.fit(model, y, method, seed=1, **options)).loc["mu", "estimate"]
    # Four standard errors of the mean of such a series.
    assert estimate == pytest.approx(1.0, abs=4 * np.sqrt((0.2 / 0.3**2 + 0.1) / 400))
