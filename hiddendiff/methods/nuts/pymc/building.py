"""Builds the PyMC model from a spec."""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from hiddendiff.data.dataset import Dataset
from hiddendiff.methods.nuts.pymc import compiled_density
from hiddendiff.methods.nuts.pymc.compiled_density import PathDensity
from hiddendiff.methods.nuts.pymc.first_state import first_law
from hiddendiff.methods.nuts.pymc.operations import LogDensity, Statistic
from hiddendiff.methods.nuts.pymc.path import PathMap
from hiddendiff.methods.nuts.pymc.priors import add_priors
from hiddendiff.model import Array, Model, Real, StepInputs, Values, given_shock
from hiddendiff.model.formulas import normal_log_density
from hiddendiff.model.observations.mixture_laws import with_mixture
from hiddendiff.model.observations.mixtures import MIXTURES, mixture_log_density
from hiddendiff.model.observations.noise import LOG_CHI2, LOG_CHI2_MEAN, LOG_CHI2_SD
from hiddendiff.model.states.capabilities import SmoothApproximation, smooth_log_density


class Built(NamedTuple):
    """The model, whose variables hold their starts, and how it departs from the spec."""

    model: Any
    approximations: list[str]


def build(model: Model, series: Dataset, pilot: Values, mixture: str) -> Built:
    """The latent-state model, wholly in PyTensor. `pilot` shapes its coordinates, not its posterior."""
    state, to_path = model.state, PathMap(model, series, pilot)
    first_log_density, approximations = first_law(model, pilot)
    approximations += _approximations_of_steps(model)
    with empty_model(series) as built:
        values = add_priors(model, pilot)
        state_params, obs_params = model.constants(values, series.covariates)
        path, log_jacobian = to_path(pm.Flat("normals", dims="step"), *model.constants(values))
        x = pm.Deterministic("x", path, dims="step")
        first = first_log_density(x[0], model.state_params(values, series.at(0)))
        at = StepInputs(pt.as_tensor(filled(series)), np.nan, state_params, obs_params)
        # Under leverage a step depends on its return, and is counted with the observations.
        steps = 0.0
        if not model.step.leverage:
            steps = smooth_log_density(state, next_states(x), x, state_params)[:-1].sum()
        pm.Potential("state", first + steps + log_jacobian)

        exact = _exact_terms(model, series, x, at)
        if mixture == "none" or not _has_log_chi2_noise(model):
            pm.Potential("y", exact)
        else:
            approximate = _mixture_terms(model, series, x, at, mixture)
            pm.Potential("y", approximate)
            pm.Deterministic("log_weight", exact - approximate)
            approximations.append(mixture_note(mixture))
    return Built(built, approximations)


def build_compiled(model: Model, series: Dataset, pilot: Values, mixture: str) -> Built | None:
    """`build`'s model with all but the priors in one compiled operation, if that can run it."""
    if not compiled_density.suits(model):
        return None
    sampled = model
    first_log_density, approximations = first_law(model, pilot)
    approximations += _approximations_of_steps(model)
    if mixture != "none" and _has_log_chi2_noise(model):
        if (approximate := under_mixture(model, mixture)) is None:
            return None
        sampled = approximate
        approximations.append(mixture_note(mixture))
    density = PathDensity(sampled, series, PathMap(model, series, pilot), first_log_density)
    # Compiled now, so that the chains' processes need not each do it.
    density(np.array([pilot[name] for name in model.free], float), np.zeros(len(series)))

    def log_weight(point: Array, normals: Array) -> Array:
        values = model.fixed | dict(zip(model.free, point, strict=True))
        path = density.path(point, normals)
        return np.array(log_mixture_weight(model, sampled, series, values, path))

    with empty_model(series) as built:
        values = add_priors(model, pilot)
        point = pt.stack([values[name] for name in model.free])
        normals = pm.Flat("normals", dims="step")
        pm.Potential("state_and_y", LogDensity(density)(point, normals))
        if sampled is not model:
            pm.Deterministic("log_weight", Statistic(log_weight)(point, normals))
    return Built(built, approximations)


def _approximations_of_steps(model: Model) -> list[str]:
    state = model.state
    return [state.smooth_approximation] if isinstance(state, SmoothApproximation) else []


