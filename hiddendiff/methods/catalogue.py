"""Tables of what the package offers, generated from the code."""

import pandas as pd

from hiddendiff.methods.registry import METHODS, find, list_methods
from hiddendiff.model import load_model
from hiddendiff.runtime.spec_files import list_models


def models_table() -> pd.DataFrame:
    """A row for each built-in model, with its free parameters and its description."""
    rows = [(m.name, ", ".join(m.free), m.description) for m in map(load_model, list_models())]
    return pd.DataFrame(rows, columns=["model", "parameters", "description"])


def methods_table() -> pd.DataFrame:
    """A row for each method, with its description."""
    remarks = {True: "", False: " (not installed)"}
    rows = [(name, each.description + remarks[each.installed]) for name, each in METHODS.items()]
    return pd.DataFrame(rows, columns=["method", "description"])


def options_table(method: str) -> pd.DataFrame:
    """A row for each option of one method, with its default and its meaning."""
    rows = [(name, str(default), text) for name, default, text in find(method).described_options()]
    return pd.DataFrame(rows, columns=["option", "default", "description"])


def support_table() -> pd.DataFrame:
    """Which method runs on which built-in model.

    Returns
    -------
    pandas.DataFrame
        True or False, with a row for each model and a column for each method.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> print(hd.support_table().loc["sv-leverage", "contrast"])
    False
    """
    models = map(load_model, list_models())
    rows = {m.name: {name: name in list_methods(m) for name in METHODS} for m in models}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
