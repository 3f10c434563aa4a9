"""What a method is, and what it is given.

Every entry point runs an `Estimator`. A built-in one, in `registry`, is a module with an `Options`
class and `run(problem, options) -> Answer`. A user's, in `custom`, is a function.

A built-in method usually begins with `problem.model.prior_space()`, which has two sets of
coordinates: `draw` gives parameters in their own units, `unconstrain` maps them to the whole line,
and `values` turns those into the named arrays that a filter takes. The filter's `calibrate` finds a
grid that is fine enough at one point, and its `evaluate` uses that grid at many. The `Answer` takes
the kind of its draws, from `results/answer.py`, and the draws with the axes (chain, draw, parameter).
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import HiddendiffWarning, OptionError, UnsupportedError
from hiddendiff.model import Array, Generator, Model
from hiddendiff.results.answer import Answer

FEWEST_DRAWS = 20  # in a chain; fewer give no R-hat or ESS
Chains = Annotated[int, Field(ge=1, description="How many independent chains to run.")]
Draws = Annotated[
    int, Field(ge=FEWEST_DRAWS, description="How many draws to keep from each chain.")
]
Tune = Annotated[int, Field(ge=20, description="How many steps each chain spends on tuning.")]


def _from_text(value: Any) -> Any:
    return value.strip("[]()").split(",") if isinstance(value, str) else value


WalkVariances = Annotated[list[pydantic.NonNegativeFloat], BeforeValidator(_from_text)]


def checked_variances(q: list[float], names: tuple[str, ...]) -> Array:
    """Q's diagonal, if it has an entry for each estimated parameter."""
    if len(q) != len(names):
        raise OptionError(f"q needs one variance for each of {', '.join(names)}, but has {len(q)}.")
    return np.array(q)


@dataclass
class Problem:
    """A model without its simulation values, a checked series, and a source of randomness."""

    model: Model
    series: Dataset
    rng: Generator
    cores: int = 1
    warnings: list[Warning] = field(default_factory=list)
    audit_seconds: float = 0.0  # spent on checking the method, and so not part of its own time

    def warn(self, category: type[HiddendiffWarning], message: str) -> None:
        """Record a warning, to be raised to the user and kept in the result."""
        self.warnings.append(category(message))

    @contextmanager
    def auditing(self) -> Iterator[None]:
        """Keep this block's time out of the method's."""
        began = time.perf_counter()
        yield
        self.audit_seconds += time.perf_counter() - began

    def seeds(self, count: int) -> list[int]:
        """Seeds for independent runs, small enough for every library."""
        return self.rng.integers(2**31, size=count).tolist()


class Estimator(ABC):
    """A method, built in or the user's."""

    name: str
    description: str  # in a few words
    pilot: str  # the rough fit that it leans on, whose time counts as its own

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def objection(self, model: Model, series: Dataset | None = None) -> str | None:
        """Why the method cannot run on this model and series, or None."""

    def require(self, model: Model, series: Dataset | None = None) -> None:
        """Raise unless the method can run."""
        if reason := self.objection(model, series):
            raise UnsupportedError(
                f'Method "{self.name}" cannot run on model "{model.name}": {reason}.'
            )

    @abstractmethod
    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The user's options, checked and completed with the defaults, as a result stores them."""

    @abstractmethod
    def answer(self, problem: Problem, options: dict[str, Any]) -> Answer:
        """Run the method, with options that `options` has completed."""

    @property
    def attributes(self) -> dict[str, Any]:
        """What each of its results says of the method, beside its name."""
        return {"pilot": self.pilot}


class MethodOptions(BaseModel):
    """Base of each method's options. The docstring below an option is its help.

    Text is converted, so the command line can pass them too.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _from_numpy(cls, value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


class NutsOptions(MethodOptions):
    draws: Draws = 1000
    tune: Tune = 500
    chains: Chains = 4
    target_accept: float = Field(0.85, gt=0, lt=1)
    """The acceptance rate that NUTS aims at. Raise it if there are divergences."""
