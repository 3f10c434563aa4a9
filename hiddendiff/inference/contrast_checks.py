"""How sharply the contrast picks its estimate, and how much its cut-off matters."""

import json
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.errors import UnsupportedError
from hiddendiff.filtering.dataset import observe
from hiddendiff.inference.fitting import run_method
from hiddendiff.model import Model
from hiddendiff.results import container
from hiddendiff.results.answer import Answer
from hiddendiff.results.arviz_versions import Result


def _rerun(result: Result, model: Model | None = None, **changes: Any) -> Answer:
    """The same contrast again, with the choices that the data made held as they were."""
    attrs = container.attributes(result)
    if attrs["method"] != "contrast":
        raise UnsupportedError(f'This takes a result of "contrast", not of "{attrs["method"]}".')
    chosen = {key: attrs[key] for key in ("cutoff", "origin", "moment")}
    options = json.loads(attrs["options"]) | chosen | {"intervals": "sandwich"} | changes
    model = model or container.model_of(result)
    series = observe(model, *container.data_of(result))
    return run_method(model, series, "contrast", int(attrs["seed"]), 1, options).answer


def cutoff_sensitivity(result: Result, count: int = 15) -> pd.DataFrame:
    """Refit the contrast at cut-offs from a quarter of the result's to twice it.

    Parameters
    ----------
    result
        A result of the method "contrast".
    count
        How many cut-offs.

    Returns
    -------
    pandas.DataFrame
        The estimate and its interval, for each cut-off and parameter.

    Raises
    ------
    UnsupportedError
        For a result of another method.

    References
    ----------
    El Kolei and Pelgrin, "Parametric inference of hidden discrete-time diffusion processes by
    deconvolution", arXiv:1512.08193.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "contrast", seed=1)
    >>> hd.cutoff_sensitivity(result, count=3)["cutoff"].nunique()
    3
    """
    _rerun(result)  # refuses a result of another method
    names = container.model_of(result).free
    tables = []
    for cutoff in container.attributes(result)["cutoff"] * np.geomspace(0.25, 2, count):
        columns = _rerun(result, cutoff=cutoff).columns()
        tables.append(pd.DataFrame({"cutoff": cutoff, "parameter": names, **columns}))
    return pd.concat(tables, ignore_index=True)


def contrast_profile(result: Result, count: int = 15) -> pd.DataFrame:
    """The contrast along each parameter, minimised over the others.

    Parameters
    ----------
    result
        A result of the method "contrast".
    count
        How many values of each parameter.

    Returns
    -------
    pandas.DataFrame
        The columns are `parameter`, `value` and `contrast`.

    Raises
    ------
    UnsupportedError
        For a result of another method, or with a single estimated parameter.

    References
    ----------
    El Kolei and Pelgrin, "Parametric inference of hidden discrete-time diffusion processes by
    deconvolution", arXiv:1512.08193.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "contrast", seed=1)
    >>> hd.contrast_profile(result, count=2).shape
    (6, 3)
    """
    _rerun(result)  # refuses a result of another method
    model = container.model_of(result)
    if len(model.free) < 2:
        raise UnsupportedError("A profile needs at least two estimated parameters.")
    rows = []
    for name, draws in container.proper_draws(result).items():
        interval = model.supports[name]
        # The 99% interval, in even steps on the scale where the parameter has no bounds.
        low, high = interval.unconstrain(np.quantile(draws, [0.005, 0.995]))
        for value in interval.constrain(np.linspace(low, high, count)):
            height = _rerun(result, model.fix(**{name: value})).statistics["contrast"]
            rows.append({"parameter": name, "value": value, "contrast": height})
    return pd.DataFrame(rows)
