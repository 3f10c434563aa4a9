"""The terms of one step of the filter: p_i K[i, j] g_j, from source nodes i to a block of nodes j.

K[i, j] = p(x_j | x_i) w_j. Its rows are not normalised: that would hide a grid that is too coarse.
Terms are made from logarithms, and only those within `log_cutoff` of the largest are made at all. So a
precise observation costs a few nodes, and a jump is found however far it goes.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.filtering.lanes import Lanes
from hiddendiff.filtering.nodes import log_lump, positive_node, positive_position, positive_slope
from hiddendiff.model import Array, Formula, Model, Real, Step, StepInputs, located, sizing_of
from hiddendiff.model.formulas import LOG_2PI, formula, largest, log_add_exp, where

# The rows of an array of sources: each node, its step's mean and 1 / sd, and its mass's log and sign.
# Where the step is a mixture, the rows of its second part follow those of the first, each with its share.
# A narrow step (see `_widen`) has instead a centre among the nodes, and five coefficients.
X, MEAN, SCALE, LOG_MASS, SIGN, SHARE, NARROW, CENTRE, HERMITE = range(9)
FIELDS = HERMITE + 5
_NARROW = 0.8  # the sd, in node spacings, of the narrowest step that is sampled
_WIDENED = 1.05  # that of the law which stands for a narrower one
_NEXT_TO_ZERO = 0.3  # a step whose sd exceeds this share of its mean may be reflected
_LEAST_SD = 0.7  # in node spacings; the trapezoid rule sums a normal density so wide to 1e-4
_SURE = 1000.0  # log odds whose exponential is 0 or infinite, though sums of them stay finite
_LARGEST_LOG = 300.0  # its exponential is still far from overflow
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(4)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()

Span = tuple[int, int]  # the entries of an array from the first up to, but not with, the second


class Traits(NamedTuple):
    """What the compiled code may take for granted about a model."""

    step: Step
    positive: bool
    gaussian_step: bool
    kinked: bool

    @classmethod
    def of(cls, model: Model) -> "Traits":
        """A model's traits."""
        kinked = sizing_of(model.observation).kinked
        return cls(model.step, model.state.positive, model.state.gaussian_step, kinked)

    @property
    def reflected(self) -> bool:
        """Whether the step is normal and reflected at zero, where it may be narrower than any grid."""
        return self.positive and self.gaussian_step

    @property
    def can_table(self) -> bool:
        """Whether a table could hold the kernel: it is free of y, and none of its entries is negative."""
        return not self.step.depends_on_y and not self.reflected


class Block(NamedTuple):
    """Neighbouring nodes: their numbers j, states x, weights w and log w, and the spacing h."""

    j: Real
    x: Real
    weight: Real
    log_weight: Real
    spacing: float


class Kernel(NamedTuple):
    """One model's formulas for a step. Each is described where `kernel_of` defines it."""

    position: Formula
    block_at: Formula
    log_weight: Formula
    log_emission: Formula
    prepare: Formula
    log_term: Formula
    fill_terms: Formula


@formula
def _kink_term(distance: Real, weight: Real, steps: Real) -> Real:
    """Euler and Maclaurin's terms for a kink this many `steps` from a node, per unit of its slope.

    With them the trapezoid rule errs as the fourth power of the spacing, and not as its square.
    """
    second = (steps * steps - steps + 1 / 6) / 2  # Bernoulli's polynomials B₂/2 and B₃/3
    third = steps * (steps - 0.5) * (steps - 1) / 3
    spacing = where(steps > 1e-6, distance / np.maximum(steps, 1e-6), weight)
    return where(steps < 1, spacing * (second * (1 - steps) + third), 0.0)


@formula
def _hermite(z: Real) -> tuple[Real, Real, Real, Real, Real]:
    """The polynomials He₂ to He₆."""
    second = z * z - 1
    third = z * (second - 2)
    fourth = z * third - 3 * second
    fifth = z * fourth - 4 * third
    return second, third, fourth, fifth, z * fifth - 5 * fourth


