"""What a state and an observation law have in common: parameters, and perhaps a dependence on time.

A part turns the parameters' values into the constants that its formulas read. A constant with an
entry for each time along its last axis, such as `values["sigma"] * seasonal_factors`, makes the
part's law depend on the time. Time 0 is the first row of the data.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from functools import cached_property

import numpy as np

from hiddendiff.model.formulas import mapped, select
from hiddendiff.model.intervals import Interval
from hiddendiff.model.types import Constants, Real, Values


class Part(ABC):
    """A state, or an observation law."""

    @property
    @abstractmethod
    def supports(self) -> dict[str, Interval]:
        """Each parameter's name, and the values for which the part is defined."""

    @abstractmethod
    def constants(self, values: Values, interval: Real, /) -> Constants:
        """The `params` of its formulas, from the parameters' values and an interval of time."""

    @property
    def format(self) -> int:
        """The first format of stored files that can hold the part."""
        return 1

    @cached_property
    def time_points(self) -> int | None:
        """For how many times its constants have an entry; None if they are the same at all times."""
        arrays = [value for value in vars(trial_constants(self)).values() if np.size(value) > 1]
        return min((np.shape(array)[-1] for array in arrays), default=None)


def trial_values(supports: dict[str, Interval], shift: float = 0.0) -> dict[str, float]:
    """Arbitrary parameters, no two alike. Stored fingerprints depend on these numbers."""
    offsets = shift + 0.1 + 0.13 * np.arange(len(supports))
    pairs = zip(supports.items(), offsets, strict=True)
    return {name: float(support.constrain(u)) for (name, support), u in pairs}


def trial_constants(part: Part, shift: float = 0.0) -> Constants:
    """A part's constants at `trial_values`, for finding out what its formulas are like."""
    with np.errstate(all="ignore"):
        # An observation law may read the state's parameters too.
        values = defaultdict(lambda: 0.5, trial_values(part.supports, shift))
        return part.constants(values, 1.0)


def constants_at(part: Part, values: Values, interval: Real, times: Real) -> Constants:
    """A part's constants at these times, which broadcast with the parameters' values."""
    if part.time_points is None:
        return part.constants(values, interval)
    times = np.minimum(times, part.time_points - 1).astype(int)  # no step leaves the last time
    if not any(map(np.ndim, [interval, *values.values()])):
        return select(part.constants(values, interval), times)

    def entries(constant: Real) -> Real:
        shape = np.broadcast_shapes(constant.shape[:-1], np.shape(times))
        whole = np.broadcast_to(constant, (*shape, constant.shape[-1]))
        places = np.minimum(times, constant.shape[-1] - 1)  # one entry serves all times
        return np.take_along_axis(whole, np.broadcast_to(places, shape)[..., None], -1)[..., 0]

    with_time_axis = {name: np.expand_dims(value, -1) for name, value in values.items()}
    own_interval = np.expand_dims(interval, -1) if np.ndim(interval) else interval
    return mapped(part.constants(with_time_axis, own_interval), entries)
