"""Chooses the nodes for each parameter point.

Where one kernel serves every step and a modest grid resolves the noise everywhere, that grid is
fixed and its kernel is kept in a table. Otherwise the lattice has no end, and each time has a
spacing of its own: fine at a precise observation, and only as fine as the step needs at a gap.
A random walk that hardly moves may instead be spaced by its filter's width: see `stencil`.
Scales come from a ladder, so that nearby points get the same nodes.
"""

from typing import NamedTuple

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.quadrature.lanes import BLOCK
from hiddendiff.filtering.quadrature.nodes import Accuracy, Lattice, position, positive_slope
from hiddendiff.model.formulas import Array, Constants, Real
from hiddendiff.model.observations.base import extremes, located
from hiddendiff.model.observations.grid_sizing import sizing_of
from hiddendiff.model.spec import Model
from hiddendiff.model.states.capabilities import edge_power, has_constant_diffusion

_SPACING = 1.45  # in sds of the narrowest bump to integrate, before any refinement
_LOG_SPACING = 0.7  # of log x next to zero
# The same for a normal step, which can be narrow there beside the x that it reaches.
_REFLECTED_LOG_SPACING = 0.45
_RUNGS = 4  # scales per doubling
_SMALL_TABLE, _LARGEST_TABLE = 160, 1500  # nodes
_DEEPEST_TABLE = 150.0  # in deeper tails, products of the table's entries underflow
_LOWEST_STATE = 1e-250
# A stencil's spacing, in sds of the filter, times the reach. The log density at the end of a tail
# then falls by about this much from node to node, which a stencil can follow.
_STENCIL_SPACING = 2.0
_GRID = np.dtype(
    [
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
    ],
    align=True,
)


class Grids(NamedTuple):
    """A record for each parameter point, whose `count` is 0 if it has no grid, and their spacings.

    `base` is the spacing that the steps alone need. `stencilled` marks the points whose nodes are too
    far apart to sample the step.
    """

    records: Array
    spacings: Array
    base: Array
    stencilled: Array


class _Plan(NamedTuple):
    """A lattice and a spacing for each point, and the range of states that it covers."""

    lattice: Lattice
    spacing: Array
    lower: Array
    upper: Array

    @property
    def size(self) -> Array:
        return (
            position(self.upper, self.lattice) - position(self.lower, self.lattice)
        ) / self.spacing


class _Data(NamedTuple):
    """What a layout needs of the series. Arrays have a row for each point, or one for all."""

    series: Dataset
    places: Array  # where each observation puts the state, if it has a resolution of its own
    resolutions: Real
    leeway: Real  # how far above its place an observation may leave the state
    lower: Array  # beyond these states, every observation is very unlikely
    upper: Array
    first_range: tuple[Array, Array]  # and beyond these, the first is hopeless

    @classmethod
    def of(
        cls, model: Model, series: Dataset, obs_params: Constants, accuracy: Accuracy
    ) -> "_Data":
        observation, y = model.observation, series.y
        places, resolutions, leeway = (
            y[None],
            sizing_of(model.observation).resolutions(y, obs_params),
            0.0,
        )
        first = ends = sizing_of(model.observation).state_range(y, obs_params, accuracy.margin)
        if observation.locates_state:
            places = (
                located(y, obs_params) if np.any(obs_params.mean + obs_params.offset) else places
            )
            leeway = 3 * obs_params.noise_sd
        elif resolutions is not None:
            places, leeway = (
                np.atleast_2d(
                    observation.state_proxy(y, False, series.covariates) - obs_params.offset
                ),
                3 * resolutions,
            )
            first = sizing_of(model.observation).state_range(y[:1], obs_params, 10 * accuracy.n_sd)
        return cls(series, places, resolutions, leeway, *ends, first)

    @property
    def ends(self) -> tuple[Array, Array]:
        return extremes(self.places)


