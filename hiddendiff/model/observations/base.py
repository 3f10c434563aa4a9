"""The law of an observation given the state: the third of a model's three laws."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.model.covariates import CovariateValues
from hiddendiff.model.formulas import formula, select
from hiddendiff.model.observations.realized import RealizedMeasure
from hiddendiff.model.parameters import Parameter
from hiddendiff.model.parts import Part, trial_constants
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real, Values


class MomentSummary(NamedTuple):
    """What the moments of the `state_proxy` suggest, for the starting values of a law's parameters."""

    noise_sd: float  # of the proxy about the state
    mean: float  # of the proxy
    offset: float  # a value that leaves a positive state room to vary
    dt: float
    measure: Array | None  # the realized measure, if there is one


class Display(NamedTuple):
    """What users want to see beside the state, such as the volatility."""

    name: str
    of_signal: Callable[[Array], Array]  # an increasing function of offset + x


def extremes(values: Real) -> tuple[Real, Real]:
    """The least and the greatest over time, which is the last axis and is kept. NaN is passed over."""
    values = np.atleast_1d(values)
    return np.fmin.reduce(values, -1, keepdims=True), np.fmax.reduce(values, -1, keepdims=True)


@formula
def located(y: Real, params: Constants) -> Real:
    """Where an observation that is the state plus a noise puts the state."""
    return y - params.mean - params.offset


class Observation(Part):
    """The law of y given the state x.

    A law states the formula `log_density(y, x, params)`, its `cdf` and a `draw`. All else here has a
    default. What only some laws have is in `coupling`, `grid_sizing` and `additive_form`.

    To take covariates, a law reads the constants `mean` and `offset`, which shift y and x.
    """

    law: str  # its name in a TOML file
    takes_returns = False  # whether y is a return, whose variance the state sets
    locates_state = False  # whether y is the state plus a noise, whose sd is `params.noise_sd`
    log_link = False  # whether the law sees the state through log x, which must be positive
    leverage = False  # see `coupling.Leverage`
    symbolic = True  # whether PyTensor can evaluate its formulas
    measure: RealizedMeasure | None = None  # the law of a second observed series
    display: Display | None = None
    offset_name: str | None = None  # the parameter that is the `offset`, if any
    mean_name: str | None = None  # the one that sets the `mean`

    @abstractmethod
    def constants(self, values: Values, dt: float) -> Constants:
        """The `params` of the formulas."""

    @property
    @abstractmethod
    def log_density(self) -> Formula:
        """The formula for log g(y | x)."""

    @abstractmethod
    def cdf(self, y: Real, x: Real, params: Constants) -> Real:
        """P(Y ≤ y | x)."""

    @abstractmethod
    def draw(self, x: Array, params: Constants, rng: Generator) -> Array:
        """One observation for each state."""

    @cached_property
    def discrete(self) -> bool:
        """Whether y is a whole number. Unless a law says so itself, some draws show it."""
        params = select(trial_constants(self), 0)
        draws = self.draw(np.linspace(0.1, 3, 100), params, np.random.default_rng(0))
        return bool(np.all(draws == np.rint(draws)))

    def expected(self, x: Array, params: Constants) -> Array:
        """E[Y | x]; NaN if the law has no mean, or does not state it."""
        return np.full(np.shape(x), np.nan)

    @property
    def default_parameters(self) -> dict[str, Parameter]:
        """What is assumed of its parameters where the model says nothing of them."""
        return {}

    def refusal(self, y: Array, covariates: CovariateValues) -> tuple[Array, str]:
        """Where y holds a value that the law cannot give, and in words the values that it can."""
        return np.zeros(len(y), bool), ""

    def state_proxy(self, y: Array, positive: bool, covariates: CovariateValues) -> Array | None:
        """A rough estimate of offset + x from each y alone, for starting values; None if there is none."""
        return None

    def guess(self, y: Array, summary: MomentSummary) -> Values:
        """Starting values for the law's own parameters."""
        return {}

    def heavy_tails(self, y: Array) -> Values:
        """Values of the law's own parameters that give these data tails as heavy as are plausible."""
        return {}

    def shifts(self, dt: float) -> dict[str, float]:
        """The parameters that shift y, each with the change in it that shifts y by 1."""
        return {}

    def settings(self) -> dict[str, Any]:
        """The law as a TOML table."""
        own = asdict(self)  # type: ignore[call-overload]
        return {"law": self.law, **{key: v for key, v in own.items() if v not in (None, False)}}


class ReadsColumns(Observation):
    """A capability: the law itself reads columns of the covariates, such as an exposure."""

    @property
    @abstractmethod
    def inputs(self) -> list[str]:
        """The names of those columns. A row in which one is zero says nothing of the state."""

    @abstractmethod
    def use_inputs(self, params: Constants, covariates: CovariateValues) -> None:
        """Put their values into the law's constants."""


def inputs_of(observation: Observation) -> list[str]:
    """The columns of the covariates that a law itself reads."""
    return observation.inputs if isinstance(observation, ReadsColumns) else []
