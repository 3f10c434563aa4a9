"""Chooses the nodes for each parameter point.

Where one kernel serves every step and a modest grid resolves the noise everywhere, that grid is
fixed and its kernel is kept in a table. Otherwise the lattice has no end, and each time has a
spacing of its own: fine at a precise observation, and only as fine as the step needs at a gap.
A random walk that hardly moves may instead be spaced by its filter's width: see `stencil`.
Scales come from a ladder, so that nearby points get the same nodes.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.lanes import BLOCK
from hiddendiff.filtering.nodes import Lattice, position, positive_slope
from hiddendiff.filtering.quadrature.extent import Extent
from hiddendiff.model import Array, Real, extremes
from hiddendiff.model.states.capabilities import edge_power, has_constant_diffusion

_SPACING = 1.45  # in sds of the narrowest bump to integrate, before any refinement
_LOG_SPACING = 0.7  # of log x next to zero
# The same for a normal step, which can be narrow there beside the x that it reaches.
_REFLECTED_LOG_SPACING = 0.45
_RUNGS = 4  # scales per doubling: rounding down to one costs at most a fifth more nodes
_SMALL_TABLE, _LARGEST_TABLE = 160, 1500  # nodes: the first always repays, and the second is 18 MB
_ENTRIES_PER_STEP = 300  # of a table, that take as long to make as it saves at one observation
_FURTHEST_BLOCK, _MOST_BLOCKS = 1e12, 1e7  # beyond these, numbers or memory would overflow
_DEEPEST_TABLE = 150.0  # in deeper tails, products of the table's entries underflow
_LOWEST_STATE = 1e-250  # its products with a weight or a rate still do not underflow
# A stencil's spacing, in sds of the filter, times the reach. The log density at the end of a tail
# then falls by about this much from node to node, which a stencil can follow.
_STENCIL_SPACING = 2.0
_FIELDS = [
    *((name, float) for name in Lattice._fields),
    ("first", np.int64),  # the nodes of the first time, and of the table if there is one
    ("count", np.int64),
    ("tabled", bool),
    ("precise", bool),  # whether an observation says more than a step does
    ("lowest", float),  # the lowest u of a positive state
    ("edge_power", float),
    ("below", float),  # x − y lies between these two, or else g is negligible
    ("above", float),
    ("group", np.int64),  # points of a group above 0 share their observation densities,
    ("offset", np.int64),  # in which this is the place of their first node
    ("peak", float),  # about the largest entry of the kernel
]
_GRID = np.dtype(_FIELDS, align=True)


class Grids(NamedTuple):
    """A record for each parameter point, whose `count` is 0 if it has no grid, and their spacings.

    `base` is the spacing that the steps alone need. `stencilled` marks the points whose nodes are too
    far apart to sample the step.
    """

    records: Array
    spacings: Array
    base: Array
    stencilled: Array


class _Choice(NamedTuple):
    """For each point, a `Lattice`'s three fields, a spacing in u, and the lowest state."""

    power: Array
    scale: Array
    knee: Array
    spacing: Array
    lowest: Array


