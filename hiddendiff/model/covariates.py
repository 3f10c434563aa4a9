"""Covariates: known series that shift the observation, or the state as the observation sees it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from hiddendiff.data.covariates import dummy_name, lag_orders
from hiddendiff.errors import ModelError
from hiddendiff.model.types import Constants, Real, Values

CovariateValues = Mapping[str, Real]  # by column: whole, or at one time
_SHIFTS = {"mean": "mean", "level": "offset"}  # the constant that each role adds to


def coefficient_name(role: str, column: str) -> str:
    """The name of the parameter that multiplies this column."""
    return re.sub(r"\W+", "_", f"{role}_{column}")


def _as_names(given: Any, what: str) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) and name for name in names):
        raise ModelError(f"{what}, not {given!r}.")
    return names


@dataclass(frozen=True)
class Covariates:
    """The names of the columns in each role. `lag1`, `lag2` and so on are earlier observations.

    A column that has `categories` stands for a dummy for each of them but the first.
    """

    mean: tuple[str, ...] = ()
    level: tuple[str, ...] = ()
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for role in _SHIFTS:
            what = f"The {role} covariates must be names of columns"
            object.__setattr__(self, role, _as_names(getattr(self, role), what))
        if not isinstance(self.categories, Mapping):
            raise ModelError(f"Give the categories by column, not as {self.categories!r}.")
        categories = {}
        for name, given in self.categories.items():
            categories[name] = _as_names(given, f'The categories of "{name}" must be text')
            if name not in self.names or len(set(categories[name])) < 2:
                raise ModelError(f'"{name}" must be a covariate with at least two categories.')
        object.__setattr__(self, "categories", categories)
        if len(self.coefficients) < len(self._terms):
            columns = [column for _, column in self._terms]
            raise ModelError(f"Two covariates give the same parameter name: {columns}.")

    def __bool__(self) -> bool:
        return bool(self.mean or self.level)

    @property
    def _terms(self) -> list[tuple[str, str]]:
        """The role and the numeric column of each coefficient."""
        in_roles = [(role, name) for role in _SHIFTS for name in getattr(self, role)]
        return [(role, column) for role, name in in_roles for column in self.columns_of(name)]

    def columns_of(self, name: str) -> list[str]:
        """The numeric columns that stand for one of the user's: itself, or its dummies."""
        if name not in self.categories:
            return [name]
        return [dummy_name(name, category) for category in self.categories[name][1:]]

    @cached_property
    def coefficients(self) -> dict[str, tuple[str, str]]:
        """Each parameter's name, with its role and its numeric column."""
        return {coefficient_name(role, column): (role, column) for role, column in self._terms}

    def in_role(self, *roles: str) -> dict[str, str]:
        """The name of each parameter in these roles, with its numeric column."""
        return {name: column for name, (role, column) in self.coefficients.items() if role in roles}

    @property
    def names(self) -> list[str]:
        """The user's name of every column, once."""
        return list(dict.fromkeys(self.mean + self.level))

    @property
    def lags(self) -> dict[str, int]:
        """The columns that are earlier observations, and how much earlier."""
        return lag_orders(self.names)

    def shift(self, obs_params: Constants, values: Values, covariates: CovariateValues) -> None:
        """Add their effects to an observation law's constants."""
        for name, (role, column) in self.coefficients.items():
            key = _SHIFTS[role]
            if not hasattr(obs_params, key):
                message = f'The observation law has no constant "{key}" for {role} covariates.'
                raise ModelError(message)
            setattr(obs_params, key, getattr(obs_params, key) + values[name] * covariates[column])

    def settings(self) -> dict[str, Any]:
        """The covariates as a TOML table."""
        table: dict[str, Any] = {r: list(getattr(self, r)) for r in _SHIFTS if getattr(self, r)}
        if self.categories:
            table["categories"] = {name: list(each) for name, each in self.categories.items()}
        return table
