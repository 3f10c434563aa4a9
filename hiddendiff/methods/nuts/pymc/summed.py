"""The path summed out under the mixture, so that NUTS samples only the parameters.

A positive state whose density behaves like x^(a − 1), with a small, keeps returning to zero. No
smooth change of variables makes such a path's posterior nearly normal, and NUTS crawls. So the grid
filter integrates the path out, with the normal mixture as the noise's law and never the exact one.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import GridError, GridWarning, ModelError
from hiddendiff.filtering import filter_for
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.nuts.pymc import building
from hiddendiff.methods.nuts.pymc.operations import LogDensity
from hiddendiff.model import Array, Generator, Model, Values
from hiddendiff.model.states.capabilities import PowerLawAtZero

_LEAST_POWER = 1.5  # Feller's condition is a ≥ 1, but a posterior reaches some way below its pilot
_TOLERANCE = 0.01  # in a log-likelihood, at the pilot
_TAIL_TOLERANCE = 0.05  # and at the most extreme draws, whose density may then be 5% off
_NOTE = "the path is summed out on a grid under the mixture, and NUTS samples only the parameters"


def lives_at_zero(model: Model, pilot: Values) -> bool:
    """Whether the state's density is unbounded at zero, or nearly so, at these parameters."""
    state = model.state
    if not isinstance(state, PowerLawAtZero):
        return False
    return bool(np.min(state.edge_power(model.state_params(pilot))) < _LEAST_POWER)


class SummedPath:
    """The likelihood of `approximate`, which is `model` under a mixture, on one level of grid."""

    def __init__(self, model: Model, approximate: Model, series: Dataset, pilot: Values) -> None:
        self.model = model
        self.filter = filter_for(approximate, series)
        self.pilot = pilot
        self.accuracy, _ = self.filter.calibrate(pilot, _TOLERANCE)

    def _values(self, point: Array) -> Values:
        return self.model.fixed | dict(zip(self.model.free, point.tolist(), strict=True))

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The log-likelihood and its gradient; -inf, with a zero gradient, where there is no grid."""
        values, names = self._values(point), self.model.free
        nothing = np.array(-np.inf), np.zeros(len(point))
        if not all(self.model.supports[name].holds(values[name]) for name in names):
            return nothing
        try:
            with np.errstate(all="ignore"):
                value, gradient = self.filter.gradient(values, names, self.accuracy)
        except (GridError, ModelError):
            return nothing
        return (np.array(value), gradient) if np.isfinite(value + gradient.sum()) else nothing

    def build(self, mixture: str) -> building.Built:
        """The priors, and this likelihood."""
        # Compiled now, so that the chains' processes need not each do it.
        self(np.array([self.pilot[name] for name in self.model.free], float))
        with building.empty_model(self.filter.series) as built:
            values = building.add_priors(self.model, self.pilot)
            pm.Potential("y", LogDensity(self)(pt.stack([values[n] for n in self.model.free])))
        return building.Built(built, [_NOTE, building.mixture_note(mixture)])

    def log_weights(self, draws: Array, rng: Generator) -> Array:
        """Each draw's log importance weight, from one path drawn given it. Shape (chain, draw)."""
        approximate, series = self.filter.model, self.filter.series
        log_weights = np.empty(draws.shape[:2])
        for place in np.ndindex(log_weights.shape):
            values = self._values(draws[place])
            path = self.filter.smoother(values, self.accuracy).draw_path(rng)
            weight = building.log_mixture_weight(self.model, approximate, series, values, path)
            log_weights[place] = weight
        return log_weights

    def check_grid(self, problem: Problem, draws: Array) -> None:
        """Warn unless a finer grid confirms the likelihood at each parameter's extreme draws."""
        pooled = draws.reshape(-1, draws.shape[-1])
        extremes = pooled[np.r_[pooled.argmin(axis=0), pooled.argmax(axis=0)]]
        values = self.model.fixed | dict(zip(self.model.free, extremes.T, strict=True))
        rough = self.filter.evaluate(values, self.accuracy)
        refined = self.filter.evaluate(values, self.accuracy.refined)
        if not self.filter.agree(rough, refined, _TAIL_TOLERANCE).all():
            problem.warn(
                GridWarning,
                "The grid that sums the path out is too coarse in the posterior's tails. Bound the "
                'parameters away from extremes, or use path="sampled".',
            )
