"""Each fault in the data is named, and data without it raise no alarm."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.inference.screening import screen

from helpers import gaussian_model, pound_dollar, shared, simulated

DAYS = pd.bdate_range("2015-01-05", periods=600)


def said(model, y, times=None):
    model = hd.load_model(model).without_values()
    return " ".join(map(str, screen(model, observe(model, y, times))))


def dated(name, index=DAYS):
    return simulated(name, len(index)).set_axis(index)


@pytest.mark.parametrize("change", [lambda y: y, lambda y: 100 * (y - y.mean()).to_numpy()])
def test_filled_days_are_read_as_missing_with_or_without_dates_and_demeaning(change):
    prices = np.exp(dated("heston").cumsum()).asfreq("D")
    y = change(hd.log_returns(prices.ffill()))
    blank = np.where(prices.isna()[1:], np.nan, y)
    result = hd.fit("sv", y, "qml")
    assert "filled forward" in dict(hd.warnings_of(result))["ZeroReturnsWarning"]
    np.testing.assert_allclose(hd.summary(result), hd.summary(hd.fit("sv", blank, "qml")))


def test_rounded_zeros_stay_rounded_also_after_demeaning():
    y = simulated("sv", 1500).round(1)
    assert "rounded values" in said("sv", y)
    assert "after demeaning. They were read as rounded" in said("sv", y - 1e-4)


@pytest.mark.parametrize("residues", [[1e-200], [-3e-17, 2e-16, 1e-300], [6e-8, -1.2e-7, 6e-8]])
def test_a_residue_has_the_likelihood_of_a_zero(residues):
    model, found = hd.load_model("heston"), []
    for values in (residues, 0.0):
        y = simulated("heston", 200).to_numpy(copy=True)
        y[20 : 20 + len(residues)] = values
        found.append(hd.log_likelihood(model, y, model.values))
    assert found[0] == found[1]


def test_levels_that_are_filled_forward_are_named():
    assert "filled forward" in said("vasicek", dated("vasicek").asfreq("D").ffill())
    assert not said("vasicek", dated("vasicek").round(1))


@pytest.mark.wide_for("heston-leverage", "sv-t")
@pytest.mark.parametrize("name", ["sv", "sv-t", "heston", "heston-leverage", "cir-sv"])
@pytest.mark.parametrize("row", [0, 300, 599])
def test_a_split_is_named_by_its_date(name, row):
    y = dated("heston")
    y.iloc[row] += np.log(3)
    assert f"at {DAYS[row].date()}:" in said(name, y)


@pytest.mark.wide_for("cir-noisy", "hyperbolic")
@pytest.mark.parametrize("name", ["cir", "vasicek", "hyperbolic", "cir-noisy"])
@pytest.mark.parametrize("row", [0, 300, 599])
def test_a_slipped_decimal_point_is_named_and_its_neighbours_are_not(name, row):
    y = dated(name)
    y.iloc[row] = 25.0
    assert f"explain 25 at {DAYS[row].date()}:" in said(name, y)


@pytest.mark.parametrize("method", ["contrast", "qml", "mle", "ekf"])
def test_every_method_passes_the_screen_s_warning_on(method):
    y = dated("heston")
    y.iloc[100] -= np.log(2)
    with pytest.warns(hd.DataConflictWarning, match="2015-05-25"):
        hd.fit("sv", y, method, seed=1)


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (pd.period_range("1970", periods=600, freq="M"), "dt = 1/12"),
        (pd.date_range("2020", periods=600, freq="h"), "1 hours"),
        (pd.date_range("1990", periods=300, freq="MS").append(DAYS[:300]), "Keep one frequency"),
    ],
)
def test_dates_that_disagree_with_dt_are_named(index, words):
    assert words in said("heston", dated("heston", index))


def test_a_dt_that_fits_the_dates_raises_no_alarm_and_times_do_not_excuse_weekly_returns():
    weekly = dated("heston", pd.date_range("2000", periods=600, freq="W"))
    assert not said(replace(hd.load_model("heston"), state=hd.CIR(1 / 52)), weekly)
    assert not said("sv", weekly)
    assert "5 times too large" in said("heston", weekly, np.arange(600) * 5 / 252)


def test_values_below_a_positive_state_s_reach_are_named():
    assert "below zero" in said("cir", dated("cir") - 1.0)
    assert "below zero" in said("cir-noisy", -dated("cir-noisy"))
    assert "at least 1" in said(hd.load_model("cir-sv").fix(level=0.0), dated("heston"))


def test_a_noise_that_the_series_has_no_room_for_is_named():
    assert "fixes the variance of the noise at 0.1" in said("cir", dated("cir") / 10)
    assert "noise" in said(gaussian_model(5.0), gaussian_model(0.3).simulate(200, 1)["y"])


@pytest.mark.wide_for("bates")
@pytest.mark.parametrize("name", hd.list_models())
def test_a_model_s_own_series_raise_no_alarm(name):
    for seed in range(12):
        assert not said(name, simulated(name, [15, 150, 1500][seed % 3], seed))


@pytest.mark.parametrize(
    "name", ["sv", "sv-t", "sv-leverage", "heston", "heston-leverage", "cir-sv"]
)
def test_crashes_that_really_happened_raise_no_alarm(name):
    y = pd.read_csv(shared("sp500_svdnf.csv"), index_col="date", parse_dates=True)["simple_return"]
    for series in (y, y - y.mean(), y["2007":"2009"], y["2020"], pound_dollar() / 100):
        assert said(name, series) == "" or (series == 0).any()
        assert "Model" not in said(name, series)