def lay_out(
    model: Model,
    series: Dataset,
    state_params: Constants,
    obs_params: Constants,
    accuracy: Accuracy,
    shared: bool,
    constant: bool,
    stencils: bool,
) -> Grids:
    """Grids for the points, one in each row of the initial law's constants `state_params`.

    With `shared`, all take the same nodes, so that differences between close points are smooth.
    `constant` says that one kernel serves every step, and `stencils` that those may take the steps.
    """
    state, observation = model.state, model.observation
    data = _Data.of(model, series, obs_params, accuracy)
    follows = data.resolutions is not None  # whether each time may have a spacing of its own
    initial = tuple(
        end + np.zeros((len(next(iter(vars(state_params).values()))), 1))
        for end in state.initial_range(state_params, accuracy.n_sd)
    )
    span = initial if state.stationary else _wandering_range(model, series, obs_params, initial)
    obs_params = sizing_of(model.observation).for_layout(series.y, obs_params, span, state.positive)  # type: ignore[arg-type]
    lower, upper, centre = _state_range(model, data, span, state_params, obs_params, accuracy)
    records, step = np.zeros(len(centre), _GRID), np.sqrt(state.variance(centre, state_params))
    resolution = sizing_of(model.observation).resolution(centre, obs_params) + 0 * centre
    below, above = (
        end + 0 * centre
        for end in sizing_of(model.observation).window(obs_params, accuracy.log_cutoff + 8)
    )
    plan = _plan(
        model, data, (lower, upper, centre), state_params, obs_params, accuracy, shared, not follows
    )
    tabled, peak = np.zeros_like(centre, bool), np.ones_like(centre)
    if constant and accuracy.log_cutoff < _DEEPEST_TABLE:
        whole = (
            _plan(
                model,
                data,
                (lower, upper, centre),
                state_params,
                obs_params,
                accuracy,
                shared,
                True,
            )
            if follows
            else plan
        )
        band = 2 * accuracy.n_sd * whole.size / plan.size
        repays = (whole.size < _LARGEST_TABLE) & (whole.size * band < 300 * len(series))
        tabled = _agreed((whole.size < _SMALL_TABLE) | repays, shared, np.min)
        peak = np.minimum(plan.size / whole.size, 1)
        lattice = Lattice(
            *(np.where(tabled, a, b) for a, b in zip(whole.lattice, plan.lattice, strict=True))
        )
        plan = _Plan(
            lattice, *(np.where(tabled, a, b) for a, b in zip(whole[1:], plan[1:], strict=True))
        )
    base = plan.spacing * _for_gaps(series)
    if not state.stationary:  # a given initial law may be narrower than any step
        share = np.sqrt(state.initial_moments(state_params)[1]) / _narrowest(
            model, centre, state_params, obs_params, not follows
        )
        base = base * np.where(
            np.arange(len(series)), 1.0, _on_ladder(np.minimum(_agreed(share, shared, np.min), 1))
        )
    spacings = base
    if follows and not tabled.all():
        needed = _at_observations(model, data, plan, base, accuracy)
        spacings = np.where(tabled, base, _agreed(needed, shared, np.min))
    stencilled = np.zeros_like(tabled)
    if stencils and _is_random_walk(model, _probes(lower, upper, False), state_params):
        widths = data.resolutions if follows else resolution
        wide = _agreed(
            _stencil_spacing(model, series, state_params, widths, accuracy), shared, np.min
        )
        stencilled = _agreed(wide > step, shared, np.min)
        spacings = np.where(stencilled, wide / plan.lattice.scale, spacings)
    precise = observation.locates_state & (resolution < step)
    lowest = _agreed(position(plan.lower, plan.lattice), shared, np.min)
    start: tuple[Array, ...] = np.maximum(lower, plan.lower), upper
    if not state.stationary:
        start = np.maximum(initial[0], plan.lower) if state.positive else initial[0], initial[1]
    if observation.locates_state and series.seen[0]:
        own = plan if state.stationary else plan._replace(lower=start[0], upper=start[1])
        around = _first_range(
            model, data.places[:, :1], own, state_params, obs_params, (below, above)
        )
        start = tuple(np.where(tabled, a, b) for a, b in zip(start, around, strict=True))
    elif follows and series.seen[0]:  # the first state need not be sought where that is hopeless
        near = [np.clip(end, *start) for end in data.first_range]
        kept = tabled | (near[0] >= near[1])
        start = tuple(np.where(kept, a, b) for a, b in zip(start, near, strict=True))
    first, last = (position(end, plan.lattice) / spacings[:, :1] / BLOCK for end in start)
    first, last = _agreed(np.floor(first), shared, np.min), _agreed(np.floor(last), shared, np.max)
    tabled = tabled & (
        BLOCK * (last - first) < 2 * _LARGEST_TABLE
    )  # shared nodes may span far more
    workable = (
        (last >= first)
        & (np.abs(first) < 1e12)
        & (last - first < 1e7)
        & (spacings.min(axis=1, keepdims=True) > 0)
    )
    columns = dict(zip(Lattice._fields, plan.lattice, strict=True))
    columns |= {
        "first": np.where(workable, BLOCK * first, 0),
        "count": np.where(workable, BLOCK * (last - first + 1), 0),
    }
    columns |= {
        "tabled": tabled,
        "precise": precise,
        "lowest": lowest,
        "edge_power": edge_power(state, state_params),
    }
    for name, column in (columns | {"below": below, "above": above, "peak": peak}).items():
        records[name] = np.ravel(column)
    return Grids(records, np.ascontiguousarray(spacings), base, stencilled[:, 0])


