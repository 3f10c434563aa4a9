"""Numbered weeks and days, R's row names, and columns of dates that date nothing."""

import io

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd


def read(table, column=None, **options):
    text = table if isinstance(table, str) else table.to_csv(index=False)
    return hd.read_series(io.StringIO(text), column, **options)


def counts(n):
    return [100 + 7 * i % 31 for i in range(n)]


def weeks(*spans):
    """A table with these (year, first week, last week)."""
    rows = [(year, week) for year, first, last in spans for week in range(first, last + 1)]
    return pd.DataFrame(rows, columns=["year", "week"]).assign(cases=counts(len(rows)))


# The CDC's week 1 began on Sunday 30 December 2007, and on Sunday 4 January 2015.
@pytest.mark.parametrize(
    ("table", "first_monday"),
    [
        (weeks((2008, 1, 53), (2009, 1, 52), (2010, 1, 5)), "2007-12-31"),
        (weeks((2015, 1, 52), (2016, 1, 9)), "2015-01-05"),
        (weeks((2015, 1, 53), (2016, 1, 9)), "2014-12-29"),
    ],
    ids=["with the CDC's week 53", "without ISO's", "with ISO's"],
)
def test_weeks_are_read_in_the_calendar_that_leaves_no_gap(table, first_monday):
    mondays = pd.date_range(first_monday, periods=len(table), freq="7D")
    codes = 100 * table["year"] + table["week"]
    for written in (
        table,
        table[::-1],
        table.set_axis(["MMWR Year", "MMWR_WEEK", "cases"], axis=1),
        table.rename(columns={"week": "week_no"}),
        pd.DataFrame({"epiweek": codes, "cases": table["cases"]}),
        pd.DataFrame(
            {"year_week": [f"{c // 100}-{c % 100:02}" for c in codes], "n": table["cases"]}
        ),
    ):
        y = read(written)
        assert list(y.index) == list(mondays)
        assert y.tolist() == table["cases"].tolist()


@pytest.mark.parametrize("first", [0, 1])
def test_weeks_that_are_cut_at_new_year_keep_their_order(first):
    table = weeks((2021, 40, 52 + first), (2022, first, 52 + first), (2023, first, 9))
    assert read(table[::-1]).tolist() == table["cases"].tolist()


def test_a_week_that_no_calendar_has_is_named():
    with pytest.raises(hd.DataError, match=r"Line 16.*W54"):
        read(weeks((2014, 40, 54), (2015, 1, 9)))


def test_the_finest_part_of_the_year_dates_the_rows():
    days = pd.date_range("2019-11-04", periods=140)
    table = pd.DataFrame({"year": days.year, "day_of_year": days.day_of_year, "n": counts(140)})
    assert list(read(table[::-1]).index) == list(days)
    mondays = pd.date_range("2021-01-04", periods=30, freq="7D")
    table = weeks((2021, 1, 30)).assign(month=mondays.month)
    assert list(read(table).index) == list(mondays)


def test_a_day_that_is_observed_once_a_year_is_a_series():
    y = read(pd.DataFrame({"year": range(1990, 2010), "doy": counts(20)}))
    assert list(y.index) == list(pd.date_range("1990", periods=20, freq="YS"))
    assert y.tolist() == counts(20)


def test_an_unknown_part_of_the_year_is_refused_with_the_way_out():
    table = weeks((2001, 1, 26), (2002, 1, 26)).rename(columns={"week": "fortnight"})
    with pytest.raises(hd.DataError, match="--date-column none"):
        read(table, "cases")


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
@pytest.mark.parametrize(
    "name",
    [lambda i: i + 1, lambda i: 3 * i + 7, lambda i: f"site_{chr(97 + i)}"],
    ids=["all", "some", "text"],
)
@pytest.mark.parametrize("first", ["births", "year"])
def test_r_s_row_names_shift_no_column(separator, name, first):
    rows = [[f'"{name(i)}"', str(1950 + i), str(n)] for i, n in enumerate(counts(20))]
    text = "\n".join(map(separator.join, [[f'"{first}"', '"cases"'], *rows]))
    assert read(text, "cases").tolist() == counts(20)


def test_r_s_row_names_beside_a_column_of_dates():
    days = pd.bdate_range("2020", periods=20)
    rows = [f"{i + 1} {day:%Y-%m-%d} {i % 3}.5" for i, day in enumerate(days)]
    assert list(read("\n".join(["date price", *rows])).index) == list(days)


@pytest.mark.parametrize(
    "lines",
    [
        ["age,rate", *(f"{i + 1},{i % 3},{n}" for i, n in enumerate(counts(20)))],
        ["year cases", *(f"{1950 + i} {n} {i % 3}" for i, n in enumerate(counts(20)))],
        ["year,rate", *(f"{1950 + i},{i},{n}" for i, n in enumerate(counts(20)))],
    ],
    ids=["decimal commas", "a lost heading", "decimal commas in a rising series"],
)
def test_a_short_header_is_not_always_r_s(lines):
    with pytest.raises(hd.DataError, match="header has 2 cells"):
        read("\n".join(lines), 2)


@pytest.mark.parametrize("length", [60, 9000])
@pytest.mark.parametrize("order", [["date", "a", "month", "b"], ["month", "date", "a", "b"]])
def test_a_column_that_names_each_day_s_month_dates_nothing(length, order):
    days = pd.date_range("1990", periods=length)
    values = np.random.default_rng(0).normal(size=length)
    table = pd.DataFrame({"date": days, "month": days.strftime("%Y-%m"), "a": 1.5, "b": values})
    assert list(read(table[order], "b").index) == list(days)


def test_a_series_with_one_date_twice_is_not_given_its_neighbour_s_dates():
    own = pd.date_range("2010", periods=30, freq="MS").repeat([2] + [1] * 29)
    table = pd.DataFrame(
        {"d": pd.date_range("2020", periods=31), "a": 1.5, "e": own, "b": counts(31)}
    )
    assert list(read(table, "b", duplicates="last").index) == list(own.unique())
