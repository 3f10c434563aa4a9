"""The step: the joint law of today's observation and tomorrow's state, p(y, x' | x).

Every filter, PyMC's model and the simulators take it from here, in the form

    p(y, x' | x) = g(y | x) p(x' | x, y).

Mostly y says nothing of the step, and the second factor is the state's own transition. Otherwise:

- under *leverage* it is a normal law, whose mean the shock behind y has shifted;
- with *jumps* too it is a mixture of two such laws, since a jump hides that shock;
- if y depends on *both ends* of the step in any other way, Bayes' rule gives the transition times
  the *coupling* g(y | x, x') / g(y | x).

Like all formulas, these run on NumPy's arrays, on PyTensor's variables and in compiled code.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.model.compiling import at_time, expanded_in_place
from hiddendiff.model.formulas import compiled_as, formula, log_add_exp, where
from hiddendiff.model.observations import Observation
from hiddendiff.model.observations.coupling import BothEnds, Leverage
from hiddendiff.model.states import State
from hiddendiff.model.types import Array, Formula, Generator, Real


class StepInputs(NamedTuple):
    """The data and the constants of one time. With an array in each field, those of all times."""

    y: Real  # NaN if it is missing
    measure: Real  # the realized measure; NaN if it is missing, or the model has none
    state_params: Any  # of the step out of this time
    obs_params: Any


@expanded_in_place
def inputs_at(by_time: StepInputs, t: int) -> StepInputs:
    """For compiled code: the inputs of time t. A field with one entry serves all times."""
    state_params = at_time(by_time.state_params, t)
    obs_params = at_time(by_time.obs_params, t)
    return StepInputs(by_time.y[t], at_time(by_time.measure, t), state_params, obs_params)


def is_missing(y: Real) -> bool:
    """Whether a single observation is NaN. Callers with an array of them mask the missing ones."""
    return isinstance(y, float) and np.isnan(y)


compiled_as(is_missing, lambda y: np.isnan(y))


@formula
def given_shock(
    mean: Real, variance: Real, rho: Real, shock: Real, shock_variance: Real
) -> tuple[Real, Real]:
    """A normal step's mean and sd, given a shock whose correlation with the step's own is `rho`.

    Of that shock we know the mean `shock`, and the variance: 0 if it is known exactly.
    """
    sd = np.sqrt(variance)
    return mean + sd * rho * shock, sd * np.sqrt(1 - rho**2 * (1 - shock_variance))


@dataclass(frozen=True, eq=False)
class Step:
    """One model's formulas.

    The first four are the state's own. `_assemble` defines the next seven, whose argument `at` holds
    the `StepInputs` of the time that the step leaves.
    """

    mean: Formula
    variance: Formula
    log_transition: Formula
    draw_transition: Formula
    log_emission: Formula  # log g(y | x)
    without_jump: Formula  # the step's mean and sd, given y and no jump
    with_jump: Formula  # the log odds of a jump, and the mean and sd after one
    proposal: Formula  # the mean and sd with which particles step
    log_coupling: Formula  # log g(y | x, x') − log g(y | x)
    log_next: Formula  # log p(x' | x, y)
    log_odds_of_jump: Formula  # given a whole path
    leverage: bool
    jumps: bool
    mixture: bool  # whether the step, given y, is a mixture of two normal laws
    both_ends: bool

    @property
    def depends_on_y(self) -> bool:
        """Whether y says anything of the step out of its time."""
        return self.leverage or self.both_ends

    def propose(self, x: Array, at: StepInputs, rng: Generator) -> Array:
        """A next state for each x, given y. Weighted by `log_coupling`, these follow p(x' | x, y)."""
        uniforms = rng.uniform(size=x.shape) if self.mixture else 1.0
        mean, sd = self.proposal(x, at, uniforms)
        return self.draw_transition(x, mean, sd, at.state_params, rng, x.shape)


def draw_step(
    state: State, observation: Observation, x: Array, at: StepInputs, rng: Generator
) -> tuple[Array, Array]:
    """A pair (y, x') from the joint law, for each x. The data in `at` are not read."""
    step = step_of(state, observation)
    if isinstance(observation, BothEnds):
        x_next = step.propose(x, at, rng)
        return observation.draw_given_ends(x, x_next, at.obs_params, rng), x_next
    y = observation.draw(x, at.obs_params, rng)
    return y, step.propose(x, at._replace(y=y), rng)


def step_of(state: State, observation: Observation) -> Step:
    """The step of these parts. Models with the same formulas get one object, and share compiled code."""
    transition = (state.mean, state.variance, state.log_density, state.draw)
    optional = {}
    if observation.measure is not None:
        optional["log_measure"] = observation.measure.log_density
    if isinstance(observation, Leverage):
        if observation.leverage:
            optional["shock"] = observation.shock
        if observation.jump_posterior is not None:
            optional["jump_posterior"] = observation.jump_posterior
    if isinstance(observation, BothEnds):
        optional["log_given_ends"] = observation.log_density_given_ends
    marked = {name: formula(function) for name, function in optional.items()}
    return _assemble(*map(formula, transition), formula(observation.log_density), **marked)


# Stand-ins for the formulas that a model lacks. Numba must find one of the right type in a branch
# that never runs.
@formula
def _zero(y: Real, x: Real, obs_params: Any) -> Real:
    return 0 * x


@formula
def _no_jump(y: Real, x: Real, obs_params: Any) -> tuple[Real, Real, Real]:
    return -np.inf + 0 * x, 0 * x, 0 * x


@formula
def _no_ends(y: Real, x: Real, x_next: Real, obs_params: Any) -> Real:
    return 0 * x_next


@cache
def _assemble(
    mean_of: Formula,
    variance_of: Formula,
    log_transition: Formula,
    draw_transition: Formula,
    log_observation: Formula,
    log_measure: Formula = _zero,
    shock: Formula = _zero,
    jump_posterior: Formula = _no_jump,
    log_given_ends: Formula = _no_ends,
) -> Step:
    has_measure = log_measure is not _zero
    leverage = shock is not _zero
    jumps = jump_posterior is not _no_jump
    mixture = leverage and jumps
    both_ends = log_given_ends is not _no_ends
    # Only a law with leverage has the constant `rho`.
    rho_of = formula((lambda obs_params: obs_params.rho) if leverage else (lambda obs_params: 0.0))

    @formula
    def log_emission(x: Real, at: StepInputs) -> Real:
        """log g(y | x) of all that is observed at one time; 0 if nothing is."""
        log_g = 0 * x if is_missing(at.y) else log_observation(at.y, x, at.obs_params)
        if has_measure and not is_missing(at.measure):
            return log_g + log_measure(at.measure, x, at.obs_params)
        return log_g

    @formula
    def without_jump(mean: Real, variance: Real, x: Real, at: StepInputs) -> tuple[Real, Real]:
        """The step's mean and sd given y and no jump, from the transition's own mean and variance."""
        if not leverage or is_missing(at.y):
            return mean, np.sqrt(variance)
        known_shock = shock(at.y, x, at.obs_params)
        return given_shock(mean, variance, rho_of(at.obs_params), known_shock, 0.0)

    @formula
    def with_jump(mean: Real, variance: Real, x: Real, at: StepInputs) -> tuple[Real, Real, Real]:
        """The log odds of a jump given x and an observed y; and the step's mean and sd after one."""
        log_odds, shock_mean, shock_variance = jump_posterior(at.y, x, at.obs_params)
        mean, sd = given_shock(mean, variance, rho_of(at.obs_params), shock_mean, shock_variance)
        return log_odds, mean, sd

    @formula
    def proposal(x: Real, at: StepInputs, uniform: Real) -> tuple[Real, Real]:
        """The mean and sd of the step out of x, given y. Of a mixture, `uniform` picks a part."""
        own_mean = mean_of(x, at.state_params)
        own_variance = variance_of(x, at.state_params)
        mean, sd = without_jump(own_mean, own_variance, x, at)
        if not mixture or is_missing(at.y):
            return mean, sd
        log_odds, jump_mean, jump_sd = with_jump(own_mean, own_variance, x, at)
        jumped = uniform < 1 / (1 + np.exp(-log_odds))  # the chance of a jump
        return where(jumped, jump_mean, mean), where(jumped, jump_sd, sd)

    @formula
    def log_coupling(x_next: Real, x: Real, at: StepInputs) -> Real:
        """log g(y | x, x') − log g(y | x), if y depends on both ends and not by leverage; else 0."""
        if not both_ends or is_missing(at.y):
            return 0 * x_next
        given_both = log_given_ends(at.y, x, x_next, at.obs_params)
        return given_both - log_observation(at.y, x, at.obs_params)

    @formula
    def log_parts(x_next: Real, x: Real, at: StepInputs) -> tuple[Real, Real, Real]:
        """The log odds of a jump given x and y; and log p(x' | x, y) without one, and with one."""
        params = at.state_params
        own_mean = mean_of(x, params)
        own_variance = variance_of(x, params)
        mean, sd = without_jump(own_mean, own_variance, x, at)
        log_odds, jump_mean, jump_sd = with_jump(own_mean, own_variance, x, at)
        plain = log_transition(x_next, x, mean, sd, params)
        return log_odds, plain, log_transition(x_next, x, jump_mean, jump_sd, params)

    @formula
    def log_next(x_next: Real, x: Real, at: StepInputs) -> Real:
        """log p(x' | x, y)."""
        if mixture and not is_missing(at.y):
            log_odds, plain, jumped = log_parts(x_next, x, at)
            return log_add_exp(plain, log_odds + jumped) - log_add_exp(0.0, log_odds)
        mean, sd = proposal(x, at, 1.0)
        log_density = log_transition(x_next, x, mean, sd, at.state_params)
        return log_density + log_coupling(x_next, x, at) if both_ends else log_density

    def log_odds_of_jump(path: Array, at: StepInputs) -> Array:
        """At each time, given y and the whole path. Under leverage the next state is evidence too."""
        if not leverage:
            return jump_posterior(at.y, path, at.obs_params)[0]
        log_odds, plain, jumped = log_parts(np.roll(path, -1), path, at)
        log_odds[:-1] += (jumped - plain)[:-1]
        return log_odds

    return Step(
        *(mean_of, variance_of, log_transition, draw_transition, log_emission),
        *(without_jump, with_jump, proposal, log_coupling, log_next, log_odds_of_jump),
        *(leverage, jumps, mixture, both_ends),
    )
