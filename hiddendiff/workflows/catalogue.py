"""Tables of what the package offers, generated from the code."""

import pandas as pd

from hiddendiff.methods.table import METHODS, find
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
    fields = find(method).load().Options.model_fields
    rows = [(name, str(field.default), field.description) for name, field in fields.items()]
    return pd.DataFrame(rows, columns=["option", "default", "description"])


def support_table() -> pd.DataFrame:
    """Which method runs on which built-in model."""
    rows = {
        model.name: {name: not method.objection(model) for name, method in METHODS.items()}
        for model in map(load_model, list_models())
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
