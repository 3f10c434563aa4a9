"""A hidden state X' = b(X) + σ(X) η: its initial law, its transition, and what else it may offer."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hiddendiff.model import checks
from hiddendiff.model.formulas import (
    Array,
    Constants,
    Formula,
    Real,
    Values,
    formula,
    log_one_plus_exp,
    normal_log_density,
)
from hiddendiff.model.intervals import Interval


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
def given_shock(mean: Real, variance: Real, rho: Real, shock: Real) -> tuple[Real, Real]:
    """A step's mean and sd, given a `shock` whose correlation with η is `rho`."""
    sd = np.sqrt(variance)
    return mean + sd * rho * shock, sd * np.sqrt(1 - rho**2)


@formula
def given_unsure_shock(
    mean: Real, variance: Real, rho: Real, shock: Real, shock_variance: Real
) -> tuple[Real, Real]:
    """The same, where the shock is known only as a normal law with the variance `shock_variance`."""
    sd = np.sqrt(variance)
    return mean + sd * rho * shock, sd * np.sqrt(1 - rho**2 * (1 - shock_variance))


class State(ABC):
    """A Markov chain on the line, or on the positive half-line: two of a model's three laws.

    The *initial* law is given by the methods `initial_*`. The *transition* is four formulas (see
    `hiddendiff.model.formulas`):

    - `mean(x, k)` and `variance(x, k)` are b(x) and σ²(x);
    - `log_density(x_next, x, mean, sd, k)` and `draw(x, mean, sd, k, rng, size)` are its law, which
      is normal unless a family says otherwise. They are handed the step's mean and sd, so that a
      caller can shift them for leverage.

    Parameter values may be columns, and every method then broadcasts over them. A constant with an
    entry for each time along its last axis makes the transition depend on the time.
    """

    family: str
    dt: float
    format = 1  # the first format of stored files that can hold it
    flat = False  # whether the initial law is flat: see `FlatStart`
    positive = False
    gaussian_step = True  # b(x) + σ(x) η with a normal η, reflected at zero if `positive`
    constant_diffusion = False
    any_gap = False  # whether the transition is known over any interval, not just over dt
    closed_form = True  # whether `initial_moments` is itself a formula
    stan_program: str | None = None
    smooth_approximation: str | None = None  # how `smooth_log_density` departs from the truth

    mean: Formula
    variance: Formula
    log_density: Formula = staticmethod(gaussian_log_density)
    draw: Formula = staticmethod(gaussian_draw)

    @property
    @abstractmethod
    def supports(self) -> dict[str, Interval]:
        """Each parameter's name, and the values for which the family is defined."""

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

    def draw_initial(self, params: Constants, rng: np.random.Generator, size: int) -> Array:
        """Draws from p(x₀)."""
        mean, variance = self.initial_moments(params)
        return mean + np.sqrt(variance) * rng.standard_normal(size)

    def log_draw_weight(self, params: Constants) -> Real:
        """log p(x₀) less the log density of `draw_initial`, which differ only for a flat start."""
        return 0.0

    def draw_start(self, params: Constants, rng: np.random.Generator) -> float:
        """Where a simulation begins."""
        return float(self.draw_initial(params, rng, 1)[0])

    def match_moments(self, mean: float, variance: float, persistence: float) -> Values:
        """Parameters that give about this mean, variance and lag-1 autocorrelation, if any are known."""
        return {}

    @property
    def stationary(self) -> bool:
        """Whether the state is a `StationaryState`."""
        return isinstance(self, StationaryState)

    def is_defined(self, params: Constants) -> Real:
        """Whether these parameters give an initial law. A stationary one may not exist."""
        return True

    def smooth_log_density(self, x_next: Real, x: Real, params: Constants) -> Real:
        """log p(x' | x), in a form that PyTensor can differentiate."""
        return self.log_density(
            x_next, x, self.mean(x, params), np.sqrt(self.variance(x, params)), params
        )

    def edge_power(self, params: Constants) -> Real:
        """The a for which a positive state's densities behave like x^(a − 1) at zero."""
        return 1.0

    def settings(self) -> dict[str, Any]:
        """The state as a TOML table."""
        return {"family": self.family, **asdict(self)}  # type: ignore[call-overload]

    def draw_next(self, x: Array, params: Constants, rng: np.random.Generator) -> Array:
        """One step from each of the states x."""
        return self.draw(
            x, self.mean(x, params), np.sqrt(self.variance(x, params)), params, rng, x.shape
        )