def _is_random_walk(model: Model, probes: Array, state_params: Constants) -> bool:
    """Whether each step adds the same normal shock, whatever the state and the observation."""
    state = model.state
    if state.stationary or state.positive or model.step.depends_on_y:
        return False
    if not (state.gaussian_step and has_constant_diffusion(state)):
        return False
    return np.array_equal(state.mean(probes, state_params), probes, equal_nan=True)


def _stencil_spacing(
    model: Model, series: Dataset, state_params: Constants, resolutions: Real, accuracy: Accuracy
) -> Array:
    """The spacing in x that resolves the narrowest law of a random walk's filter, for each point.

    That law's variance is at least that of a state that stands still, 1 / Σ information, and about
    half that of Kalman's steady state, √(step variance / information).
    """
    step_variance = model.state.variance(0.0, state_params) * series.typical_gap
    information = np.atleast_2d(np.where(series.seen, resolutions**-2.0, 0.0))
    still = 1 / information.sum(axis=1, keepdims=True)
    steady = np.sqrt(step_variance / information.max(axis=1, keepdims=True)) / 2
    variance = 1 / (
        1 / np.maximum(still, steady) + 1 / model.state.initial_moments(state_params)[1]
    )
    return _on_ladder(np.sqrt(variance) * accuracy.shrink * _STENCIL_SPACING / accuracy.n_sd)


def _agreed(values: Array, shared: bool, choose: Real) -> Array:
    return (
        np.broadcast_to(choose(values, axis=0, keepdims=True), values.shape) if shared else values
    )


