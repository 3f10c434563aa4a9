"""Twisting: Gaussian look-ahead functions that steer particles towards the data still to come.

They live on w = x, or on w = √x for a positive state, where steps are nearly normal.
ψ_t(w) = exp(η_t d − λ_t d²/2), with d = w − c_t, imitates p(y_t, y_(t+1), ... | w_t = w) around a
reference path c. Any ψ leaves the filter's likelihood unbiased; a good one makes it precise.
The array `twist` has a row for each time, and the columns below.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hiddendiff.model import Array, Formula, Real, Step, StepInputs, compiled, formula, inputs_at

CENTRE, WIDTH, SLOPE, PRECISION = range(4)  # c_t, the smoothing sd there, η_t and λ_t
_MIDDLE = 0.5  # as the uniform number that picks a mixture's part, it picks the likelier
_WIDEST = 0.7  # of a positive state's centre, so that the point one width below it is positive
_OVERFLOWED = 1e30  # a parabola this steep comes from a density that has overflowed


@formula
def normal_in_w(mean: Real, sd: Real, positive: bool) -> tuple[Real, Real]:
    """The mean and sd of a normal w that gives x this mean and sd, as nearly as it can."""
    if not positive:
        return mean, sd
    size = np.maximum(np.abs(mean), sd / np.sqrt(2))  # the least mean that such an x can have
    square = np.sqrt(np.maximum(size * size - 0.5 * sd * sd, 0.0))
    return np.sqrt(square), sd / np.sqrt(2 * (size + square))


@formula
def twisted_gaussian(mean: Real, sd: Real, twist: Array, t: int) -> tuple[Real, Real, Real]:
    """N(mean, sd²) times ψ_t: its mean, its sd, and the log of its integral."""
    d = mean - twist[t, CENTRE]
    slope, precision = twist[t, SLOPE], twist[t, PRECISION]
    shrink = 1 / (1 + precision * sd * sd)
    exponent = (slope * sd) ** 2 + 2 * slope * d - precision * d * d
    moved = twist[t, CENTRE] + (d + slope * sd * sd) * shrink
    return moved, sd * np.sqrt(shrink), 0.5 * (np.log(shrink) + exponent * shrink)


class TwistFitters(NamedTuple):
    """Two compiled passes, each of which changes a twist in place."""

    fit_backward: Formula
    move_forward: Formula


@cache
def twist_fitters(step: Step) -> TwistFitters:
    """The passes for one model."""
    proposal, log_emission = step.proposal, step.log_emission

    def fit_backward(twist: Array, inputs: StepInputs, positive: bool) -> None:
        """Fit each log ψ_t, last first, as the parabola through three points around c_t."""
        log_densities = np.empty(3)
        for t in range(len(twist) - 1, -1, -1):
            now = inputs_at(inputs, t)
            width = twist[t, WIDTH]
            for j in range(3):
                w = twist[t, CENTRE] + (j - 1) * width
                x = w * w if positive else w
                log_densities[j] = log_emission(x, now)
                if t + 1 < len(twist):
                    mean, sd = proposal(x, now, _MIDDLE)
                    mean, sd = normal_in_w(mean, sd, positive)
                    log_densities[j] += twisted_gaussian(mean, sd, twist, t + 1)[2]
            slope = (log_densities[2] - log_densities[0]) / (2 * width)
            precision = (2 * log_densities[1] - log_densities[0] - log_densities[2]) / width**2
            usable = abs(slope * width) < _OVERFLOWED and abs(precision * width**2) < _OVERFLOWED
            twist[t, SLOPE] = slope if usable else 0.0
            twist[t, PRECISION] = max(precision, 0.0) if usable else 0.0

    def forward(twist: Array, inputs: StepInputs, mean: float, sd: float, positive: bool) -> float:
        """Move c and the widths half-way to the twisted chain's moments; x starts at mean ± sd.

        Gives the root mean square of the distance between c and the chain's mean, in widths.
        """
        squares = 0.0
        inherited = 0.0  # the sd of `mean`, from the spread of the previous state
        power = 2 if positive else 1
        for t in range(len(twist)):
            now = inputs_at(inputs, t)
            mean, sd = normal_in_w(mean, sd, positive)
            centre, width, _ = twisted_gaussian(mean, sd, twist, t)
            width = np.hypot(width, inherited * (width / sd) ** 2)
            if positive:
                centre = max(centre, width)
                width = min(width, _WIDEST * centre)
            mean, sd = proposal(centre**power, now, _MIDDLE)
            above, above_sd = proposal((centre + width) ** power, now, _MIDDLE)
            above = normal_in_w(above, above_sd, positive)[0]
            inherited = abs(above - normal_in_w(mean, sd, positive)[0])
            if np.isfinite(centre + width) and width > 0:
                squares += ((centre - twist[t, CENTRE]) / width) ** 2
                twist[t, CENTRE] = (twist[t, CENTRE] + centre) / 2
                twist[t, WIDTH] = (twist[t, WIDTH] + width) / 2
        return np.sqrt(squares / len(twist))

    return TwistFitters(compiled(fit_backward), compiled(forward))
