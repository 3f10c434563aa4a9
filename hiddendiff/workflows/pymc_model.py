"""`hd.pymc_model`."""

from typing import Any

import numpy as np

from hiddendiff.files import PathLike
from hiddendiff.fitting import checked_series
from hiddendiff.methods.common.problem import Problem
from hiddendiff.methods.table import find
from hiddendiff.model.loading import load_model
from hiddendiff.model.spec import Model


def pymc_model(
    model: Model | PathLike, y: Any, *, mixture: str = "omori", times: Any = None
) -> Any:
    """The `pm.Model` that method "pymc" samples, to extend or to sample yourself.

    Its variable "x" is the hidden path, and its initial values come from the data.
    """
    model, method = load_model(model), find("pymc")
    series = checked_series(model, y, times)
    method.require(model, series)
    method.options({"mixture": mixture})
    problem = Problem(model.without_values(), series, np.random.default_rng(0))
    built = method.load().built_for(problem, mixture)
    for name, value in built.start.items():
        built.model.set_initval(built.model[name], value)
    return built.model
