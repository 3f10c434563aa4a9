"""Rows meet by date and columns by name: in a fit, in an update, and in a forecast."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hiddendiff as hd
from hiddendiff.filtering.observing import observe
from hiddendiff.results.container import inputs_of

from helpers import gaussian_model, known, quietly, simulated

MODEL = gaussian_model().with_covariates(mean=["a"]).with_values(mean_a=1.0)
A = np.arange(40.0) ** 1.5
Y = A + np.sin(A)
DAYS, MONTHS = (
    pd.bdate_range("2023-03-01", periods=40),
    pd.date_range("2020", periods=40, freq="MS"),
)
HOURS = pd.date_range("2023-03-25 12:00", periods=40, freq="h", tz="Europe/Paris")
YEARS = pd.date_range("1980", periods=40, freq="YS")


def matched(y, covariates):
    return observe(MODEL, y, None, covariates).side["a"].tolist()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DAYS.tz_localize("Asia/Tokyo"), DAYS.tz_localize("America/New_York")),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC")),
        (DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC"), DAYS.tz_localize("Asia/Tokyo")),
        (DAYS + pd.Timedelta(hours=17), pd.Index(DAYS.date)),
        (pd.MultiIndex.from_product([["IBM"], DAYS]), DAYS.strftime("%d %b %Y")),
        (MONTHS, MONTHS + pd.offsets.MonthEnd()),
        (MONTHS + pd.offsets.BMonthEnd(), MONTHS.to_period("M")),
        (HOURS, HOURS.tz_convert("UTC")),
        (YEARS, pd.Index(YEARS.year)),
        (pd.Index(YEARS.year), YEARS.to_period("Y")),
        (pd.RangeIndex(40), pd.RangeIndex(40)),
    ],
)
def test_the_same_dates_meet_in_any_form_and_order(ours, theirs):
    y, table = pd.Series(Y, ours), pd.DataFrame({"a": A}, theirs)
    assert matched(y, table[::-1]) == A.tolist()
    old = known(MODEL, y[:30], covariates=table[:30])
    assert (
        quietly(hd.forecast, old, 2, covariates=table[::-1])["y_mean"].sub(A[30:32]).abs().max() < 2
    )
    new = hd.update(old, pd.Series(Y, theirs)[27:], covariates=table[::-1])
    assert inputs_of(new)[2]["a"].tolist() == A.tolist()


def test_dates_may_be_a_column_of_either_table():
    table = pl.DataFrame({"Date": DAYS.date.tolist(), "a": A}).reverse()
    assert matched(pd.DataFrame({"day": DAYS, "y": Y}), table) == A.tolist()
    by_year = pd.DataFrame({"year": YEARS.year, "a": A})[::-1].reset_index(drop=True)
    assert matched(pd.Series(Y, pd.Index(YEARS.year, name="year")), by_year) == A.tolist()


def test_a_bare_array_follows_the_table_s_order_or_its_dates():
    assert matched(Y, pd.DataFrame({"a": A}, np.arange(40)[::-1])) == A.tolist()
    assert matched(Y, pd.DataFrame({"a": A}, DAYS)[::-1]) == A.tolist()


def test_hours_without_a_zone_are_not_guessed():
    with pytest.raises(hd.DataError, match="time zone"):
        matched(pd.Series(Y, HOURS), pd.DataFrame({"a": A}, HOURS.tz_localize(None)))


def test_a_forecast_follows_a_table_s_holiday_and_refuses_its_gap():
    table = pd.DataFrame({"a": A}, DAYS)
    result = known(MODEL, pd.Series(Y, DAYS)[:30], covariates=table)
    assert quietly(hd.forecast, result, 2, covariates=table.drop(DAYS[30])).index.equals(
        DAYS[31:33]
    )
    with pytest.raises(hd.DataError, match="leave a gap"):
        hd.forecast(result, 2, covariates=table[37:])
    with pytest.warns(hd.DataConflictWarning, match="same unit and origin"):
        hd.forecast(result, 2, covariates=100 * table)
    with pytest.raises(hd.DataError, match="have 0 rows"):
        hd.forecast(result, 2, covariates={"a": A[:30]})


@pytest.mark.parametrize(
    ("rows", "covariates"), [(slice(30, 40), A), (slice(25, 40), A[25:]), (slice(40), A[30:])]
)
def test_undated_rows_that_are_given_again_count_once(rows, covariates):
    old = known(MODEL, Y[:30], covariates={"a": A[:30]})
    y, _, table = inputs_of(hd.update(old, Y[rows].astype("float32"), covariates={"a": covariates}))
    np.testing.assert_allclose([y, table["a"]], [Y, A], rtol=1e-6)


def test_an_undated_series_given_again_in_another_unit_is_refused():
    y = simulated("sv", 60).to_numpy()
    with pytest.raises(hd.DataError, match="disagree with the old at index 0"):
        hd.update(known(hd.load_model("sv"), y[:50]), 100 * y)


def test_counts_that_repeat_by_chance_are_new():
    old = known(hd.load_model("poisson-ar1"), [3, 1, 0, 2, 1, 0, 2])
    assert len(inputs_of(hd.update(old, [1, 0, 2, 4]))[0]) == 11


def test_revised_covariates_and_another_clock_are_refused_with_the_date():
    y, table = pd.Series(Y, DAYS), pd.DataFrame({"a": A}, DAYS)
    old = known(MODEL, y[:30], covariates=table, times=np.arange(30))
    with pytest.raises(hd.DataError, match='2023-03-02: "a" is 2'):
        hd.update(old, y[30:], covariates=2 * table, times=np.arange(30, 40))
    with pytest.raises(hd.DataError, match="times disagree"):
        hd.update(old, y[28:], covariates=table, times=2 * np.arange(12))
    shifted = hd.update(old, y[29:], covariates=table, times=np.arange(11))
    assert inputs_of(shifted)[1].tolist() == list(range(40))


def test_the_return_and_its_measure_are_told_apart_by_name_or_by_their_values():
    model, table = hd.load_model("realized-sv"), simulated("realized-sv", 200)
    named = table.set_axis(["r", "log rv"], axis=1)
    expected = hd.log_likelihood(model, table, model.values)
    for given in (table.iloc[:, ::-1], named.iloc[:, ::-1], table.to_numpy()[:, ::-1]):
        assert hd.log_likelihood(model, given, model.values) == expected
    updated = hd.update(known(model, named[:-1]), named.iloc[-1, ::-1])
    assert updated.attrs["log_likelihood"] == pytest.approx(expected, abs=1e-3)
