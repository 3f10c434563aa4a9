"""What the commands tell a person, and what they keep for a program."""

import json
import re
import sys

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd

from helpers import known, simulated

PRICES = [hd.sample_path("wti"), "--prices", "--start", "2018-06", "-m", "sv"]
FIXED = ["--fix", "mu=-8,phi=0.95,sigma=0.2"]
# The columns of commit 950dbd9, which programs may read by name or by position.
STATES = ["mean", "sd", "median", "lower", "upper"]
STATES += ["volatility", "volatility_lower", "volatility_upper"]
FORECAST = ["date", "step", "state_median", "state_lower", "state_upper", "y_median", "y_lower"]
FORECAST += ["y_upper", "VaR", "ES", "total_VaR", "total_ES"]
SCORES = ["forecast", "log_score", "lead", "dm_statistic", "dm_p_value", "breaches"]
SCORES += ["rate_p_value", "independence_p_value"]


@pytest.fixture
def in_terminal(cli, monkeypatch):
    """Runs a command whose standard output is a terminal of 80 columns, and returns that output."""

    def run(*words):
        with monkeypatch.context() as patch:
            patch.setattr(sys.stdout, "isatty", lambda: True)
            patch.setenv("COLUMNS", "80")
            return cli(*words)[1]

    return run


@pytest.fixture
def saved(cli, tmp_path):
    assert cli("fit", *PRICES, *FIXED, "--out", tmp_path / "fit.nc")[0] == 0
    return tmp_path / "fit.nc"


@pytest.mark.wide
def test_a_comparison_s_report_gives_volatility_in_percent_a_year(cli, tmp_path):
    words = ["--fix", "phi=0.95,sigma=0.2", "--methods", "qml", "--out", tmp_path]
    assert cli("compare", *PRICES, *words, "--seed", 1)[0] == 0
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    (typical,) = re.findall(r"Annualised over 252 returns, volatility was typically (\S+)%", html)
    prices = pd.read_csv(hd.sample_path("wti"), index_col=0, parse_dates=True, na_values=".")
    returns = np.log(prices.iloc[:, 0]["2018-06":].dropna()).diff()
    # The median volatility lies somewhat under the root of the mean variance.
    assert 0.7 < float(typical) / (100 * returns.std() * 252**0.5) < 1.1


def table_in(text):
    """The headings and the rows of the one table in a command's output."""
    lines = text.splitlines()
    rule = next(number for number, line in enumerate(lines) if line.startswith("---"))
    return lines[rule - 1].split(), [line.split() for line in lines if re.match(r"\d{4}-", line)]


def width(text):
    return max(map(len, text.splitlines()))


def test_states_are_short_in_a_terminal_and_whole_in_a_pipe(cli, in_terminal, saved):
    expected = hd.states(hd.load(saved))
    short = in_terminal("states", saved)
    rows = table_in(short)[1]
    last = 100 * expected["volatility"].iloc[-1]
    assert len(rows) == 10
    assert rows[-1][:3] == ["2019-01-03", f"{last:.2f}%", f"{last * np.sqrt(252):.1f}%"]
    assert width(short) <= 80

    _, piped, err = cli("states", saved)
    headings, rows = table_in(piped)
    assert headings[1:9] == STATES
    assert len(rows) == len(expected) == len(piped.splitlines()) - 2
    assert "as a fraction" in err
    assert in_terminal("states", saved, "--all") == piped


def test_a_forecast_is_short_in_a_terminal_and_whole_in_a_pipe(cli, in_terminal, saved):
    words = ["forecast", saved, "--horizon", 12, "--seed", 1]
    short = in_terminal(*words)
    assert [row[1] for row in table_in(short)[1]] == [
        "1",
        "2",
        "3",
        "4",
        "5",
        "6",
        "8",
        "9",
        "11",
        "12",
    ]
    assert width(short) <= 80
    headings, rows = table_in(cli(*words)[1])
    assert (headings[:12], len(rows)) == (FORECAST, 12)
    content = json.loads(cli(*words, "--json")[1])
    assert (content["volatility_unit"], content["periods_per_year"]) == ("fraction", 252)


@pytest.mark.wide
def test_the_short_tables_of_counts_fit_a_terminal(cli, in_terminal, tmp_path):
    y = simulated("poisson-ar1", 60).set_axis(pd.date_range("2000", periods=60, freq="MS"))
    result = known(hd.load_model("poisson-ar1"), y)
    saved = hd.save(result, tmp_path / "fit.nc")
    path, ahead = in_terminal("states", saved), in_terminal("forecast", saved)
    assert max(width(path), width(ahead)) <= 80
    assert table_in(path)[0][-3:] == ["rate", "rate_lower", "rate_upper"]
    expected = hd.forecast(result).iloc[0][["y_median", "y_lower", "y_upper"]]
    assert list(map(float, table_in(ahead)[1][0][2:5])) == expected.tolist()


