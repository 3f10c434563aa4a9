"""A library is imported only when it is needed, and the public names are there all the same."""

import subprocess
import sys

import hiddendiff as hd

NUMERICAL = {"numpy", "numba", "pandas", "scipy", "xarray", "arviz"}
COMMANDS = """
from hiddendiff.cli import main
for line in {lines!r}:
    try:
        main(line.split())
    except SystemExit:
        pass
"""


def run(code):
    """The modules that a new process has imported after this code, and its standard error."""
    script = f"import sys, hiddendiff as hd\n{code}\nprint('\\n', *sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.splitlines()[-1].split()), done.stderr


def test_help_and_the_refusal_of_a_mistyped_model_import_no_numerical_library():
    mistyped = [f"{name} y.csv -m hestn" for name in ("fit", "compare", "states", "forecast")]
    mistyped += [f"{name} -m hestn" for name in ("simulate", "study", "paper", "backtest y.csv")]
    mistyped += ["models hestn", "study --simulate-from hestn"]
    mistyped += ["backtest y.csv -m sv --against hestn@mle"]
    modules, said = run(COMMANDS.format(lines=["--help", "fit --help", "--version", *mistyped]))
    assert said.count('Unknown model "hestn". Did you mean "heston"?') == len(mistyped)
    assert not modules & NUMERICAL


def test_a_name_imports_only_what_it_needs():
    assert not run("hd.DataError, hd.list_models(), hd.errors, dir(hd)")[0] & NUMERICAL
    assert run("hd.read_series")[0] & NUMERICAL == {"numpy", "pandas"}


def test_every_public_name_is_the_function_or_class_of_that_name():
    names = {}
    exec("from hiddendiff import *", names)
    del names["__builtins__"]
    assert sorted(names) == dir(hd)
    assert {"fit", "study", "backtest", "Model", "DataError"} <= set(names)
    assert all(callable(thing) and thing.__name__ == name for name, thing in names.items())
    assert not hasattr(hd, "fitt")
