"""Makes a result of draws that were made elsewhere, for `Comparison.add`."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import DataError, OptionError
from hiddendiff.inference.fitting import run_method
from hiddendiff.methods import custom, outside
from hiddendiff.methods.contract import Estimator, Problem
from hiddendiff.methods.draw_files import StoredDraws, read_draws
from hiddendiff.methods.estimate import Estimate
from hiddendiff.model import Model
from hiddendiff.results import container
from hiddendiff.results.answer import Answer
from hiddendiff.results.arviz_versions import Result


@dataclass(frozen=True)
class _Elsewhere(Estimator):
    """A method that has run already."""

    name: str
    description: str
    draws: Any
    pilot: str = "unknown"

    def objection(self, model: Model, series: Dataset | None = None) -> None:
        return None

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {}

    def answer(self, problem: Problem, options: dict[str, Any]) -> Answer:
        return outside.answer_from(problem, self.draws)

    @property
    def attributes(self) -> dict[str, Any]:
        return super().attributes | {custom.ADDED: 1, custom.DESCRIPTION: self.description}


def added_result(
    model: Model,
    series: Dataset,
    name: str,
    draws: Any,
    seed: int,
    seconds: float | None,
    description: str | None,
) -> Result:
    """The arguments of `Comparison.add` as a result. A result of `fit` is kept as it is."""
    if seconds is not None and not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
        raise OptionError(f"seconds is the time that the draws took, and cannot be {seconds!r}.")
    draws, stored_seconds = _opened(draws)
    if outside.is_result(draws):
        _require_same_problem(model, series, draws)
        if name != draws.attrs["method"]:
            custom.checked_name(name)
        return draws
    if description is None:
        is_estimate = isinstance(draws, Estimate)
        description = "an estimate made elsewhere" if is_estimate else "draws made elsewhere"
    method = _Elsewhere(custom.checked_name(name), str(description), draws)
    run = run_method(model, series, method, seed, 1, {})
    took = stored_seconds if seconds is None else float(seconds)
    return container.build(run._replace(seconds=took))


def _opened(draws: Any) -> StoredDraws:
    """What any paths hold; other draws as they are."""
    if isinstance(draws, str | os.PathLike):
        return read_draws([draws])
    if isinstance(draws, list | tuple | Iterator):
        draws = list(draws)
        if not draws:
            raise DataError("The list of files is empty.")
        if all(isinstance(each, str | os.PathLike) for each in draws):
            return read_draws(draws)
    return StoredDraws(draws, math.nan)


def _require_same_problem(model: Model, series: Dataset, result: Result) -> None:
    """A result says what it was fitted to, so a mistake that no bare draws would show is refused."""
    source = series.source
    y, times, covariates = container.inputs_of(result)
    pairs = [(y, source.observed), (times, source.times), (covariates, source.covariates)]
    if not all(_hold_same_values(theirs, ours) for theirs, ours in pairs):
        raise DataError("This result was fitted to other data than the comparison's.")
    fitted = replace(container.model_of(result), name=model.name, description=model.description)
    if fitted.without_values() != model.without_values():
        raise DataError(
            "This result is of another model, or has other priors or bounds. To judge its draws all "
            'the same, add result["posterior"]. To rank models, use hd.compare_models.'
        )


def _hold_same_values(first: Any, second: Any) -> bool:
    """Whether two tables or arrays hold the same values. None is an empty one."""
    ours, theirs = (pd.DataFrame(each).to_numpy(float).ravel() for each in (first, second))
    return np.array_equal(ours, theirs, equal_nan=True)
