"""Chooses a grid for each parameter point.

Scales come from a ladder, so nearby points share a lattice and its observation densities.
"""

from typing import NamedTuple

import numpy as np

from hiddendiff.data.series import Observed
from hiddendiff.filtering.grid import LARGE, Accuracy, Lattice
from hiddendiff.model.formulas import Array, Constants, Real
from hiddendiff.model.spec import Model

MOST_NODES = 20_000
_SPACING = 1.45  # in sds of the narrowest bump to integrate, before any refinement
_LOG_SPACING = 0.7  # of log x next to zero
_RUNGS = 4  # scales per doubling


class Layout(NamedTuple):
    """The parameter points that use one lattice, and the nodes first ≤ j < stop of each."""

    lattice: Lattice
    points: Array
    ends: Array  # a row (first, stop) for each point


def lay_out(
    model: Model,
    series: Observed,
    constants: tuple[Constants, Constants],
    accuracy: Accuracy,
    shared: bool = False,
    most_nodes: int = MOST_NODES,
) -> list[Layout]:
    """Grids for the points, one in each row of the constants, that have one of a workable size.

    With `shared`, all take one grid, so that differences between close points are smooth.
    """
    lattices, ends = _candidates(model, series, *constants, accuracy, shared)
    counts = ends[..., 1] - ends[..., 0]
    if len(lattices) > 2:  # a knee makes lattices more varied, which only a large grid repays
        counts[2] = np.where(counts[2] > LARGE, counts[2], np.inf)
    best = np.broadcast_to((counts.sum(axis=1) if shared else counts).argmin(axis=0), ends.shape[1])
    ends = np.stack([np.floor(ends[..., 0]), np.ceil(ends[..., 1]) + 1], axis=-1)
    if shared:
        ends[..., 0], ends[..., 1] = ends[..., :1].min(axis=1), ends[..., 1:].max(axis=1)
    sizes = ends[..., 1] - ends[..., 0]
    workable = (sizes >= 3) & (sizes <= most_nodes) & (np.abs(ends[..., 0]) < 1e13)
    layouts = []
    for choice, (power, scale, du, knee) in enumerate(lattices):
        chosen, scale = (best == choice) & workable[choice], scale[:, 0]
        knee = np.broadcast_to(np.ravel(knee), scale.shape)
        used = zip(scale[chosen].tolist(), knee[chosen].tolist(), strict=True)
        for rung, bend in sorted(set(used)):
            points = np.flatnonzero(chosen & (scale == rung) & (knee == bend))
            lattice = Lattice(power, rung, du, bend)
            layouts.append(Layout(lattice, points, ends[choice, points].astype(int)))
    return layouts


def _candidates(
    model: Model, series: Observed, k: Constants, noise: Constants, accuracy: Accuracy, shared: bool
) -> tuple[list[Lattice], Array]:
    """Lattices that are fine enough, and the ends of the range on each, by lattice and point."""
    state, observation = model.state, model.observation
    lower, upper, centre = _state_range(model, series, k, noise, accuracy)
    probes = np.hstack([centre, _probes(lower, upper, state.positive)])
    spacing = _SPACING * accuracy.shrink * _narrowest(model, series, probes, k, noise)
    if not state.positive:
        line = Lattice(0, _on_ladder(spacing.min(axis=1, keepdims=True), shared), 1.0)
        return [line], line.position(np.hstack([lower, upper]))[None]
    shapes: list[tuple[int, Real]] = [(1, np.inf), (2, np.inf)]
    if not observation.takes_returns:  # past this x, the noise is narrower than a step like CIR's
        knee = 8 * observation.resolution(centre, noise) ** 2 * centre / state.variance(centre, k)
        shapes.append((2, _on_ladder(knee, shared, rungs=1)))
    data_lower = observation.state_range(series.present, noise, accuracy.margin)[0]
    # Below this fraction of the scale everything is a power of x, which the lowest node sums.
    fraction = np.exp(-3 * accuracy.margin / (1 + state.edge_power(k)))
    lattices, ends = [], []
    for power, knee in shapes:
        du = _LOG_SPACING * accuracy.shrink / power
        scale = _on_ladder(_softplus_scale(probes, spacing, power, du, knee), shared)
        edge = fraction * np.minimum(np.minimum(scale**power, knee), centre)
        edge = np.where(data_lower > 0, np.minimum(edge, data_lower), edge)
        lattices.append(Lattice(power, scale, du, knee))
        ends.append(lattices[-1].position(np.hstack([np.maximum(lower, edge), upper])))
    return lattices, np.array(ends)


def _state_range(
    model: Model, series: Observed, k: Constants, noise: Constants, accuracy: Accuracy
) -> tuple[Array, Array, Array]:
    """The stationary range, less the part that is far from both its centre and all the data."""
    state, margin = model.state, accuracy.margin
    lower, upper = state.stationary_range(k, accuracy.reach)
    centre = state.stationary_moments(k)[0]
    data_lower, data_upper = model.observation.state_range(series.present, noise, margin)
    step = margin * np.sqrt(state.variance(centre, k))
    if not model.observation.takes_returns:  # a precise observation drags the state wherever it is
        slack = margin * noise.noise_sd
        precise = slack < step / 4
        upper = np.maximum(upper, np.where(precise, series.present.max() + slack, upper))
        if not state.positive:
            lower = np.minimum(lower, np.where(precise, series.present.min() - slack, lower))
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


def _softplus_scale(x: Array, spacing: Array, power: int, du: float, knee: Real) -> Array:
    """The largest s at which the nodes are no further apart than `spacing` at every x."""
    x, spacing = x * (1 + x / knee), spacing * (1 + 2 * x / knee)
    z = x ** (1 / power)
    share = spacing / (power * du * x)  # of the spacing that a purely logarithmic grid has
    # The lattice's share is (1 − exp(−z/s)) s/z; this solves for s at both extremes.
    with np.errstate(divide="ignore"):
        scale = np.where(share < 1, z * share / (1 - share**2), np.inf)
    return np.minimum(scale.min(axis=1, keepdims=True), z.max(axis=1, keepdims=True))


def _on_ladder(scale: Array, shared: bool, rungs: int = _RUNGS) -> Array:
    if shared:
        scale = np.full_like(scale, scale.min())
    return 2 ** (np.floor(rungs * np.log2(scale)) / rungs)
