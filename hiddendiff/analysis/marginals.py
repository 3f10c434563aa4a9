"""Mixes the state's laws at many parameter values, each on a grid of its own, into quantiles.

The mixture's distribution function is kept at *marks*. Each time has its own, dense around where
the first law puts the state then, so that a narrow law is resolved as well as a wide one.
"""

from collections import defaultdict
from itertools import chain

import numpy as np
from scipy.special import ndtri

from hiddendiff.filtering.nodes import Lattice, Marginals, Ragged, node, position
from hiddendiff.model import Array, Real, Values, compiled, formula

_OFFSETS = np.sinh(np.linspace(-6.5, 6.5, 105))  # of the marks from the first law's mean, in sds
_MOST_WAITING = 12_000_000  # masses that wait to be summed: 100 MB
_PARTS = 4  # of each interval between nodes
_NO_MASS = -600  # a log mass below this may have underflowed, and has no curvature
_NIL = 1e-11  # a mass that no quantile notices


def central_first(points: list[Values]) -> list[Values]:
    """The parameter points, beginning with the one whose ranks are nearest the middle."""
    ranks = np.array([list(point.values()) for point in points]).argsort(axis=0).argsort(axis=0)
    varying = np.array([len({point[name] for point in points}) > 1 for name in points[0]])
    first = (((ranks - len(points) / 2) * varying) ** 2).sum(axis=1).argmin()
    return points[first:] + points[:first]


@formula
def _distribution(masses: Array, density: Array, below: Array) -> int:
    """Fill in a law's density and distribution function at `_PARTS` points for each node.

    Nodes may be over an sd apart. The log density is nearly a parabola, so it is the one to
    interpolate between them, here by a cubic.
    """
    count, logs = (len(masses) - 1) * _PARTS + 1, np.log(np.maximum(masses, 1e-300))
    for i in range(count):
        j, t = i // _PARTS, i % _PARTS / _PARTS
        if t == 0:
            density[i] = masses[j]
            continue
        value = (1 - t) * logs[j] + t * logs[j + 1]
        if 0 < j < len(logs) - 2 and min(logs[j - 1], logs[j], logs[j + 1], logs[j + 2]) > _NO_MASS:
            left = logs[j - 1] - 2 * logs[j] + logs[j + 1]  # the curvatures at the two nodes
            right = logs[j] - 2 * logs[j + 1] + logs[j + 2]
            value -= t * (1 - t) * ((2 - t) * left + (1 + t) * right) / 6
        density[i] = np.exp(value)
    below[0] = masses[0] / 2
    for i in range(1, count):
        outer = density[max(i - 2, 0)] + density[min(i + 1, count - 1)]
        curvature = outer - density[i - 1] - density[i]
        below[i] = below[i - 1] + ((density[i - 1] + density[i]) / 2 - curvature / 24) / _PARTS
    return count


def _add_distributions(laws: Ragged, u: Array, centres: Array, spreads: Array, sums: Array) -> None:
    """Add each time's distribution function at its marks. `u` is each mass's place on their scale."""
    room = _PARTS * (laws.start[1:] - laws.start[:-1]).max()
    density, below = np.empty(room), np.empty(room)
    for t in range(len(centres)):
        masses = laws.masses[laws.start[t] : laws.start[t + 1]]
        places = u[laws.start[t] : laws.start[t + 1]]
        low, high, weight = 0, len(places) - 1, masses.sum()
        while low + 2 < high and masses[low + 1] < _NIL:
            low += 1
        while low + 2 < high and masses[high - 1] < _NIL:
            high -= 1
        # The lowest node of a positive state holds all the mass below it, and is no density.
        lump, low = masses[low], low + 1
        count = _distribution(masses[low : high + 1], density, below)
        total, j = (lump + below[count - 1] + masses[high] / 2) / weight, low
        for m in range(len(_OFFSETS)):
            mark = centres[t] + spreads[t] * _OFFSETS[m]
            if mark >= places[high]:
                sums[t, m] += weight
            elif mark >= places[low]:
                while places[j + 1] <= mark:
                    j += 1
                at = (j - low + (mark - places[j]) / (places[j + 1] - places[j])) * _PARTS
                i, s = min(int(at), count - 2), at - min(int(at), count - 2)
                curvature = s * (1 - s) * (density[i + 1] - density[i]) / (2 * _PARTS)
                sums[t, m] += (lump + (1 - s) * below[i] + s * below[i + 1] - curvature) / total
            elif mark >= places[low - 1]:
                sums[t, m] += lump / total


def _add_masses(part: Ragged, whole: Ragged) -> None:
    """Add laws to others, whose windows hold theirs."""
    for t in range(len(part.first)):
        shift = whole.start[t] - whole.first[t] + part.first[t] - part.start[t]
        for at in range(part.start[t], part.start[t + 1]):
            whole.masses[at + shift] += part.masses[at]


