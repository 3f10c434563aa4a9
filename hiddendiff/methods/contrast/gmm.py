"""The contrast's deconvolved transforms at many lags, combined by the generalised method of moments.

`features` has the identity, `moments` the averages, `covariance` their weights, `weighting` the
search and `restrictions` the test of the model. No likelihood is evaluated.
"""

from hiddendiff.methods.contract import Problem
from hiddendiff.methods.contrast.restrictions import judge_restrictions
from hiddendiff.methods.contrast.solver import ContrastOptions, conclude
from hiddendiff.methods.contrast.weighting import MomentOptions, estimate
from hiddendiff.results.answer import Answer


class Options(MomentOptions, ContrastOptions):
    """Which moments to take, and how to make the intervals."""


def run(problem: Problem, options: Options) -> Answer:
    """Estimate, and take the errors from the data's own scores, so that they outlive a wrong model."""
    found = estimate(problem, options)
    weighted, solution = found.weighted, found.solution
    scores = weighted.moments.scores(weighted.whitener.T @ solution.jacobian)
    persistence = found.signal.persistence
    answer = conclude(problem, options, solution, found.search, scores, persistence, found.again)
    answer.statistics |= found.statistics
    judge_restrictions(problem, found, answer)
    return answer
