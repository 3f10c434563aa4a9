"""Each command's help ends with examples that a user can copy."""

import shlex

import pandas as pd
import pytest
from typer.main import get_command

import hiddendiff as hd
from hiddendiff.cli import app

COMMANDS = get_command(app).commands


def examples_of(name):
    lines = [line for line in COMMANDS[name].examples if not line.startswith("#")]
    return [shlex.split(line) for line in "\n".join(lines).replace("\\\n", " ").splitlines()]


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_s_help_has_examples_whose_flags_exist(cli, name):
    command = COMMANDS[name]
    status, out, _ = cli(name, "-h")
    assert status == 0
    assert examples_of(name)
    assert all(f"\n  {line}\n" in out and len(line) <= 76 for line in command.examples)
    parser = command.make_parser(command.context_class(command))
    for words in examples_of(name):
        assert words[:2] == ["hiddendiff", name]
        assert not parser.parse_args(words[2:])[1]  # no word is left over


@pytest.mark.slow
def test_the_examples_on_a_user_s_files_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = pd.read_csv(hd.sample_path("wti")).tail(400)
    prices[:-5].to_csv("prices.csv", index=False)
    prices.to_csv("later.csv", index=False)
    names = ["simulate", "fit", "show", "states", "forecast", "update", "backtest", "study"]
    for name in [*names, "models", "methods"]:
        for words in examples_of(name):
            assert cli(*words[1:])[0] == 0, words
