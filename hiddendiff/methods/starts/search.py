"""What every search over the parameters needs: its starts, points to scan towards, and its limits."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import StartError
from hiddendiff.methods.starts.candidates import boxes_in, scattered_points, starting_points
from hiddendiff.model import REAL, Array, Model, Space
from hiddendiff.numerics import Limits

_RANGE = 14.0  # how far a log or logit is followed towards an open end: a factor of a million


@dataclass(frozen=True)
class Search:
    """A search in the coordinates of `space`. `starts` has the shape (n, d), the likeliest first."""

    model: Model
    space: Space
    starts: Array

    @classmethod
    def of(cls, model: Model, series: Dataset, space: Space, thorough: bool = False) -> "Search":
        """The search from the data's own `starting_points`, whose arguments these are."""
        return cls(model, space, starting_points(model, series, space, thorough))

    @property
    def scattered(self) -> Array:
        """Points from all over the support, shape (m, d)."""
        return scattered_points(self.model, self.space, self.starts[0])

    @property
    def limits(self) -> Limits:
        """The parameters' bounds, as coordinates. An open end is cut off far from the first start."""
        return self.limits_in(self.space)

    def limits_in(self, space: Space) -> Limits:
        """`limits`, for a space with another basis or centring."""
        start = self.starts[0]
        ends = space.plain().unconstrain(np.array(boxes_in(self.model, space)).T)
        lower, upper = ends * np.diag(space.mixing)  # a bounded parameter is scaled, never mixed
        unitless = np.array([interval != REAL for interval in space.intervals])
        centre = np.where(np.isfinite(space.intervals).all(axis=1), 0.0, start)
        span = np.where(unitless, _RANGE, np.inf)
        lower = np.where(np.isfinite(lower), lower, np.minimum(centre, start) - span)
        upper = np.where(np.isfinite(upper), upper, np.maximum(centre, start) + span)
        return Limits(lower, upper, unitless)

    def stationary_starts(self) -> Array:
        """The starts at which the state has a stationary law; failing all, such scattered points."""
        for points in self.candidates():
            stationary = self.model.is_defined(self.space.values(points))
            if np.any(stationary):
                return points[np.broadcast_to(stationary, len(points))]
        raise StartError("The state has no stationary law at any starting point.")

    def candidates(self) -> Iterator[Array]:
        """The starts, and then the scattered points, for a caller to whom no start is of use."""
        yield self.starts
        yield self.scattered
