"""What the grid must know of an observation law: how sharp it is in x, and where it puts the state.

A law may state these, which is quick. Otherwise they are measured from its log density. Either way
they only size the first grid, whose answer is then checked by refinement.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from hiddendiff.model.formulas import mapped, select
from hiddendiff.model.observations import tabulated
from hiddendiff.model.observations.base import Observation, extremes
from hiddendiff.model.types import Array, Constants, Real

_FIRST_TIME = np.s_[..., :1]


class GridSizing(ABC):
    """The figures that size a grid. Constants have the axes (point, time)."""

    kinked = False  # whether ∂g/∂x jumps at x = y, by `params.slope_jump`

    def for_layout(
        self, y: Array, params: Constants, span: tuple[Array, Array], positive: bool
    ) -> Constants:
        """The constants that `resolution` reads, for these data and for states within `span`."""
        return select(params, _FIRST_TIME)

    @abstractmethod
    def resolution(self, x: Real, params: Constants) -> Real:
        """The distance over which g changes as a function of x, like a normal density's sd."""

    def resolutions(self, y: Array, params: Constants) -> Real:
        """The resolution that each observation needs near its `state_proxy`; None if one suits all."""
        return None

    def state_range(self, y: Array, params: Constants, n_sd: float) -> tuple[Real, Real]:
        """The states outside which every one of y is as unlikely as `n_sd` sds. NaN is missing."""
        return -np.inf, np.inf

    def window(self, params: Constants, log_cutoff: float) -> tuple[Real, Real]:
        """The range of x − y outside which log g lies `log_cutoff` below its peak, if y locates x."""
        return -np.inf, np.inf


@dataclass(frozen=True)
class _Measured(GridSizing):
    """The resolution is g's narrowest width in x, at some quantiles of the data.

    A law that varies in time is measured at the times when any of its constants is least or greatest.
    """

    observation: Observation

    def for_layout(
        self, y: Array, params: Constants, span: tuple[Array, Array], positive: bool
    ) -> Constants:
        first = select(params, _FIRST_TIME)
        some = np.nanquantile(y, [0, 0.1, 0.5, 0.9, 1], method="inverted_cdf")
        if not positive:  # the span as the first time sees it, whatever the covariates add
            least, most = extremes(params.offset - first.offset)
            span = span[0] + least, span[1] + most
        width: Real = np.inf
        for own in self._at_extremes(params):
            profiles = tabulated.profiles(self.observation.log_density, some, own, span, positive)
            width = np.minimum(width, tabulated.narrowest(*profiles))
        return Constants(**vars(first), _width=width, _relative=positive)

    def _at_extremes(self, params: Constants) -> list[Constants]:
        """The constants of the times at which to measure."""
        times = {0}
        for constant in vars(params).values() if self.observation.time_points else ():
            by_time = np.atleast_2d(constant)[0]
            times |= {by_time.argmin(), by_time.argmax()}
        return [mapped(params, partial(np.take, indices=[t], axis=-1, mode="clip")) for t in times]

    def resolution(self, x: Real, params: Constants) -> Real:
        return params._width * (x if params._relative else 1.0)


def sizing_of(observation: Observation) -> GridSizing:
    """The law's own figures if it states them, and otherwise measured ones."""
    return observation if isinstance(observation, GridSizing) else _Measured(observation)
