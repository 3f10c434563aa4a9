"""A hidden state X' = b(X) + σ(X) η: its initial law and its transition."""

from abc import abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hiddendiff.model import checks
from hiddendiff.model.formulas import formula, log_one_plus_exp, normal_log_density
from hiddendiff.model.parts import Part
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real, Values


@formula
def gaussian_log_density(x_next: Real, x: Real, mean: Real, sd: Real, params: Constants) -> Real:
    """The density of b(x) + σ(x) η for a standard normal η."""
    return normal_log_density(x_next, mean, sd)


@formula
def reflected_log_density(x_next: Real, x: Real, mean: Real, sd: Real, params: Constants) -> Real:
    """The density of |b(x) + σ(x) η|: a normal density plus its mirror image."""
    centre = np.abs(mean)
    mirror = log_one_plus_exp(x_next * (-2 * centre / sd**2))
    return normal_log_density(x_next, centre, sd) + mirror


@formula
def gaussian_draw(x: Real, mean: Real, sd: Real, params: Constants, rng: Any, size: Any) -> Real:
    """b(x) + σ(x) η."""
    return mean + sd * rng.standard_normal(size)


@formula
def reflected_draw(x: Real, mean: Real, sd: Real, params: Constants, rng: Any, size: Any) -> Real:
    """|b(x) + σ(x) η|."""
    return np.abs(gaussian_draw(x, mean, sd, params, rng, size))


class State(Part):
    """A Markov chain on the line, or on the positive half-line: two of a model's three laws.

    The *initial* law is given by the methods `initial_*`. The *transition* is four formulas (see
    `hiddendiff.model.formulas`):

    - `mean(x, params)` and `variance(x, params)` are b(x) and σ²(x);
    - `log_density(x_next, x, mean, sd, params)` and `draw(x, mean, sd, params, rng, size)` are its
      law, which is normal unless a family says otherwise. They are handed the step's mean and sd,
      so that leverage can shift them.

    Parameter values may be arrays, and every method then broadcasts over them. What only some
    states have is in `capabilities`.
    """

    family: str  # its name in a TOML file
    dt: float = 1.0  # the time between observations
    positive = False
    any_gap = False  # whether the transition is known over any interval, not just over dt
    flat = False  # see `capabilities.FlatStart`
    stationary = False  # see `capabilities.StationaryState`
    closed_form = True  # see `capabilities.NumericalStationaryLaw`

    mean: Formula
    variance: Formula

    @property
    def log_density(self) -> Formula:
        """That of a normal step, which a positive state reflects at zero."""
        return reflected_log_density if self.positive else gaussian_log_density

    @property
    def draw(self) -> Formula:
        """From the same."""
        return reflected_draw if self.positive else gaussian_draw

    @property
    def gaussian_step(self) -> bool:
        """Whether the step is that normal one, and not a law that the family states itself."""
        normal = reflected_log_density if self.positive else gaussian_log_density
        return self.log_density is normal

    @abstractmethod
    def constants(self, values: Values, gap: Real = 1.0) -> Constants:
        """The `params` of the formulas, for a step of `gap` times dt."""

    @abstractmethod
    def initial_moments(self, params: Constants) -> tuple[Real, Real]:
        """The mean and the variance of the first state, which is normal unless a family says not."""

    def initial_log_density(self, x: Real, params: Constants) -> Real:
        """log p(x₀)."""
        mean, variance = self.initial_moments(params)
        return normal_log_density(x, mean, np.sqrt(variance))

    def initial_range(self, params: Constants, n_sd: float) -> tuple[Real, Real]:
        """The points beyond which p(x₀) has about the mass of a normal law beyond `n_sd` sds."""
        mean, variance = self.initial_moments(params)
        return mean - n_sd * np.sqrt(variance), mean + n_sd * np.sqrt(variance)

    def draw_initial(self, params: Constants, rng: Generator, size: int) -> Array:
        """Draws from p(x₀)."""
        mean, variance = self.initial_moments(params)
        return mean + np.sqrt(variance) * rng.standard_normal(size)

    def match_moments(self, mean: float, variance: float, persistence: float) -> Values:
        """Parameters that give about this mean, variance and lag-1 autocorrelation, if any are known."""
        return {}

    def settings(self) -> dict[str, Any]:
        """The state as a TOML table."""
        return {"family": self.family, **asdict(self)}  # type: ignore[call-overload]


@dataclass(frozen=True)
class Stepped:
    """A family in continuous time, seen every `dt`."""

    dt: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", checks.number("dt", self.dt, positive=True))
