"""Builds the PyMC model from a spec."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval as IntervalTransform
from pytensor.gradient import disconnected_grad

from hiddendiff.data.dataset import Dataset
from hiddendiff.methods.nuts.pymc.path import PathMap
from hiddendiff.methods.nuts.pymc.starting import started_at
from hiddendiff.model.formulas import Array, Constants, Real, Values, normal_log_density
from hiddendiff.model.intervals import Interval
from hiddendiff.model.observations.mixtures import MIXTURES
from hiddendiff.model.observations.noise import LOG_CHI2, LOG_CHI2_MEAN, LOG_CHI2_SD
from hiddendiff.model.priors import Beta, Prior
from hiddendiff.model.spec import Model
from hiddendiff.model.states.base import given_unsure_shock

_DISTRIBUTIONS = {
    "normal": pm.Normal,
    "lognormal": pm.LogNormal,
    "halfnormal": pm.HalfNormal,
    "gamma": pm.Gamma,
    "inverse-gamma": pm.InverseGamma,
    "beta": pm.Beta,
    "uniform": pm.Uniform,
}


@dataclass
class Built:
    """The model, whose variables hold their starts, and how it departs from the spec."""

    model: Any
    approximations: list[str]


def build(model: Model, series: Dataset, pilot: Values, mixture: str) -> Built:
    """The latent-state model. `pilot` shapes the parameterisation, and not the posterior."""
    state, space, to_path = model.state, model.prior_space(), PathMap(model, series, pilot)
    built = Built(pm.Model(coords={"step": np.arange(len(series))}, model=None), [])
    with built.model:
        values: Values = dict(model.fixed)
        for name, prior, interval in zip(space.names, space.priors, space.intervals, strict=True):
            values[name] = _parameter(name, prior, interval, float(pilot[name]))
        state_params, obs_params = model.constants(values, series.covariates)
        path, log_jacobian = to_path(pm.Flat("normals", dims="step"), state_params, obs_params)
        x = pm.Deterministic("x", path, dims="step")
        if state.flat:
            first = 0.0
            if not model.observation.locates_state or state.positive:
                built.approximations.append("the likelihood is not given the first observation")
        elif (law := getattr(state, "law", None)) is not None:
            first = pm.logp(_DISTRIBUTIONS[law.distribution].dist(**law.arguments), x[0])
        elif state.closed_form:
            first = state.initial_log_density(x[0], state_params)
        else:
            mean, variance = state.initial_moments(state.constants(pilot))
            first = normal_log_density(x[0], float(mean), 2 * float(np.sqrt(variance)))
            built.approximations.append("a wide normal law stands for the first state's own")
        # Under leverage a step depends on its return, and is counted with the observations.
        steps = (
            0.0
            if model.observation.leverage
            else state.smooth_log_density(x[1:], x[:-1], state_params).sum()
        )
        pm.Potential("state", first + steps + log_jacobian)
        built.approximations += filter(None, [state.smooth_approximation])

        exact = _exact_terms(model, series, x, state_params, obs_params)
        if mixture == "none" or not _has_log_chi2_noise(model):
            pm.Potential("y", exact)
        else:
            approximate = _mixture_terms(model, series, x, (state_params, obs_params), mixture)
            pm.Potential("y", approximate)
            pm.Deterministic("log_weight", exact - approximate)
            built.approximations.append(f'the "{mixture}" normal mixture stands for log-chi²')
    return built


def _parameter(name: str, prior: Prior, interval: Interval, start: float) -> Real:
    """A parameter under its prior, confined to its interval by the transform that NUTS uses."""
    arguments, squared = prior.arguments, prior.on == "square"
    origin, width = 0.0, 1.0
    if isinstance(prior, Beta):
        origin, width = arguments.pop("lower"), arguments.pop("upper") - prior.lower
    lower, upper, start = ((np.power([*interval, start], 1 + squared) - origin) / width).tolist()
    direct = not squared and (origin, width) == (0.0, 1.0)
    label = name if direct else f"{name}_squared" if squared else f"{name}_unit"
    ends = [end if np.isfinite(end) else None for end in (lower, upper)]
    transform = IntervalTransform(*ends) if ends != [None, None] else None
    law = started_at(_DISTRIBUTIONS[prior.distribution].dist(**arguments), start)
    variable = pm.modelcontext(None).register_rv(law, label, default_transform=transform)
    if direct:
        return variable
    stretched = origin + width * variable
    return pm.Deterministic(name, pt.sqrt(stretched) if squared else stretched)


def _has_log_chi2_noise(model: Model) -> bool:
    if model.observation.why_no_additive_form or model.covariates.mean:
        return False
    return model.additive_form.noise_law is LOG_CHI2 and model.additive_form.plain_noise


def _log_steps(
    model: Model, x: Real, state_params: Constants, rho: Real, shocks: Real, doubts: Real = 0.0
) -> Real:
    """log p(x_(t+1) | x_t, the return's shock at t), under leverage."""
    state, here = model.state, x[:-1]
    mean, sd = given_unsure_shock(
        state.mean(here, state_params), state.variance(here, state_params), rho, shocks[:-1], doubts
    )
    return state.log_density(x[1:], here, mean, sd, state_params)


def _rho_by_time(series: Dataset, obs_params: Constants) -> Real:
    """Where a return is missing, its shock tells nothing of the step."""
    return obs_params.rho * series.seen[:-1]


def _exact_terms(
    model: Model, series: Dataset, x: Real, state_params: Constants, obs_params: Constants
) -> Real:
    """The log density of the observations, and under leverage that of the steps too."""
    observation, y = model.observation, pt.as_tensor(_filled(series))
    total = (series.seen * observation.log_density(y, x, obs_params)).sum()
    if observation.log_measure_density is not None:
        total += observation.log_measure_density(x, obs_params).sum()
    if not observation.leverage:
        return total
    rho = _rho_by_time(series, obs_params)
    steps = _log_steps(model, x, state_params, rho, observation.shock(y, x, obs_params))
    if observation.jump_posterior is not None:
        log_odds, shocks, doubts = observation.jump_posterior(y, x, obs_params)
        second = log_odds[:-1] + _log_steps(model, x, state_params, rho, shocks, doubts[:-1])
        steps = pt.logaddexp(steps, second) - pt.softplus(log_odds[:-1])
    return total + steps.sum()


def _filled(series: Dataset) -> Array:
    """y with a harmless value, which gets no weight, for each missing one."""
    return np.where(series.seen, series.y, series.present[0])


def _mixture_terms(
    model: Model, series: Dataset, x: Real, constants: tuple[Constants, Constants], mixture: str
) -> Real:
    """`_exact_terms` with z for y, and each observation's component summed out.

    Under leverage, the return's shock is linear in log ξ² within a component (Omori and others).
    """
    observation, (state_params, obs_params), y = model.additive_form, constants, _filled(series)
    signal = obs_params.offset + (pt.log(x) if observation.log_link else x)
    beta = obs_params.noise_sd / LOG_CHI2_SD
    log_chi2 = (pt.as_tensor(observation.additive(y)) - signal) / beta + LOG_CHI2_MEAN
    terms = []
    for weight, mean, variance in sorted(MIXTURES[mixture].T.tolist(), key=lambda row: -row[2]):
        term = np.log(weight) + series.seen * normal_log_density(log_chi2, mean, np.sqrt(variance))
        if observation.leverage:
            shocks = np.sign(y) * np.exp(mean / 2 + variance / 8) * (1 + (log_chi2 - mean) / 2)
            steps = _log_steps(model, x, state_params, _rho_by_time(series, obs_params), shocks)
            term += pt.concatenate([steps, [0.0]])
        terms.append(term)
    # The widest component is the largest far out in both tails, so no ratio to it overflows.
    # A step's density can undo that.
    top = disconnected_grad(reduce(pt.maximum, terms)) if observation.leverage else terms[0]
    log_density = top + pt.log(sum(pt.exp(term - top) if term is not top else 1 for term in terms))
    return log_density.sum() - len(series.present) * pt.log(beta)