@pytest.mark.wide
def test_percent_is_not_multiplied_twice_and_an_unknown_unit_gets_no_sign(cli, in_terminal, saved):
    def last_volatility():
        return table_in(in_terminal("states", saved))[1][-1][1]

    of_fractions = last_volatility()
    fixed = ["--fix", f"mu={-8 + 2 * np.log(100)},phi=0.95,sigma=0.2"]
    cli("fit", *PRICES, "--scale", 100, *fixed, "--out", saved)
    assert last_volatility() == of_fractions
    cli("fit", *PRICES, "--scale", 10, *fixed, "--out", saved)
    assert "%" not in last_volatility()


@pytest.mark.wide
def test_a_warning_that_a_rival_raises_again_is_printed_once(cli):
    words = ["-m", "sv", "--prices", "--start", "2017", "--first", "2019-01-01", "--method", "qml"]
    err = cli("backtest", hd.sample_path("wti"), *words, "--against", "sv")[2]
    assert err.count("ZeroReturnsWarning") == 1


def test_a_backtest_opens_with_its_verdict(cli, in_terminal):
    words = ["backtest", *PRICES, *FIXED, "--risk-level", 0.95, "--seed", 1]
    content = json.loads(cli(*words, "--json")[1])
    assert "95% value at risk" in content["verdict"]
    assert content["scores"][0]["expected_breaches"] == pytest.approx(0.05 * len(content["table"]))
    assert len(content["rivals"]["constant variance"]) == len(content["table"])
    short, piped = in_terminal(*words), cli(*words)[1]
    for text in (short, piped):
        assert " ".join(text.split()).startswith(content["verdict"])
    assert width(short) <= 80
    assert table_in(piped)[0][:8] == SCORES


def test_show_reprints_a_fit_with_its_warnings(cli, tmp_path):
    words = [hd.sample_path("wti"), "--prices", "--start", "2017", "-m", "sv", "--method", "qml"]
    _, out, err = cli("fit", *words, "--out", tmp_path / "fit.nc")
    status, shown, remarks = cli("show", tmp_path / "fit.nc")
    assert (status, shown) == (0, out)
    warned = [line for line in err.splitlines() if "Warning: " in line]
    assert warned
    assert remarks.splitlines()[1:] == warned
    assert json.loads(cli("show", tmp_path / "fit.nc", "--json")[1])["method"] == "qml"


@pytest.mark.wide
def test_show_reprints_many_series_a_comparison_and_a_study(cli, tmp_path):
    long = pd.concat({name: simulated("cir", 100, seed) for seed, name in enumerate("ab")})
    long.rename_axis(["id", "t"]).to_csv(tmp_path / "long.csv")
    words = [tmp_path / "long.csv", "--by", "id", "-m", "cir", "--method", "qml", "--cores", 1]
    out = cli("fit", *words, "--out", tmp_path / "many.nc")[1]
    assert cli("show", tmp_path / "many.nc")[:2] == (0, out)
    assert "on 100 values" in cli("show", tmp_path / "many.nc", "--series", "b")[2]

    words = ["-n", 100, "--replications", 2, "--methods", "qml", "--cores", 1]
    out = cli("study", *words, "--out", tmp_path / "study")[1]
    assert cli("show", tmp_path / "study")[:2] == (0, out)

    hd.compare("cir", long["a"], ["qml", "contrast"], seed=1, cores=1, out=tmp_path / "both")
    assert {"qml", "contrast"} <= set(
        json.loads(cli("show", tmp_path / "both", "--json")[1])["results"]
    )


def test_show_names_what_is_no_fit(cli, tmp_path):
    for path in (tmp_path, tmp_path / "absent.nc", hd.sample_path("nile")):
        status, out, err = cli("show", path)
        assert (status, out) == (1, "")
        assert path.name in err


@pytest.mark.parametrize(
    "words",
    [
        ["simulate", "-m", "sv", "-n", 5],
        ["forecast", *PRICES, "--method", "qml", "--horizon", 2],
        pytest.param(["states", *PRICES, "--method", "qml"], marks=pytest.mark.wide),
        pytest.param(["backtest", *PRICES, "--first", "2018-12-01"], marks=pytest.mark.wide),
    ],
    ids=lambda words: words[0],
)
def test_the_seed_that_a_run_prints_repeats_it(cli, words):
    _, out, err = cli(*words)
    (seed,) = re.findall(r"add --seed (\d+)", err)
    _, again, err = cli(*words, "--seed", seed)
    assert again == out
    assert "--seed" not in err


def test_rare_zero_returns_are_a_note_and_more_are_a_warning(cli, tmp_path):
    y = simulated("sv", 1000).copy()
    for zeros, said in [([5, 500], "Note: 2 of 1000"), ([700], "ZeroReturnsWarning: 3 of 1000")]:
        y.iloc[zeros] = 0.0
        y.to_csv(tmp_path / "y.csv", index=False)
        words = [tmp_path / "y.csv", "-m", "sv", "--method", "qml", "--out", tmp_path / "fit.nc"]
        for err in (cli("fit", *words)[2], cli("show", tmp_path / "fit.nc")[2]):
            assert said in err
            assert err.count("of 1000 returns") == 1
