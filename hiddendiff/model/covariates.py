"""Covariates: known series that shift the observation, or the state as the observation sees it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hiddendiff.errors import ModelError
from hiddendiff.model.formulas import Constants, Real, Values

Side = Mapping[str, Real]  # known series by name: whole, or at one time
_SHIFTS = {"mean": "mean", "level": "offset"}  # the constant that each role adds to


@dataclass(frozen=True)
class Covariates:
    """The names of the columns in each role. `lag1`, `lag2` and so on are earlier observations."""

    mean: tuple[str, ...] = ()
    level: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for role in _SHIFTS:
            given = getattr(self, role)
            names = (
                tuple(given)
                if isinstance(given, Iterable) and not isinstance(given, str)
                else (given,)
            )
            if not all(isinstance(name, str) and name for name in names):
                raise ModelError(f"The {role} covariates must be names of columns, not {given!r}.")
            object.__setattr__(self, role, names)
        if len(self.coefficients) < len(self.mean + self.level):
            raise ModelError(
                f"Two covariates give the same parameter name: {self.mean + self.level}."
            )

    def __bool__(self) -> bool:
        return bool(self.mean or self.level)

    @cached_property
    def coefficients(self) -> dict[str, tuple[str, str]]:
        """Each parameter's name, with its role and its column."""
        pairs = ((role, column) for role in _SHIFTS for column in getattr(self, role))
        return {re.sub(r"\W+", "_", f"{role}_{column}"): (role, column) for role, column in pairs}

    @property
    def columns(self) -> list[str]:
        """Every column, once."""
        return list(dict.fromkeys(self.mean + self.level))

    @property
    def lags(self) -> dict[str, int]:
        """The columns that are earlier observations, and how much earlier."""
        return {name: int(name[3:]) for name in self.columns if re.fullmatch(r"lag[1-9]\d*", name)}

    def shift(self, noise: Constants, values: Values, side: Side) -> None:
        """Add their effects to an observation law's constants."""
        for name, (role, column) in self.coefficients.items():
            key = _SHIFTS[role]
            setattr(noise, key, getattr(noise, key) + values[name] * side[column])

    def settings(self) -> dict[str, Any]:
        """The covariates as a TOML table."""
        return {role: list(getattr(self, role)) for role in _SHIFTS if getattr(self, role)}
