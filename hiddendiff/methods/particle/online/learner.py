"""The auxiliary filter on particles that carry their own parameters.

A particle's columns are the state, the index of its first ancestor, and the unconstrained
parameters u. Subclasses say how u moves; whatever they do, the parameters stay in their support.
"""

import math
from collections.abc import Callable

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import StartError
from hiddendiff.filtering.particle.feynman_kac import Auxiliary
from hiddendiff.model import Array, Generator, Model

_RETRY_BELOW = 0.1  # of the particles: with a smaller ESS, they try a step again
_MOST_TRIES = 32
ANCESTOR, PARAMETERS = 1, slice(2, None)


class Learner(Auxiliary):
    """Static parameters: drawn once from the prior, and then only resampled."""

    def __init__(self, model: Model, series: Dataset, rng: Generator) -> None:
        self.space = model.prior_space()
        middle = self.space.unconstrain(self.space.quantiles(np.array(0.5)))
        super().__init__(model, series, self.space.values(middle), rng)

    def moved(self, u: Array) -> Array:
        """Each particle's next u."""
        return u

    def update_moments(self, u: Array, weights: Array) -> None:
        """Note what `moved` needs to know of the particles u (n, d), so weighted."""

    def M0(self, N: int) -> Array:  # noqa: N802, N803
        u = self.space.unconstrain(self.space.draw(N, self.rng))
        usable = self.model.is_defined(self.space.values(u)) & self.space.holds(u)
        if not usable.any():
            raise StartError("No draw from the prior gives the state a stationary law.")
        rows = np.resize(np.flatnonzero(usable), N)  # the prior is truncated to stationary laws
        self._use_particles(u[rows])
        return _side_by_side(super().M0(N), rows, u[rows])

    def logeta(self, t: int, x: Array) -> Array:
        self.update_moments(x[:, PARAMETERS], self.engine.W)
        return super().logeta(t, x)  # each particle looks ahead with the parameters that it has now

    def M(self, t: int, xp: Array) -> Array:  # noqa: N802
        u = self.moved(xp[:, PARAMETERS])
        self._use_particles(u)
        return _side_by_side(self._one_of_several_tries(t, xp), xp[:, ANCESTOR], u)

    def logG(self, t: int, xp: Array, x: Array) -> Array:  # noqa: N802
        return super().logG(t, xp, x) if t == 0 else self._log_mean_g

    def _use_particles(self, u: Array) -> None:
        """Take each particle's own parameters from now on, and keep them in `natural` (d, n)."""
        pairs = zip(self.space.intervals, u.T, strict=True)
        self.natural = np.array([interval.constrain(column) for interval, column in pairs])
        self.use(self.space.fixed | dict(zip(self.space.names, self.natural, strict=True)))

    def _one_of_several_tries(self, t: int, xp: Array) -> Array:
        """The next states. If few of them explain the observation, every particle tries again.

        A particle keeps one of its tries, in proportion to their weights, and gets their mean weight.
        So a surprising observation costs time, and not the parameters' variety.
        """
        x = super().M(t, xp)
        log_total = super().logG(t, xp, x)
        tries = 1
        while tries < _MOST_TRIES and self._effective_share(log_total) < _RETRY_BELOW:
            another = super().M(t, xp)
            log_g = super().logG(t, xp, another)
            log_total = np.logaddexp(log_total, log_g)
            is_kept = self.rng.uniform(size=len(x)) < np.exp(log_g - log_total)
            x[is_kept] = another[is_kept]
            tries += 1
        self._log_mean_g = log_total - math.log(tries)
        return x

    def _effective_share(self, log_g: Array) -> float:
        """The ESS that these incremental weights would leave, as a share of the particles."""
        weights = self.engine.W * np.exp(log_g - log_g.max())
        squares = weights @ weights
        return float(weights.sum() ** 2 / squares / len(weights)) if squares > 0 else 0.0

    def jitter(self, root: Array, count: int) -> Array:
        """Normal steps of shape (count, d), with the covariance RᵀR for this root R.

        Neighbours, which often share a parent, take opposite steps. So the cloud's mean wanders less.
        """
        steps = np.empty((len(root), count))
        steps[:, ::2] = root.T @ self.rng.standard_normal((len(root), (count + 1) // 2))
        steps[:, 1::2] = -steps[:, : count - 1 : 2]
        return steps.T


def _side_by_side(*columns: Array) -> Array:
    """`np.column_stack`, with each column in one piece of memory."""
    return np.vstack([column.T for column in columns]).T


Maker = Callable[[Model, Dataset, Generator], Learner]


def matrix_root(covariance: Array) -> Array:
    """R with RᵀR = covariance, also for a cloud that has collapsed."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.abs(variances))).T
