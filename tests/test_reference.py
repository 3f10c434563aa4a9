"""The reference is whole: every public name, argument, option and warning is explained."""

import inspect
import re

import options_page
import pytest

import hiddendiff as hd
from hiddendiff.methods.registry import METHODS

from helpers import ROOT

EXCEPTIONS = [name for name in hd.__all__ if name.endswith(("Warning", "Error"))]
# Users receive these, and never construct them.
OUTCOMES = ("Backtest", "Comparison", "ModelComparison", "StanProgram", "Study")
CHANGERS = ["fix", "with_values", "with_priors", "with_bounds", "with_observation", "simulate"]
MEMBERS = [
    f"Model.{name}" for name in (*CHANGERS, "with_covariates", "with_initial", "save", "to_toml")
]
MEMBERS += [
    "Comparison.plot",
    "Backtest.compare",
    "Comparison.add",
    "Comparison.to_arviz",
    *(f"{name}.save" for name in OUTCOMES),
    *(f"{name}.report" for name in OUTCOMES if name != "StanProgram"),
]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [n for n in (*hd.__all__, *MEMBERS) if n not in EXCEPTIONS])
def test_a_docstring_explains_each_argument_and_has_an_example(name):
    thing = hd
    for part in name.split("."):
        thing = getattr(thing, part)
    text = inspect.cleandoc(thing.__doc__)
    assert "Examples\n--------" in text
    if name in OUTCOMES:
        return
    entries = re.findall(r"^\**([\w, ]+)\n    \S", text, re.M)
    explained = {argument for entry in entries for argument in entry.split(", ")}
    signature = inspect.signature(thing)
    assert set(signature.parameters) - {"self"} <= explained
    assert inspect.isclass(thing) or signature.return_annotation is None or "Returns\n--" in text


def test_the_docs_list_every_name_and_advise_on_every_warning():
    assert sorted(set(re.findall(r"`hd\.(\w+)`", page("api.md")))) == sorted(hd.__all__)
    for name in EXCEPTIONS:
        assert f"`hd.{name}`" in page("warnings.md")
        assert getattr(hd, name).__doc__, f"say when {name} is raised"


def test_help_the_shell_and_the_docs_give_each_option_the_same_words(cli):
    assert page("options.md") == options_page.text(), "run docs/_extensions/options_page.py"
    for method in METHODS.values():
        shell = cli("methods", method.name)[1]
        for _, _, meaning in method.described_options():
            for text in (shell, hd.fit.__doc__):
                assert meaning in " ".join(text.split())
