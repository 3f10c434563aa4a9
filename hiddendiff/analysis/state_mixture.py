"""The state's law over many parameter points, and that of what users read from it, such as volatility."""

import numpy as np

from hiddendiff.analysis.marginals import MarginalMixture
from hiddendiff.filtering.nodes import Marginals
from hiddendiff.model import Array, Display, Model, Real, Values


class StateMixture:
    """Mixes the state's laws at some times, whose `covariates` are given, over parameter `points`.

    The observation sees the state, or its log, plus a shift. Where that shift differs between the
    points, the shifted state needs a mixture of its own.
    """

    def __init__(self, model: Model, covariates: dict[str, Array], points: list[Values]) -> None:
        self._model = model
        self._covariates = covariates
        self._first_shift = self._shift(points[0])
        self.state = MarginalMixture()
        self._shifted = None
        if any(np.any(self._shift(point) != self._first_shift) for point in points):
            self._shifted = MarginalMixture(shifted=True, log=model.observation.log_link)

    def _shift(self, values: Values) -> Real:
        obs_params = self._model.obs_params(values, self._covariates)
        locates_state = self._model.observation.locates_state
        return obs_params.offset + (obs_params.mean if locates_state else 0.0)

    def add(self, laws: Marginals, values: Values) -> None:
        """Take in the laws at one of the points."""
        self.state.add(laws)
        if self._shifted:
            self._shifted.add(laws, self._shift(values))

    def displayed(self, levels: list[float]) -> dict[str, Array]:
        """Columns for the volatility, the rate or the signal, if the model has one.

        `levels` are those of the median and of the band's two ends.
        """
        observation = self._model.observation
        if not observation.display and not np.any(self._first_shift):
            return {}
        name, of_signal = observation.display or Display("signal", np.asarray)
        if self._shifted:
            signal = self._shifted.quantiles(levels)
        else:
            state = self.state.quantiles(levels)
            signal = (np.log(state) if observation.log_link else state) + self._first_shift
        return dict(zip(band_of(name), of_signal(signal), strict=True))


def band_of(name: str) -> list[str]:
    """The columns of a displayed quantity: its median, and the ends of its band."""
    return [name, f"{name}_lower", f"{name}_upper"]
