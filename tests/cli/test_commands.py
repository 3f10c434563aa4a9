import io
import json
import sys

import pytest

import hiddendiff as hd


def test_from_simulating_to_a_forecast(cli, tmp_path):
    data, saved = tmp_path / "data.csv", tmp_path / "fit.nc"
    assert (
        cli("simulate", "-m", "sv", "-n", 300, "--set", "phi=0.9", "--seed", 0, "--out", data)[0]
        == 0
    )
    status, out, err = cli(
        "fit", data, "-m", "sv", "-o", "draws=100", "--seed", 0, "--out", saved, "--json"
    )
    assert (status, 'Column "y"' in err) == (0, True)
    y = hd.load_model("sv").simulate(300, 0, {"phi": 0.9})["y"]
    expected = hd.summary(hd.fit("sv", y, draws=100, seed=0))["estimate"]
    assert [row["estimate"] for row in json.loads(out)["summary"]] == expected.tolist()
    rows = json.loads(cli("forecast", saved, "--horizon", 2, "--json")[1])["table"]
    assert 0 < rows[1]["value_at_risk"] < rows[1]["expected_shortfall"]
    assert cli("states", saved, "--out", tmp_path / "x.csv", "--figure", tmp_path / "x.png")[0] == 0
    assert len((tmp_path / "x.csv").read_text().splitlines()) == 301


@pytest.mark.wide
def test_compare_reads_prices_from_standard_input_and_writes_a_report(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(hd.sample_path("wti").read_bytes()))
    )
    flags = ["--prices", "--start", "2018", "--methods", "mle,exact", "-o", "exact.draws=100"]
    status, out, err = cli("compare", "-", "-m", "heston", *flags, "--out", tmp_path)
    assert (status, "log returns" in err, "not posteriors: mle" in out) == (0, True, True)
    assert "hiddendiff compare - -m heston --prices" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-m", "sv"], "Pass --prices"),
        (["-m", "svv", "--prices"], 'Did you mean "sv"'),
        (["-m", "sv", "--prices", "--method", "mel"], 'Did you mean "mle"'),
        (["-m", "sv", "--prices", "-o", "drws=5"], 'Did you mean "draws"'),
        (["-m", "sv", "--prices", "-o", "seed=5"], "Unknown exact option"),
        (["-m", "sv", "--prices", "--fix", "phi=2"], "outside its support"),
        (["-m", "sv", "--prices", "--fix", "phi"], "NAME=VALUE"),
        (["-m", "sv", "--prices", "--column", "prise"], 'Did you mean "price"'),
        (["-m", "sv", "--prices", "--start", "2030"], "No observation lies"),
        (["-m", "sv", "--prices", "--start", "2019"], "too short"),
        (["-m", "sv-leverage", "--prices", "--method", "contrast"], "blind to a return's sign"),
    ],
)
def test_bad_input_is_one_message_and_no_output(cli, tmp_path, words, message):
    status, out, err = cli("fit", hd.sample_path("wti"), *words, "--out", tmp_path / "fit.nc")
    assert (status, out, list(tmp_path.iterdir())) == (1, "", [])
    assert message in err
    assert "Traceback" not in err


def test_study_and_the_listings(cli):
    words = [
        "--n",
        "100,200",
        "--replications",
        2,
        "--methods",
        "contrast",
        "--truth",
        "mu=2,kappa=0.5",
    ]
    rows = json.loads(cli("study", *words, "--cores", 1, "--seed", 1, "--json")[1])["mse"]
    assert {row["truth"] for row in rows} == {"kappa=0.5, mu=2, sigma2=0.2"}
    assert all(name in cli("models")[1] for name in hd.list_models())
    assert "cutoff" in cli("methods", "contrast")[1]
    assert "cir" in json.loads(cli("methods", "--json")[1])[0]["models"]


@pytest.mark.slow
def test_the_paper_s_experiment_in_its_quick_form(cli, tmp_path):
    status, out, _ = cli("paper", "--quick", "-m", "cir-paper", "--out", tmp_path, "--json")
    mse = {row["method"]: row for row in json.loads(out)["cir-paper"]["mse"]}
    assert (status, mse["contrast"]["published"]) == (0, 0.124)
    assert mse["prior mean"]["mse"] < mse["exact"]["mse"] < mse["contrast"]["mse"]


@pytest.mark.slow
def test_the_demo_shows_six_methods_and_ends_with_its_report(cli, tmp_path):
    status, out, _ = cli("demo", "--out", tmp_path)
    assert (status, out.split()[-1]) == (0, str(tmp_path / "report.html"))
    assert max(map(len, out.splitlines()[:-1])) <= 100
    methods = {path.stem for path in tmp_path.glob("*.nc")}
    assert methods == {"contrast", "apf", "ksapf", "pmmh", "pymc", "exact"}
