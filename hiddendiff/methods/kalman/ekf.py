"""The extended Kalman filter with the parameters in its state, as in the paper.

It learns a parameter only through the predicted mean. One that acts only on a variance, such as
sigma2, gets no gain at all and stays at its prior: that is the method's known weakness.
"""

import numpy as np

from hiddendiff.errors import FitError
from hiddendiff.filtering.kalman import augmented_filter
from hiddendiff.methods.contract import MethodOptions, Problem, WalkVariances, checked_variances
from hiddendiff.methods.diagnostics.online import audit_filter
from hiddendiff.model import Array
from hiddendiff.results.answer import GAUSSIAN, Answer

_DRAWS = 4000


class Options(MethodOptions):
    q: WalkVariances | None = None
    """The variance of each parameter's random-walk step, in its own units and in the model's order:
    the paper's Q. Without it, the parameters do not move."""


def run(problem: Problem, options: Options) -> Answer:
    """Start from a normal law with the prior's moments on the unconstrained scale, and filter."""
    model, series, space = problem.model, problem.series, problem.model.prior_space()
    prior = space.unconstrain(space.spread_evenly())
    mean, sd = prior.mean(axis=0), prior.std(axis=0)
    q = 0 * sd if options.q is None else checked_variances(options.q, space.names)

    def walk(u: Array) -> Array:
        # Next to an end of the support, a step in natural units would be a leap in u.
        return np.minimum(q * np.exp(-2 * space.log_slopes(u)), 0.01 * sd**2)

    with np.errstate(all="ignore"):
        track = augmented_filter(model, series, space.values, (mean, sd), walk)
    broken = ~(np.isfinite(track.sds).all(axis=1) & space.holds(track.means[:, 1:]))
    if broken.any():
        raise FitError(
            f"The EKF broke down after {broken.argmax()} of {len(series)} steps: its linear, normal "
            "approximation does not hold for this model and these priors. That is a failure of the "
            'method, and no evidence against the data. Narrow the priors, or use "qml" or "exact".'
        )
    u = problem.rng.multivariate_normal(track.means[-1, 1:], track.covariance[1:, 1:], _DRAWS)
    draws = space.constrain(u)[None]
    audit_filter(problem, draws)
    means, sds = track.means[series.rows], track.sds[series.rows]
    filtering = {
        "parameter_median": (("time", "parameter"), space.constrain(means[:, 1:])),
        "state_mean": (("time",), means[:, 0]),
        "state_sd": (("time",), sds[:, 0]),
    }
    statistics = {"gaussian_log_likelihood": float(track.log_likelihood)}
    statistics["audit_seconds"] = problem.audit_seconds
    return Answer(GAUSSIAN, draws, statistics=statistics, groups={"filtering": filtering})