@dataclass(eq=False)
class Layout:
    """Lays out nodes over an extent. With `shared`, all points take the same ones."""

    extent: Extent
    shared: bool

    def grids(self, may_table: bool, may_stencil: bool) -> Grids:
        """Each point's grid. `may_table` says that one kernel serves every step."""
        extent, state = self.extent, self.extent.model.state
        choice, tabled, peak = self._with_any_table(may_table)
        base = choice.spacing * self._least(_for_short_steps(extent.step_shares()))
        if not state.stationary:
            base = base * np.where(np.arange(len(extent.series)), 1.0, self._for_initial_law())
        spacings = base
        if extent.resolutions is not None and not tabled.all():
            spacings = np.where(tabled, base, self._least(self._at_observations(choice, base)))
        step_sd = np.sqrt(extent.step_variance(extent.centre))
        stencilled = np.zeros_like(tabled)
        if may_stencil and self._is_random_walk():
            wide = self._least(self._stencil_spacing())
            stencilled = self._least(wide > step_sd)
            spacings = np.where(stencilled, wide / choice.scale, spacings)
        first, blocks = self._first_blocks(choice, tabled, spacings)
        locates = extent.model.observation.locates_state
        columns = {"power": choice.power, "scale": choice.scale, "knee": choice.knee, "peak": peak}
        columns |= {"first": BLOCK * first, "count": BLOCK * blocks}
        columns["tabled"] = tabled & (BLOCK * (blocks - 1) < 2 * _LARGEST_TABLE)  # if shared
        columns["precise"] = locates & (extent.resolution(extent.centre) < step_sd)
        columns["lowest"] = self._least(position(choice.lowest, choice))
        columns["edge_power"] = edge_power(state, extent.initial)
        columns["below"], columns["above"] = extent.window
        records = np.zeros(len(tabled), _GRID)
        for name, column in columns.items():
            records[name] = np.ravel(column)
        return Grids(records, np.ascontiguousarray(spacings), base, stencilled[:, 0])

    def _least(self, values: Array) -> Array:
        """Each point's own value, or the least of all if they share their nodes."""
        return np.broadcast_to(values.min(axis=0), values.shape) if self.shared else values

    def _first_blocks(self, choice: _Choice, tabled: Array, spacings: Array) -> tuple[Array, Array]:
        """The number of the first time's lowest block, and how many it has; none if that cannot work."""
        ends = self.extent.first_range(choice.lowest, tabled)
        first, last = (np.floor(position(end, choice) / spacings[:, :1] / BLOCK) for end in ends)
        first, last = self._least(first), -self._least(-last)
        fits = (np.abs(first) < _FURTHEST_BLOCK) & (last - first < _MOST_BLOCKS)
        works = fits & (last >= first) & (spacings.min(axis=1, keepdims=True) > 0)
        return np.where(works, first, 0), np.where(works, last - first + 1, 0)

    def _size(self, choice: _Choice, lowest: Array) -> Array:
        """How many nodes lie between this state and the extent's upper end."""
        return (position(self.extent.upper, choice) - position(lowest, choice)) / choice.spacing

    def _with_any_table(self, may_table: bool) -> tuple[_Choice, Array, Array]:
        """The lattice, whether its kernel is kept in a table, and about that kernel's largest entry."""
        extent, accuracy = self.extent, self.extent.accuracy
        one_resolution = extent.resolutions is None
        own = self._choice(with_noise=one_resolution)
        if not (may_table and accuracy.log_cutoff < _DEEPEST_TABLE):
            return own, np.zeros_like(own.scale, bool), np.ones_like(own.scale)
        whole = own if one_resolution else self._choice(with_noise=True)
        own_size, size = self._size(own, own.lowest), self._size(whole, whole.lowest)
        band = 2 * accuracy.n_sd * size / own_size
        repays = (size < _LARGEST_TABLE) & (size * band < _ENTRIES_PER_STEP * len(extent.series))
        tabled = self._least((size < _SMALL_TABLE) | repays)
        return _Choice(*np.where(tabled, whole, own)), tabled, np.minimum(own_size / size, 1)

    def _choice(self, with_noise: bool) -> _Choice:
        """The lattice with the fewest nodes that resolves the steps, and the noise if asked."""
        extent, state = self.extent, self.extent.model.state
        probes = np.hstack([extent.centre, _probes(extent.lower, extent.upper, state.positive)])
        spacing = _SPACING * extent.accuracy.shrink * self._narrowest(probes, with_noise)
        ones = np.ones_like(extent.centre)
        if not state.positive:
            scale = _on_ladder(self._least(spacing.min(axis=1, keepdims=True)))
            return _Choice(0 * ones, scale, np.inf * ones, ones, extent.lower)
        shapes = [(1, np.inf * ones), (2, np.inf * ones)]
        if with_noise and extent.model.observation.locates_state:
            # Past about this x, the noise is narrower than a step whose variance grows as x does.
            ratio = extent.resolution(extent.centre) ** 2 / extent.step_variance(extent.centre)
            shapes.append((2, _on_ladder(self._least(8 * ratio * extent.centre), rungs=1)))
        choices = [self._on_half_line(probes, spacing, *shape) for shape in shapes]
        sizes = [self._size(each, np.maximum(each.lowest, extent.lower)) for each in choices]
        best = self._least(-np.stack(sizes, axis=2)).argmax(axis=2)
        return _Choice(*(np.choose(best, field) for field in zip(*choices, strict=True)))

    def _on_half_line(self, probes: Array, spacing: Array, power: int, knee: Array) -> _Choice:
        """The lattice of this shape whose nodes are at most `spacing` apart at the probes."""
        extent, state = self.extent, self.extent.model.state
        log_spacing = _REFLECTED_LOG_SPACING if state.gaussian_step else _LOG_SPACING
        du = log_spacing * extent.accuracy.shrink / power
        scale = _on_ladder(self._least(_softplus_scale(probes, spacing, power, du, knee)))
        # Below this share of the scale everything is a power of x, which the lowest node sums.
        share = np.exp(-3 * extent.accuracy.margin / (1 + edge_power(state, extent.initial)))
        lowest = share * np.minimum(np.minimum(scale**power, knee), extent.centre)
        flat_below = extent.data_range[0]  # g must be flat below the lowest node
        if extent.model.observation.locates_state:
            flat_below = np.where(flat_below > 0, flat_below, 1e-2 * extent.resolution(0.0))
        lowest = np.where(flat_below > 0, np.minimum(lowest, flat_below), lowest)
        ones = np.ones_like(scale)
        return _Choice(power * ones, scale, knee, du * ones, np.maximum(lowest, _LOWEST_STATE))

    def _narrowest(self, x: Array, with_noise: bool) -> Array:
        """The sd of the product of the step into x, the observation at x and the step out of x."""
        variance = self.extent.step_variance(x)
        if self.extent.model.observation.leverage:
            variance = variance * (1 - self.extent.obs_params.rho**2)
        return (2 / variance + with_noise / self.extent.resolution(x) ** 2) ** -0.5

    def _for_initial_law(self) -> Array:
        """The factor on the first time's spacing, for a given law that is narrower than a step."""
        extent = self.extent
        sd = np.sqrt(extent.model.state.initial_moments(extent.initial)[1])
        share = sd / self._narrowest(extent.centre, with_noise=extent.resolutions is None)
        return _on_ladder(np.minimum(self._least(share), 1))

    def _at_observations(self, choice: _Choice, base: Array) -> Array:
        """Each time's spacing, so that it also resolves the noise around that time's observation."""
        extent, slope = self.extent, choice.scale
        if extent.model.state.positive:  # nodes spread out upwards, so look a little above y
            x = np.maximum(np.nan_to_num(extent.places), 0) + extent.leeway
            highest = np.maximum(extent.upper, extremes(extent.places)[1])
            slope = positive_slope(np.minimum(x, highest), choice)
        widths = base * slope / (_SPACING * extent.accuracy.shrink * extent.resolutions)
        return base * np.where(extent.series.seen, _on_ladder((1 + widths**2) ** -0.5), 1.0)

    def _is_random_walk(self) -> bool:
        """Whether each step adds the same normal shock, whatever the state and the observation."""
        model, state = self.extent.model, self.extent.model.state
        if state.stationary or state.positive or model.step.depends_on_y or not state.gaussian_step:
            return False
        x = _probes(self.extent.lower, self.extent.upper, False)
        stays = np.array_equal(state.mean(x, self.extent.initial), x, equal_nan=True)
        return stays and has_constant_diffusion(state)

    def _stencil_spacing(self) -> Array:
        """The spacing in x that resolves the narrowest law of a random walk's filter.

        That law's variance is at least that of a state that stands still, 1 / Σ information, and
        about half that of Kalman's steady state, √(step variance / information).
        """
        extent, series, accuracy = self.extent, self.extent.series, self.extent.accuracy
        widths = extent.resolutions
        if widths is None:
            widths = extent.resolution(extent.centre) + 0 * extent.centre
        information = np.atleast_2d(np.where(series.seen, widths**-2.0, 0.0))
        still = 1 / information.sum(axis=1, keepdims=True)
        step_variance = extent.step_variance(0.0) * series.typical_gap
        steady = np.sqrt(step_variance / information.max(axis=1, keepdims=True)) / 2
        first_variance = extent.model.state.initial_moments(extent.initial)[1]
        variance = 1 / (1 / np.maximum(still, steady) + 1 / first_variance)
        return _on_ladder(np.sqrt(variance) * accuracy.shrink * _STENCIL_SPACING / accuracy.n_sd)


