"""A model's formulas, as the compiled filters take them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from hiddendiff.model.formulas import Constants, Formula, formula
from hiddendiff.model.spec import Model
from hiddendiff.model.states.base import given_shock


class Formulas(NamedTuple):
    """All that compiled code needs of a model."""

    mean: Formula
    variance: Formula
    log_density: Formula
    draw: Formula
    log_emission: Formula
    shock: Formula

    @classmethod
    def of(cls, model: Model) -> "Formulas":
        """A model's formulas."""
        s, o = model.state, model.observation
        return cls(s.mean, s.variance, s.log_density, s.draw, o.log_density, o.shock)


@cache
def step_law(formulas: Formulas) -> Formula:
    """The formula for the mean and sd of the step out of x, once y has been seen there."""
    mean, variance, shock = formulas.mean, formulas.variance, formulas.shock

    def step(x: float, y: float, k: Constants, noise: Constants) -> tuple[float, float]:
        if noise.rho == 0 or np.isnan(y):
            return mean(x, k), np.sqrt(variance(x, k))
        return given_shock(mean(x, k), variance(x, k), noise.rho, shock(y, x, noise))

    return formula(step)
