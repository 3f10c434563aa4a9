"""Volatility in the user's terms: for one return, for a year, and in the fan chart."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import hiddendiff as hd
from hiddendiff.analysis.volatility import returns_a_year
from hiddendiff.data.frequency import frequency_of
from hiddendiff.filtering.dataset import observe

from helpers import fitted, known, simulated

SV = hd.load_model("sv")
BAND = ["volatility", "volatility_lower", "volatility_upper"]
ANNUAL = [f"annual_{column}" for column in BAND]
HOURS = pd.date_range("2020-01-06", periods=24 * 30, freq="h")


def dated(name, freq):
    return simulated(name, 100).set_axis(pd.date_range("2020-01-01", periods=100, freq=freq))


@cache
def daily():
    return known(SV, dated("sv", "B"))


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.bdate_range("2020", periods=300).delete([5, 60, 61]), 252),
        (pd.bdate_range("2020", periods=60, freq="C", weekmask="Sun Mon Tue Wed Thu"), 252),
        (pd.date_range("2020", periods=60, tz="Europe/Paris"), 365),
        (pd.date_range("2020", periods=60, freq="W"), 52),
        (pd.period_range("2020", periods=60, freq="M"), 12),
        (pd.date_range("2020", periods=60, freq="QE"), 4),
        (pd.date_range("1950", periods=60, freq="YE"), 1),
        (HOURS, 24 * 365),
        (HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 10) & (HOURS.hour < 17)], 7 * 252),
        (HOURS[:100], None),
        (pd.RangeIndex(60), None),
    ],
)
def test_the_dates_tell_how_many_rows_make_a_year(index, expected):
    found = frequency_of(index, np.ones(len(index), bool))
    assert (found and found.per_year) == expected


def test_blank_weekends_add_nothing_to_a_year():
    days = pd.date_range("2020", periods=100)
    assert frequency_of(days, days.day_of_week < 5).per_year == 252


def test_a_far_forecast_has_the_volatility_of_the_stationary_law():
    model = SV.with_values(mu=-8.0, phi=0.5, sigma=0.4)
    y = model.simulate(100, 1)["y"].set_axis(pd.bdate_range("2020", periods=100))
    last = hd.forecast(known(model, y), 30, paths=100, seed=1).iloc[-1]
    log_variance = stats.norm(-8.0, 0.4 / np.sqrt(1 - 0.5**2))
    expected = np.exp(log_variance.ppf([0.5, 0.05, 0.95]) / 2)
    np.testing.assert_allclose(last[BAND], expected, rtol=2e-3)
    np.testing.assert_allclose(last[ANNUAL], np.sqrt(252) * expected, rtol=2e-3)


def test_a_year_is_the_user_s_or_the_dates_or_else_is_not_guessed():
    asked = hd.states(daily(), periods_per_year=100)
    np.testing.assert_allclose(asked[ANNUAL], 10 * asked[BAND])
    assert hd.states(daily()).attrs["periods_per_year"] == 252
    undated = hd.states(known(SV, simulated("sv", 100)))
    assert list(undated)[-3:] == BAND
    assert undated.attrs["periods_per_year"] is None


@pytest.mark.wide
def test_heston_s_annual_volatility_is_the_root_of_its_state():
    result = known(hd.load_model("heston"), simulated("heston", 100))
    path = hd.states(result)
    np.testing.assert_allclose(path[ANNUAL], np.sqrt(path[["median", "lower", "upper"]]))
    ahead = hd.forecast(result, 3, paths=100, seed=1)
    np.testing.assert_allclose(ahead["annual_volatility"], np.sqrt(ahead["state_median"]))


@pytest.mark.wide
def test_dates_that_contradict_dt_set_the_year():
    with pytest.warns(hd.DataConflictWarning, match="dt = 1/252"):
        result = known(hd.load_model("heston"), dated("heston", "W"))
    assert hd.states(result).attrs["periods_per_year"] == 52


@pytest.mark.wide
def test_a_future_covariate_shifts_the_volatility_and_an_unknown_lag_blanks_it():
    y = simulated("sv", 100)
    event = SV.with_covariates(level=["event"]).fix(**SV.values, level_event=2.0)
    result = hd.fit(event, y, covariates=pd.DataFrame({"event": np.arange(100) % 2}))
    future = pd.DataFrame({"event": [0, 1]}, index=[100, 101])
    ahead = hd.forecast(result, 2, covariates=future, paths=100, seed=1)
    expected = np.exp((ahead["state_median"] + [0, 2]) / 2)
    np.testing.assert_allclose(ahead["volatility"], expected)

    lagged = hd.fit(SV.with_covariates(level=["lag1"]).fix(**SV.values, level_lag1=0.1), y)
    ahead = hd.forecast(lagged, 3, paths=1000, seed=1)
    assert ahead["volatility"].isna().tolist() == [False, True, True]
    pyplot.close(hd.plot_forecast(lagged, ahead))


@pytest.mark.parametrize("given", [0, -1, np.nan, np.inf, True, "252"])
def test_a_year_must_be_a_positive_number(given):
    with pytest.raises(hd.OptionError, match="positive number"):
        hd.states(daily(), periods_per_year=given)


def test_only_returns_can_be_annualised():
    with pytest.raises(hd.OptionError, match="not one of returns"):
        hd.forecast(fitted("cir", 300, "qml"), periods_per_year=252)


def test_the_fan_chart_opens_from_the_recent_path():
    ahead = hd.forecast(daily(), 5, paths=100, seed=1)
    figure = hd.plot_forecast(daily(), ahead, history=30)
    past, fan = (line.get_ydata() for line in figure.axes[1].lines[:2])
    pyplot.close(figure)
    np.testing.assert_allclose(past, hd.states(daily())["volatility"].tail(30))
    np.testing.assert_allclose(fan, [past[-1], *ahead["volatility"]])


def test_blank_rows_on_weekdays_that_never_have_a_value_add_nothing():
    days = pd.date_range("2020-01-06", periods=1400)
    assert frequency_of(days, days.day_of_week == 4).per_year == 52
    assert frequency_of(days, days.day_of_week < 4).per_year == pytest.approx(4 * 52.2, abs=1)


@pytest.mark.parametrize(("name", "expected"), [("heston", 252), ("sv", 261)])
def test_with_times_a_year_counts_steps_and_not_rows(name, expected):
    model, days = hd.load_model(name), pd.bdate_range("2020-01-06", periods=1500)
    y = pd.Series(0.01, days)[np.random.default_rng(1).uniform(size=1500) < 0.65]
    series = observe(model, y, hd.times_from_dates(y.index, model.state.dt, "B"))
    assert returns_a_year(model, series, None).per_year == expected