@cache
def kernel_of(traits: Traits, lanes: Lanes) -> Kernel:
    """The formulas, for blocks of this width."""
    step = traits.step
    mean_of, variance_of, log_transition = step.mean, step.variance, step.log_transition
    without_jump, with_jump = step.without_jump, step.with_jump
    log_observation = step.log_emission
    log_coupling = step.log_coupling
    mixture, both_ends = step.mixture, step.both_ends
    positive, reflected, gaussian_step = traits.positive, traits.reflected, traits.gaussian_step
    kinked = traits.kinked
    width, load, store, arange = lanes.width, lanes.load, lanes.store, lanes.arange

    @formula
    def position(x: float, grid: Any) -> float:
        """u(x), or the lowest u for a state that cannot be."""
        return positive_position(max(x, 1e-300), grid) if positive else x / grid.scale

    @formula
    def block_at(first: int, spacing: float, grid: Any) -> Block:
        """The block that begins at this node."""
        j = arange(first, 1.0)
        if not positive:
            weight = grid.scale * spacing
            return Block(j, j * weight, arange(weight, 0.0), arange(np.log(weight), 0.0), spacing)
        x, slope = positive_node(j * spacing, grid)
        return Block(j, x, slope * spacing, np.log(slope * spacing), spacing)

    @formula
    def log_weight(block: Block, lowest: int, edge_power: float) -> Real:
        """log w, where the `lowest` node of a positive state also holds the mass below it."""
        if positive and largest(-block.j) == -lowest:
            lump = log_lump(block.x, block.weight, edge_power)
            return block.log_weight + where(block.j < lowest + 0.5, lump, 0.0)
        return block.log_weight

    @formula
    def log_emission(block: Block, grid: Any, at: StepInputs) -> Real:
        """log g at a block's nodes, with the trapezoid rule's correction if g has a kink."""
        log_g = log_observation(block.x, at)
        if kinked and not np.isnan(at.y):
            kink = located(at.y, at.obs_params)
            steps = np.abs(block.j - position(kink, grid) / block.spacing)
            term = _kink_term(np.abs(block.x - kink), block.weight, steps)
            inverse_g = np.exp(np.minimum(-log_g, _LARGEST_LOG))
            log_g = log_g + np.log1p(at.obs_params.slope_jump * term * inverse_g)
        return log_g

    @formula
    def _widen(sources: Array, i: int, mean: Real, sd: Real, spacing: float, grid: Any) -> None:
        """Describe steps that are too narrow to sample, as an Euler step from next to zero is.

        Such a step is replaced by a wider normal law on the nodes' numbers, times the polynomial
        that restores its first six moments (a Gram-Charlier series). Some masses are then negative,
        but smooth functions are integrated to high order.
        """
        places = (
            positive_position(np.abs(mean + sd * _POINTS[0]), grid),
            positive_position(np.abs(mean + sd * _POINTS[1]), grid),
            positive_position(np.abs(mean + sd * _POINTS[2]), grid),
            positive_position(np.abs(mean + sd * _POINTS[3]), grid),
        )
        centre = _WEIGHTS[0] * (places[0] + places[3]) + _WEIGHTS[1] * (places[1] + places[2])
        store(sources[CENTRE], i, centre * (1 / spacing))
        for order in range(5):
            store(sources[HERMITE + order], i, arange(0.0, 0.0))
        for point in range(4):
            values = _hermite((places[point] - centre) * (1 / (spacing * _WIDENED)))
            factor = _WEIGHTS[point]
            for order in range(5):
                factor /= order + 2
                row = sources[HERMITE + order]
                store(row, i, load(row, i) + factor * values[order])

    @formula
    def _describe(
        sources: Array, i: int, mean: Real, sd: Real, spacing: float, grid: Any, classify: bool
    ) -> None:
        """Fill in the rows for a block of normal steps."""
        if reflected:
            mean = np.abs(mean)
            if classify:  # by the spacing where it lands; a step that reaches zero is sampled
                slope = positive_slope(mean + 1e-300, grid)
                limit = np.minimum(_NARROW * spacing * slope, _NEXT_TO_ZERO * mean)
                store(sources[NARROW], i, where(sd < limit, 1.0, 0.0))
            narrow = load(sources[NARROW], i)
            if largest(narrow) > 0:
                _widen(sources, i, mean, sd, spacing, grid)
            sd = where(narrow > 0, _WIDENED, sd)
        else:  # a diffusion that vanishes somewhere; this error shrinks with the spacing
            sd = np.maximum(sd, _LEAST_SD * grid.scale * spacing)
        store(sources[MEAN], i, mean)
        store(sources[SCALE], i, 1 / sd)
        store(sources[LOG_MASS], i, load(sources[LOG_MASS], i) - np.log(sd))

    @formula
    def prepare(
        sources: Array, span: Span, at: StepInputs, spacing: float, grid: Any, classify: bool
    ) -> None:
        """Describe the steps out of the sources, given y at their time, onto nodes at this `spacing`.

        Their X and LOG_MASS are given. So is NARROW, unless they are to be classified afresh.
        """
        low, high = span
        for i in range(low, high):  # one by one: a user's drift may call any of NumPy's functions
            sources[MEAN, i] = mean_of(sources[X, i], at.state_params)
            sources[SCALE, i] = variance_of(sources[X, i], at.state_params)
        if not gaussian_step:
            return
        for i in range(low, high, width):
            x = load(sources[X], i)
            mean, variance = load(sources[MEAN], i), load(sources[SCALE], i)
            if mixture:
                log_odds, jump_mean, jump_sd = arange(-_SURE, 0.0), mean, np.sqrt(variance)
                if not np.isnan(at.y):
                    log_odds, jump_mean, jump_sd = with_jump(mean, variance, x, at)
                _share_mass(sources, i, np.minimum(log_odds, _SURE))
                _describe(sources[FIELDS:], i, jump_mean, jump_sd, spacing, grid, classify)
            mean, sd = without_jump(mean, variance, x, at)
            _describe(sources, i, mean, sd, spacing, grid, classify)

    @formula
    def _share_mass(sources: Array, i: int, log_odds: Real) -> None:
        """Split a block of sources into the parts without a jump and with one, by these log odds."""
        jumped = sources[FIELDS:]
        store(jumped[X], i, load(sources[X], i))
        store(jumped[SIGN], i, load(sources[SIGN], i))
        log_mass = load(sources[LOG_MASS], i)
        log_no_jump = -log_add_exp(log_odds, 0.0)
        for part, log_share in ((sources, log_no_jump), (jumped, log_no_jump + log_odds)):
            store(part[LOG_MASS], i, log_mass + log_share)
            store(part[SHARE], i, np.exp(log_share))

    @formula
    def _log_move(x_next: Real, x: Real, mean: Real, scale: Real, at: StepInputs) -> Real:
        """The step's log density. A normal one is standardised: its log sd is in LOG_MASS.

        `scale` is 1 / sd for a normal step, and the variance for any other.
        """
        if gaussian_step:
            return log_transition(x_next * scale, x, mean * scale, 1.0, at.state_params)
        return log_transition(x_next, x, mean, np.sqrt(scale), at.state_params)

    @formula
    def _log_part(
        sources: Array, i: int, block: Block, log_g: Real, log_wg: Real, at: StepInputs
    ) -> tuple[Real, Real]:
        """`log_term` for one part of the step."""
        sign = sources[SIGN, i] if reflected else 1.0
        if reflected and sources[NARROW, i]:
            z = (block.j - sources[CENTRE, i]) * (1 / _WIDENED)
            values = _hermite(z)
            factor = arange(1.0, 0.0)
            for order in range(5):
                factor = factor + sources[HERMITE + order, i] * values[order]
            return sources[LOG_MASS, i] - 0.5 * LOG_2PI - 0.5 * z * z + log_g, factor * sign
        move = _log_move(block.x, sources[X, i], sources[MEAN, i], sources[SCALE, i], at)
        return move + (log_wg + sources[LOG_MASS, i]), arange(sign, 0.0)

    @formula
    def log_term(
        sources: Array, i: int, block: Block, log_g: Real, log_wg: Real, at: StepInputs
    ) -> tuple[Real, Real]:
        """p_i K[i, j] g_j, as a logarithm and a factor that may be negative. `log_wg` is log(w g)."""
        log_size, factor = _log_part(sources, i, block, log_g, log_wg, at)
        if both_ends:
            log_size = log_size + log_coupling(block.x, sources[X, i], at)
        if not mixture:
            return log_size, factor
        log_jumped, jump_factor = _log_part(sources[FIELDS:], i, block, log_g, log_wg, at)
        ratio = np.exp(-np.abs(log_size - log_jumped))  # of the lesser part to the greater
        is_greater = log_size > log_jumped
        both = where(is_greater, factor + jump_factor * ratio, jump_factor + factor * ratio)
        return np.maximum(log_size, log_jumped), both

    @formula
    def _log_bound(
        sources: Array, i: int, block: Block, log_g: Real, log_w: Real, at: StepInputs
    ) -> Real:
        """For a block of sources, the most that one part of each step gives, anywhere in `block`.

        It leaves out any coupling. Where that matters, the check with longer tails notices.
        """
        mean = load(sources[MEAN], i)
        nearest = np.minimum(np.maximum(mean, -largest(-block.x)), largest(block.x))
        best = largest(log_g + log_w)
        scale = load(sources[SCALE], i)
        if gaussian_step:
            bound = best - 0.5 * ((nearest - mean) * scale) ** 2
        else:
            bound = best + _log_move(nearest, load(sources[X], i), mean, scale, at)
        if reflected:
            middle = largest(block.j) - (width - 1) / 2
            distance = np.abs(load(sources[CENTRE], i) - middle) - width / 2 - 1
            z = np.maximum(distance, 0.0) / _WIDENED
            bound = where(load(sources[NARROW], i) > 0, largest(log_g) - 0.5 * z * z, bound)
        return bound + load(sources[LOG_MASS], i)

    @formula
    def fill_terms(
        work: Any,
        sources: Array,
        span: Span,
        block: Block,
        log_w: Real,
        log_g: Real,
        at: StepInputs,
        log_cutoff: float,
        top: float,
    ) -> tuple[Real, float, Span]:
        """Put the terms that matter, over exp(shift), into `work.terms`, a block for each source.

        They are those of the sources in `span` that lie within `log_cutoff` of the block's largest,
        and of `top`. This returns their sum, the shift, and the span of their sources.
        """
        low, high = span
        highest = arange(-np.inf, 0.0)
        for i in range(low - low % width, high, width):
            bound = _log_bound(sources, i, block, log_g, log_w, at)
            if mixture:
                bound = np.maximum(bound, _log_bound(sources[FIELDS:], i, block, log_g, log_w, at))
            store(work.bounds, i, bound)
            highest = np.maximum(highest, bound)
        shift = largest(highest)
        floor = max(shift, top) - log_cutoff
        while low < high and not work.bounds[low] > floor:
            low += 1
        while low < high and not work.bounds[high - 1] > floor:
            high -= 1
        log_g = log_g - shift
        total = arange(0.0, 0.0)
        for i in range(low, high):
            log_size, factor = log_term(sources, i, block, log_g, log_g + log_w, at)
            term = np.exp(log_size) * factor
            store(work.terms, i * width, term)
            total = total + term
        return total, shift, (low, high)

    return Kernel(position, block_at, log_weight, log_emission, prepare, log_term, fill_terms)
