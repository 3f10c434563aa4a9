"""The coordinates in which Stan samples the path: nearly independent standard normals.

NUTS is slow on the states themselves when the noise is large, and on their shocks when it is small.
So the program maps standard normals to a path that has the posterior law of a linear, normal
*imitation* of the model. Its step is the model's own, linearised at the current parameters. Its
observations are parabolas, fitted to the log likelihood around a reference path. A positive state is
imitated in w = √x, where steps have an even width.

That is only a change of variables: a poor imitation costs time, and leaves the posterior alone.
"""

from typing import NamedTuple

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.constants import constants_by_time, initial_constants, measure_by_time
from hiddendiff.filtering.particle import reference_path
from hiddendiff.filtering.particle.twisting import CENTRE, WIDTH
from hiddendiff.methods.nuts.stan.functions import Function
from hiddendiff.methods.nuts.stan.laws import Laws
from hiddendiff.methods.nuts.stan.notation import call
from hiddendiff.model import Array, Constants, Model, Real, Values
from hiddendiff.model.expressions import Expression
from hiddendiff.model.observations.coupling import Leverage

_SHARED_CURVATURE = 0.5  # the weight of the series' mean in each parabola's curvature
_FLAT = 1e4  # the variance that imitates a flat start, over that which the first observation leaves
_LOWEST = 0.02  # of a positive reference path's mean: the least to which a shift may move that path
MEANINGS = {
    "reference": "a rough estimate of the path",
    "spread": "half the range of states over which the step is linearised",
    "pseudo_y": "normal observations of the path, which imitate the data",
    "pseudo_precision": "their precisions",
    "pilot_shift": "the shift of the state at which those were found",
    "pilot_noise_sd": "the noise at which they were found",
    "shock": "the mean of each observation's shock, along the reference path",
    "shock_slope": "its slope in the state, or in a positive state's root",
    "shock_share": "the share of its variance that the observation explains",
    "rough_first_mean": "about the first state's mean",
    "rough_first_variance": "about its variance",
    "lowest": "the least value of the shifted reference path",
    "edge": "how near to zero the root of the path is bent",
}
_VECTORS = {"reference", "pseudo_y", "pseudo_precision", "pilot_shift"}
_VECTORS |= {"shock", "shock_slope", "shock_share"}


class Imitation(NamedTuple):
    """The path and its log Jacobian as one expression, and the functions that it calls."""

    path: Expression
    functions: list[Function]


def imitation(laws: Laws) -> Imitation:
    """The map from the variable `normals`. The symbols that it reads are those of `MEANINGS`."""
    model, graph = laws.model, laws.graph
    given = Constants(**{name: graph.symbol(name, name in _VECTORS) for name in MEANINGS})
    normals = graph.symbol("normals", is_vector=True)
    next_mean, next_variance = laws.moment("mean"), laws.moment("variance")
    located, pseudo_y, precision = _pseudo_observations(laws, given)
    first_mean, first_variance = given.rough_first_mean, given.rough_first_variance
    if model.state.closed_form and not model.state.flat:
        moments = laws.initial_moments()
        if not any(moment.is_vector for moment in moments):
            first_mean, first_variance = moments

    centre = _named("centre", call("mean", located, is_vector=False))
    reach = (
        _named("reach", np.minimum(given.spread, centre / 2))
        if model.state.positive
        else given.spread
    )
    slope = _named("slope", (next_mean(centre + reach) - next_mean(centre - reach)) / (2 * reach))
    mean, variance = _named("ahead", next_mean(centre)), next_variance(centre)
    pull = precision * pseudo_y
    if model.state.positive:
        first_mean, first_variance = _in_root(first_mean, first_variance)
        mean, variance = _in_root(np.abs(mean), variance)
        centre = np.sqrt(centre)
        root = _named("root", np.sqrt(located))
        # The secant of x = w² from the reference to the observation, which is exact when that is precise.
        secant = root + np.sqrt(np.maximum(pseudo_y, located / 4))
        scaled = _named("scaled_precision", 2 * root * precision)
        precision = _named("root_precision", scaled * secant)
        pull = precision * root + scaled * (pseudo_y - located)
        located = root
    variance = _named("step_noise", variance)
    intercept = _named("intercept", mean - slope * centre)
    if model.step.leverage:
        rho = laws.obs_params.rho
        push = _named("push", rho * np.sqrt(variance))
        intercept = _named(
            "pushed_intercept", intercept + push * (given.shock - given.shock_slope * located)
        )
        slope = _named("pushed_slope", slope + push * given.shock_slope)
        variance = _named("unexplained", variance * (1 - rho**2 * given.shock_share))
    steps = [_by_time(each) for each in (intercept, slope, variance)]
    path = call(
        "imitated_path",
        normals,
        first_mean,
        first_variance,
        *steps,
        _named("pull", pull),
        precision,
    )
    if model.state.positive:
        path = call("positive_path", path, given.edge)
    return Imitation(path, [next_mean, next_variance])


def _named(name: str, expression: Expression) -> Expression:
    expression.name = expression.name or name
    return expression


