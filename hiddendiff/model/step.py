"""A model's formulas, as the compiled filters take them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from hiddendiff.model.formulas import Constants, Formula, Real, formula, log_add_exp
from hiddendiff.model.spec import Model
from hiddendiff.model.states.base import given_shock, given_unsure_shock


@formula
def _no_second_shock(y: Real, x: Real, state_params: Constants) -> tuple[Real, Real, Real]:
    return -np.inf + 0 * x, 0 * x, 0 * x


@formula
def _no_measure(x: Real, state_params: Constants) -> Real:
    return 0 * x


class Formulas(NamedTuple):
    """All that compiled code needs of a model."""

    mean: Formula
    variance: Formula
    log_density: Formula
    draw: Formula
    log_emission: Formula  # of all that is seen at one time; 0 if nothing is
    shock: Formula
    jump_posterior: Formula

    @classmethod
    def of(cls, model: Model) -> "Formulas":
        """A model's formulas."""
        s, o = model.state, model.observation
        log_emission = _emission(o.log_density, o.log_measure_density)
        second = o.jump_posterior if o.leverage and o.jump_posterior else _no_second_shock
        return cls(s.mean, s.variance, s.log_density, s.draw, log_emission, o.shock, second)

    @property
    def mixed(self) -> bool:
        """Whether, given y, the step is a mixture of two normal laws."""
        return self.jump_posterior is not _no_second_shock


@cache
def _emission(log_density: Formula, log_measure_density: Formula | None) -> Formula:
    measured, log_measure = log_measure_density is not None, log_measure_density or _no_measure

    def log_emission(y: float, x: Real, obs_params: Constants) -> Real:
        log_g = 0 * x if np.isnan(y) else log_density(y, x, obs_params)
        return log_g + log_measure(x, obs_params) if measured else log_g

    return formula(log_emission)


class Step(NamedTuple):
    """The step out of x, once y has been seen there. Each is described where `step_of` defines it."""

    law: Formula
    log_density: Formula


@cache
def step_of(formulas: Formulas) -> Step:
    """The formulas, for single numbers."""
    mean, variance, log_density, _, _, shock, jump_posterior = formulas
    mixed = formulas.mixed

    @formula
    def step(
        x: float, y: float, state_params: Constants, obs_params: Constants, uniform: float
    ) -> tuple[float, float]:
        """Its mean and sd. Of a mixture, the `uniform` number picks a part."""
        if obs_params.rho == 0 or np.isnan(y):
            return mean(x, state_params), np.sqrt(variance(x, state_params))
        if mixed:
            log_odds, centre, shock_variance = jump_posterior(y, x, obs_params)
            if uniform * (1 + np.exp(-log_odds)) < 1:
                return given_unsure_shock(
                    mean(x, state_params),
                    variance(x, state_params),
                    obs_params.rho,
                    centre,
                    shock_variance,
                )
        return given_shock(
            mean(x, state_params),
            variance(x, state_params),
            obs_params.rho,
            shock(y, x, obs_params),
        )

    @formula
    def log_step(
        x_next: float, x: float, y: float, state_params: Constants, obs_params: Constants
    ) -> float:
        """log p(x_next | x, y)."""
        centre, sd = step(x, y, state_params, obs_params, 1.0)
        first = log_density(x_next, x, centre, sd, state_params)
        if not mixed or np.isnan(y):
            return first
        log_odds, (centre, sd) = (
            jump_posterior(y, x, obs_params)[0],
            step(x, y, state_params, obs_params, 0.0),
        )
        second = log_odds + log_density(x_next, x, centre, sd, state_params)
        return log_add_exp(first, second) - log_add_exp(0.0, log_odds)

    return Step(step, log_step)
