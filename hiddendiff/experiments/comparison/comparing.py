"""Many methods on one series."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import HiddendiffError
from hiddendiff.inference.fitting import chosen_methods, describe_failure, run_method
from hiddendiff.methods.registry import find
from hiddendiff.model.spec import Model
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result, unpack
from hiddendiff.results.summaries import summary

REFERENCE = "exact"
_DEFAULT = ("contrast", "contrast-gmm", "exact", "mle", "qml", "ksapf")


@dataclass(eq=False, repr=False)
class Compared:
    """Each method's result or the reason why it has none. `comparison["mle"]` is a result."""

    model: Model
    series: Dataset
    seed: int
    methods: list[str]
    results: dict[str, Result] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    description: str = ""  # of where the series came from
    reference: Result | None = None  # the exact posterior, also where it was not asked for

    def __getitem__(self, method: str) -> Result:
        if method not in self.results:
            raise KeyError(self.failures.get(method, f'"{method}" is not one of {self.methods}.'))
        return self.results[method]

    def daily_reference(self, cores: int) -> Result | None:
        """What online filters are drawn over: each day's exact posterior, or else the last day's."""
        if "sequential" in self.results or not any(
            "filtering" in unpack(r) for r in self.results.values()
        ):
            return self.results.get("sequential")
        try:
            return container.build(
                run_method(self.model, self.series, "sequential", self.seed, cores, {"points": 500})
            )
        except HiddendiffError:
            return self.reference

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method and parameter, or one row whose `error` says why a method failed.

        `distance` is the estimate less the exact posterior mean, in exact posterior sds.
        """
        exact = None if self.reference is None else summary(self.reference)
        rows: list[dict[str, Any]] = []
        for method in self.methods:
            if method in self.failures:
                rows.append({"method": method, "error": self.failures[method]})
                continue
            result, own = self.results[method], summary(self.results[method])
            own["distance"] = (
                np.nan if exact is None else (own.estimate - exact.estimate) / exact.sd
            )
            names = ", ".join(dict.fromkeys(name for name, _ in container.warnings_of(result)))
            notes = {key: result.attrs[key] for key in ("method", "seconds", "kind")}
            rows += [
                row | notes | {"warnings": names} for row in own.reset_index().to_dict("records")
            ]
        texts = ["kind", "warnings", "error"]
        figures = ["estimate", "sd", "lower", "upper", "distance", "seconds", "ess", "r_hat"]
        figures += ["ess_tail", "mcse", "mcse_sd"]
        table = pd.DataFrame(rows, columns=["method", "parameter", *figures, *texts])
        for name in ("parameter", *texts):
            table[name] = [cell if isinstance(cell, str) else "" for cell in table[name]]
        return table

    @property
    def warnings(self) -> list[tuple[list[str], str, str]]:
        """Each distinct warning: the methods that raised it, its name and its message."""
        raised: dict[tuple[str, str], list[str]] = {}
        unasked = {} if self.reference is None else {REFERENCE: self.reference}
        for method, result in (self.results | unasked).items():
            for warning in container.warnings_of(result):
                raised.setdefault(warning, []).append(method)
        return [(methods, name, message) for (name, message), methods in raised.items()]


def methods_to_compare(
    model: Model, series: Dataset, methods: Any, options: Any
) -> dict[str, dict[str, Any]]:
    """The user's methods, or by default the quick ones that can run, each with its options."""
    if methods is None:
        methods = [name for name in _DEFAULT if not find(name).objection(model, series)]
    return chosen_methods(model, methods, options)


def run_all(compared: Compared, chosen: dict[str, dict[str, Any]], cores: int) -> None:
    """Fill in a comparison. Each method gets the seed that `hd.fit` would give it."""
    model, series = compared.model, compared.series
    unasked: dict[str, dict[str, Any]] = (
        {} if REFERENCE in chosen or find(REFERENCE).objection(model) else {REFERENCE: {}}
    )
    raised: dict[str, Warning] = {}
    for method, options in (chosen | unasked).items():
        try:
            run = run_method(model, series, method, compared.seed, cores, options)
        except Exception as error:
            compared.failures[method] = describe_failure(error)
            continue
        result = container.build(run)
        if method in chosen:
            compared.results[method] = result
        if method == REFERENCE:
            compared.reference = result
        for warning in run.warnings:
            raised.setdefault(str(warning), type(warning)(f"{method}: {warning}"))
    for warning in raised.values():
        warnings.warn(warning, stacklevel=3)
