"""Builds the PyMC model from a spec."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval as IntervalTransform

from hiddendiff.data.series import Observed
from hiddendiff.methods.pymc.path import PathMap
from hiddendiff.model.formulas import Constants, Real, Values, normal_log_density
from hiddendiff.model.intervals import Interval
from hiddendiff.model.observations.mixtures import MIXTURES
from hiddendiff.model.observations.noise import LOG_CHI2, LOG_CHI2_MEAN, LOG_CHI2_SD
from hiddendiff.model.priors import Beta, Prior
from hiddendiff.model.spec import Model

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
    """The model, where to start it, and how it departs from the spec."""

    model: Any
    start: dict[str, Any]
    approximations: list[str]


def build(model: Model, series: Observed, pilot: Values, mixture: str) -> Built:
    """The latent-state model. `pilot` shapes the parameterisation, and not the posterior."""
    state, space, to_path = model.state, model.prior_space(), PathMap(model, series, pilot)
    built = Built(pm.Model(coords={"step": np.arange(len(series))}), {}, [])
    with built.model:
        values: Values = dict(model.fixed)
        for name, prior, side in zip(space.names, space.priors, space.intervals, strict=True):
            values[name] = _parameter(name, prior, side, float(pilot[name]), built.start)
        k, noise = model.constants(values)
        path, log_jacobian = to_path(pm.Flat("normals", dims="step"), k, noise)
        x = pm.Deterministic("x", path, dims="step")
        if state.closed_form:
            first = state.initial_log_density(x[0], k)
        else:
            mean, variance = state.initial_moments(state.constants(pilot))
            first = normal_log_density(x[0], float(mean), 2 * float(np.sqrt(variance)))
            built.approximations.append("a wide normal law stands for the first state's own")
        steps = state.smooth_log_density(x[1:], x[:-1], k).sum()
        pm.Potential("state", first + steps + log_jacobian)
        built.approximations += filter(None, [state.smooth_approximation])

        seen = x if series.seen.all() else x[np.flatnonzero(series.seen)]
        exact = model.observation.log_density(pt.as_tensor(series.present), seen, noise).sum()
        if mixture == "none" or model.additive_form.noise_law is not LOG_CHI2:
            pm.Potential("y", exact)
        else:
            approximate = _mixture_log_likelihood(model, series, seen, noise, mixture)
            pm.Potential("y", approximate)
            pm.Deterministic("log_weight", exact - approximate)
            built.approximations.append(f'the "{mixture}" normal mixture stands for log-chi²')
    return built


def _parameter(name: str, prior: Prior, side: Interval, start: float, starts: dict) -> Real:
    """A parameter under its prior, confined to its interval by the transform that NUTS uses."""
    arguments, squared = prior.arguments, prior.on == "square"
    origin, width = 0.0, 1.0
    if isinstance(prior, Beta):
        origin, width = arguments.pop("lower"), arguments.pop("upper") - prior.lower
    lower, upper, start = ((np.power([*side, start], 1 + squared) - origin) / width).tolist()
    direct = not squared and (origin, width) == (0.0, 1.0)
    label = name if direct else f"{name}_squared" if squared else f"{name}_unit"
    ends = [end if np.isfinite(end) else None for end in (lower, upper)]
    transform = IntervalTransform(*ends) if ends != [None, None] else None
    variable = _DISTRIBUTIONS[prior.distribution](label, **arguments, default_transform=transform)
    starts[label] = start
    if direct:
        return variable
    stretched = origin + width * variable
    return pm.Deterministic(name, pt.sqrt(stretched) if squared else stretched)


def _mixture_log_likelihood(
    model: Model, series: Observed, x: Real, noise: Constants, mixture: str
) -> Real:
    """The log density of z, with each observation's component summed out."""
    observation, beta = model.additive_form, noise.noise_sd / LOG_CHI2_SD
    signal = noise.offset + (pt.log(x) if observation.log_link else x)
    log_chi2 = (pt.as_tensor(observation.additive(series.present)) - signal) / beta + LOG_CHI2_MEAN
    # The widest component is the largest far out in both tails, so no ratio to it overflows.
    terms = [
        np.log(weight) + normal_log_density(log_chi2, mean, np.sqrt(variance))
        for weight, mean, variance in sorted(MIXTURES[mixture].T.tolist(), key=lambda row: -row[2])
    ]
    log_density = terms[0] + pt.log(1 + sum(pt.exp(term - terms[0]) for term in terms[1:]))
    return log_density.sum() - len(series.present) * pt.log(beta)
