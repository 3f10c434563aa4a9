"""Quadrature nodes, the levels of effort that they come in, and laws that are kept on them.

Nodes are evenly spaced in a coordinate u, where the trapezoid rule converges geometrically: node j
lies at u = j·h. On the line, x = s·u. On the half-line, x (1 + x / knee) = (s·softplus(u))^power.
Near zero that is even in log x, which resolves both the x^(a − 1) of a Gamma law and tiny returns.
Further out it is even in x or in √x, and past a finite knee in x again.

A `lattice` is anything with the attributes `power` (0 on the line), `scale` and `knee`.
"""

from typing import Any, NamedTuple

import numpy as np

from hiddendiff.model import Array, Generator, Real
from hiddendiff.model.formulas import formula, where

TAIL_SDS = (6.0, 8.0, 11.0, 16.0, 24.0, 36.0)  # the last is what floating point can hold


class Accuracy(NamedTuple):
    """Two levels of effort: closer nodes, and more sds of every tail."""

    grid_level: int = 0
    tail_level: int = 0

    @property
    def shrink(self) -> float:
        """The factor on the nodes' spacing."""
        return 2 ** (-self.grid_level / 2)

    @property
    def refined(self) -> "Accuracy":
        """The next level of both, by which this one is checked."""
        return Accuracy(self.grid_level + 1, min(self.tail_level + 1, len(TAIL_SDS) - 1))

    @property
    def has_longest_tails(self) -> bool:
        """Whether no level keeps more of the tails."""
        return self.tail_level + 1 == len(TAIL_SDS)

    @property
    def n_sd(self) -> float:
        """How many sds of the initial law, of a step and of the filter are kept."""
        return TAIL_SDS[self.tail_level]

    @property
    def log_cutoff(self) -> float:
        """How far below its peak a log density is kept, with room for data that favour its tail."""
        return self.n_sd**2 / 2 + 4

    @property
    def margin(self) -> float:
        """How many sds are kept beyond the data, where nothing pulls the state further out."""
        return TAIL_SDS[0] + 1.5 * self.tail_level


class Lattice(NamedTuple):
    """The map from u to x. `scale` and `knee` may hold a row for each parameter point."""

    power: Real
    scale: Real
    knee: Real = np.inf


@formula
def positive_node(u: Real, lattice: Any) -> tuple[Real, Real]:
    """x(u) and dx/du, on the half-line."""
    fall = np.exp(-np.abs(u))
    soft = np.maximum(u, 0.0) + np.log1p(fall)
    z = lattice.scale * soft * ((lattice.power - 1) * lattice.scale * soft + (2 - lattice.power))
    root = np.sqrt(1 + z * (4 / lattice.knee))
    slope = lattice.power * z * where(u > 0, 1.0, fall) / ((1 + fall) * soft * root)
    return 2 * z / (1 + root), slope


@formula
def _softplus_at(x: Real, lattice: Any) -> tuple[Real, Real]:
    """softplus(u(x)), and its derivative in u."""
    z = x * (1 + x * (1 / lattice.knee))
    soft = ((lattice.power - 1) * np.sqrt(z) + (2 - lattice.power) * z) * (1 / lattice.scale)
    return soft, where(soft < 1e-3, soft * (1 - soft * (0.5 - soft / 6)), 1 - np.exp(-soft))


@formula
def positive_position(x: Real, lattice: Any) -> Real:
    """u(x), on the half-line."""
    soft, slope = _softplus_at(x, lattice)
    return soft + np.log(slope)


@formula
def positive_slope(x: Real, lattice: Any) -> Real:
    """dx/du at x, on the half-line."""
    soft, slope = _softplus_at(x, lattice)
    bent = x * (1 / lattice.knee)
    return lattice.power * x * (1 + bent) * slope / (soft * (1 + 2 * bent))


def node(u: Real, lattice: Any) -> tuple[Real, Real]:
    """x(u) and dx/du."""
    if np.all(lattice.power == 0):
        return lattice.scale * u, lattice.scale + 0 * u
    return positive_node(u, lattice)


def position(x: Real, lattice: Any) -> Real:
    """u(x)."""
    return x / lattice.scale if np.all(lattice.power == 0) else positive_position(x, lattice)


@formula
def log_lump(x: Real, weight: Real, edge_power: Real) -> Real:
    """The log of the factor by which the lowest node of the half-line stands for all below it.

    Densities are x^(a − 1) there and nodes are even in log x, so their masses fall geometrically.
    """
    return -np.log(1 - np.exp(-edge_power * weight / x))


class Ragged(NamedTuple):
    """A law at each time: its masses are masses[start[t] : start[t + 1]], from node first[t] on."""

    first: Array
    start: Array
    masses: Array

    @classmethod
    def make(cls, length: int, entries: int) -> "Ragged":
        """Room for this many times, and masses in all."""
        return cls(np.zeros(length, np.int64), np.zeros(length + 1, np.int64), np.empty(entries))


class Marginals(NamedTuple):
    """One number's law at each time: masses on a lattice's nodes, at that time's spacing."""

    ragged: Ragged
    lattice: Lattice
    spacings: Array

    @property
    def times(self) -> Array:
        """The time to which each mass belongs."""
        return np.repeat(np.arange(len(self.spacings)), np.diff(self.ragged.start))

    def nodes(self) -> tuple[Array, Array]:
        """The state at each mass, and its quadrature weight."""
        first, start, masses = self.ragged
        numbers = np.repeat(first - start[:-1], np.diff(start)) + np.arange(len(masses))
        if np.ptp(self.spacings) == 0 and np.ptp(numbers) < len(masses):  # few nodes, many times
            spacing, lowest = self.spacings[0], numbers.min()
            x, slope = node(np.arange(lowest, numbers.max() + 1) * spacing, self.lattice)
            return x[numbers - lowest], (slope * spacing)[numbers - lowest]
        spacings = np.repeat(self.spacings, np.diff(start))
        x, slope = node(numbers * spacings, self.lattice)
        return x, slope * spacings

    def expected(self, values: Array) -> Array:
        """At each time, the mean of a function that has these values at the nodes."""
        return np.add.reduceat(self.ragged.masses * values, self.ragged.start[:-1])

    def stratified(self, times: Array, count: int, rng: Generator) -> Array:
        """For each of these times, a stratified sample of `count` nodes: shape (times, count)."""
        first, start, masses = self.ragged
        below = np.r_[0.0, np.cumsum(np.maximum(masses, 0.0))]
        low, high = below[start[times], None], below[start[times + 1], None]
        levels = low + (high - low) * (np.arange(count) + rng.uniform(0.001, 0.999)) / count
        numbers = np.searchsorted(below, levels) - 1 + (first - start[:-1])[times, None]
        return node(numbers * self.spacings[times, None], self.lattice)[0]
