"""The law that a PyMC model gives the first state."""

from collections.abc import Callable

import numpy as np
import pymc as pm

from hiddendiff.methods.nuts.pymc.priors import DISTRIBUTIONS
from hiddendiff.model import Constants, Model, Real, Values
from hiddendiff.model.formulas import normal_log_density

_WIDENING = 2  # of the first state's sd at the pilot, to cover its law at other parameters
_FLAT_NOTE = "a flat start is a flat prior here, and does not condition on the first observation"
_WIDE_NOTE = (
    "a wide normal law around a rough fit stands for the first state's own, whatever the parameters"
)


def first_law(model: Model, pilot: Values) -> tuple[Callable[[Real, Constants], Real], list[str]]:
    """log p(x₀), of x₀ and the state's constants; and how it departs from the model's, if it does."""
    state = model.state
    if state.flat:
        is_exact = model.observation.locates_state and not state.positive
        notes = [] if is_exact else [_FLAT_NOTE]
        return lambda x, params: 0.0, notes
    if (law := getattr(state, "law", None)) is not None:

        def given(x: Real, params: Constants) -> Real:
            if isinstance(x, np.ndarray):
                return law.log_density(x)
            return pm.logp(DISTRIBUTIONS[law.distribution].dist(**law.arguments), x)

        return given, []
    if state.closed_form:
        return state.initial_log_density, []
    mean, sd = wide_normal(model, pilot)
    return lambda x, params: normal_log_density(x, mean, sd), [_WIDE_NOTE]


def wide_normal(model: Model, pilot: Values) -> tuple[float, float]:
    """The mean and sd of what stands for a first state's law that has no closed form."""
    mean, variance = model.state.initial_moments(model.state_params(pilot))
    return float(mean), _WIDENING * float(np.sqrt(variance))
