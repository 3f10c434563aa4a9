"""Rows meet by date and columns by name: in a fit, in an update, and in a forecast."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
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
    return observe(MODEL, y, None, covariates).covariates["a"].tolist()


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


def test_a_series_and_its_covariates_from_one_table_stay_together_whatever_its_other_dates():
    table = pd.DataFrame(
        {"y": Y, "a": A, "revised": DAYS[::-1], "settle_date": DAYS + 2 * DAYS.freq}
    )
    assert matched(table["y"], table) == A.tolist()
    assert matched(table["y"].set_axis(DAYS), table.drop(columns="revised")) == A.tolist()
    old = known(MODEL, table["y"][10:30], covariates=table)
    assert inputs_of(hd.update(old, table["y"][30:], covariates=table))[2]["a"].tolist() == [
        *A[10:]
    ]
    assert abs(quietly(hd.forecast, old, 1, covariates=table)["y_mean"].iloc[0] - A[30]) < 2


@pytest.mark.parametrize("index", [YEARS, pd.Index(YEARS.year)])
def test_a_column_of_years_dates_the_past_and_the_future(index):
    table = pd.DataFrame({"Year": YEARS.year, "a": A})[::-1].reset_index(drop=True)
    old = known(MODEL, pd.Series(Y, index)[:30], covariates=table)
    for future in (table, table[:12], table[8:10]):
        assert abs(quietly(hd.forecast, old, 2, covariates=future)["y_mean"] - A[30:32]).max() < 2


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"w{week}" for week in range(40)]),
        pd.MultiIndex.from_product([range(2000, 2010), range(1, 5)]),
        pd.period_range("1990Q1", periods=40, freq="Q").astype(str),
        pd.date_range("2020", periods=40, freq="28D"),
    ],
)
def test_rows_with_any_labels_count_once(index):
    y = pd.Series(np.sin(A).round(1), index)
    updated = inputs_of(hd.update(known(gaussian_model(), y.iloc[:30]), y.iloc[28:]))[0]
    assert updated.index.tolist() == index.tolist()


def test_an_undated_overlap_is_found_from_one_exact_value_or_from_many_near_ones():
    y = simulated("sv", 80).to_numpy()
    old = known(hd.load_model("sv"), y[:70])
    assert len(inputs_of(hd.update(old, y[69:]))[0]) == 80
    with pytest.raises(hd.DataError, match="disagree with the old at index 40"):
        hd.update(old, y[40:].round(3))


def test_undated_new_values_get_the_dates_of_their_times():
    table = pd.DataFrame({"a": A}, DAYS)
    old = known(MODEL, pd.Series(Y, DAYS)[:30], covariates=table, times=np.arange(30))
    updated = hd.update(old, Y[[33, 38]], times=[33, 38], covariates=table)
    assert inputs_of(updated)[2]["a"][30:].tolist() == A[[33, 38]].tolist()


def test_daily_rows_after_monthly_ones_are_pointed_out():
    old = known(gaussian_model(), pd.Series(np.sin(A), MONTHS))
    with pytest.warns(hd.DataConflictWarning, match="keep one frequency"):
        hd.update(old, pd.Series(0.1, pd.date_range("2023-05-01", periods=3)))


def test_covariates_beside_a_long_table_follow_its_rows():
    long = pd.DataFrame({"id": np.repeat(["p", "q"], 20), "date": np.tile(DAYS[:20], 2), "y": Y})[
        ::-1
    ]
    covariates = long[["id"]].assign(a=A[::-1])
    results = hd.fit_each(MODEL.fix(**MODEL.values), long, by="id", covariates=covariates, cores=1)
    assert inputs_of(hd.select_series(results, "q"))[2]["a"].tolist() == A[20:].tolist()
