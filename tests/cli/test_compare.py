"""The command `compare` with several models, and with draws from elsewhere."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd

from helpers import simulated

FIXED = ["--fix", "kappa=0.3,sigma2=0.2"]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated("cir", 60).to_csv("y.csv", index=False)
    return "y.csv"


def test_several_models_are_ranked_as_in_python_and_the_drawn_seed_repeats_the_run(cli, file):
    models = {name: hd.load_model("cir").fix(mu=mu) for name, mu in {"low": 1, "high": 2}.items()}
    for name, model in models.items():
        replace(model, name=name).save(f"{name}.toml")
    status, out, err = cli("compare", file, "-m", "high.toml", "-m", "low.toml", *FIXED, "--json")
    assert status == 0
    seed = re.search(r"--seed (\d+)", err)[1]
    _, again, err = cli(
        "compare", file, "-m", "high.toml,low.toml", *FIXED, "--json", "--seed", seed
    )
    assert "--seed" not in err
    assert json.loads(again)["table"] == json.loads(out)["table"]
    assert [row["model"] for row in json.loads(out)["table"]] == ["low", "high"]
    for row in json.loads(out)["table"]:
        model = models[row["model"]].fix(kappa=0.3, sigma2=0.2)
        assert row["log_evidence"] == pytest.approx(
            hd.log_evidence(hd.fit(model, simulated("cir", 60), seed=int(seed)))
        )


@pytest.mark.wide
def test_a_ranked_model_can_be_updated_without_the_columns_of_its_rivals(cli, tmp_path):
    table = simulated("realized-sv", 105).set_axis(pd.bdate_range("2020", periods=105, name="day"))
    table = table.assign(measure=np.exp(table["measure"]))
    table[:100].to_csv(tmp_path / "old.csv")
    table[["y"]].to_csv(tmp_path / "new.csv")
    words = ["-m", "sv,realized-sv", "--column", "y", "--measure", "measure", "--step", "B"]
    words += ["--fix", "phi=0.97,sigma=0.2,bias=-0.4,measure_sd=0.4", "-o", "exact.draws=200"]
    status, out, err = cli("compare", tmp_path / "old.csv", *words, "--out", tmp_path / "out")
    assert status == 0, err
    assert "Leave-one-out favours" in out
    assert "evidence is left out" in err
    assert max(map(len, out.splitlines())) <= 100
    assert "hiddendiff compare" in (tmp_path / "out" / "report.html").read_text()
    assert "5 new rows" in cli("update", tmp_path / "out" / "sv.nc", tmp_path / "new.csv")[2]


def test_draws_from_elsewhere_are_judged_chain_by_chain(cli, file):
    chains = np.random.default_rng(1).normal(1.0, 0.1, (3, 200))
    for number, draws in enumerate(chains):
        pd.DataFrame({"mu": draws}).to_csv(f"chain_{number}.csv", index=False)
    words = ["-m", "cir", "--fix", "kappa=0.3,sigma2=0.2", "--methods", "exact", "--json"]
    words += [
        "--add",
        "all three=chain_*.csv",
        "--add",
        "two=chain_0.csv",
        "--add",
        "two=chain_2.csv",
    ]
    status, out, err = cli("compare", file, *words, "--seed", 1)
    assert status == 0, err
    table = pd.DataFrame(json.loads(out)["table"]).set_index("method")
    exact = table.loc["exact"]
    for name, draws in {"all three": chains, "two": chains[::2]}.items():
        expected = (draws.mean() - exact["estimate"]) / exact["sd"]
        assert table["distance"][name] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-m", "cir,cri"], 'Unknown model "cri"'),
        (["-m", "cir,cir"], "same model"),
        (["-m", "cir,vasicek", "--methods", "mle"], "Drop --methods"),
        (["-m", "cir,vasicek", "--add", "a=y.csv"], "Drop --add"),
        (["-m", "cir,vasicek", "-o", "pmmh.draws=9"], "options of pmmh"),
        (["-m", "cir,vasicek", "--fix", "kapa=1"], 'Did you mean "kappa"'),
        (["-m", "cir", "--add", "y.csv"], "NAME=FILE"),
        (["-m", "cir", "--add", "a=out_*.csv"], 'no file "out_*.csv"'),
        (["-m", "cir", "--add", "a=y.csv,y.csv"], "twice"),
        (["-m", "cir", "--add", "a=y.csv"], "kappa"),
        (["-m", "cir", "--add", "pmmh=y.csv"], "built in"),
    ],
)
def test_a_wrong_request_is_refused_before_any_fit(cli, file, monkeypatch, words, message):
    for name in ("compare", "compare_models"):
        monkeypatch.setattr(hd, name, None, raising=False)
    status, out, err = cli("compare", file, *words)
    assert (status, out) == (1, "")
    assert message in " ".join(err.split())
