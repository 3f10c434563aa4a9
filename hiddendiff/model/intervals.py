"""Open intervals of the line, each with a smooth map onto the whole line."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from hiddendiff.model.types import Real


class Interval(NamedTuple):
    """The values between `lower` and `upper`; either end may be infinite."""

    lower: float = -math.inf
    upper: float = math.inf

    def __str__(self) -> str:
        return f"({self.lower:g}, {self.upper:g})"

    def holds(self, x: Real) -> Real:
        """Whether x is strictly inside."""
        return (self.lower < x) & (x < self.upper)

    def within(self, other: "Interval") -> "Interval":
        """The intersection."""
        return Interval(max(self.lower, other.lower), min(self.upper, other.upper))

    def unconstrain(self, x: Real) -> Real:
        """u: the identity, a logarithm or a logit, by the number of finite ends."""
        below, above = math.isfinite(self.lower), math.isfinite(self.upper)
        if not (below or above):
            return x
        with np.errstate(divide="ignore"):  # an end of the interval maps to infinity
            from_lower = np.log(x - self.lower) if below else 0.0
            return from_lower - (np.log(self.upper - x) if above else 0.0)

    def constrain(self, u: Real) -> Real:
        """x: the inverse of `unconstrain`."""
        below, above = math.isfinite(self.lower), math.isfinite(self.upper)
        if below and above:
            return self.lower + (self.upper - self.lower) * expit(u)
        with np.errstate(over="ignore"):
            if below:
                return self.lower + np.exp(u)
            return self.upper - np.exp(-u) if above else u

    def log_jacobian(self, u: Real) -> Real:
        """log dx/du."""
        below, above = math.isfinite(self.lower), math.isfinite(self.upper)
        if below and above:
            return math.log(self.upper - self.lower) + log_expit(u) + log_expit(-u)
        return u if below else -u if above else np.zeros_like(u)


REAL = Interval()
POSITIVE = Interval(0.0)
CORRELATION = Interval(-1.0, 1.0)
