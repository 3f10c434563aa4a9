"""The laws of the state over time, at one parameter point."""

import numpy as np
from scipy.special import logsumexp, softmax

from hiddendiff.errors import GridError
from hiddendiff.filtering.chain_on_grid import ChainOnGrid
from hiddendiff.model.formulas import Array

_SHORTFALL = 0.02  # of the log-likelihood
_NOTHING = np.empty((0, 0))


class Smoother:
    """Laws on the chain's nodes, with axes (time, node).

    `predicting` also finds each state's law before its observation, which model checks need.
    """

    def __init__(self, chain: ChainOnGrid, predicting: bool = False) -> None:
        self.chain, self._inputs = chain, (chain.nodes, chain.course)
        self.log_filtered = self._no_mass()
        self.log_predicted = self._no_mass() if predicting else _NOTHING
        if predicting:
            self.log_predicted[0] = chain.nodes.log_initial
        self.increments = chain.passes.forward(*self._inputs, self.log_filtered, self.log_predicted)
        # The fast path, which may have vouched for this grid, keeps a little more of the filter's
        # tails. After a crash that can matter, and would leave the state short of the data.
        total = self.increments.sum()
        if not np.isfinite(total) or (chain.is_fast and total < chain.sweep()[0] - _SHORTFALL):
            raise GridError("The grid does not reach every jump in the data.")

    def _no_mass(self) -> Array:
        return np.full((len(self.chain.series), len(self.chain.x)), -np.inf)

    def smoothed(self) -> Array:
        """P(x_t | all the data)."""
        later = self._no_mass()
        self.chain.passes.backward(*self._inputs, self.log_filtered, later, _NOTHING)
        later += self.log_filtered
        return softmax(later, axis=1)

    def left_out(self) -> Array:
        """log p(y_t | every other observation), with the state integrated out.

        It is p(y_t | earlier) · p(later | y_t, earlier) / p(later | earlier).
        """
        later, either = self._no_mass(), np.maximum(self.log_filtered, self.log_predicted)
        blind = self._no_mass() if self.chain.model.observation.leverage else _NOTHING
        self.chain.passes.backward(*self._inputs, either, later, blind)
        with_y = logsumexp(self.log_filtered + later, axis=1)
        without_y = logsumexp(self.log_predicted + (blind if len(blind) else later), axis=1)
        return self.increments + with_y - without_y

    def draw_path(self, rng: np.random.Generator) -> Array:
        """One path from the joint smoothing law."""
        uniforms = rng.uniform(size=len(self.log_filtered))
        return self.chain.x[self.chain.passes.sample(*self._inputs, self.log_filtered, uniforms)]

    def probability_transforms(self) -> Array:
        """P(Y_t ≤ y_t | earlier data), which is uniform and independent if the model is right."""
        chain = self.chain
        below = chain.model.observation.cdf(chain.series.y[:, None], chain.x, chain.noise)
        return (softmax(self.log_predicted, axis=1) * below).sum(axis=1)
