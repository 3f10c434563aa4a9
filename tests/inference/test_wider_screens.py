"""The screen under covariates, counts, jumps and measures, and on new days."""

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.inference.screening import screen

from helpers import gaussian_model, known, observations, quietly, shared, simulated

SV, POISSON = hd.load_model("sv"), hd.load_model("poisson-ar1")
X = pd.DataFrame({"a": np.sin(np.arange(300)), "crisis": np.arange(300) % 100 == 50})
X["people"] = np.where(X["crisis"], 1000.0, 1.0)
MODELS = {
    "lag": SV.with_covariates(mean=["lag1"]).with_values(mean_lag1=0.5),
    "levels": SV.with_covariates(mean=["lag1"]).with_values(mean_lag1=1.0),
    "volatile days": SV.with_covariates(level=["crisis"]).with_values(level_crisis=8.0),
    "regression": gaussian_model().with_covariates(["a", "crisis"]).with_values(mean_crisis=30.0),
    "exposure": POISSON.with_observation(hd.Counts("poisson", exposure="people")),
    "jumps": hd.load_model("sv-jumps"),
    "walk": hd.load_model("local-level"),
    "given start": gaussian_model().with_initial(hd.Normal(0, 1)),
    "realized": hd.load_model("realized-sv"),
}


def said(model, y, new_from=None):
    series = observe(model, y, None, X if model.inputs else None)
    return " ".join(map(str, screen(model.without_values(), series, new_from)))


@pytest.mark.parametrize("name", MODELS)
def test_a_wild_value_is_named_and_a_sound_series_is_left_in_peace(name):
    model = MODELS[name]
    table = model.simulate(300, 1, covariates=X)
    assert not said(model, observations(table))
    assert not said(model, observations(table), new_from=100)
    table.loc[200, "y"] += 9999 if name == "exposure" else 3 if name == "jumps" else 60
    assert "at index 200" in said(model, observations(table))


def test_a_wild_first_value_is_named_under_a_flat_start():
    y = hd.load_sample("nile").to_numpy(copy=True)
    y[0] *= 10
    assert "explain 11200 at index 0:" in said(MODELS["walk"], y)


def test_a_measure_whose_logarithm_was_forgotten_is_named():
    table = simulated("realized-sv", 300) * [0.01, 1] - [0, 9.2]
    table.loc[299, "measure"] = np.exp(table.loc[299, "measure"])
    assert "log measure" in said(MODELS["realized"], table)


@pytest.mark.parametrize(
    ("name", "factor"),
    [("sv", 100), ("sv", 0.01), ("heston", 0.01), ("poisson-ar1", 100), ("vasicek", 100)],
)
def test_new_days_in_another_unit_are_named_by_updates_and_backtests(name, factor):
    model, y = hd.load_model(name), simulated(name, 230)
    slipped = pd.concat([y[:200], factor * y[200:]])
    assert "unit of the old" in said(model, slipped, new_from=200)
    if factor < 1:
        quietly(hd.update, known(model, y[:200]), y[200:])
        with pytest.warns(hd.DataConflictWarning, match="times smaller"):
            hd.update(known(model, y[:200]), slipped[200:])
        with pytest.warns(hd.DataConflictWarning, match="times smaller"):
            hd.backtest(model.fix(**model.values), slipped, start=180)


def test_prices_are_refused_unless_the_mean_explains_them():
    prices = 100 + simulated("sv", 300).cumsum()
    assert not said(MODELS["lag"], prices)
    assert not said(SV.with_observation(hd.Returns(drift=True)), 9 + simulated("sv", 300))
    for model in (SV.with_covariates(mean=["a"]), hd.load_model("heston-leverage")):
        with pytest.raises(hd.DataError, match="looks like prices"):
            said(model, prices)


def test_real_counts_measures_and_crashes_raise_no_alarm():
    spy = np.log(pd.read_csv(shared("spy_realized_measures.csv"))[["CLOSE", "RV5"]])
    returns = pd.read_csv(shared("sp500_svdnf.csv"))["simple_return"]
    for model, y in (
        (POISSON, pd.read_csv(shared("polio.csv"))["cases"]),
        (MODELS["realized"], spy.assign(CLOSE=spy["CLOSE"].diff())[1:]),
        (MODELS["jumps"], returns),
        (MODELS["lag"], returns),
        (MODELS["walk"], hd.load_sample("tbill")),
    ):
        assert "odel" not in said(model, y, new_from=50)


def test_levels_under_a_model_of_returns_are_treated_as_levels():
    model, levels = MODELS["levels"], simulated("sv", 300).cumsum()
    moved = (
        hd.log_likelihood(model, levels - origin, model.values) for origin in (levels[50], -99)
    )
    assert next(moved) == pytest.approx(next(moved), abs=1e-6)  # a level of zero is no zero return
    assert "total_value_at_risk" not in hd.forecast(known(model, levels + 99), 1)
    filled = levels.set_axis(pd.bdate_range("2020", periods=300)).asfreq("D").ffill()
    assert "filled forward" in said(model, filled + 99)


def test_a_wild_value_that_serves_only_as_a_lag_is_named():
    y = simulated("sv", 300).mask(np.arange(300) == 0, 99.0)
    assert "explain 99 at index 0:" in said(MODELS["lag"], y)


@pytest.mark.wide
def test_a_user_s_law_is_screened():
    waits = SV.with_observation(
        hd.Measurement(lambda y, x, p: -x - y * np.exp(-x), support="positive")
    )
    y = waits.simulate(300, 1)["y"]
    assert not said(waits, y)
    assert "9999 at index 100" in said(waits, y.mask(y.index == 100, 9999.0))
