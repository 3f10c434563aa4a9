"""Tables of what the package offers, generated from the code."""

import pandas as pd

from hiddendiff.methods.registry import METHODS, find
from hiddendiff.model.loading import list_models, load_model


def models_table() -> pd.DataFrame:
    """The built-in models."""
    rows = [(m.name, ", ".join(m.free), m.description) for m in map(load_model, list_models())]
    return pd.DataFrame(rows, columns=["model", "parameters", "description"])


def methods_table() -> pd.DataFrame:
    """The methods."""
    rows = [
        (m.name, m.description + " (not installed)" * (not m.installed)) for m in METHODS.values()
    ]
    return pd.DataFrame(rows, columns=["method", "description"])


def options_table(method: str) -> pd.DataFrame:
    """One method's options."""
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
    rows = {
        model.name: {name: not method.objection(model) for name, method in METHODS.items()}
        for model in map(load_model, list_models())
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
