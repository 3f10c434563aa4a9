import numpy as np
import pytest
from scipy import optimize, stats

import hiddendiff as hd
from hiddendiff.numerics import hac

from helpers import fitted, gaussian_model, simulated, warning_names


def test_with_a_flat_weight_the_estimate_is_that_of_the_paper_s_direct_form():
    model = gaussian_model(noise=0.1).fix(mu=0)
    y = model.simulate(1000, 1)["y"].to_numpy()

    def direct(point):
        # l = phi x N(x; 0, g), whose deconvolved version is phi g / (g - s²) · y N(y; 0, g - s²).
        phi, g = point[0], point[1] ** 2 / (1 - point[0] ** 2)
        u_star = phi * g / (g - 0.1) * y[:-1] * stats.norm.pdf(y[:-1], 0, np.sqrt(g - 0.1))
        return phi**2 * np.sqrt(g) / (4 * np.sqrt(np.pi)) - 2 * np.mean(y[1:] * u_star)

    expected = optimize.minimize(direct, [0.7, 0.7], method="Nelder-Mead", tol=1e-10).x
    result = hd.fit(model, y, "contrast", weight="flat", cutoff=7, origin=0, nodes=64)
    np.testing.assert_allclose(hd.summary(result)["estimate"], expected, atol=1e-4)


@pytest.mark.parametrize("moment", [1, 2])
@pytest.mark.parametrize(
    "name", ["cir", "cir-paper", "cir-sv", "heston", "sv", "sv-t", "cir-noisy"]
)
def test_the_empirical_transform_is_unbiased_for_the_model_s(name, moment):
    from hiddendiff.filtering.dataset import observe
    from hiddendiff.methods.contrast.paper import Contrast, Options
    from hiddendiff.methods.contrast.transforms import Deconvolution

    model = hd.load_model(name)
    series = [model.simulate(4000, seed)["y"].to_numpy() for seed in range(40)]
    setting = Deconvolution.of(model, observe(model, series[0]))
    contrast = Contrast(setting, Options(moment=moment, nodes=4))
    truth = model.space().unconstrain(np.array([model.values[name] for name in model.free]))
    gaps = np.array([contrast.residuals(y)(truth[None])[0] for y in series])
    assert (abs(gaps.mean(axis=0)) < 4.5 * stats.sem(gaps)).all()
    assert np.isfinite(hd.summary(fitted(name, 1000, "contrast", moment=moment))["estimate"]).all()


@pytest.mark.wide
@pytest.mark.parametrize("truth", [{}, {"kappa": 0.6, "mu": 0.8, "sigma2": 0.9}])
def test_the_error_falls_as_one_over_root_n_and_intervals_cover(truth):
    table = hd.study(
        "cir", [3000, 12_000], 100, ["contrast"], truths=truth, seed=1, cores=1
    ).summary
    short, long = (
        rows.reset_index() for _, rows in table.query("method == 'contrast'").groupby("n")
    )
    error = np.hypot(short["rmse_se"] / short["rmse"], long["rmse_se"] / long["rmse"])
    assert (abs(np.log(short["rmse"] / long["rmse"] / 2)) < 3.5 * error).all()
    assert (short["coverage"] >= stats.binom.ppf(0.001, 100, 0.95) / 100).all()


@pytest.mark.wide
@pytest.mark.parametrize("method", ["contrast", "contrast-gmm"])
def test_bootstrap_and_sandwich_errors_agree(method):
    sandwich = fitted("cir", 5000, method)
    bootstrap = fitted("cir", 5000, method, intervals="bootstrap", replicates=100)
    ours, theirs = hd.summary(bootstrap), hd.summary(sandwich)
    np.testing.assert_array_equal(ours["estimate"], theirs["estimate"])
    error = np.sqrt(
        1 / 200 + 1 / (2 * hac.degrees_of_freedom(5000, sandwich.attrs["hac_bandwidth"]))
    )
    assert (abs(np.log(ours["sd"] / theirs["sd"])) < 4 * error).all()


def test_gmm_is_near_the_mle_with_values_missing():
    y = simulated("cir", 5000).mask(np.random.default_rng(1).uniform(size=5000) < 0.2)
    gmm = hd.fit("cir", y, "contrast-gmm", seed=1)
    ours, mle = hd.summary(gmm), hd.summary(hd.fit("cir", y, "mle", intervals="wald"))
    assert (abs(ours["estimate"] - mle["estimate"]) < 3 * mle["sd"]).all()
    assert (ours["sd"] < 1.5 * mle["sd"]).all()
    assert not warning_names(gmm)


def test_gmm_rejects_a_series_with_two_time_scales():
    slow = hd.load_model("cir").simulate(5000, 2, {"kappa": 0.02, "sigma2": 0.01})["x"]
    with pytest.warns(hd.MisspecificationWarning, match="restrictions are rejected"):
        hd.fit("cir", simulated("cir", 5000) + slow, "contrast-gmm", seed=1)


def test_persistent_returns_need_many_lags():
    assert (
        "contrast-gmm"
        in dict(hd.warnings_of(fitted("sv", 5000, "contrast")))["ApproximationWarning"]
    )
    row = hd.summary(fitted("sv", 5000, "contrast-gmm")).loc["phi"]
    assert abs(row["estimate"] - 0.97) < 4 * row["sd"] < 0.06


def test_a_hopeless_cutoff_and_a_series_without_pairs_are_refused():
    with pytest.raises(hd.OptionError, match="Take one near"):
        fitted("cir", 300, "contrast", cutoff=500)
    with pytest.raises(hd.DataError, match="pairs"):
        hd.fit("cir", simulated("cir", 300).mask(np.arange(300) % 2 == 0), "contrast")
