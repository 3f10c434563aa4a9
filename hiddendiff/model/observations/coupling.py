"""Observations that depend on the state's next step, as well as on where it is.

Such a law still states its `log_density`, `cdf` and `draw` given x_t alone. What it adds here makes
the joint law of y_t and x_(t+1), which `model.step` assembles.
"""

from abc import abstractmethod

import numpy as np
from scipy.special import expit, softmax

from hiddendiff.model.observations.base import Observation
from hiddendiff.model.states.base import State
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real


class BothEnds(Observation):
    """Any law of y_t given x_t and x_(t+1), beside any transition.

    Its law given x_t alone must be this one, averaged over the transition. For that, its `constants`
    may read the values of the state's parameters too.
    """

    log_density_given_ends: Formula  # log g(y | x, x_next), of (y, x, x_next, params)

    @abstractmethod
    def cdf_given_ends(self, y: Real, x: Real, x_next: Real, params: Constants) -> Real:
        """P(Y ≤ y | x, x_next)."""

    @abstractmethod
    def draw_given_ends(self, x: Array, x_next: Array, params: Constants, rng: Generator) -> Array:
        """One observation for each pair of states."""


class Leverage(Observation):
    """A normal shock behind y_t has the correlation `params.rho` with the state's normal shock η_t.

    Given y_t the transition is then normal still, which every filter makes use of. It is in force if
    the law's `leverage` is true.
    """

    @property
    @abstractmethod
    def shock(self) -> Formula:
        """The formula for that shock, of (y, x, params)."""

    @property
    def jump_posterior(self) -> Formula | None:
        """If y may hold a jump, which hides the shock: a formula of (y, x, params).

        It gives the log odds of a jump, and the shock's mean and variance if there was one.
        """
        return None

    def expected_shock(self, y: Array, x: Array, params: Constants) -> tuple[Array, Array]:
        """The shock's mean given y and x, and about the share of its variance that y explains."""
        shock = self.shock(y, x, params)
        if self.jump_posterior is None:
            return shock, np.ones(len(x))
        log_odds, mean, variance = self.jump_posterior(y, x, params)
        chance = expit(log_odds)
        return shock + chance * (mean - shock), 1 - chance * variance

    @abstractmethod
    def draw_noises(
        self, shape: tuple[int, ...], params: Constants, rng: Generator
    ) -> tuple[Array, Array]:
        """Standardised noises, which `from_noises` takes, and the shocks behind them."""

    @abstractmethod
    def from_noises(self, noises: Array, x: Array, params: Constants, rng: Generator) -> Array:
        """y, given those noises."""

    @abstractmethod
    def noise_nodes(self, params: Constants) -> tuple[Array, Array, Array]:
        """A quadrature rule for the standardised noise: its values, their chances and their shocks."""

    @abstractmethod
    def cdf_given_step(self, y: Real, x: Real, eta: Real, params: Constants) -> Real:
        """P(Y ≤ y | x, η)."""


def cdf_given_path(
    state: State, observation: Observation, y: Array, x: Array, params: tuple[Constants, Constants]
) -> Array:
    """P(Y_t ≤ y_t | the whole path x) at each time. `params` are the state's and the law's, by time."""
    state_params, obs_params = params
    given_x = observation.cdf(y, x, obs_params)
    x_next = np.roll(x, -1)
    if isinstance(observation, BothEnds):
        given_both = observation.cdf_given_ends(y, x, x_next, obs_params)
    elif isinstance(observation, Leverage) and observation.leverage:
        # A positive state may have been reflected to where it landed, so two shocks could lead there.
        landings = np.array([x_next, -x_next] if state.positive else [x_next])
        eta = (landings - state.mean(x, state_params)) / np.sqrt(state.variance(x, state_params))
        given_eta = observation.cdf_given_step(y, x, eta, obs_params)
        given_both = (softmax(-(eta**2) / 2, axis=0) * given_eta).sum(axis=0)
    else:
        return given_x
    return np.r_[given_both[:-1], given_x[-1]]  # the path ends before the last step does
