"""Reference data, and answers that owe nothing to the package."""

import warnings
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from statsmodels.tsa.statespace.mlemodel import MLEModel

import hiddendiff as hd
from hiddendiff.results.arviz_versions import effective_size

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"
NEEDS_STAN = pytest.mark.skipif(not find_spec("stan"), reason="the stan extra is not installed")
GAUSSIAN_VALUES = {"mu": 0.5, "phi": 0.8, "sigma": 0.6}


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} belongs to others and is not shipped; put it in ../shared/data")
    return SHARED / name


def pound_dollar():
    return pd.read_csv(shared("ksc_gbpusd.csv"))["ret_pct_demeaned"]


def gaussian_model(noise=0.3, **values):
    values = GAUSSIAN_VALUES | values
    priors = {"mu": hd.Normal(0, 3), "phi": hd.Uniform(-1, 1), "sigma": hd.HalfNormal(2)}
    parameters = {name: hd.Parameter(values[name], prior) for name, prior in priors.items()}
    return hd.Model(hd.AR1(), hd.Additive("gaussian", noise), parameters)


def student_leverage():
    nu = hd.load_model("sv-t").parameters["nu"]
    law = hd.Returns(student=True, leverage=True)
    return hd.load_model("sv-leverage").with_observation(law, nu=nu)


def kalman(y, noise, mu, phi, sigma):
    """statsmodels' Kalman smoother for an AR(1) state in Gaussian noise, on y - mu."""
    model = MLEModel(np.asarray(y) - mu, k_states=1, initialization="stationary")
    matrices = {"design": 1.0, "selection": 1.0, "obs_cov": noise}
    for name, value in (matrices | {"transition": phi, "state_cov": sigma**2}).items():
        model[name, 0, 0] = value
    model.ssm.tolerance = 0
    return model.smooth([])


def observations(table):
    return table[["y", "measure"]] if "measure" in table else table["y"]


def euro_returns():
    return np.log(pd.read_csv(shared("euro_rates.csv"), index_col=0, parse_dates=True)).diff()[1:]


def known(model, y, **keywords):
    """A result at the model's own simulation values."""
    return hd.fit(model.fix(**model.values), y, **keywords)


@cache
def simulated(name, n, seed=1):
    return observations(hd.load_model(name).simulate(n, seed))


@cache
def fitted(name, n, method, **options):
    return hd.fit(name, simulated(name, n), method, seed=1, cores=1, **options)


def pinned(model, y, values, **keywords):
    """A result whose every draw is `values`, so that analyses can be checked at known parameters."""
    result = hd.fit(model, y, "exact", seed=1, draws=20, chains=1, rounds=1, cores=1, **keywords)
    for name, value in values.items():
        result.posterior[name].values[:] = value
    return result


def quietly(function, *arguments, **keywords):
    """The function's value, with any warning of the package's made an error."""
    with warnings.catch_warnings(action="error", category=hd.HiddendiffWarning):
        return function(*arguments, **keywords)


def warning_names(result):
    return {name for name, _ in hd.warnings_of(result)}


def assert_means_match_exact(result, exact):
    """The chains have mixed, and the means agree within four Monte Carlo errors."""
    ours, theirs = hd.summary(result), hd.summary(exact)
    error = np.sqrt(1 / ours["ess"] + 1 / theirs["ess"])
    assert (ours["r_hat"] < 1.05).all(), ours
    assert (abs(ours["estimate"] - theirs["estimate"]) < 4 * error * theirs["sd"]).all(), (
        ours,
        theirs,
    )


def assert_matches_exact(result, exact):
    """Means and sds agree within four Monte Carlo errors of the two samples together."""
    assert_means_match_exact(result, exact)
    ours, theirs = hd.summary(result), hd.summary(exact)
    for name, draws in exact.posterior.items():
        # NUTS's draws are antithetic, so their squares have a smaller ESS than they do.
        squares = [((x - x.mean()) / x.std()).values ** 2 for x in (draws, result.posterior[name])]
        # A far tail, such as 7e-5 of the mass at 14 sds, shows in the error only of a sample that met it.
        variances = [max(s.var(), squares[0].var()) / effective_size(s) for s in squares]
        sd_error = np.sqrt(sum(variances)) / 2
        assert abs(np.log(ours["sd"][name] / theirs["sd"][name])) < 4 * sd_error, (ours, theirs)


def ar1(n, phi, sigma, rng):
    """A stationary AR(1) path with mean zero."""
    shocks = sigma * rng.normal(size=n)
    shocks[0] /= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], shocks)
