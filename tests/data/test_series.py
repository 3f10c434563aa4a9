import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe

from helpers import simulated

WAVE = np.sin(np.arange(50.0) ** 2)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([0.1, -0.2, 0.3], "too short"),
        ([np.nan] * 50, "too short"),
        ([0.5] * 50, "constant"),
        ([0.0] * 50, "zero"),
        (np.r_[WAVE, np.inf], "infinite at index 50"),
        (WAVE.reshape(25, 2), "two-dimensional"),
        (pd.DataFrame({"a": WAVE, "b": WAVE}), "Pick one"),
        ([*WAVE, "x"], "'x' at index 50"),
        (WAVE + 1j, "must hold numbers"),
        ("prices.csv", "read_series"),
        (
            pd.Series(100 + WAVE.cumsum(), name="Close"),
            'Column "Close" looks like prices.*--prices',
        ),
        (pd.Series(WAVE, pd.date_range("2020", periods=50)[::-1]), "oldest first"),
    ],
)
def test_a_bad_series_is_refused_with_its_cause(y, message):
    with pytest.raises(hd.DataError, match=message):
        hd.fit("sv", y, "contrast")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "contrst"}, 'Did you mean "contrast"'),
        ({"method": "contrast", "cutof": 2}, 'Did you mean "cutoff"'),
        ({"method": "contrast", "cutoff": -2}, "cutoff cannot be -2"),
        ({"draws": 0}, "draws cannot be 0"),
        ({"seed": -1}, "seed"),
        ({"cores": 0}, "cores"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(keywords, message):
    with pytest.raises(hd.OptionError, match=message):
        hd.fit("sv", WAVE, **keywords)


def test_lists_arrays_and_series_give_one_answer_and_are_not_changed():
    y = simulated("sv", 100).round(1)
    forms = [y, y.to_numpy(), y.tolist(), y.astype("Float64")]
    assert len({hd.log_likelihood("sv", form, hd.load_model("sv").values) for form in forms}) == 1
    assert y.equals(simulated("sv", 100).round(1))


def test_the_stand_in_for_zeros_has_the_mean_logarithm_of_what_was_rounded():
    exact = np.random.default_rng(1).normal(size=200_000)
    hidden = np.log(abs(exact[exact.round(1) == 0]))
    error = hidden.std() / np.sqrt(len(hidden))
    stand_in = observe(hd.load_model("sv"), exact.round(1)).y[exact.round(1) == 0][0]
    assert np.log(stand_in) == pytest.approx(hidden.mean(), abs=4 * error)
    with pytest.warns(hd.ZeroReturnsWarning, match="2 of 3 returns"):
        hd.log_likelihood("sv", [0, 0, 1], hd.load_model("sv").values)


def test_dates_become_times_in_the_model_s_unit():
    dates = pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-08"])
    assert hd.times_from_dates(dates, 0.5, "1D").tolist() == [0, 0.5, 2]
    assert hd.times_from_dates(dates, 0.5, "B").tolist() == [0, 0.5, 1]
