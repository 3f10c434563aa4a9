import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hiddendiff as hd

from helpers import shared

DATES = pd.to_datetime(["2024-01-11", "2024-01-12", "2024-01-15"])
VALUES = [1234.5, np.nan, 1300.25]


def read(text, **options):
    return hd.read_series(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def test_exports_with_harder_layouts_read_as_expected():
    for row in (
        pd.read_csv(shared("more-downloads-expected.csv"), dtype=str).fillna("").itertuples()
    ):
        path = shared(f"more-downloads/{row.file}")
        y = hd.read_series(path, row.column or None, missing=row.missing or None).dropna()
        assert (len(y), y.iloc[0], y.iloc[-1]) == (
            int(row.values),
            float(row.first_value),
            float(row.last_value),
        )
        assert list(y.index[[0, -1]]) == [pd.Timestamp(row.first_date), pd.Timestamp(row.last_date)]


def test_every_vendor_s_download_reads_as_expected():
    for row in pd.read_csv(shared("downloads-expected.csv")).fillna("").itertuples():
        y = hd.read_series(shared(f"downloads/{row.file}"), row.column or None).dropna()
        found = len(y), str(y.index[0].date()), y.iloc[0], str(y.index[-1].date()), y.iloc[-1]
        assert found == tuple(row[3:]), row.file


@pytest.mark.parametrize(
    "text",
    [
        "Date,Close\n2024-01-11,1234.5\n2024-01-12,\n2024-01-15,1300.25\n",
        "2024-01-11\t1234.5\r\n2024-01-12\tN/A\r\n2024-01-15\t1300.25",
        "Date,Close\n2024-01-11,1234.5\n2024-01-12,.\n2024-01-15,1300.25".encode("utf-16"),
        "Datum;Eröffnung;Schluss\n15.01.2024;1;1.300,25 €\n12.01.2024;2;-\n11.01.2024;3;1.234,50 €".encode("cp1252"),
        "sep=;\nDate;Clôture;Volume\n11 janv. 2024;1 234,5;7\n12 janv. 2024;;8\n15 janv. 2024;1 300,25;9",
        'Date,Close/Last,Open\n01/15/2024,"$1,300.25",1\n01/12/2024,null,2\n01/11/2024,"$1,234.50",3',
        "日付,始値,終値\n2024年1月11日,1,1234.5\n2024年1月12日,2,\n2024年1月15日,3,1300.25".encode("cp932"),
        "<TICKER>,<DATE>,<CLOSE>,<VOL>\nA,20240111,1234.5,5\nA,20240112,,5\nA,20240115,1300.25,5",
        "My prices\nSource: a bank\n\nDate,Price\n11-Jan-24,1234.5\n\n12-Jan-24,NA\n15-Jan-24,1300.25\nTotal,2534.75\n",
        "Price,Close,Open\nTicker,A,A\nDate,,\n2024-01-11 00:00:00-05:00,1234.5,1\n2024-01-12 00:00:00-05:00,,1\n"
        "2024-01-15 00:00:00-05:00,1300.25,1",
        "date value\n2024/01/11   1234.5\n2024/01/12   NaN\n2024/01/15   1300.25\n",
        ",date,rate\n0,2024-01-11,1234.5\n1,2024-01-12,\n2,2024-01-15,1300.25",
        "Year,Month,Day,Level\n2024,1,15,1300.25\n2024,1,12,\n2024,1,11,1234.5",
        "timestamp,close\n1704931200,1234.5\n1705017600,\n1705276800,1300.25",
    ],
)  # fmt: skip
def test_one_series_in_many_dresses(text):
    y = read(text)
    assert list(y.index) == list(DATES)
    np.testing.assert_array_equal(y, VALUES)


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_binary_formats(writer, tmp_path):
    path = tmp_path / ("prices.xlsx" if writer == "to_excel" else "prices.parquet")
    getattr(pd.DataFrame({"Close": VALUES}, DATES.rename("Date")), writer)(path)
    assert list(hd.read_series(path).index) == list(DATES)
    np.testing.assert_array_equal(hd.read_series(path), VALUES)


@given(
    st.lists(st.floats(-1e9, 1e9) | st.just(np.nan), min_size=3, max_size=30),
    st.sampled_from(",;\t"),
)
def test_what_pandas_writes_comes_back(values, separator):
    y = pd.Series([0.25, *values, 1.5], name="v")
    assert read(y.to_csv(index=False, sep=separator)).equals(y)
    y.index = pd.date_range("2020-01-01", periods=len(y), name="date")
    decimal = "," if separator == ";" else "."
    np.testing.assert_array_equal(read(y.to_csv(sep=separator, decimal=decimal)), y)


@pytest.mark.parametrize(
    ("text", "flag", "answer", "last"),
    [
        ("a,b\n1.5,2.5\n3.5,4.5", "--column", {"column": "b"}, 4.5),
        ("d,v\n01/02/2024,1\n02/01/2024,2", "--day-first", {"day_first": True}, 1),
        ("d,v\n2024-01-02,1\n2024-01-02,2", "--duplicates", {"duplicates": "mean"}, 1.5),
        ("d;v\n2024-01-02;1,234\n2024-01-03;1,235", "--decimal", {"decimal": ","}, 1.235),
        ("d;v\n15 Ocak 2024;1,5\n14 Ocak 2024;2,5", "--date-column", {"date_column": "none"}, 2.5),
        ("1,5\n2,25\n3,75", "--separator", {"separator": ";"}, 3.75),
    ],
)
def test_an_ambiguity_is_asked_about_and_the_flag_settles_it(text, flag, answer, last):
    with pytest.raises(hd.DataError, match=flag):
        read(text)
    assert read(text, **answer).iloc[-1] == last


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("Date,Close\n", "No column of numbers"),
        ("<!DOCTYPE html><html>", "web page"),
        ("d,v\n2024-01-02,1\n2024-01-03,oops\n2024-01-04,2", 'Line 3, column "v": "oops"'),
        ("d,v\n2024-01-02,1\n2024-13-45,5\n2024-01-04,2", 'Line 3: "2024-13-45" is not a date'),
        ("d,v\n2024-01-02,1\nyesterday,5\n2024-01-04,2\n2024-01-05,2", "Line 3"),
        ("date,v\n2024-01-02,1,5\n2024-01-03,2,5\n2024-01-04,2,5", "decimal commas"),
        ("d,v\n2024-01-02,999\n2024-01-03,1,001\n2024-01-04,998", "Line 3 has 3 cells"),
        ("v\n1.5\n2.5\noops\n3.5", "oops"),
    ],
)
def test_damage_is_named_and_never_skipped(text, message):
    with pytest.raises(hd.DataError, match=message):
        read(text)


def test_a_blank_holiday_costs_no_return_and_the_transforms_are_reported():
    text = "d,p\n2023-12-29,100\n2024-01-01,\n2024-01-02,110\n2024-01-03,121\n2025-01-03,1"
    y = read(text, prices=True, scale=100, end="2024")
    assert y.tolist() == pytest.approx([100 * np.log(1.1)] * 2)
    assert "log returns, across 1 blank" in y.attrs["description"]
    assert read(text, log=True, demean=True).mean() == pytest.approx(0)
    assert len(read(text, prices=True, start="2024-01-02")) == 3


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(201_000_000)
    with pytest.raises(hd.DataError, match="limit of 200 MB"):
        hd.read_series(tmp_path / "huge.csv")


@pytest.mark.parametrize("name", ["wti", "tbill", "nile"])
def test_the_shipped_samples_read_unaided(name):
    np.testing.assert_array_equal(hd.read_series(hd.sample_path(name)), hd.load_sample(name))
