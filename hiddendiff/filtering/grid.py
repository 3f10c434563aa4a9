"""Where the quadrature nodes go.

Nodes are evenly spaced in a coordinate u, where the trapezoid rule converges geometrically.
On the line, x = s·u. On the half-line, x = (s·softplus(u))^power: evenly spaced in x or √x far
from zero, and in log x near it, which resolves both the x^(a − 1) of a Gamma law and tiny returns.
Scales s come from a ladder, so nearby parameter points share a lattice and its observation densities.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hiddendiff.data.series import Observed
from hiddendiff.model.formulas import Array, Constants, Real
from hiddendiff.model.spec import Model

REACHES = (6.0, 8.0, 11.0, 16.0, 24.0, 40.0, 80.0, 160.0)
_SPACING = 1.45  # in sds of the narrowest bump to integrate, before any refinement
_LOG_SPACING = 0.7  # of log x next to zero
_RUNGS = 4  # scales per doubling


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
    """Nodes at u = j·du for all integers j; `power` is 0 on the line."""

    power: int
    scale: float
    du: float

    def position(self, x: Real) -> Real:
        """j(x), not rounded."""
        return _position(self.power, self.scale, self.du, x)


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
        power, scale, du = self.lattice
        u = np.arange(self.first, self.stop) * du
        if power == 0:
            return scale * u, np.full(len(u), scale * du)
        soft = np.logaddexp(0, u)
        x = (scale * soft) ** power
        return x, power * du * x * expit(u) / soft


class Layout(NamedTuple):
    """The parameter points that use one lattice, and the nodes first ≤ j < stop of each."""

    lattice: Lattice
    points: Array
    first: Array
    stop: Array


def lay_out(
    model: Model,
    series: Observed,
    constants: tuple[Constants, Constants],
    accuracy: Accuracy,
    shared: bool = False,
) -> list[Layout]:
    """Choose a grid for each parameter point; the constants hold one point in each row.

    With `shared`, all take one grid, so that differences between close points are smooth.
    """
    k, noise = constants
    lower, upper, centre = _state_range(model, series, k, noise, accuracy)
    probes = np.hstack([centre, _probes(lower, upper, model.state.positive)])
    spacing = _SPACING * accuracy.shrink * _narrowest(model, series, probes, k, noise)
    if not model.state.positive:
        scale = _on_ladder(spacing.min(axis=1, keepdims=True), shared)
        options = [(0, scale, 1.0, lower)]
    else:
        data_lower = model.observation.state_range(series.present, noise, accuracy.margin)[0]
        # Below this fraction of the scale everything is a power of x, which the lowest node sums.
        fraction = np.exp(-3 * accuracy.margin / (1 + model.state.edge_power(k)))
        options = []
        for power in (1, 2):
            du = _LOG_SPACING * accuracy.shrink / power
            scale = _on_ladder(_softplus_scale(probes, spacing, power, du), shared)
            edge = fraction * np.minimum(scale**power, centre)
            edge = np.where(data_lower > 0, np.minimum(edge, data_lower), edge)
            options.append((power, scale, du, np.maximum(lower, edge)))
    ends = np.array(
        [[_position(p, s, du, low), _position(p, s, du, upper)] for p, s, du, low in options]
    )[..., 0]
    counts = ends[:, 1] - ends[:, 0]
    best = np.broadcast_to((counts.sum(axis=1) if shared else counts).argmin(axis=0), len(probes))
    layouts = []
    for choice, (power, scale, du, _) in enumerate(options):
        for rung in np.unique(scale[best == choice]):
            points = np.flatnonzero((best == choice) & (scale[:, 0] == rung))
            first, stop = np.floor(ends[choice, 0, points]), np.ceil(ends[choice, 1, points]) + 1
            if shared:
                first[:], stop[:] = first.min(), stop.max()
            layouts.append(Layout(Lattice(power, float(rung), du), points, first, stop))
    return layouts


def _state_range(
    model: Model, series: Observed, k: Constants, noise: Constants, accuracy: Accuracy
) -> tuple[Array, Array, Array]:
    """The stationary range, less the part that is far from both its centre and all the data."""
    state, margin = model.state, accuracy.margin
    lower, upper = state.stationary_range(k, accuracy.reach)
    centre = state.stationary_moments(k)[0]
    data_lower, data_upper = model.observation.state_range(series.present, noise, margin)
    step = margin * np.sqrt(state.variance(centre, k))
    low = np.maximum(np.minimum(data_lower, centre - step), lower)
    high = np.minimum(np.maximum(data_upper, centre + step), upper)
    wander = margin * np.sqrt(series.longest_gap)  # how far an unobserved state can stray, in steps
    low = low - wander * np.sqrt(state.variance(low, k))
    high = high + wander * np.sqrt(state.variance(high, k))
    return np.maximum(lower, low), np.minimum(upper, high), centre + 0 * lower


def _probes(lower: Array, upper: Array, positive: bool) -> Array:
    even = lower + (upper - lower) * np.linspace(0, 1, 5)
    if not positive:
        return even
    bottom = np.maximum(lower, 1e-9 * upper)
    return np.hstack([even[:, 1:], bottom * (upper / bottom) ** np.linspace(0, 1, 24)])


def _narrowest(model: Model, series: Observed, x: Array, k: Constants, noise: Constants) -> Array:
    """The sd of the product of the step into x, the observation at x and the step out of x."""
    step = model.state.variance(x, k)
    if series.gaps is not None:
        step = step * min(series.gaps.min(), 1.0)
    if model.observation.leverage:
        step = step * (1 - noise.rho**2)
    with np.errstate(divide="ignore", over="ignore"):
        return (2 / step + 1 / model.observation.resolution(x, noise) ** 2) ** -0.5


def _softplus_scale(x: Array, spacing: Array, power: int, du: float) -> Array:
    """The largest s at which the nodes are no further apart than `spacing` at every x."""
    z = x ** (1 / power)
    share = spacing / (power * du * x)  # of the spacing that a purely logarithmic grid has
    # The lattice's share is (1 − exp(−z/s)) s/z; this solves for s at both extremes.
    with np.errstate(divide="ignore"):
        scale = np.where(share < 1, z * share / (1 - share**2), np.inf)
    return np.minimum(scale.min(axis=1, keepdims=True), z.max(axis=1, keepdims=True))


def _on_ladder(scale: Array, shared: bool) -> Array:
    if shared:
        scale = np.full_like(scale, scale.min())
    return 2 ** (np.floor(_RUNGS * np.log2(scale)) / _RUNGS)


def _position(power: int, scale: Real, du: float, x: Real) -> Real:
    if power == 0:
        return x / (scale * du)
    soft = x ** (1 / power) / scale
    return (soft + np.log(-np.expm1(-soft))) / du