def empty_model(series: Dataset) -> Any:
    """A PyMC model with the dimension "step", which is no part of any that the user has open."""
    return pm.Model(coords={"step": np.arange(len(series))}, model=None)


def under_mixture(model: Model, mixture: str) -> Model | None:
    """The model with this mixture in its observation law, if it has such a form."""
    if mixture == "none" or not _has_log_chi2_noise(model):
        return None
    law = with_mixture(model.observation, mixture)
    return None if law is None else replace(model, observation=law)


def mixture_note(mixture: str) -> str:
    """How a result names the mixture among its approximations."""
    return f'the "{mixture}" normal mixture stands for log-chi²'


def log_mixture_weight(
    model: Model, approximate: Model, series: Dataset, values: Values, path: Array
) -> float:
    """Σ log (p / p̃) of the observations given a path: its importance weight towards the exact law."""
    given = filled(series), path, model.obs_params(values, series.covariates)
    with np.errstate(over="ignore"):
        ratios = model.observation.log_density(*given) - approximate.observation.log_density(*given)
    return float(ratios[series.seen].sum())


def _has_log_chi2_noise(model: Model) -> bool:
    if model.why_no_additive_form or model.covariates.mean:
        return False
    return model.additive_form.noise_law is LOG_CHI2 and model.additive_form.plain_noise


def next_states(x: Real) -> Real:
    """Each time's next state. The last time has none: it repeats its own, and its term is dropped."""
    return pt.concatenate([x[1:], x[-1:]])


def _exact_terms(model: Model, series: Dataset, x: Real, at: StepInputs) -> Real:
    """The log density of the observations, and of what they say of the steps."""
    step, measure = model.step, model.observation.measure
    total = (series.seen * step.log_emission(x, at)).sum()
    if measure is not None and series.measure is not None:
        log_g = measure.log_density(np.nan_to_num(series.measure), x, at.obs_params)
        total += (np.isfinite(series.measure) * log_g).sum()
    if step.both_ends:
        total += (series.seen * step.log_coupling(next_states(x), x, at))[:-1].sum()
    if step.leverage:
        steps = step.log_next(next_states(x), x, at)
        if not series.seen.all():
            steps = pt.where(
                series.seen, steps, step.log_next(next_states(x), x, at._replace(y=np.nan))
            )
        total += steps[:-1].sum()
    return total


def filled(series: Dataset) -> Array:
    """y with a harmless value, which gets no weight, for each missing one."""
    return np.where(series.seen, series.y, series.present[0])


def _mixture_terms(model: Model, series: Dataset, x: Real, at: StepInputs, mixture: str) -> Real:
    """`_exact_terms` with z for y, and each observation's component summed out.

    Under leverage, the return's shock is linear in log ξ² within a component (Omori and others).
    """
    state, observation = model.state, model.additive_form
    state_params, obs_params = at.state_params, at.obs_params
    y = filled(series)
    signal = obs_params.offset + (pt.log(x) if observation.log_link else x)
    beta = obs_params.noise_sd / LOG_CHI2_SD
    log_chi2 = (pt.as_tensor(observation.additive(y)) - signal) / beta + LOG_CHI2_MEAN
    if not observation.leverage:
        log_density = series.seen * mixture_log_density(mixture)(log_chi2)
        return log_density.sum() - len(series.present) * pt.log(beta)
    terms = []
    moments = state.mean(x, state_params), state.variance(x, state_params)
    for weight, mean, variance in sorted(MIXTURES[mixture].T.tolist(), key=lambda row: -row[2]):
        term = np.log(weight) + series.seen * normal_log_density(log_chi2, mean, np.sqrt(variance))
        shocks = np.sign(y) * np.exp(mean / 2 + variance / 8) * (1 + (log_chi2 - mean) / 2)
        shifted = given_shock(*moments, obs_params.rho * series.seen, shocks, 0.0)
        steps = state.log_density(next_states(x), x, *shifted, state_params)
        terms.append(term + pt.concatenate([steps[:-1], [0.0]]))
    top = disconnected_grad(reduce(pt.maximum, terms))
    log_density = top + pt.log(sum(pt.exp(term - top) for term in terms))
    return log_density.sum() - len(series.present) * pt.log(beta)