_compiled_add, _compiled_add_masses = compiled(_add_distributions), compiled(_add_masses)


def _summed(parts: list[Ragged]) -> list[Ragged]:
    """Sums of laws on the same nodes: one, unless some lie so far apart that it would be mostly empty."""
    if len(parts) == 1:
        return parts
    first = np.min([part.first for part in parts], axis=0)
    sizes = np.max([part.first + np.diff(part.start) for part in parts], axis=0) - first
    if sizes.sum() > sum(len(part.masses) for part in parts):
        return _summed(parts[::2]) + _summed(parts[1::2])
    whole = Ragged(first, np.r_[0, np.cumsum(sizes)], np.zeros(sizes.sum()))
    for part in parts:
        _compiled_add_masses(part, whole)
    return [whole]


class MarginalMixture:
    """An equal mixture of laws, at every time. Marks lie in the coordinate u of the first's nodes.

    Marginals on the same nodes wait to be summed, since it is the marks that take the time. If the laws
    are `shifted`, and so may leave the half-line, u is the shifted state itself, or its `log`.
    """

    def __init__(self, shifted: bool = False, log: bool = False) -> None:
        self._shifted, self._log = shifted, log
        self.count = self._size = 0  # of the laws taken in, and of the masses that wait
        self._waiting: dict[tuple[Lattice, bytes, bytes], list[Marginals]] = defaultdict(list)

    def add(self, laws: Marginals, shift: Real = 0.0) -> None:
        """Take in the laws of the state plus a shift, which may change in time."""
        shifts = np.atleast_1d(shift).astype(float)
        if not self.count:
            self._lattice = Lattice(0.0, 1.0) if self._shifted else laws.lattice
            x, weights = self._nodes(laws, shifts)
            u, self._origin = position(x, self._lattice), laws.expected(x)
            self._centres = laws.expected(u)
            variances = laws.expected((u - self._centres[laws.times]) ** 2)
            spacings = laws.expected(weights) if self._shifted else laws.spacings
            self._spreads = np.sqrt(np.maximum(variances, 0.1 * spacings**2))
            self._below = np.zeros((len(laws.spacings), len(_OFFSETS)), np.float32)
            self._sums = np.zeros((2, len(laws.spacings)))
        self._waiting[laws.lattice, laws.spacings.tobytes(), shifts.tobytes()].append(laws)
        self.count += 1
        self._size += len(laws.ragged.masses)
        if self._size > _MOST_WAITING:
            self._sum()
            if self._size > _MOST_WAITING / 2:
                self._mark()

    def _nodes(self, laws: Marginals, shifts: Array) -> tuple[Array, Array]:
        x, weights = laws.nodes()
        x, weights = (np.log(x), weights / x) if self._log else (x, weights)
        return x + (shifts[laws.times] if len(shifts) > 1 else shifts), weights

    def _sum(self) -> None:
        for alike in self._waiting.values():
            sums = _summed([each.ragged for each in alike])
            alike[:] = [alike[0]._replace(ragged=ragged) for ragged in sums]
        self._size = sum(len(each.ragged.masses) for each in chain(*self._waiting.values()))

    def _mark(self) -> None:
        self._sum()
        while self._waiting:
            (_, _, shift), alike = self._waiting.popitem()
            for laws in alike:
                x = self._nodes(laws, np.frombuffer(shift))[0]
                apart, places = x - self._origin[laws.times], position(x, self._lattice)
                self._sums += laws.expected(apart), laws.expected(apart**2)
                _compiled_add(laws.ragged, places, self._centres, self._spreads, self._below)
        self._size = 0

    def moments(self) -> Array:
        """Rows for the mean and the standard deviation."""
        self._mark()
        first, second = self._sums / self.count
        return np.array([self._origin + first, np.sqrt(second - first**2)])

    def quantiles(self, levels: list[float]) -> Array:
        """A row for each level. Between marks, the normal score is taken as linear."""
        self._mark()
        rows, times = [], np.arange(len(self._below))[:, None]
        for level in levels:
            above = (self._below >= level * self.count).argmax(axis=1)
            pair = np.clip(above, 1, len(_OFFSETS) - 1)[:, None] - np.array([1, 0])
            low, high = ndtri(np.clip(self._below[times, pair] / self.count, 1e-7, 1 - 1e-7)).T
            share = np.clip((ndtri(level) - low) / np.maximum(high - low, 1e-9), 0, 1)
            offsets = (1 - share) * _OFFSETS[pair[:, 0]] + share * _OFFSETS[pair[:, 1]]
            rows.append(self._centres + self._spreads * offsets)
        return node(np.array(rows), self._lattice)[0]
