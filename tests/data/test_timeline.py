"""The user's index: its order is checked, it survives a file, and it is continued."""

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import xarray as xr
from dateutil import tz
from matplotlib import pyplot

import hiddendiff as hd
from hiddendiff.data.continuing import future_index
from hiddendiff.data.series import as_series

from helpers import simulated

DAYS = pd.bdate_range("2023-02-01", periods=43)
INDEXES = {
    "quarters": pd.period_range("1990Q1", periods=43, freq="Q-MAR"),
    "weeks": pd.period_range("1990", periods=43, freq="W-TUE"),
    "dates": pd.Index(DAYS.date),
    "text": DAYS.strftime("%Y-%m-%d"),
    "arrow": DAYS.tz_localize("Europe/Paris").astype(
        pd.ArrowDtype(pa.timestamp("us", "Europe/Paris"))
    ),
    "arrow days": pd.Index(DAYS.date, dtype=pd.ArrowDtype(pa.date32())),
    "dateutil": DAYS.tz_localize(tz.gettz("America/New_York")),
    "local": DAYS.tz_localize(tz.tzlocal()),
    "offset": DAYS.tz_localize(tz.tzoffset("IST", 19800)),
    "ticker": pd.MultiIndex.from_product([DAYS, ["SPY"]], names=["day", "ticker"]),
    "medieval": pd.date_range("1400", periods=43, freq="YS", unit="s"),
    "medieval periods": pd.period_range("1400", periods=43, freq="Y"),
    "years": pd.Index(range(1800, 2015, 5)),
    "spans": pd.to_timedelta(np.arange(43), unit="min"),
}


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_is_checked_comes_back_from_a_file_and_goes_on(name, tmp_path):
    index, y = INDEXES[name], simulated("sv", 40)
    with pytest.raises(hd.DataError, match="oldest first"):
        hd.fit("sv", y.set_axis(index[:40][::-1]), "qml")
    result = hd.fit(
        hd.load_model("sv").fix(phi=0.9, sigma=0.3), y.set_axis(index[:40]), "qml", seed=1
    )
    loaded = hd.load(hd.save(result, tmp_path / "fit.nc"))
    states, future = hd.states(loaded, draws=1), hd.forecast(loaded, 3, draws=1, paths=100)
    for table in (states, hd.residuals(loaded, draws=1), hd.state_paths(loaded, 1)):
        assert pd.DataFrame(index=index[:40]).assign(x=table.iloc[:, 0])["x"].notna().all()
    assert name == "local" or list(future.index) == list(index[40:])
    hd.plot_states(loaded, states), hd.plot_forecast(loaded, future)
    pyplot.close("all")


@pytest.mark.parametrize(
    "index",
    [
        DAYS[::-1].strftime("%m/%d/%Y"),
        pd.Index(DAYS[::-1].strftime("%Y%m%d").astype(int)),
        pd.CategoricalIndex(DAYS[::-1]),
        pd.MultiIndex.from_product([range(2020, 2016, -1), range(1, 13)])[:43],
        pd.MultiIndex.from_product([["A", "B"], DAYS])[21:64],
    ],
)
def test_other_indexes_that_are_not_one_series_in_order_are_refused(index):
    with pytest.raises(hd.DataError, match=r"oldest first|several series"):
        hd.fit("sv", simulated("sv", 43).set_axis(index), "qml")


def test_row_numbers_may_run_backwards_as_they_do_in_a_reversed_table():
    assert len(hd.summary(hd.fit("sv", simulated("sv", 43)[::-1], "qml"))) == 3


def sessions():
    hours = pd.date_range("2023-03-01", "2023-03-20 11:00", freq="h", tz="America/New_York")
    return hours[(hours.day_of_week < 5) & (hours.hour >= 10) & (hours.hour <= 15)]


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range(end="2023-03-26 04:00", periods=90, freq="h", tz="Europe/Berlin"),
        pd.date_range(end="2023-11-14", periods=90, freq="W-TUE", tz="America/Chicago"),
        pd.date_range(end="2023-11-15", periods=90, freq="SMS"),
        pd.date_range(end="2023-12-15", periods=90, freq="WOM-3FRI"),
        pd.date_range(end="2023-12-29", periods=90, freq="BQE"),
        pd.date_range(end="2023-12-01", periods=90, freq="MS") + pd.Timedelta(days=14),
        pd.bdate_range(end="2023-11-08", periods=90).delete([5, 40, 83]),
        pd.bdate_range(end="2021-09-30", periods=90, freq="BME").map(
            lambda d: d - pd.Timedelta(days=3 * (d == pd.Timestamp("2021-05-31")))
        ),
        sessions(),
    ],
)
def test_a_calendar_is_continued(dates):
    assert list(future_index(pd.DatetimeIndex(list(dates[:-4])), 4)) == list(dates[-4:])


@pytest.mark.parametrize(("step", "freq"), [("B", "B"), ("1D", "D"), ("6h", "6h"), ("14D", "14D")])
def test_with_times_each_row_of_a_forecast_is_one_step_of_the_model(step, freq):
    fridays = pd.date_range("2023-01-06", periods=30, freq="W-FRI").delete(7)
    future = future_index(fridays, 3, hd.times_from_dates(fridays, 0.5, step) / 0.5)
    assert list(future) == list(pd.date_range(fridays[-1], periods=4, freq=freq)[1:])


def test_one_column_of_any_library_is_a_series_and_xarray_keeps_its_dates():
    y = simulated("sv", 43).set_axis(DAYS).mask(np.arange(43) == 3)
    cube = xr.DataArray(y.to_numpy()[:, None], {"time": DAYS, "site": ["a"]}, name="y")
    frame = polars.from_pandas(y.to_frame())
    for data in (frame, frame["y"], pa.table({"y": y}), cube, cube.to_dataset(), y.to_frame()):
        np.testing.assert_array_equal(as_series(data), y)
        assert as_series(data).name == "y"
    assert list(as_series(cube).index) == list(DAYS)
