"""What a method hands back, before it is packed for ArviZ."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hiddendiff.model import Array

# The kinds of answer: what the draws are from.
POSTERIOR = "posterior"
QUASI_POSTERIOR = "quasi-posterior"
CHAINS = (POSTERIOR, QUASI_POSTERIOR)  # the kinds that Markov chains make
SEQUENTIAL = "posterior by importance sampling"
KNOWN = "fixed values"
PARTICLES = "particle approximation"
GAUSSIAN = "Gaussian approximation"
SAMPLING = "sampling distribution"
TAILS = (0.025, 0.975)  # the quantiles that end a 95% interval
# The limits that Vehtari and others (2021) advise.
MOST_R_HAT = 1.01
LEAST_ESS = 400

Variables = dict[str, tuple[tuple[str, ...], Array]]  # name -> (dimensions, values)


class Point(NamedTuple):
    """A point estimate with its covariance and 95% interval, in natural units."""

    estimate: Array
    covariance: Array
    lower: Array
    upper: Array
    on_bound: Array
    intervals: str  # how the interval was made


@dataclass
class Answer:
    """Draws with axes (chain, draw, parameter), and all else that the method found."""

    kind: str
    draws: Array
    point: Point | None = None
    statistics: dict[str, Any] = field(default_factory=dict)
    sample_stats: dict[str, Array] = field(default_factory=dict)
    groups: dict[str, Variables] = field(default_factory=dict)

    def columns(self) -> dict[str, Array]:
        """Each parameter's estimate, sd, and 95% interval."""
        if self.point is None:
            flat = self.draws.reshape(-1, self.draws.shape[-1])
            estimate, sd = flat.mean(axis=0), flat.std(axis=0, ddof=1)
            lower, upper = np.quantile(flat, TAILS, axis=0)
        else:
            estimate, sd = self.point.estimate, np.sqrt(np.diag(self.point.covariance))
            lower, upper = self.point.lower, self.point.upper
        return {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}
