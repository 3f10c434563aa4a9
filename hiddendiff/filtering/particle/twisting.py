"""Gaussian look-ahead functions that steer particles towards the data still to come.

They live on w = x, or on w = √x for a positive state, where steps are nearly normal.
ψ_t(w) = exp(η_t d − λ_t d²/2), with d = w − c_t, imitates p(y_t, y_(t+1), ... | w_t = w) around a
reference path c. Any ψ leaves the filter's likelihood unbiased; a good one makes it precise.
A guide is an array with the columns below.
"""

from functools import cache

import numpy as np

from hiddendiff.model.formulas import Array, Formula, at_time, compiled, formula
from hiddendiff.model.step import Formulas, step_of

CENTRE, WIDTH, SLOPE, PRECISION = range(4)  # c_t, the smoothing sd there, η_t and λ_t


@formula
def normal_in_w(mean: float, sd: float, positive: bool) -> tuple[float, float]:
    """The mean and sd of a normal w that gives x this mean and sd, as nearly as it can."""
    if not positive:
        return mean, sd
    square = np.sqrt(max(mean * mean - 0.5 * sd * sd, 0.0))
    if square == 0:
        return 0.0, np.sqrt(sd / np.sqrt(2))
    return np.sqrt(square), sd / np.sqrt(2 * (abs(mean) + square))


@formula
def twisted_gaussian(mean: float, sd: float, guide: Array, t: int) -> tuple[float, float, float]:
    """N(mean, sd²) times ψ_t: its mean, its sd, and the log of its integral."""
    d, slope, precision = mean - guide[t, CENTRE], guide[t, SLOPE], guide[t, PRECISION]
    shrink = 1 / (1 + precision * sd * sd)
    exponent = (slope * sd) ** 2 + 2 * slope * d - precision * d * d
    moved = guide[t, CENTRE] + (d + slope * sd * sd) * shrink
    return moved, sd * np.sqrt(shrink), 0.5 * (np.log(shrink) + exponent * shrink)


@cache
def guide_fitters(formulas: Formulas) -> tuple[Formula, Formula]:
    """Two compiled passes, each of which changes a guide in place."""
    step, log_emission = step_of(formulas).law, formulas.log_emission

    def fit_backward(
        guide: Array, y: Array, state_params: Array, obs_params: Array, positive: bool
    ) -> None:
        """Fit each log ψ_t, last first, as the parabola through three points around c_t."""
        log_densities = np.empty(3)
        for t in range(len(y) - 1, -1, -1):
            width = guide[t, WIDTH]
            for j in range(3):
                w = guide[t, CENTRE] + (j - 1) * width
                x = w * w if positive else w
                log_densities[j] = log_emission(y[t], x, at_time(obs_params, t))
                if t + 1 < len(y):
                    mean, sd = step(x, y[t], state_params[0], at_time(obs_params, t), 0.5)
                    mean, sd = normal_in_w(mean, sd, positive)
                    log_densities[j] += twisted_gaussian(mean, sd, guide, t + 1)[2]
            slope = (log_densities[2] - log_densities[0]) / (2 * width)
            precision = (2 * log_densities[1] - log_densities[0] - log_densities[2]) / width**2
            usable = abs(slope * width) < 1e30 and abs(precision * width**2) < 1e30
            guide[t, SLOPE] = slope if usable else 0.0
            guide[t, PRECISION] = max(precision, 0.0) if usable else 0.0

    def move_forward(
        guide: Array,
        y: Array,
        state_params: Array,
        obs_params: Array,
        mean: float,
        sd: float,
        positive: bool,
    ) -> None:
        """Move c and the widths half-way to the guided chain's moments; x starts at mean ± sd."""
        inherited = 0.0  # the sd of `mean`, from the spread of the previous state
        power = 2 if positive else 1
        for t in range(len(y)):
            mean, sd = normal_in_w(mean, sd, positive)
            centre, width, _ = twisted_gaussian(mean, sd, guide, t)
            width = np.hypot(width, inherited * (width / sd) ** 2)
            if positive:
                centre = max(centre, width)
                width = min(width, 0.7 * centre)
            mean, sd = step(centre**power, y[t], state_params[0], at_time(obs_params, t), 0.5)
            above, above_sd = step(
                (centre + width) ** power, y[t], state_params[0], at_time(obs_params, t), 0.5
            )
            above = normal_in_w(above, above_sd, positive)[0]
            inherited = abs(above - normal_in_w(mean, sd, positive)[0])
            if np.isfinite(centre + width) and width > 0:
                guide[t, CENTRE] = (guide[t, CENTRE] + centre) / 2
                guide[t, WIDTH] = (guide[t, WIDTH] + width) / 2

    return compiled(fit_backward), compiled(move_forward)