def _by_time(value: Expression) -> Expression:
    return (
        value
        if value.is_vector
        else call("rep_vector", value, value.graph.symbol("n"), is_vector=True)
    )


def _in_root(mean: Real, variance: Real) -> tuple[Real, Real]:
    """About the mean and the variance of √x, from those of x."""
    return np.sqrt(mean), variance / (4 * mean)


def _shift(model: Model, obs_params: Constants) -> Real:
    """How far the observation law's constants move the state that the data point to."""
    if model.observation.log_link:
        return 0.0
    return obs_params.offset + (obs_params.mean if model.observation.locates_state else 0.0)


def _pseudo_observations(laws: Laws, given: Constants) -> tuple[Real, Real, Real]:
    """The reference path, the pseudo-observations and their precisions, at the current parameters."""
    model, params = laws.model, laws.obs_params
    reference, pseudo_y, precision = given.reference, given.pseudo_y, given.pseudo_precision
    if laws.is_estimated(shift := _shift(model, params)):
        moved = _named("moved", shift - given.pilot_shift)
        reference, pseudo_y = reference - moved, _named("moved_y", pseudo_y - moved)
        if model.state.positive:
            reference = np.maximum(reference, given.lowest)
    if model.observation.locates_state and laws.is_estimated(params.noise_sd):
        precision = precision * (given.pilot_noise_sd / params.noise_sd) ** 2
    return _named("moved_reference", reference), pseudo_y, _named("precision", precision)


def imitation_data(model: Model, series: Dataset, pilot: Values) -> dict[str, Real]:
    """The values of `MEANINGS`, from a rough estimate of the parameters."""
    state = model.state
    twist = reference_path(model, series, pilot)
    w, width = twist[:, CENTRE], twist[:, WIDTH]
    x, x_width = (w**2, w * width) if state.positive else (w, width)
    state_params, obs_params = constants_by_time(model, series, pilot)
    first_mean, first_variance = state.initial_moments(initial_constants(model, series, pilot))
    data: dict[str, Real] = _parabolas(model, series, obs_params, x, x_width)
    data |= {
        "reference": x,
        "spread": np.hypot(x.std(), x_width.mean()),
        "lowest": _LOWEST * x.mean(),
    }
    data["pilot_shift"] = _shift(model, obs_params) + np.zeros(len(series))
    data["pilot_noise_sd"] = getattr(obs_params, "noise_sd", 1.0)
    data["rough_first_mean"] = first_mean
    data["rough_first_variance"] = first_variance * (_FLAT if state.flat else 1.0)
    if state.positive:
        step_sd = np.sqrt(_in_root(x.mean(), state.variance(x.mean(), state_params))[1])
        data["edge"] = min(np.median(step_sd), np.median(width))
    if model.step.leverage:
        power = 2 if state.positive else 1
        below, (shock, share), above = (
            _shocks(model, series, obs_params, (w + side * width) ** power) for side in (-1, 0, 1)
        )
        data |= {"shock": shock, "shock_share": share}
        data["shock_slope"] = (above[0] - below[0]) / (2 * width)
    return data


def _parabolas(
    model: Model, series: Dataset, obs_params: Constants, x: Array, width: Array
) -> dict[str, Array]:
    """Normal observations whose log likelihood has the data's slope at x, and about its curvature."""
    law = model.observation
    points = x + width * np.array([[-1.0], [0.0], [1.0]])
    observed = [(law, series.y)]
    if law.measure is not None:
        observed.append((law.measure, measure_by_time(series)))  # type: ignore[arg-type]
    slope, precision = np.zeros(len(x)), np.zeros(len(x))
    for each, y in observed:
        with np.errstate(all="ignore"):
            below, middle, above = each.log_density(y, points, obs_params)
            curvature = np.maximum((2 * middle - below - above) / width**2, 0.0)
        usable = np.isfinite(curvature) & ~np.isnan(y)
        if usable.any():
            slope[usable] += ((above - below) / (2 * width))[usable]
            precision[usable] += _shrunk_curvature(model, curvature[usable], x[usable])
    pseudo_y = x + np.divide(slope, precision, out=np.zeros(len(x)), where=precision > 0)
    return {"pseudo_y": pseudo_y, "pseudo_precision": precision}


def _shrunk_curvature(model: Model, curvature: Array, x: Array) -> Array:
    """The curvatures, drawn towards their mean if the law is as informative at every state.

    A skewed density is nearly straight on one side of its peak, and a path may cross to the other.
    """
    law = model.observation
    if not (law.locates_state or law.takes_returns):
        return curvature
    scale = x**2 if law.log_link else 1.0
    shared = np.mean(curvature * scale) / scale
    return curvature + _SHARED_CURVATURE * (shared - curvature)


def _shocks(model: Model, series: Dataset, params: Constants, x: Array) -> tuple[Array, Array]:
    """The mean of each observation's shock given x, and the share of its variance that y explains."""
    law = model.observation
    assert isinstance(law, Leverage)
    shock, share = law.expected_shock(series.y, x, params)
    return np.where(series.seen, shock, 0.0), np.where(series.seen, share, 0.0)
