"""Files with several series in one column, and columns of text."""

import io

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.data.members import Needs, members_of
from hiddendiff.data.reading.data_file import ONLY, DataFile, Format

RNG = np.random.default_rng(0)
CALENDARS = {
    "NA": pd.bdate_range("2021-01-01", periods=40),
    "007": pd.date_range("2021-01-20", periods=55),
    "Mar": pd.date_range("2021-02-01", periods=9),  # alone, these could be read month first
}
PARTS = {
    name: pd.DataFrame({"date": days, "close": RNG.uniform(90, 110, len(days)).round(2)})
    for name, days in CALENDARS.items()
}
LONG = pd.concat(PARTS, names=["firm"]).reset_index(level=0)


def file(table, **options):
    return io.StringIO(table.to_csv(index=False, **options))


@pytest.mark.parametrize(
    "table",
    [LONG, LONG[::-1], LONG.sort_values("date"), LONG.sample(frac=1, random_state=1)],
    ids=["by name", "backwards", "by date", "shuffled"],
)
@pytest.mark.parametrize("written", [{}, {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y"}])
def test_each_series_is_what_its_own_file_gives(table, written):
    options = {"prices": True, "scale": 100, "demean": True, "start": "2021-01-25"}
    found = hd.read_series(file(table, **written), by="firm", **options)
    assert list(found) == list(table["firm"].unique())
    for name, part in PARTS.items():
        pd.testing.assert_series_equal(found[name], hd.read_series(file(part), **options))


@pytest.mark.parametrize("time", ["month", "year"])
def test_numbers_may_name_the_series_and_count_the_time(time):
    first = {"month": 1, "year": 1990}[time]
    rows = [(plot, first + t, plot + t / 100) for plot in (2001, 2002) for t in range(20)]
    table = pd.DataFrame(rows, columns=["plot", time, "height"])[::-1]
    found = hd.read_series(file(table), by="plot")
    assert found["2002"].tolist() == [2002 + t / 100 for t in range(20)]


def test_a_long_parquet_file_with_names_in_its_index(tmp_path):
    LONG.set_index(["firm", "date"]).to_parquet(tmp_path / "long.parquet")
    found = hd.read_series(tmp_path / "long.parquet", by="firm")
    assert found["007"].tolist() == PARTS["007"]["close"].tolist()


STEPS = LONG.groupby("firm").cumcount()


@pytest.mark.parametrize(
    ("table", "name"),
    [
        (LONG, "firm"),
        (LONG.sort_values("date"), "firm"),
        (LONG.assign(firm=LONG["firm"].factorize()[0]), "firm"),
        (LONG.drop(columns="date").assign(t=STEPS), "firm"),
        (LONG.drop(columns="date").assign(month=STEPS), "firm"),
        (LONG.drop(columns="date").rename(columns={"firm": "ticker"}), "ticker"),
    ],
)
def test_a_long_file_is_not_read_as_one_series(table, name):
    with pytest.raises(hd.DataError, match=f'3 series.*--by "{name}"'):
        hd.read_series(file(table), "close")
    assert len(hd.read_series(file(table), "close", date_column="none")) == len(table)


def test_one_series_beside_a_column_of_text_is_still_read():
    table = PARTS["NA"].assign(symbol=np.repeat(["CLF1", "CLG1"], 20), regime=["low", "high"] * 20)
    assert len(hd.read_series(file(table))) == 40
    assert len(hd.read_series(file(table[["regime", "close"]].assign(t=range(40))))) == 40
    counts = pd.DataFrame({"n": RNG.integers(50, 90, 200), "stock": RNG.integers(0, 90, 200)})
    assert len(hd.read_series(file(counts), "stock")) == 200


def test_faults_name_their_series_or_line():
    with pytest.raises(hd.DataError, match=r'Series "Mar".*positive'):
        hd.read_series(file(LONG.assign(close=1.0 * (LONG["firm"] != "Mar"))), by="firm", log=True)
    with pytest.raises(hd.DataError, match=r'Series "Mar".*more than once'):
        hd.read_series(file(pd.concat([LONG, LONG[-1:]])), by="firm")
    with pytest.raises(hd.DataError, match="Line 42 has no name"):
        hd.read_series(file(LONG.replace({"007": ""})), by="firm")


def test_a_series_outside_the_range_is_empty_and_not_lost():
    found = hd.read_series(file(LONG), by="firm", start="2021-03", prices=True)
    assert {name: len(y) for name, y in found.items()} == {"NA": 0, "007": 15, "Mar": 0}


def test_a_column_of_text_comes_with_its_dates():
    table = PARTS["NA"].assign(offer=["none", "", "half price", "none"] * 10)
    opened = DataFile(file(table[::-1]), Format())
    assert opened.holds_text("offer")
    assert not opened.holds_text("close")
    offer = opened.labels("offer").series[ONLY]
    assert list(offer.index) == list(table["date"])
    assert offer.fillna("").tolist() == table["offer"].tolist()


def test_classes_of_counts_are_categories():
    table = PARTS["NA"].assign(rooms=["1", "2", "1", "3+"] * 10, count=["1", "2", "1", "x"] * 10)
    opened = DataFile(file(table), Format())
    assert opened.holds_text("rooms")
    assert not opened.holds_text("count")


T = np.arange(36)
MONTHS = pd.date_range("2015-01-01", periods=36, freq="MS")
SORTABLE = {
    "t": {"t": T},
    "t and weekday": {"t": T, "day": T % 7},
    "t and fiscal year": {"t": T, "year": 2000 + T // 12, "month": (T + 6) % 12 + 1},
    "yyyymm": {"yyyymm": 100 * MONTHS.year + MONTHS.month},
    "month's name": {"year": MONTHS.year, "month": MONTHS.strftime("%b")},
    "Q1": {"year": 2000 + T // 4, "quarter": [f"Q{t % 4 + 1}" for t in T]},
    "hour": {"date": pd.Timestamp("2020-01-01") + pd.to_timedelta(T // 24, "D"), "hour": T % 24},
}
CYCLES = {
    "fiscal year": {"year": 2000 + T // 12, "month": (T + 6) % 12 + 1},
    "month alone": {"month": MONTHS.month},
}


def long_table(columns):
    return pd.concat(pd.DataFrame({"id": name, **columns, "y": np.sin(T)}) for name in "ab")


@pytest.mark.parametrize("kind", SORTABLE | CYCLES)
def test_a_file_and_a_table_get_the_same_right_order(kind):
    table = long_table((SORTABLE | CYCLES)[kind])
    shuffled = table.sample(frac=1, random_state=0)
    for rows in (table, shuffled) if kind in SORTABLE else (table,):
        np.testing.assert_allclose(hd.read_series(file(rows), by="id")["b"], np.sin(T))
        member = members_of(rows, "id", None, None, None, Needs([], [], False))[0]
        np.testing.assert_allclose(member.y, np.sin(T))


def test_the_months_of_one_year_are_dates():
    table = long_table({"year": MONTHS.year, "month": MONTHS.month}).query("year == 2016")
    assert list(hd.read_series(file(table), by="id")["a"].index) == list(MONTHS[12:24])


def test_an_order_in_doubt_is_refused():
    table = long_table(CYCLES["fiscal year"])[::-1]
    with pytest.raises(hd.DataError, match='column "t"'):
        hd.read_series(file(table), by="id")
    with pytest.raises(hd.DataError, match='column "t"'):
        hd.fit_each("local-level", table, by="id")
