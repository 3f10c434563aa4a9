"""A rough estimate, for samplers that need somewhere to start."""

from hiddendiff.methods.contract import Problem
from hiddendiff.methods.starts.search import Search
from hiddendiff.methods.starts.tuning import best_starts, guided_at
from hiddendiff.model.formulas import Values


def pilot_values(problem: Problem) -> Values:
    """The moment-based start that a particle filter likes best, inside the priors' support."""
    search = Search.of(problem.model, problem.series, problem.model.prior_space())
    return search.space.values(best_starts(problem, search, lambda v: guided_at(problem, v).run)[0])