def _wandering_range(
    model: Model, series: Dataset, obs_params: Constants, initial: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Where a state with no stationary law goes: its initial range, and wherever the data put it."""
    readings = model.observation.state_proxy(series.y, model.state.positive, series.covariates)
    if readings is None:
        return initial[0], initial[1]
    least, most = extremes(
        readings - obs_params.offset - obs_params.mean * model.observation.locates_state
    )
    if model.observation.log_link:
        least, most = np.exp(least), np.exp(most)
    least = np.where(least > 0, least, 1e-6 * initial[0]) if model.state.positive else least
    return np.fmin(initial[0], least), np.fmax(initial[1], most)


def _state_range(
    model: Model,
    data: _Data,
    span: tuple[Array, ...],
    state_params: Constants,
    obs_params: Constants,
    accuracy: Accuracy,
) -> tuple[Array, Array, Array]:
    """The `span`, less the part that is far from both the initial law's centre and all the data."""
    state, margin, (lower, upper) = model.state, accuracy.margin, span
    series, data_lower, data_upper = data.series, data.lower, data.upper
    centre, variance = state.initial_moments(state_params)
    if not state.stationary:
        return lower, upper, centre + 0 * lower
    # A far centre pulls the state only so far.
    if model.observation.locates_state and series.seen[0]:
        nearest = np.clip(centre, np.maximum(data_lower, lower), np.maximum(data_upper, lower))
        lag = series.longest_gap * (
            1 + margin * obs_params.noise_sd**2 / state.variance(nearest, state_params)
        )
        share = obs_params.noise_sd**2 / variance + lag * np.abs(
            (state.mean(nearest, state_params) - nearest) / (centre - nearest)
        )
        centre = np.where(share < 0.25, nearest + 2 * share * (centre - nearest), centre)
    step = margin * np.sqrt(state.variance(centre, state_params))
    if model.observation.locates_state:  # a precise observation drags the state wherever it is
        slack = margin * obs_params.noise_sd
        precise = slack < step / 4
        upper = np.maximum(upper, np.where(precise, data.ends[1] + slack, upper))
        if not state.positive:
            lower = np.minimum(lower, np.where(precise, data.ends[0] - slack, lower))
    low = np.maximum(np.minimum(data_lower, centre - step), lower)
    high = np.minimum(np.maximum(data_upper, centre + step), upper)
    wander = margin * np.sqrt(series.longest_gap)  # how far an unobserved state can stray, in steps
    low = low - wander * np.sqrt(state.variance(low, state_params))
    high = high + wander * np.sqrt(state.variance(high, state_params))
    return np.maximum(lower, low), np.minimum(upper, high), centre + 0 * lower


def _first_range(
    model: Model,
    y: Array,
    plan: _Plan,
    state_params: Constants,
    obs_params: Constants,
    window: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Where the first state can be: near y, and near its posterior mean if all were normal."""
    mean, variance = model.state.initial_moments(state_params)
    pulled = y + (mean - y) * obs_params.noise_sd**2 / (obs_params.noise_sd**2 + variance)
    lower, upper = np.minimum(y, pulled) + window[0], np.maximum(y, pulled) + window[1]
    # Wide noise says less than the initial law does, even where y has pulled that law along.
    lower = np.maximum(lower, plan.lower + np.minimum(pulled - mean, 0))
    upper = np.minimum(
        upper,
        np.maximum(plan.upper, mean)
        + np.maximum(pulled - mean, 0)
        + window[1] * (variance > obs_params.noise_sd**2),
    )
    if model.state.positive:
        return np.maximum(lower, plan.lower), np.maximum(upper, np.minimum(window[1], plan.upper))
    return lower, upper


def _plan(
    model: Model,
    data: _Data,
    span: tuple[Array, Array, Array],
    state_params: Constants,
    obs_params: Constants,
    accuracy: Accuracy,
    shared: bool,
    with_noise: bool,
) -> _Plan:
    """The lattice with the fewest nodes that resolves the steps, and the noise if asked."""
    (lower, upper, centre), state, observation = span, model.state, model.observation
    probes = np.hstack([centre, _probes(lower, upper, state.positive)])
    spacing = (
        _SPACING * accuracy.shrink * _narrowest(model, probes, state_params, obs_params, with_noise)
    )
    ones = np.ones_like(centre)
    if not state.positive:
        scale = _on_ladder(_agreed(spacing.min(axis=1, keepdims=True), shared, np.min))
        return _Plan(Lattice(0 * ones, scale, np.inf * ones), ones, lower, upper)
    shapes: list[tuple[int, Real]] = [(1, np.inf * ones), (2, np.inf * ones)]
    if (
        with_noise and observation.locates_state
    ):  # past this x, the noise is narrower than CIR's step
        knee = (
            8
            * sizing_of(model.observation).resolution(centre, obs_params) ** 2
            * centre
            / state.variance(centre, state_params)
        )
        shapes.append((2, _on_ladder(_agreed(knee, shared, np.min), rungs=1)))
    data_lower = data.lower
    if observation.locates_state:  # the density must be flat below the lowest node
        data_lower = np.where(
            data_lower > 0,
            data_lower,
            1e-2 * sizing_of(model.observation).resolution(0.0, obs_params),
        )
    # Below this fraction of the scale everything is a power of x, which the lowest node sums.
    fraction, plans = np.exp(-3 * accuracy.margin / (1 + edge_power(state, state_params))), []
    for power, knee in shapes:
        du = (
            (_REFLECTED_LOG_SPACING if state.gaussian_step else _LOG_SPACING)
            * accuracy.shrink
            / power
        )
        scale = _on_ladder(
            _agreed(_softplus_scale(probes, spacing, power, du, knee), shared, np.min)
        )
        edge = fraction * np.minimum(np.minimum(scale**power, knee), centre)
        edge = np.maximum(
            np.where(data_lower > 0, np.minimum(edge, data_lower), edge), _LOWEST_STATE
        )
        plans.append(_Plan(Lattice(power * ones, scale, knee), du * ones, edge, upper))
    sizes = np.array([plan._replace(lower=np.maximum(plan.lower, lower)).size for plan in plans])
    best = _agreed(sizes.transpose(1, 2, 0), shared, np.max).argmin(axis=2)
    parts = [
        np.choose(best, each)
        for each in zip(*((*plan.lattice, *plan[1:]) for plan in plans), strict=True)
    ]
    return _Plan(Lattice(*parts[:3]), *parts[3:])


def _probes(lower: Array, upper: Array, positive: bool) -> Array:
    even = lower + (upper - lower) * np.linspace(0, 1, 5)
    if not positive:
        return even
    bottom = np.maximum(lower, 1e-9 * upper)
    return np.hstack([even[:, 1:], bottom * (upper / bottom) ** np.linspace(0, 1, 24)])


def _narrowest(
    model: Model, x: Array, state_params: Constants, obs_params: Constants, with_noise: bool
) -> Array:
    """The sd of the product of the step into x, the observation at x and the step out of x."""
    step = model.state.variance(x, state_params)
    if model.observation.leverage:
        step = step * (1 - obs_params.rho**2)
    return (
        2 / step + with_noise / sizing_of(model.observation).resolution(x, obs_params) ** 2
    ) ** -0.5


def _for_gaps(series: Dataset) -> Array:
    """The factor on each time's spacing for a step, into it or out of it, that is shorter than dt."""
    if series.gaps is None:
        return np.ones((1, 1))
    shortest = np.minimum(np.r_[1.0, series.gaps], np.r_[series.gaps, 1.0])
    return _on_ladder(np.sqrt(np.minimum(shortest, 1.0)))[None]


def _at_observations(
    model: Model,
    data: _Data,
    plan: _Plan,
    base: Array,
    accuracy: Accuracy,
) -> Array:
    """Each time's spacing, so that it also resolves the noise around that time's observation."""
    slope, resolution = plan.lattice.scale, data.resolutions
    if model.state.positive:  # nodes spread out upwards, so look a little above y
        x = np.maximum(np.nan_to_num(data.places), 0) + data.leeway
        slope = positive_slope(np.minimum(x, np.maximum(plan.upper, data.ends[1])), plan.lattice)
    widths = base * slope / (_SPACING * accuracy.shrink * resolution)
    return base * np.where(data.series.seen, _on_ladder((1 + widths**2) ** -0.5), 1.0)


def _softplus_scale(x: Array, spacing: Array, power: int, du: float, knee: Real) -> Array:
    """The largest s at which the nodes are no further apart than `spacing` at every x."""
    x, spacing = x * (1 + x / knee), spacing * (1 + 2 * x / knee)
    z = x ** (1 / power)
    share = spacing / (power * du * x)  # of the spacing that a purely logarithmic grid has
    # The lattice's share is (1 − exp(−z/s)) s/z; this solves for s at both extremes.
    scale = np.where(share < 1, z * share / (1 - share**2), np.inf)
    return np.minimum(scale.min(axis=1, keepdims=True), z.max(axis=1, keepdims=True))


def _on_ladder(scale: Array, rungs: int = _RUNGS) -> Array:
    return np.exp2(np.floor(rungs * np.log2(scale)) / rungs)
