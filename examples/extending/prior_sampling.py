"""A method: draws from the prior, resampled by their exact likelihood."""

import numpy as np

from hiddendiff.errors import ImportanceSamplingWarning
from hiddendiff.filtering import filter_for
from hiddendiff.methods import registry
from hiddendiff.methods.contract import MethodOptions
from hiddendiff.numerics.weights import importance_ess, resampled
from hiddendiff.results.answer import SEQUENTIAL, Answer


class Options(MethodOptions):
    points: int = 4000
    """How many points to draw from the prior."""


def run(problem, options):
    space = problem.model.prior_space()
    x = space.draw(options.points, problem.rng)
    exact = filter_for(problem.model, problem.series, problem.cores)
    middle = space.values(space.unconstrain(np.median(x, axis=0)))
    accuracy, _ = exact.calibrate(middle, tolerance=0.01)
    log_weights = exact.evaluate(space.values(space.unconstrain(x)), accuracy)
    ess = importance_ess(log_weights)
    if ess < 100:
        problem.warn(ImportanceSamplingWarning, f"Only {ess:.0f} points count. Draw more.")
    draws = x[resampled(log_weights, options.points, problem.rng)]
    return Answer(SEQUENTIAL, draws[None], statistics={"importance_ess": ess})


registry.register("prior-sampling", __name__, "the prior, reweighted", registry.priors)