def lattice_of(records: Any) -> Lattice:
    """The lattice of one grid's record, or those of an array of records."""
    return Lattice(records["power"], records["scale"], records["knee"])


def _probes(lower: Array, upper: Array, positive: bool) -> Array:
    """States across a range, at which the spacing is judged; closer together towards zero."""
    even = lower + (upper - lower) * np.linspace(0, 1, 5)
    if not positive:
        return even
    bottom = np.maximum(lower, 1e-9 * upper)
    return np.hstack([even[:, 1:], bottom * (upper / bottom) ** np.linspace(0, 1, 24)])


def _for_short_steps(shares: Array) -> Array:
    """The factor on each time's spacing, if the step into it or out of it has a lesser variance."""
    into = np.hstack([shares[:, :1], shares[:, :-1]])
    return _on_ladder(np.sqrt(np.minimum(np.minimum(into, shares), 1.0)))


def _softplus_scale(x: Array, spacing: Array, power: int, du: float, knee: Real) -> Array:
    """The largest s at which the nodes are no further apart than `spacing` at every x."""
    x, spacing = x * (1 + x / knee), spacing * (1 + 2 * x / knee)
    z = x ** (1 / power)
    share = spacing / (power * du * x)  # of the spacing that a purely logarithmic grid has
    # The lattice's share is (1 − exp(−z/s)) s/z; this solves for s at both extremes.
    scale = np.where(share < 1, z * share / (1 - share**2), np.inf)
    return np.minimum(scale.min(axis=1, keepdims=True), z.max(axis=1, keepdims=True))


def _on_ladder(scale: Array, rungs: int = _RUNGS) -> Array:
    """The scale, rounded down to a power of 2^(1 / rungs)."""
    return np.exp2(np.floor(rungs * np.log2(scale)) / rungs)
