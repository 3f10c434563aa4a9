"""`hd.particles_model` under the library's own tools, against the exact answer."""

import numpy as np
import pandas as pd
import particles
import pytest
from particles.state_space_models import Bootstrap, StateSpaceModel

import hiddendiff as hd

from helpers import gaussian_model

RUNS = 8


@pytest.fixture(autouse=True)
def seeded():
    np.random.seed(1)  # noqa: NPY002


def filtered(ssm, data, count=2000, **options):
    run = particles.SMC(fk=Bootstrap(ssm=ssm, data=data), N=count, collect="off", **options)
    run.run()
    return run


def assert_unbiased(ssm, data, exact):
    ratios = np.exp([filtered(ssm, data).logLt - exact for _ in range(RUNS)])
    error = ratios.std(ddof=1) / np.sqrt(RUNS)
    assert error < 0.15  # or the test would say little
    assert abs(ratios.mean() - 1) < 4.8 * error  # Student's t with 7 degrees of freedom, at 0.002


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("cir", "sv-leverage") else pytest.mark.slow)
        for name in hd.list_models()
    ],
)
def test_the_library_s_bootstrap_filter_gives_the_exact_likelihood(name):
    model = hd.load_model(name)
    y = model.simulate(40, seed=1).drop(columns="x").squeeze()
    y.iloc[[7, 8]] = np.nan
    if name in ("local-level", "realized-sv"):
        with pytest.raises(hd.OptionError, match="Give the observations as y="):
            hd.particles_model(model, model.values)
        ssm = hd.particles_model(model, model.values, y=y)
        data = ssm.data
    else:
        ssm, data = hd.particles_model(model, model.values), y.to_numpy()
    assert isinstance(ssm, StateSpaceModel)
    assert_unbiased(ssm, data, hd.log_likelihood(model, y, model.values))


def test_covariates_and_uneven_times_reach_the_library():
    rng = np.random.default_rng(1)
    model = hd.load_model("vasicek").with_covariates(mean=["z"])
    values = hd.load_model("vasicek").values | dict.fromkeys(model.covariates.coefficients, 0.8)
    given = {"covariates": pd.DataFrame({"z": rng.normal(size=30)})}
    y = model.simulate(30, 1, values, **given)["y"]
    given["times"] = np.cumsum(rng.uniform(0.2, 3, 30)) * model.state.dt
    ssm = hd.particles_model(model, values, y=y, **given)
    assert_unbiased(ssm, ssm.data, hd.log_likelihood(model, y, values, **given))


def test_the_library_s_smoother_gives_the_normal_law_s_conditional_mean():
    model = gaussian_model()
    mu, phi, sigma = (model.values[name] for name in ("mu", "phi", "sigma"))
    y = model.simulate(10, seed=1)["y"].to_numpy()
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    prior = sigma**2 / (1 - phi**2) * phi**lags
    noise = model.known_obs_params().noise_sd ** 2 * np.eye(10)
    gain = prior @ np.linalg.inv(prior + noise)
    run = filtered(hd.particles_model(model, model.values), y, 5000, store_history=True)
    paths = np.array(run.hist.backward_sampling(200))
    errors = np.sqrt(np.diag(gain @ noise) / 200)
    np.testing.assert_array_less(np.abs(paths.mean(axis=1) - mu - gain @ (y - mu)), 4 * errors)


def test_simulated_returns_have_the_model_s_leverage():
    model = hd.load_model("sv-leverage")
    values = model.values
    pairs, y = (np.concatenate(each) for each in hd.particles_model(model, values).simulate(2000))
    x, x_next = pairs.T
    np.testing.assert_array_equal(x[1:], x_next[:-1])
    shocks = x_next - values["mu"] - values["phi"] * (x - values["mu"])
    error = (1 - values["rho"] ** 2) / np.sqrt(2000)
    assert np.corrcoef(shocks, y * np.exp(-x / 2))[0, 1] == pytest.approx(
        values["rho"], abs=4 * error
    )


def test_numpy_s_global_seed_repeats_a_simulation():
    ssm = hd.particles_model("cir", {"kappa": 1, "mu": 1, "sigma2": 0.5})
    first = ssm.simulate(5)
    np.random.seed(1)  # noqa: NPY002
    np.testing.assert_array_equal(ssm.simulate(5), first)
    assert not np.array_equal(ssm.simulate(5), first)


def test_a_missing_value_is_named():
    with pytest.raises(hd.ModelError, match="needs a value for sigma2"):
        hd.particles_model("cir", {"kappa": 1, "mu": 1})
