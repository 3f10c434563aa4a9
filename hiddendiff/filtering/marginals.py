"""The laws that a filter hands out, each on the nodes at which it has mass."""

from typing import NamedTuple

import numpy as np

from hiddendiff.filtering.nodes import Lattice, node
from hiddendiff.model import Array, Generator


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
