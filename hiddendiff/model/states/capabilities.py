"""What only some states have. Each capability opens methods or quicker paths; none is required."""

from abc import abstractmethod
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from hiddendiff.model.parts import trial_constants
from hiddendiff.model.states.base import State
from hiddendiff.model.types import Array, Constants, Generator, Real

_PROBES = np.geomspace(1e-9, 1e9, 181)  # states of every size


class StationaryState(State):
    """The initial law is the transition's stationary law f. One kernel then serves every step."""

    @cached_property
    def stationary(self) -> bool:  # type: ignore[override]
        """Whether that still holds of a subclass.

        It does not if the transition varies in time, or is replaced while the initial law is kept.
        """
        own = [each for each in type(self).__mro__ if not each.__module__.startswith("hiddendiff.")]
        stated = {name for each in own for name in vars(each)}
        keeps_step = stated.isdisjoint({"mean", "variance", "log_density"})
        return self.time_points is None and (keeps_step or "initial_moments" in stated)


class NumericalStationaryLaw(StationaryState):
    """The stationary law is found numerically. At some parameter values there is none."""

    closed_form = False

    @abstractmethod
    def is_defined(self, params: Constants) -> Real:
        """Whether a stationary law exists, at each parameter point."""


class FourierTransforms(StationaryState):
    """The transforms of the stationary chain, on which the contrast estimators rest."""

    @abstractmethod
    def lagged_transforms(self, t: Array, lags: Array, params: Constants, log: bool) -> Array:
        """E[X_lag^j exp(i t X_0)] for j = 0, 1, 2, with axes (lag, j, t).

        At lag 1 these are the paper's l*(t): j = 1 is its first case and j = 2 its second.
        With `log`, log X_0 stands in the exponent.
        """

    @abstractmethod
    def joint_transforms(
        self, t: Array, s: Array, lags: Array, params: Constants, log: bool, tilt: Array | None
    ) -> Array:
        """E[exp(i t X_0 + i s X_lag)], with axes (point, lag, t, s). With `log`, of log X.

        The constants have axes (point, 1, 1, 1). A normal step may be given a `tilt`, with axes
        (point, m, t): then Σ_m tilt_m He_m(η), of the shock η out of X_0, joins the product.
        """


class FlatStart(State):
    """A flat initial law. The likelihood is then that of the later observations, given the first.

    So the first observation says where the state begins, and `filtering.constants` adds that to
    the constants: `first_lower`, `first_upper`, `first_mean`, `first_variance`, `first_log_density`.
    """

    flat = True

    def initial_moments(self, params: Constants) -> tuple[Real, Real]:
        return params.first_mean, params.first_variance

    def initial_log_density(self, x: Real, params: Constants) -> Real:
        return params.first_log_density + 0 * x

    def initial_range(self, params: Constants, n_sd: float) -> tuple[Real, Real]:
        # The range holds what eight sds of a normal law do. An exponential tail must grow as n_sd².
        stretch = max(n_sd / 8, 1.0) ** 2
        lower = params.first_mean - stretch * (params.first_mean - params.first_lower)
        if self.positive:
            lower = params.first_mean * (params.first_lower / params.first_mean) ** stretch + 1e-300
        return lower, params.first_mean + stretch * (params.first_upper - params.first_mean)

    def draw_initial(self, params: Constants, rng: Generator, size: int) -> Array:
        return rng.uniform(params.first_lower, params.first_upper, size)

    def log_draw_weight(self, params: Constants) -> Real:
        """log p(x₀) less the log density of `draw_initial`."""
        return params.first_log_density + np.log(params.first_upper - params.first_lower)


@runtime_checkable
class PowerLawAtZero(Protocol):
    """A positive state whose densities are not flat next to zero. The grid must know their shape."""

    def edge_power(self, params: Constants) -> Real:
        """The a for which the densities behave like x^(a − 1)."""


@runtime_checkable
class SmoothApproximation(Protocol):
    """A transition density that only compiled code can evaluate, and a stand-in for it."""

    smooth_approximation: str  # how the stand-in departs from the truth

    def smooth_log_density(self, x_next: Real, x: Real, params: Constants) -> Real:
        """log p(x' | x), in a form that NumPy and PyTensor can evaluate on arrays."""


def edge_power(state: State, params: Constants) -> Real:
    """See `PowerLawAtZero`. It is 1 for other states."""
    return state.edge_power(params) if isinstance(state, PowerLawAtZero) else 1.0


def smooth_log_density(state: State, x_next: Real, x: Real, params: Constants) -> Real:
    """log p(x' | x) on arrays or PyTensor's variables: exact, or else the `SmoothApproximation`."""
    if isinstance(state, SmoothApproximation):
        return state.smooth_log_density(x_next, x, params)
    sd = np.sqrt(state.variance(x, params))
    return state.log_density(x_next, x, state.mean(x, params), sd, params)


def has_constant_diffusion(state: State) -> bool:
    """Whether the step's variance is the same from every state."""
    probes = _PROBES if state.positive else np.r_[-_PROBES, _PROBES]
    with np.errstate(all="ignore"):
        variances = state.variance(probes[:, None], trial_constants(state))
    return bool(np.all(variances == np.atleast_2d(variances)[0]))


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
