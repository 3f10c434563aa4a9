"""Gives a PyMC variable its starting value, in a way that copies of the model keep.

PyMC refuses to copy or transform a model that has an `initval`. Without one, it starts a variable at
its distribution's *support point*. So the distribution is subclassed, with another support point.
"""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none


class _Started:
    """Mixed into the class of a random variable's operation."""

    start: float


@_support_point.register(_Started)
def _start_of(operation: _Started, variable: Any, rng: Any, size: Any, *parameters: Any) -> Any:
    start = pt.constant(operation.start, dtype=variable.dtype)
    return start if rv_size_is_none(size) else pt.full(size, start)


def started_at(variable: Any, start: float) -> Any:
    """A variable with the law of this one, which a `.dist` method made, and with this start."""
    operation = variable.owner.op
    kind = type(operation)
    started = type(kind.__name__, (_Started, kind), {"start": start})
    return started(**operation._props_dict()).make_node(*variable.owner.inputs).default_output()
