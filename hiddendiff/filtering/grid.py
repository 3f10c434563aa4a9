"""Quadrature nodes, and the levels of effort that they come in.

Nodes are evenly spaced in a coordinate u, where the trapezoid rule converges geometrically.
On the line, x = s·u. On the half-line, x (1 + x / knee) = (s·softplus(u))^power. Near zero that is
even in log x, which resolves both the x^(a − 1) of a Gamma law and tiny returns. Further out it is
even in x or in √x, and past a finite knee in x again.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hiddendiff.model.formulas import Array, Real

REACHES = (6.0, 8.0, 11.0, 16.0, 24.0, 40.0, 80.0, 160.0)
LARGE = 120  # nodes


class Accuracy(NamedTuple):
    """Two levels of effort: closer nodes, and more sds of every tail."""

    fineness: int = 0
    extent: int = 0

    @property
    def shrink(self) -> float:
        """The factor on the nodes' spacing."""
        return 2 ** (-self.fineness / 2)

    @property
    def reach(self) -> float:
        """How many sds of the stationary law, of a step and of the filter are kept."""
        return REACHES[self.extent]

    @property
    def margin(self) -> float:
        """How many sds are kept beyond the data, where nothing pulls the state further out."""
        return REACHES[0] + 1.5 * self.extent


class Lattice(NamedTuple):
    """Nodes at u = j·du for all integers j; `power` is 0 on the line.

    While grids are being laid out, `scale` and `knee` hold a row for each parameter point.
    """

    power: int
    scale: Real
    du: float
    knee: Real = np.inf

    def position(self, x: Real) -> Real:
        """j(x), not rounded."""
        if self.power == 0:
            return x / (self.scale * self.du)
        soft = (x * (1 + x / self.knee)) ** (1 / self.power) / self.scale
        return (soft + np.log(-np.expm1(-soft))) / self.du


class Grid(NamedTuple):
    """The nodes first ≤ j < stop of a lattice."""

    lattice: Lattice
    first: int
    stop: int

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.stop - self.first

    def nodes(self) -> tuple[Array, Array]:
        """The nodes, and their weights dx/dj."""
        power, scale, du, knee = self.lattice
        u = np.arange(self.first, self.stop) * du
        if power == 0:
            return scale * u, np.full(len(u), scale * du)
        soft = np.logaddexp(0, u)
        z = (scale * soft) ** power
        x = 2 * z / (1 + np.sqrt(1 + 4 * z / knee))
        return x, power * du * z * expit(u) / soft / (1 + 2 * x / knee)
