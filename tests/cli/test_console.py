"""What the commands print survives a narrow code page, and a spreadsheet."""

import io
import sys
import tomllib
from dataclasses import replace

import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.cli import console, main


def redirected(monkeypatch, encoding):
    """Standard output as Windows sets it up for a pipe."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    return stream.buffer


def run(*words):
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    assert stop.value.code == 0


def test_what_a_code_page_lacks_is_spelt_and_the_rest_is_kept(monkeypatch):
    written = redirected(monkeypatch, "cp1251")
    console.survive_code_pages()
    print("цена: σ² ≥ é 円 \udcff", end="")
    assert written.getvalue().decode("cp1251") == r"цена: sigma2 >= e \u5186 \udcff"


@pytest.mark.parametrize("encoding", ["cp932", "ascii"])
def test_a_method_s_options_print_in_any_code_page(encoding, monkeypatch):
    written = redirected(monkeypatch, encoding)
    run("methods", "pymc")
    assert b"log-chi2" in written.getvalue()


def test_a_model_sent_to_a_file_is_the_utf_8_that_toml_must_be(monkeypatch, tmp_path):
    replace(hd.load_model("sv"), description="σ² für 円").save(tmp_path / "mine.toml")
    written = redirected(monkeypatch, "cp1252")
    run("models", tmp_path / "mine.toml")
    assert tomllib.loads(written.getvalue().decode())["description"] == "σ² für 円"


def test_a_simulation_on_standard_output_holds_no_formula(cli, tmp_path):
    pd.DataFrame({"@a": [0.5, -1.0, 2.0]}).to_csv(tmp_path / "known.csv", index=False)
    hd.load_model("sv").with_covariates(mean=["@a"]).save(tmp_path / "mine.toml")
    flags = ["-m", tmp_path / "mine.toml", "--covariates", tmp_path / "known.csv"]
    table = pd.read_csv(io.StringIO(cli("simulate", *flags, "-n", 3)[1]))
    assert list(table) == ["y", "x", "'@a"]
    assert table["'@a"].tolist() == [0.5, -1.0, 2.0]
