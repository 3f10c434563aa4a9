"""A saved result knows how its file was read, and every flag is obeyed or refused."""

import json

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.results.container import inputs_of

RNG = np.random.default_rng(0)
DAYS = pd.bdate_range("2021-01-04", periods=66, name="date")
MOVES = pd.DataFrame(RNG.normal(0.001, 0.01, (66, 2)), DAYS, ["gold", "oil"])
PRICES = (50 * np.exp(MOVES.cumsum())).assign(
    rv=1e-4 * np.exp(RNG.normal(0, 0.3, 66)), desk=np.resize(["east", "west"], 66)
)
KNOWN = ["-m", "sv", "--fix", "mu=0,phi=0.9,sigma=0.2", "--cores", 1]
GOLD = ["--column", "gold", "--prices", "--scale", 100]
OIL = ["--mean-covariates", "oil", "--covariate-prices", "oil"]
FIT = [*KNOWN, *GOLD, *OIL, "--fix", "mean_oil=80"]


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Runs a command that must succeed, in a folder with the files old.csv and all.csv."""
    monkeypatch.chdir(tmp_path)
    PRICES[:60].to_csv("old.csv")
    PRICES.to_csv("all.csv")

    def succeeding(*words):
        status, out, err = cli(*words)
        assert status == 0, err
        return out

    return succeeding


def stored(file):
    y, times, covariates = inputs_of(hd.load(file))
    return pd.DataFrame(y).assign(times=times).join(pd.DataFrame(covariates))


REALIZED = ["-m", "realized-sv", "--measure", "rv", "--fix", "bias=0,measure_sd=1"]


@pytest.mark.parametrize(
    ("flags", "first"),
    [
        ([*FIT, "--step", "B", "--start", "2021-01-11"], 0),
        ([*KNOWN[2:], *GOLD, *REALIZED], 59),
        ([*KNOWN, *GOLD, "--level-covariates", "desk", "--fix", "level_desk_west=0.1"], 60),
    ],
    ids=["covariate prices", "measure", "categories"],
)
def test_updates_without_flags_give_the_data_of_the_whole_fit(run, flags, first):
    run("fit", "all.csv", *flags, "--out", "whole.nc")
    run("fit", "old.csv", *flags, "--out", "fit.nc")
    for rows in (PRICES[first:65], PRICES[65:]):
        rows.iloc[:, ::-1].to_csv("new.csv")
        run("update", "fit.nc", "new.csv")
    pd.testing.assert_frame_equal(stored("fit.nc"), stored("whole.nc"), check_freq=False)


def test_an_update_subtracts_the_mean_of_the_fit_also_when_the_flags_are_repeated(run):
    run("fit", "old.csv", *FIT, "--demean", "--out", "fit.nc")
    right = 100 * (MOVES["gold"][1:] - MOVES["gold"][1:60].mean())
    for flags in ([], [*GOLD, *OIL, "--demean"]):
        run("update", "fit.nc", "all.csv", *flags, "--out", "new.nc")
        np.testing.assert_allclose(stored("new.nc")["gold"], right)


def test_a_later_file_is_read_in_the_format_of_the_first_or_else_in_its_own(run):
    german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}
    PRICES[:63].to_csv("old.csv", **german)
    PRICES[63:64].to_csv("april 1.csv", **german)  # or 4 January
    PRICES[64:].to_csv("plain.csv")
    run("fit", "old.csv", *FIT, "--separator", ";", "--decimal", ",", "--out", "fit.nc")
    run("update", "fit.nc", "april 1.csv")
    run("update", "fit.nc", "plain.csv")
    np.testing.assert_allclose(stored("fit.nc")["gold"], 100 * MOVES["gold"][1:])


def test_a_last_price_is_forgotten_once_days_are_added_in_python(run):
    run("fit", "old.csv", *KNOWN, *GOLD, "--out", "fit.nc")
    hd.update("fit.nc", 100 * MOVES["gold"][60:62], out="fit.nc")
    PRICES[62:].to_csv("new.csv")
    run("update", "fit.nc", "new.csv")
    y = stored("fit.nc")["gold"]
    np.testing.assert_allclose(y, 100 * MOVES["gold"][y.index])


@pytest.mark.parametrize("first", [0, 59, 60])
@pytest.mark.parametrize("dated", [True, False])
def test_future_prices_become_returns(run, first, dated):
    PRICES[:60].to_csv("old.csv", index=dated)
    PRICES[["oil"]][first:].to_csv("next.csv", index=dated)
    run("fit", "old.csv", *FIT, "--out", "fit.nc")
    out = run("forecast", "fit.nc", "--future", "next.csv", "--horizon", 2, "--seed", 1, "--json")
    means = [row["y_mean"] for row in json.loads(out)["table"]]
    np.testing.assert_allclose(means, 80 * MOVES["oil"][60:62], atol=0.02)


def test_a_result_without_a_memory_takes_its_flags(run):
    model = hd.load_model("sv").with_covariates(mean=["oil"])
    model = model.fix(mu=0, phi=0.9, sigma=0.2, mean_oil=80)
    hd.save(hd.fit(model, 100 * MOVES["gold"][1:60], covariates=MOVES), "fit.nc")
    future = ["--future", "all.csv", "--covariate-prices", "oil", "--horizon", 1, "--seed", 1]
    row = json.loads(run("forecast", "fit.nc", *future, "--json"))["table"][0]
    assert row["y_mean"] == pytest.approx(80 * MOVES["oil"].iloc[60], abs=0.02)
    run("update", "fit.nc", "all.csv", *GOLD, *OIL)
    np.testing.assert_allclose(stored("fit.nc")["gold"], 100 * MOVES["gold"][1:])


def test_each_series_of_a_long_file_is_fitted_and_then_served_alone(run, cli):
    parts = {name: PRICES.assign(close=PRICES[name])[["close", "desk"]] for name in MOVES}
    parts["oil"] = parts["oil"][9:]
    long = pd.concat(parts, names=["id"]).sort_index(level="date")
    long.to_csv("long.csv")
    parts["oil"].to_csv("oil.csv")
    flags = [*KNOWN, "--prices", "--scale", 100, "--demean", "--end", "2021-03-26"]
    flags += ["--level-covariates", "desk", "--fix", "level_desk=0.1"]
    assert '--by "id"' in cli("fit", "long.csv", *flags)[2]
    assert "2 of 2 series" in run("fit", "long.csv", *flags, "--by", "id", "--out", "all.nc")
    each = json.loads(run("fit", "long.csv", *flags, "--by", "id", "--json"))["results"]
    alone = json.loads(run("fit", "oil.csv", *flags, "--out", "oil.nc", "--json"))
    assert each["oil"]["log_likelihood"] == alone["log_likelihood"]
    assert "--series" in cli("states", "all.nc")[2]
    assert run("states", "all.nc", "--series", "oil") == run("states", "oil.nc")
    assert "--out" in cli("update", "all.nc", "long.csv", "--series", "oil")[2]
    run("update", "oil.nc", "oil.csv")
    for file in ("long.csv", "oil.csv"):
        run("update", "all.nc", file, "--series", "oil", "--out", "one.nc")
        np.testing.assert_array_equal(stored("one.nc"), stored("oil.nc"))


def test_a_backtest_takes_its_step_and_a_rival_its_own_covariates(run):
    PRICES.drop(DAYS[58:62]).to_csv("gap.csv")
    plain = hd.load_model("sv").fix(mu=0, phi=0.9, sigma=0.2)
    rival = plain.with_covariates(level=["rv"]).fix(level_rv=100)
    rival.save("rival.toml")
    flags = [*KNOWN, *GOLD, "--step", "B", "--first", 55, "--against", "rival.toml", "--seed", 1]
    scores = json.loads(run("backtest", "gap.csv", *flags, "--json"))["scores"]
    y = hd.read_series("gap.csv", "gold", prices=True, scale=100)
    settings = {"start": 55, "times": hd.times_from_dates(y.index, 1.0, "B"), "seed": 1, "cores": 1}
    for row, model, covariates in zip(scores, (plain, rival), (None, PRICES), strict=False):
        right = hd.backtest(model, y, covariates=covariates, **settings).table["log_score"].sum()
        assert row["log_score"] == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("update fit.nc all.csv --scale 1", "--scale 100"),
        ("update fit.nc all.csv --column oil", "--column gold"),
        ("update fit.nc all.csv --demean", "--demean"),
        ("update fit.nc all.csv --step B", "--step B"),
        ("update fit.nc all.csv --mean-covariates oil", "--mean-covariates"),
        ("update fit.nc all.csv --measure rv", "measure"),
        ("update fit.nc all.csv --sheet Data", "--sheet"),
        ("states fit.nc --method exact", "--method"),
        ("states fit.nc --series a", "--series"),
        ("forecast fit.nc --separator ;", "--separator"),
        ("forecast fit.nc --future all.csv", "--future"),
        ("forecast all.csv -m vasicek --column oil --risk-level 0.9", "--risk-level"),
        ("backtest all.csv -m vasicek --column oil --risk-level 0.9", "--risk-level"),
        ("backtest all.csv -m sv --column oil --prices -o horizon=2", "Unknown exact option"),
        ("simulate -m sv --covariates all.csv", "--covariates"),
        ("simulate -n 5 --n=6", "--n"),
        ("fit all.csv -m sv --seed 1 --seed 2", "--seed"),
        ("fit all.csv -m sv --day-first --month-first", "--day-first/--month-first"),
        ("fit all.csv -m sv --day-first --date-format %F", "--day-first"),
        ("fit all.csv -m sv --date-column none --duplicates last", "--duplicates"),
        ("fit all.csv -m sv --column oil --fix mu=1 --fix mu=2", "both 1 and 2"),
        ("fit all.csv -m sv --covariate-prices oil", "--covariate-prices"),
        ("fit all.csv -m sv --mean-covariates lag1 --covariate-prices lag1", "--covariate-prices"),
    ],
)
def test_a_flag_that_cannot_be_followed_is_refused(run, cli, command, named):
    if "fit.nc" in command:
        run("fit", "old.csv", *KNOWN, *GOLD, "--out", "fit.nc")
    status, out, err = cli(*command.split())
    assert (status, out) == (1, "")
    assert named in err


def test_cores_beside_a_scheduler_are_pointed_out(cli):
    error = cli("study", "--cores", 1, "--scheduler", "unused", "--replications", 0)[2]
    assert "--cores does not reach a scheduler's workers" in error


@pytest.mark.wide
@pytest.mark.parametrize("first", [0, 55, 59, 60])
def test_undated_prices_count_once(run, cli, first):
    PRICES[:60].to_csv("old.csv", index=False)
    run("fit", "old.csv", *FIT, "--out", "fit.nc")
    PRICES[first:64].to_csv("new.csv", index=False)
    assert ("unchanged price" in cli("update", "fit.nc", "new.csv")[2]) == (first == 59)
    PRICES[first + 4 :].to_csv("new.csv", index=False)
    run("update", "fit.nc", "new.csv")
    np.testing.assert_allclose(stored("fit.nc")[["gold", "oil"]], MOVES[1:] * [100, 1])


@pytest.mark.parametrize("first", [0, 57])
def test_undated_prices_that_come_again_rounded_are_not_new(run, cli, first):
    PRICES[:60].to_csv("old.csv", index=False)
    run("fit", "old.csv", *KNOWN, *GOLD, "--out", "fit.nc")
    PRICES[first:].round(2).to_csv("new.csv", index=False)
    assert "disagree" in cli("update", "fit.nc", "new.csv")[2]


def test_a_forecast_says_how_it_took_an_undated_first_price(run, cli):
    run("fit", "old.csv", *FIT, "--out", "fit.nc")
    PRICES[["oil"]][59:].to_csv("next.csv", index=False)
    assert "unchanged price" in cli("forecast", "fit.nc", "--future", "next.csv", "--horizon", 1)[2]


def test_no_return_bridges_a_long_break(run, cli):
    PRICES[:40].to_csv("old.csv")
    PRICES[60:].to_csv("new.csv")
    run("fit", "old.csv", *KNOWN, *GOLD, "--step", "B", "--out", "fit.nc")
    assert "No return" in cli("update", "fit.nc", "new.csv")[2]
    np.testing.assert_allclose(stored("fit.nc")["gold"][39:], 100 * MOVES["gold"][61:])


def test_another_series_under_a_new_heading_is_refused(run, cli):
    pd.concat({"007": PRICES[:60], "B": PRICES[:60]}, names=["id"]).to_csv("long.csv")
    run("fit", "long.csv", *KNOWN, *GOLD, "--by", "id", "--out", "all.nc")
    update = ["update", "all.nc", "new.csv", "--series", "007", "--out", "one.nc"]
    PRICES[60:].assign(firm="B").to_csv("new.csv")
    assert 'head it "id"' in cli(*update)[2]
    PRICES[60:].assign(ticker="007").to_csv("new.csv")
    run(*update)


def test_a_fit_with_a_step_forecasts_the_dates_of_the_future_file(run):
    flags = ["-m", "local-level", "--fix", "sigma2=1,noise_variance=1,mean_rv=1", "--cores", 1]
    flags += ["--column", "gold", "--mean-covariates", "rv", "--step", "1D"]
    run("fit", "old.csv", *flags, "--out", "fit.nc")
    PRICES[61::2].to_csv("next.csv")
    run("forecast", "fit.nc", "--future", "next.csv", "--horizon", 3, "--out", "ahead.csv")
    assert list(pd.to_datetime(pd.read_csv("ahead.csv").iloc[:, 0])) == list(DAYS[61::2])
    run("update", "fit.nc", "next.csv", "--step", "24h")


def test_covariate_prices_beyond_the_last_observation_are_not_remembered(run):
    PRICES[:63].assign(gold=PRICES["gold"][:60]).to_csv("old.csv")
    PRICES[60:].to_csv("new.csv")
    run("fit", "old.csv", *FIT, "--out", "fit.nc")
    run("update", "fit.nc", "new.csv")
    np.testing.assert_allclose(stored("fit.nc")["oil"], MOVES["oil"][1:])
