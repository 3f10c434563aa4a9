"""A rough estimate, for samplers that need somewhere to start."""

from hiddendiff.methods.contract import Problem
from hiddendiff.methods.starts.candidates import starting_points
from hiddendiff.methods.starts.tuning import best_starts, guided_at
from hiddendiff.model.formulas import Values


def pilot_values(problem: Problem) -> Values:
    """The moment-based start that a particle filter likes best, inside the priors' support."""
    space = problem.model.prior_space()
    starts = starting_points(problem.model, problem.series, space)
    return space.values(best_starts(problem, space, starts, lambda v: guided_at(problem, v).run)[0])
