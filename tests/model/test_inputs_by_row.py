"""Exposure, trials, categories, missing covariates, and the first rows of a flat start."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hiddendiff as hd
from hiddendiff.results.arviz_versions import unpack

from helpers import gaussian_model, known, quietly, shared, warning_names

POISSON = hd.load_model("poisson-ar1")
SIZES = np.resize([5.0, 40, 0, 300, 12], 45)
NODES = np.linspace(-4, 6, 500)


def by_dense_grid(densities):
    """The log-likelihood under the state of `poisson-ar1`, from g at each time and node."""
    step = stats.norm.pdf(NODES, 1 + 0.8 * (NODES[:, None] - 1), 0.4) * (NODES[1] - NODES[0])
    law = stats.norm.pdf(NODES, 1, 0.4 / 0.6) * (NODES[1] - NODES[0])
    for density in densities:
        law = law * density @ step
    return np.log(law.sum())


@pytest.mark.wide_for("law1", "law2")
@pytest.mark.parametrize(
    ("law", "given_size"),
    [
        (hd.Counts("poisson", exposure="n"), lambda n: stats.poisson(n * np.exp(NODES))),
        (hd.Counts("binomial", trials="n"), lambda n: stats.binom(int(n), special.expit(NODES))),
        (
            hd.Counts("negative-binomial", exposure="n"),
            lambda n: stats.nbinom(10, 10 / (10 + n * np.exp(NODES))),
        ),
    ],
)
def test_exposure_and_trials_by_row_match_a_dense_grid(law, given_size, tmp_path):
    model, table = POISSON.with_observation(law), {"n": SIZES}
    y = model.simulate(45, 1, covariates=table)["y"].to_numpy(copy=True)
    assert not y[SIZES == 0].any()
    expected = by_dense_grid(given_size(n).pmf(count) for n, count in zip(SIZES, y, strict=True))
    result = hd.load(hd.save(quietly(known, model, y, covariates=table), tmp_path / "fit.nc"))
    assert result.attrs["log_likelihood"] == pytest.approx(expected, abs=1e-3)
    assert result.attrs["format_version"] == 3
    small, large = (
        hd.forecast(result, 1, covariates={"n": [n]})["y_mean"].iloc[0] for n in (2, 50)
    )
    assert large / small == pytest.approx(25, rel=1e-3)
    y[2] = 1
    with pytest.raises(hd.DataError, match=r'"n".* has 1 at index 2'):
        hd.fit(model, y, covariates=table)


@pytest.mark.wide
def test_alcohol_deaths_give_the_published_variance_and_trend():
    table = pd.read_csv(shared("alcohol.csv"))
    model = hd.Model(hd.RandomWalk(), hd.Counts("poisson", exposure="population"))
    model = model.with_covariates(level=["year"])
    fit = hd.summary(quietly(hd.fit, model, table["deaths"], "mle", covariates=table))
    # KFAS integrates the state out by Laplace's approximation.
    assert_allclose(fit["estimate"], [0.004697, 0.02248], rtol=1e-3)


@pytest.mark.parametrize("size", [1e3, 1e7, 1e15])
def test_a_negative_binomial_keeps_its_digits_on_the_way_to_poisson_s_law(size):
    y = POISSON.simulate(30, 1)["y"].to_numpy()
    rate = np.exp(NODES)
    ways = [np.log1p(np.arange(count) / size).sum() - special.gammaln(count + 1) for count in y]
    logs = np.c_[ways] + y[:, None] * NODES - (y[:, None] + size) * np.log1p(rate / size)
    model = POISSON.with_observation(hd.Counts("negative-binomial"))
    value = hd.log_likelihood(model, y, POISSON.values | {"size": size})
    assert value == pytest.approx(by_dense_grid(np.exp(logs)), abs=1e-4)


def test_a_negative_binomial_is_fitted_with_no_prior_given():
    model = POISSON.with_observation(hd.Counts("negative-binomial")).fix(phi=0.8, sigma=0.4)
    y = model.simulate(300, 1, {"size": 2.0})["y"]
    size = hd.summary(quietly(hd.fit, model, y, seed=1)).loc["size"]
    assert abs(size["estimate"] - 2) < 4 * size["sd"] < 2


def test_categories_become_dummies_that_a_result_remembers(tmp_path):
    kinds = pd.Series(np.resize(["Tue", "Mon", "Wed"], 63))
    y = gaussian_model().simulate(60, 1)["y"] + 2.0 * (kinds[:60] == "Wed")
    model = gaussian_model().with_covariates(mean=["day"])
    result = hd.fit(model, y, "qml", covariates={"day": kinds[:60]})
    dummies = pd.get_dummies(kinds[:60]).add_prefix("day_")
    by_hand = hd.fit(model.with_covariates(["day_Tue", "day_Wed"]), y, "qml", covariates=dummies)
    pd.testing.assert_frame_equal(hd.summary(result), hd.summary(by_hand))
    opened = hd.load(hd.save(result, tmp_path / "fit.nc"))
    monday, wednesday = (
        hd.forecast(opened, 1, covariates={"day": [day]}, draws=9)["y_mean"].iloc[0]
        for day in ("Mon", "Wed")
    )
    assert wednesday - monday == pytest.approx(2, abs=0.8)
    with pytest.raises(hd.DataError, match=r'is "Thu" .* only for Mon, Tue, Wed'):
        hd.update(opened, [0.0], covariates={"day": ["Thu"]})
    ordered = pd.Categorical(kinds[:60], ["Wed", "Sun", "Mon", "Tue"])
    result = hd.fit(model, y, "qml", covariates={"day": ordered})
    assert hd.model_of(result).free[3:] == ("mean_day_Mon", "mean_day_Tue")


def test_a_covariate_may_be_missing_only_where_the_series_is():
    model, a = gaussian_model().with_covariates(level=["a"]).with_values(level_a=1), np.arange(30.0)
    y = model.simulate(30, 1, covariates={"a": a})["y"].mask(a == 7)
    whole, holed = (known(model, y, covariates={"a": x}) for x in (a, np.where(a == 7, np.nan, a)))
    expected = hd.states(whole)
    expected.loc[7, ["signal", "signal_lower", "signal_upper"]] = np.nan
    pd.testing.assert_frame_equal(hd.states(holed), expected)
    with pytest.raises(hd.DataError, match="no value at index 8"):
        known(model, y, covariates={"a": np.where(a == 8, np.nan, a)})


@pytest.mark.wide_for("exact")
@pytest.mark.parametrize("method", ["exact", "sequential", "qml", "ksapf"])
def test_leading_gaps_change_nothing_under_a_flat_start(method):
    nile = hd.load_sample("nile")
    late = nile.mask(np.arange(100) < 40)
    options = {"ksapf": {"particles": 300, "chains": 1}, "sequential": {"points": 200}}.get(
        method, {}
    )
    ours, theirs = (hd.fit("local-level", y, method, seed=1, **options) for y in (late, nile[40:]))
    pd.testing.assert_frame_equal(hd.summary(ours), hd.summary(theirs))
    if "filtering" in unpack(ours):
        assert_allclose(ours["filtering"]["ess"][..., 40:], theirs["filtering"]["ess"])
    else:
        states = hd.states(ours, draws=3)
        assert states[:40].isna().all(axis=None)
        assert_allclose(states[40:], hd.states(theirs, draws=3))


def test_first_counts_of_zero_are_left_out_of_a_flat_start_aloud():
    model, y = POISSON.with_initial("flat"), [0, 0, 3, 1, 0, 4, 2]
    result, later = known(model, y), known(model, y[2:])
    assert result.attrs["log_likelihood"] == later.attrs["log_likelihood"]
    assert "first 2 observation" in dict(hd.warnings_of(result))["DataConflictWarning"]
    assert not warning_names(later)
