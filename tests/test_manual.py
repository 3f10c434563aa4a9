"""The manual's tables say what the code does."""

import re
from collections import defaultdict

import numpy as np
import priors_page
import pytest

import hiddendiff as hd

from helpers import ROOT


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def section(name, heading):
    return page(name).split(f"\n## {heading}\n")[1].split("\n## ")[0]


def test_the_table_of_priors_is_that_of_the_built_in_models():
    assert page("priors.md") == priors_page.text(), "run docs/_extensions/priors_page.py"


def test_what_a_prior_implies_agrees_with_a_closed_form():
    """In `cir` the three priors are lognormal, so the state's sd, √(mu sigma2 / 2 kappa), is too."""
    row = re.search(r"^\| `cir` \| sigma2 .*sd: (.*) \|", page("priors.md"), re.M)[1]
    expected = np.sqrt(0.5) * np.exp(np.array([-1.96, 0, 1.96]) * np.sqrt(3) / 2)
    printed = [float(number.strip(" *")) for number in row.split(",")]
    assert printed == pytest.approx(expected, rel=0.05)  # two significant digits


def test_every_built_in_model_is_described():
    first_column = re.findall(r"^\| (`.*?) \|", section("models.md", "Built-in models"), re.M)
    assert sorted(re.findall(r"`(.*?)`", "".join(first_column))) == sorted(hd.list_models())


def test_the_docs_name_just_the_methods_that_cannot_run_on_each_model():
    text = section("models.md", "Which method runs on which model")
    documented = defaultdict(set)
    for models, methods in re.findall(r"^\| (`.*?) \| (.*) \|$", text, re.M):
        for model in re.findall(r"`(.*?)`", models):
            documented[model] = set(re.findall(r"`(.*?)`", methods))
    for model, runs in hd.support_table().iterrows():
        assert documented[model] == set(runs.index[~runs]), model
