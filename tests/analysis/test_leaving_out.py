"""The LOO-PIT, against a closed form and against what defines it."""

import numpy as np
import pytest
from scipy import linalg, stats

import hiddendiff as hd

from helpers import GAUSSIAN_VALUES, gaussian_model, pinned


@pytest.mark.parametrize("noise", [0.3, 0.02])
def test_it_matches_the_normal_law_given_the_other_folds(noise):
    model, n, paths = gaussian_model(noise), 200, 199
    y = model.simulate(n, 1)["y"]
    y.iloc[[0, 50]] = np.nan
    pit = hd.loo_pit(pinned(model, y, GAUSSIAN_VALUES), paths=paths, seed=1)
    mu, phi, sigma = GAUSSIAN_VALUES.values()
    cov = linalg.toeplitz(phi ** np.arange(n)) * sigma**2 / (1 - phi**2) + noise * np.eye(n)
    seen, expected = np.flatnonzero(y.notna()), np.full(n, np.nan)
    for out in (seen[fold::10] for fold in range(10)):
        kept = np.setdiff1d(seen, out)
        gain = np.linalg.solve(cov[np.ix_(kept, kept)], cov[np.ix_(kept, out)])
        variance = cov[out, out] - (gain * cov[np.ix_(kept, out)]).sum(axis=0)
        expected[out] = stats.norm.cdf(y[out], mu + (y[kept] - mu) @ gain, np.sqrt(variance))
    assert pit.isna().equals(y.isna())
    # A rank is a binomial count, with a uniform jitter.
    errors = (pit - expected) / np.sqrt(expected * (1 - expected) / paths + 1 / paths**2)
    assert (errors**2).mean() < 1 + 4 * np.sqrt(2 / n)


def test_under_leverage_it_is_uniform_and_independent_of_the_days_after():
    values = {"mu": 0.0, "phi": 0.9, "sigma": 0.6, "rho": -0.9}
    model, n = hd.load_model("sv-leverage"), 1500
    y = model.simulate(n, 1, values)["y"]
    result = pinned(model.fix(**{k: v for k, v in values.items() if k != "mu"}), y, {"mu": 0.0})
    pit, size = hd.loo_pit(result, seed=1), np.log(y**2).rolling(4).mean()
    change = size.shift(-4) - size.shift(1)  # in volatility, across the day that is left out
    assert y.corr(change, method="spearman") < -4 / np.sqrt(n)  # so the next line can fail
    assert abs(pit.corr(change)) < 4 / np.sqrt(n)
    assert stats.kstest(pit, "uniform").pvalue > 1e-3


def test_it_rejects_a_noise_that_is_too_wide():
    y = gaussian_model(0.05).simulate(300, 1)["y"]
    pit = hd.loo_pit(pinned(gaussian_model(2.0), y, GAUSSIAN_VALUES), seed=1)
    assert stats.kstest(pit, "uniform").pvalue < 1e-4
