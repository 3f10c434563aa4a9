"""Mixes the state's laws at many parameter values, each on a grid of its own, into quantiles.

The mixture's distribution function is kept at *marks*. Each time has its own, dense around where
the first law puts the state then, so that a narrow law is resolved as well as a wide one.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from hiddendiff.model.formulas import Array, compiled, formula

_OFFSETS = np.sinh(
    np.linspace(-6.5, 6.5, 105)
)  # of the marks from the first law's mean, in its sds
_PARTS = 4  # of each interval between nodes
_NIL = 1e-11  # a mass that no quantile notices


def central_first(points: list[dict[str, float]]) -> list[dict[str, float]]:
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
        if (
            j > 0
            and j + 2 < len(logs)
            and min(logs[j - 1], logs[j], logs[j + 1], logs[j + 2]) > -600
        ):
            bends = logs[j - 1] - 2 * logs[j] + logs[j + 1], logs[j] - 2 * logs[j + 1] + logs[j + 2]
            value -= t * (1 - t) * ((2 - t) * bends[0] + (1 + t) * bends[1]) / 6
        density[i] = np.exp(value)
    below[0] = masses[0] / 2
    for i in range(1, count):
        bend = density[max(i - 2, 0)] - density[i - 1] - density[i] + density[min(i + 1, count - 1)]
        below[i] = below[i - 1] + ((density[i - 1] + density[i]) / 2 - bend / 24) / _PARTS
    return count


def _add_distributions(
    masses: Array, places: Array, centres: Array, spreads: Array, sums: Array
) -> None:
    """Add each time's distribution function at its marks. Node j lies at places[j] on their scale."""
    density, below = np.empty(_PARTS * len(places)), np.empty(_PARTS * len(places))
    for t in range(len(masses)):
        low, high = 0, len(places) - 1
        while masses[t, low + 1] < _NIL and low + 2 < high:
            low += 1
        while masses[t, high - 1] < _NIL and low + 2 < high:
            high -= 1
        # The lowest node of a positive state holds all the mass below it, and is no density.
        lump, low = masses[t, low], low + 1
        count = _distribution(masses[t, low : high + 1], density, below)
        total, j = lump + below[count - 1] + masses[t, high] / 2, low
        for m in range(len(_OFFSETS)):
            mark = centres[t] + spreads[t] * _OFFSETS[m]
            if mark >= places[high]:
                sums[t, m] += 1.0
            elif mark >= places[low]:
                while places[j + 1] <= mark:
                    j += 1
                at = (j - low + (mark - places[j]) / (places[j + 1] - places[j])) * _PARTS
                i, s = min(int(at), count - 2), at - min(int(at), count - 2)
                bend = s * (1 - s) * (density[i + 1] - density[i]) / (2 * _PARTS)
                sums[t, m] += (lump + (1 - s) * below[i] + s * below[i + 1] - bend) / total
            elif mark >= places[low - 1]:
                sums[t, m] += lump / total


_compiled_add = compiled(_add_distributions)


class Mixture:
    """An equal mixture of laws, at every time. Marks are counted in the first law's nodes."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, x: Array, masses: Array) -> None:
        """Take in a law with these masses, by time and node, on the nodes x."""
        if not self.count:
            j = np.arange(len(x), dtype=float)
            self._x, self._origin, self._centres = x, masses @ x, masses @ j
            self._spreads = np.sqrt(np.maximum(masses @ j**2 - self._centres**2, 0.1))
            self._below = np.zeros((len(masses), len(_OFFSETS)), np.float32)
            self._first = self._second = np.zeros(len(masses))
        self.count += 1
        self._first = self._first + masses @ x - self._origin
        self._second = self._second + ((x - self._origin[:, None]) ** 2 * masses).sum(axis=1)
        places = _smoothly(self._x, np.arange(len(self._x)), x)
        _compiled_add(masses, places, self._centres, self._spreads, self._below)

    @property
    def mean(self) -> Array:
        """The mean at each time."""
        return self._origin + self._first / self.count

    @property
    def sd(self) -> Array:
        """The standard deviation at each time."""
        return np.sqrt(self._second / self.count - (self._first / self.count) ** 2)

    def quantiles(self, levels: list[float]) -> Array:
        """A row for each level. Between marks, the normal score is taken as linear."""
        rows, times = [], np.arange(len(self._below))[:, None]
        for level in levels:
            above = (self._below >= level * self.count).argmax(axis=1)
            pair = np.clip(above, 1, len(_OFFSETS) - 1)[:, None] - np.array([1, 0])
            low, high = ndtri(np.clip(self._below[times, pair] / self.count, 1e-7, 1 - 1e-7)).T
            share = np.clip((ndtri(level) - low) / np.maximum(high - low, 1e-9), 0, 1)
            offsets = (1 - share) * _OFFSETS[pair[:, 0]] + share * _OFFSETS[pair[:, 1]]
            rows.append(self._centres + self._spreads * offsets)
        return _smoothly(np.arange(len(self._x)), self._x, np.array(rows))


def _smoothly(knots: Array, values: Array, at: Array) -> Array:
    """A rising curve through the points, continued in a straight line beyond them."""
    inside = np.clip(at, knots[0], knots[-1])
    slopes = np.diff(values)[[0, -1]] / np.diff(knots)[[0, -1]]
    return PchipInterpolator(knots, values)(inside) + (at - inside) * slopes[1 * (at > inside)]
