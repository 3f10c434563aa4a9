"""The auxiliary filter on particles that each carry their own parameters.

A particle's columns are the state, the index of its first ancestor, and the unconstrained
parameters u. Subclasses say how u moves; whatever they do, the parameters stay in their support.
"""

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import StartError
from hiddendiff.filtering.particle.feynman_kac import Auxiliary
from hiddendiff.model import Array, Generator, Model

ANCESTOR, PARAMETERS = 1, slice(2, None)


class Learner(Auxiliary):
    """Static parameters: drawn once from the prior, and then only resampled."""

    def __init__(self, model: Model, series: Dataset, rng: Generator) -> None:
        self.space = model.prior_space()
        middle = self.space.unconstrain(self.space.quantiles(np.array(0.5)))
        super().__init__(model, series, self.space.values(middle), rng)

    def expected(self, u: Array) -> Array:
        """The mean of each particle's next u."""
        return u

    def moved(self, u: Array) -> Array:
        """Each particle's next u."""
        return u

    def survey(self, u: Array, weights: Array) -> None:
        """Note what `expected` and `moved` need to know of the particles u (n, d), so weighted."""

    def M0(self, N: int) -> Array:  # noqa: N802, N803
        u = self.space.unconstrain(self.space.draw(N, self.rng))
        usable = self.model.is_defined(self.space.values(u)) & self.space.holds(u)
        if not usable.any():
            raise StartError("No draw from the prior gives the state a stationary law.")
        rows = np.resize(np.flatnonzero(usable), N)  # the prior is truncated to stationary laws
        self.use(self.space.values(u[rows]))
        return np.column_stack([super().M0(N), rows, u[rows]])

    def logeta(self, t: int, x: Array) -> Array:
        u = x[:, PARAMETERS]
        self.survey(u, self.engine.W)
        self.use(self.space.values(self.expected(u)))
        return super().logeta(t, x)

    def M(self, t: int, xp: Array) -> Array:  # noqa: N802
        u = self.moved(xp[:, PARAMETERS])
        self.use(self.space.values(u))
        return np.column_stack([super().M(t, xp), xp[:, ANCESTOR], u])


def matrix_root(covariance: Array) -> Array:
    """R with RᵀR = covariance, also for a cloud that has collapsed."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.abs(variances))).T