class StationaryState(State):
    """A capability: the transition never changes, and the initial law is its stationary law f.

    The moment methods rest on this, and so do starting values that match the data's moments.
    """

    @abstractmethod
    def lagged_transforms(self, t: Array, lags: Array, params: Constants, log: bool) -> Array:
        """E[X_lag^j exp(i t X_0)] for j = 0, 1, 2, with axes (lag, j, t).

        At lag 1 these are the paper's l*(t): j = 1 is its first case and j = 2 its second.
        With `log`, log X_0 stands in the exponent.
        """

    @abstractmethod
    def joint_transforms(
        self,
        t: Array,
        s: Array,
        lags: Array,
        params: Constants,
        log: bool,
        tilt: Array | None = None,
    ) -> Array:
        """E[exp(i t X_0 + i s X_lag)], with axes (point, lag, t, s). With `log`, of log X.

        The constants have axes (point, 1, 1, 1). A normal step may be given a `tilt`, with axes
        (point, m, t): then Σ_m tilt_m He_m(η), of the shock η out of X_0, joins the product.
        """


class FlatStart(State):
    """A flat initial law. The likelihood is then that of the later observations, given the first.

    So the first observation says where the state begins, and `filtering.first_state` adds that to
    the constants: `first_lower`, `first_upper`, `first_mean`, `first_variance`, `first_log_density`.
    """

    flat = True

    def initial_moments(self, params: Constants) -> tuple[Real, Real]:
        return params.first_mean, params.first_variance

    def initial_log_density(self, x: Real, params: Constants) -> Real:
        return params.first_log_density + 0 * x

    def initial_range(self, params: Constants, n_sd: float) -> tuple[Real, Real]:
        stretch = max(n_sd / 8, 1.0) ** 2
        lower = params.first_mean - stretch * (params.first_mean - params.first_lower)
        if self.positive:
            lower = params.first_mean * (params.first_lower / params.first_mean) ** stretch + 1e-300
        return lower, params.first_mean + stretch * (params.first_upper - params.first_mean)

    def draw_initial(self, params: Constants, rng: np.random.Generator, size: int) -> Array:
        return rng.uniform(params.first_lower, params.first_upper, size)

    def log_draw_weight(self, params: Constants) -> Real:
        return params.first_log_density + np.log(params.first_upper - params.first_lower)

    def draw_start(self, params: Constants, rng: np.random.Generator) -> float:
        return float(self.positive)


@dataclass(frozen=True)
class Stepped:
    """A family in continuous time, seen every `dt`."""

    dt: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", checks.number("dt", self.dt, positive=True))


def shocks_along(state: State, params: Constants, x: Array) -> Array:
    """The shock η out of each state of a path, but for the last.

    A positive state has a second row: it may have been reflected to where it landed.
    """
    landings = np.outer([1, -1] if state.positive else [1], np.roll(x, -1))
    return (landings - state.mean(x, params)) / np.sqrt(state.variance(x, params))


def polynomial_transforms(state: State, lags: Array, params: Constants, weighted: Array) -> Array:
    """`lagged_transforms` for a state whose step has a linear mean and a linear variance.

    Then E[(1, X', X'²) | x] = M (1, x, x²), so M^lag applied to `weighted`, whose rows are
    E[X^j exp(i t X)], is the answer. M's last row holds the paper's (α₃, α₂, α₁).
    """
    b0, v0 = state.mean(0.0, params), state.variance(0.0, params)
    b1, v1 = params.persistence, state.variance(1.0, params) - v0
    step = np.array([[1, 0, 0], [b0, b1, 0], [b0**2 + v0, 2 * b0 * b1 + v1, b1**2]])
    powers = [step]
    for _ in range(int(max(lags)) - 1):
        powers.append(step @ powers[-1])
    return np.array(powers)[np.asarray(lags) - 1] @ weighted
