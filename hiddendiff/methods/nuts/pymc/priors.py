"""A model's priors as PyMC variables, which start at a pilot estimate."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval as IntervalTransform

from hiddendiff.model import Interval, Model, Real, Values
from hiddendiff.model.priors import PRIORS, Beta, Prior

# PyMC's distributions have the same names as ours, and the same arguments.
DISTRIBUTIONS = {name: getattr(pm, prior.__name__) for name, prior in PRIORS.items()}


def add_priors(model: Model, pilot: Values, drawable: bool = False) -> Values:
    """Add the free parameters to the PyMC model in context, and return every parameter by name.

    A prior that bounds cut short has the right density either way. If `drawable` it has the right
    draws too, at some cost in speed.
    """
    space = model.prior_space()
    values: Values = dict(model.fixed)
    for name, prior, interval in zip(space.names, space.priors, space.intervals, strict=True):
        values[name] = _parameter(name, prior, interval, float(pilot[name]), drawable)
    return values


def _parameter(name: str, prior: Prior, interval: Interval, start: float, drawable: bool) -> Real:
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
    law = DISTRIBUTIONS[prior.distribution].dist(**arguments)
    is_cut = np.diff(prior.cdf(np.array(interval))).item() < 1
    law = pm.Truncated.dist(law, *ends) if drawable and is_cut else started_at(law, start)
    variable = pm.modelcontext(None).register_rv(law, label, default_transform=transform)
    if direct:
        return variable
    stretched = origin + width * variable
    return pm.Deterministic(name, pt.sqrt(stretched) if squared else stretched)


class _Started:
    """Mixed into the class of a random variable's operation."""

    start: float


@_support_point.register(_Started)
def _start_of(operation: _Started, variable: Any, rng: Any, size: Any, *parameters: Any) -> Any:
    start = pt.constant(operation.start, dtype=variable.dtype)
    return start if rv_size_is_none(size) else pt.full(size, start)


def started_at(variable: Any, start: float) -> Any:
    """A variable with the law of this one, which a `.dist` method made, and with this start.

    PyMC refuses to copy or transform a model that has an `initval`. Without one, it starts a variable
    at its distribution's *support point*. So the distribution is subclassed, with another such point.
    """
    operation = variable.owner.op
    kind = type(operation)
    started = type(kind.__name__, (_Started, kind), {"start": start})
    return started(**operation._props_dict()).make_node(*variable.owner.inputs).default_output()
