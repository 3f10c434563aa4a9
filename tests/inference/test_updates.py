import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd

from helpers import fitted, gaussian_model, kalman, known, simulated, warning_names

Y = simulated("cir", 700).set_axis(pd.bdate_range("2020-01-01", periods=700))
FEWEST = 0.35 * 2000  # effective points, below which a sound cloud of `sequential` is renewed


def assert_near(result, fresh):
    """Within four Monte Carlo errors, of the fresh fit and of draws that keep a quarter of its ESS."""
    ours, theirs = hd.summary(result), hd.summary(fresh)
    assert (abs(ours["estimate"] - theirs["estimate"]) < 4 * np.sqrt(5) * theirs["mcse"]).all()
    assert (abs(ours["sd"] - theirs["sd"]) < 4 * np.sqrt(5) * theirs["mcse_sd"]).all()


def test_the_sequential_posterior_is_kalman_s_on_every_day():
    model, grid = gaussian_model().fix(mu=0.5, sigma=0.6), np.linspace(-0.999, 0.999, 400)
    y = model.simulate(150, 1)["y"].mask(np.arange(150) % 40 == 0)
    y[100] += 4
    heights = np.array([kalman(y, 0.3, 0.5, phi, 0.6).llf_obs for phi in grid]).cumsum(axis=1)
    weights = np.exp(heights - heights.max(axis=0)) / np.exp(heights - heights.max(axis=0)).sum(
        axis=0
    )
    mean = grid @ weights
    sd = np.sqrt(grid**2 @ weights - mean**2)
    whole = hd.fit(model, y, "sequential", seed=1)
    resumed = hd.update(hd.fit(model, y[:60], "sequential", seed=1), y[60:], seed=1)
    for result in (whole, resumed):
        path = result["filtering"].isel(parameter=0)
        assert path["ess"].min() > FEWEST
        assert (abs(path["parameter_mean"] - mean) < 4.5 * sd / np.sqrt(FEWEST)).all()
        np.testing.assert_allclose(path["parameter_sd"], sd, rtol=0.15)
        assert not warning_names(result) - {"DataConflictWarning"}


def test_a_few_days_are_reweighted_and_many_are_refitted(tmp_path):
    result = hd.fit("cir", Y[:400], seed=1)
    for stop in (401, 402, 440):
        result = hd.update(result, Y[len(result["observed_data"]["y"]) : stop], seed=stop)
    fresh = hd.fit("cir", Y[:440], seed=2)
    assert result.attrs["updated"] == "reweighted"
    assert_near(result, fresh)
    error = np.hypot(*(each.attrs["log_evidence_error"] for each in (result, fresh)))
    assert hd.log_evidence(result) == pytest.approx(hd.log_evidence(fresh), abs=4 * error + 0.02)
    changed = pd.concat([Y[:440], 2 * Y[440:]])
    hd.update(hd.save(result, file := tmp_path / "fit.nc"), changed[440:], seed=2, out=file)
    assert hd.load(file).attrs["updated"] == "refitted"
    pd.testing.assert_frame_equal(
        hd.summary(hd.load(file)), hd.summary(hd.fit("cir", changed, seed=2))
    )


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (Y[398:403] + np.r_[0, 1, 0, 0, 0], "disagree with the old at 2021-07-13"),
        (Y[420:425], "gap between 2021-07-13 and 2021-08-11"),
        (Y[390:400], "nothing new"),
        (Y[400:403][::-1], "oldest first"),
        (pd.concat([Y[400:402], Y[401:403]]), "two rows for 2021-07-15"),
        (pd.Series(1.0, pd.to_datetime(["2021-07-11", "2021-07-14"])), "row for 2021-07-11"),
    ],
)
def test_dates_that_do_not_fit_are_named_and_the_file_is_kept(new, message, tmp_path):
    before = hd.save(
        hd.fit("cir", Y[:400], "qml", seed=1), file := tmp_path / "fit.nc"
    ).read_bytes()
    with pytest.raises(hd.DataError, match=message):
        hd.update(file, new, out=file)
    assert file.read_bytes() == before


