"""What a study consists of, from a user's arguments or from its stored settings."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hiddendiff.data.covariates import CovariateColumns
from hiddendiff.data.series import FEWEST_OBSERVATIONS
from hiddendiff.errors import ModelError, OptionError
from hiddendiff.methods.contract import Estimator
from hiddendiff.methods.stored_methods import versions_of
from hiddendiff.model import Array, Generator, Model, parse_model
from hiddendiff.model.checks import count, number
from hiddendiff.model.observations import Additive

FORMAT = 3  # the newest; a study is stored in the oldest format that can hold it
PRIOR = "prior"
Truth = dict[str, float] | str
_OUTLIER_SIZE = 5.0  # in sds of the series: a gross error, but not one of units


@dataclass(frozen=True)
class Flaws:
    """The share of observations that are outliers, and the tick to which values are rounded."""

    outliers: float = 0.0
    tick: float = 0.0

    def __post_init__(self) -> None:
        for name in ("outliers", "tick"):
            object.__setattr__(self, name, number(name, getattr(self, name)))
        if not 0 <= self.outliers < 1:
            raise OptionError(f"outliers is a share between 0 and 1, not {self.outliers:g}.")
        if self.tick < 0:
            raise OptionError(f"A tick cannot be negative, as {self.tick:g} is.")

    def __bool__(self) -> bool:
        return bool(self.outliers or self.tick)

    def applied(self, y: Array, returns: bool, rng: Generator) -> Array:
        """The flawed series. For returns it is their running sum, the log price, that is rounded."""
        if self.outliers:
            hit = rng.uniform(size=len(y)) < self.outliers
            y = y + hit * _OUTLIER_SIZE * y.std() * rng.standard_normal(len(y))
        if self.tick:
            ticks = np.rint((np.cumsum(y) if returns else y) / self.tick)
            y = self.tick * (np.diff(ticks, prepend=0) if returns else ticks)
        return y


@dataclass(frozen=True)
class Cell:
    """One point of the grid. `truth` gives every parameter's value, or is "prior"."""

    n: int
    truth: Truth
    noise: float | None

    @property
    def truth_label(self) -> str:
        """The true values as text."""
        if isinstance(self.truth, str):
            return self.truth
        return ", ".join(f"{name}={value:g}" for name, value in self.truth.items())


@dataclass(frozen=True)
class Design:
    """All that decides a study's numbers. Series come from `source` and are fitted with `model`."""

    model: Model
    source: Model
    cells: tuple[Cell, ...]
    replications: int
    options: dict[str, dict[str, Any]]  # each method, with all of its options
    seed: int
    flaws: Flaws = Flaws()
    covariates: dict[str, list[float]] | None = None
    methods: Mapping[str, Estimator] = field(default_factory=dict)  # none if it was loaded

    def settings(self) -> dict[str, Any]:
        """The design as JSON data."""
        beyond_format_1 = self.flaws or set(self.model.free) - set(self.source.supports)
        return {
            "format": max(2 if beyond_format_1 else 1, self.model.format, self.source.format),
            "model": self.model.to_toml(),
            "source": self.source.to_toml(),
            "cells": [vars(cell) for cell in self.cells],
            "replications": self.replications,
            "methods": self.options,
            "seed": self.seed,
            **versions_of(self.methods),
            **({"flaws": vars(self.flaws)} if self.flaws else {}),
            **({"covariates": self.covariates} if self.covariates else {}),
        }

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Design":
        """The inverse of `settings`, but for the methods themselves: files hold no code."""
        return cls(
            parse_model(settings["model"]),
            parse_model(settings["source"]),
            tuple(Cell(**cell) for cell in settings["cells"]),
            settings["replications"],
            settings["methods"],
            settings["seed"],
            Flaws(**settings.get("flaws", {})),
            settings.get("covariates"),
        )


def require_comparable(model: Model, source: Model) -> None:
    """Refuse a `model` that cannot be fitted to the series of `source`, and judged by its values."""
    if not model.free:
        raise ModelError("Every parameter is fixed: there is nothing to study.")
    if not set(model.free) & set(source.supports):
        raise ModelError(
            f"The model that simulates has no parameter {' or '.join(model.free)}, so no estimate "
            "has a true value."
        )
    if model.observation.measure and not source.observation.measure:
        raise ModelError("The model that simulates gives no realized measure.")


def needed_covariates(model: Model, source: Model, covariates: Any, n: int) -> dict[str, list[Any]]:
    """The first `n` rows of the columns that either model names."""
    names = list(dict.fromkeys(model.inputs + source.inputs))
    categories = {**source.covariates.categories, **model.covariates.categories}
    return CovariateColumns(model.name, names, categories).first_rows(covariates, n).to_dict("list")


def with_noise(model: Model, variance: float | None) -> Model:
    """The model with additive noise of this variance."""
    if variance is None:
        return model
    if not isinstance(model.observation, Additive) or model.observation.variance is None:
        raise ModelError(
            f'Noise levels need additive noise of a known variance, which "{model.name}" lacks. '
            "An estimated noise_variance goes in the true values."
        )
    return replace(model, observation=replace(model.observation, variance=variance))


def grid(source: Model, n: Any, truths: Any, noise: Any) -> tuple[Cell, ...]:
    """Every combination; each argument is one setting or a list of them."""
    lengths = [count("n", each, FEWEST_OBSERVATIONS) for each in _listed("n", n)]
    values: list[Truth] = []
    for truth in _listed("truths", {} if truths is None else truths):
        if truth == PRIOR:
            source.prior_space()  # refuses a model that lacks priors
        elif isinstance(truth, str):
            raise OptionError(f'True values are given by name, or as "{PRIOR}", not as "{truth}".')
        values.append(truth if truth == PRIOR else source.complete(truth, source.values))
    levels = _listed("noise", noise)
    for level in levels:
        with_noise(source, level)  # refuses a model or a level that does not suit
    levels = [None if level is None else float(level) for level in levels]
    cells = tuple(Cell(*each) for each in itertools.product(lengths, values, levels))
    if any(cell in cells[:i] for i, cell in enumerate(cells)):
        raise OptionError("The same n, true values or noise level is listed twice.")
    return cells


def _listed(what: str, given: Any) -> list[Any]:
    if isinstance(given, str | Mapping) or not isinstance(given, Sequence | np.ndarray):
        return [given]
    if not len(given):
        raise OptionError(f"The list of {what} is empty.")
    return list(given)
