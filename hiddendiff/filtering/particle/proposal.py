"""The law from which the twisted filter draws a step, and the uniform numbers that drive it.

A step is w = centre + Q(u) for a uniform u. Q is a quantile function with a known derivative, so the
proposal's density at w is 1 / Q'(u). Its body is nearly normal. Its tails are those of Student's t with
two degrees of freedom: heavier than any transition's, which bounds the weights.

The particles' numbers u are a lattice, shifted at random. Each is uniform, so the likelihood estimate
stays unbiased; but together they cover (0, 1) evenly, so it varies less than with independent ones.
"""

import math
from functools import cache

import numpy as np

from hiddendiff.model import Array, Real, formula
from hiddendiff.model.formulas import where

# The shares of a uniform and a logistic quantile whose sum is within 0.02 of a normal one, out to 2 sds.
_UNIFORM, _LOGISTIC = 0.75, 0.44
_TAIL = 0.04  # the t part's scale, as a share of the sd that the twist took from the step
_LEAST_TAIL = 0.003  # and as a share of the twisted sd, for a twist that took nothing
_GOLDEN = (3 - math.sqrt(5)) / 2  # a stride of this share leaves neighbours far apart


@cache
def lattice(count: int) -> Array:
    """The multiples of 1 / count below 1, in an order that spreads any run of them over (0, 1).

    So the children of one parent, which are neighbours, go different ways.
    """
    stride = max(round(_GOLDEN * count), 1)
    while math.gcd(stride, count) > 1:
        stride += 1
    return np.arange(count) * stride % count / count


@formula
def shifted(points: Real, shift: float) -> Real:
    """Points of [0, 1), moved round the circle. For a uniform shift, each is uniform."""
    moved = points + shift
    return where(moved < 1, moved, moved - 1)


@formula
def tail_scale(own_sd: Real, twisted_sd: Real) -> Real:
    """The scale of the t part. It is larger where the twist is narrow, and so could be wrong by more."""
    return _TAIL * (own_sd - twisted_sd) + _LEAST_TAIL * twisted_sd


@formula
def quantile(u: Real, sd: Real, tail: Real) -> tuple[Real, Real]:
    """Q(u) and Q'(u), for a body with this sd and tails with this scale."""
    inverse_root = 1 / np.sqrt(u * (1 - u))
    body = _UNIFORM * (u - 0.5) + _LOGISTIC * np.log(u / (1 - u))
    body_slope = _UNIFORM + _LOGISTIC * inverse_root**2
    student = (u - 0.5) * inverse_root
    student_slope = inverse_root**3 / 4
    return sd * body + tail * student, sd * body_slope + tail * student_slope


@formula
def share_of_sign(w: Real, centre: Real, sd: Real) -> Real:
    """The share of the state x = w² that is credited to w; the rest goes to −w.

    Any two shares that sum to 1 keep the filter unbiased. These are the chances of w and −w under
    N(centre, sd²), so the weights hardly notice which was drawn.
    """
    return 1 / (1 + np.exp(-2 * w * centre / sd**2))