def test_overlaps_holidays_and_bare_values_are_taken():
    old, whole = (hd.fit("cir", Y[:stop], "qml", seed=1) for stop in (400, 403))
    with pytest.warns(
        hd.DataConflictWarning, match="overlap the old, from 2020-01-01 to 2021-07-13"
    ):
        overlapping = hd.update(old, Y[:403], seed=1)
    for result in (overlapping, hd.update(old, Y[400:403].tolist(), seed=1)):
        pd.testing.assert_frame_equal(hd.summary(result), hd.summary(whole))
        assert hd.states(result, draws=2).index.equals(Y.index[:403])
    with pytest.warns(hd.DataConflictWarning, match="no row for 2021-07-14"):
        hd.update(old, Y[401:403])


def test_covariates_lags_and_times_carry_over():
    model = (
        hd.load_model("vasicek")
        .with_covariates(mean=["a", "lag1"])
        .with_values(mean_a=1, mean_lag1=0.3)
    )
    x, times = (
        pd.DataFrame({"a": np.sin(np.arange(700))}, Y.index),
        np.cumsum(1 + np.arange(700) % 3 / 2),
    )
    old = known(model, Y[:400], covariates=x, times=times[:400])
    ours = hd.update(old, Y[395:410], covariates=x, times=times[395:410])
    expected = hd.log_likelihood(model, Y[:410], model.values, covariates=x, times=times[:410])
    assert ours.attrs["log_likelihood"] == pytest.approx(expected, abs=2e-3)


def test_known_parameters_give_kalman_s_filter_and_residuals():
    y = gaussian_model().simulate(8, 1)["y"]
    result, theirs = known(gaussian_model(), y), kalman(y, 0.3, 0.5, 0.8, 0.6)
    np.testing.assert_allclose(
        hd.states(result, "filtered")["mean"] - 0.5, theirs.filtered_state[0], atol=2e-3
    )
    np.testing.assert_allclose(
        hd.residuals(result)["score"], theirs.standardized_forecasts_error[0], atol=5e-3
    )
    assert (hd.summary(result)["sd"] < 1e-12).all()
    assert hd.check(result, draws=5)["posterior_predictive"]["y"].shape == (1, 5, 8)


def test_the_command_line_updates_in_place(cli, tmp_path):
    prices = np.exp((simulated("sv", 700) / 100).cumsum()).set_axis(Y.index).rename("close")
    prices[:400].to_csv(data := tmp_path / "prices.csv", index_label="date")
    cli(
        "fit", data, "-m", "sv", "--prices", "--method", "qml", "--out", file := tmp_path / "fit.nc"
    )
    prices[:405].to_csv(data, index_label="date")
    assert "disagree" in cli("update", file, data, "--prices", "--scale", 100)[2]
    assert "5 new rows" in cli("update", file, data, "--prices")[2]
    assert hd.load(file)["observed_data"].sizes["time"] == 404


def test_the_filters_paths_are_drawn_over_the_exact_one():
    reference = fitted("cir", 100, "sequential", points=300)
    axes = hd.plot_parameter_paths(fitted("cir", 100, "ekf"), reference).axes[0]
    (line,) = (line for line in axes.lines if line.get_label() == "exact mean")
    np.testing.assert_array_equal(line.get_ydata(), reference["filtering"]["parameter_mean"][:, 0])


@pytest.mark.wide
def test_a_far_point_on_too_coarse_a_grid_does_not_capture_the_cloud():
    ours, exact = (fitted("heston", 150, method) for method in ("sequential", "exact"))
    error = np.sqrt(2 / FEWEST + 1 / 1000)  # a quarter of exact's draws
    for name, draws in exact.posterior.items():
        assert (
            abs(np.log(ours.posterior[name]).mean() - np.log(draws).mean())
            < 4 * error * np.log(draws).std()
        )
