"""APFS: static parameters. Nothing renews them, so a long series leaves only a few."""

from hiddendiff.methods.contract import Problem
from hiddendiff.methods.particle.online.learner import Learner
from hiddendiff.methods.particle.online.runs import FilterOptions, run_filters
from hiddendiff.results.answer import Answer

Options = FilterOptions


def run(problem: Problem, options: FilterOptions) -> Answer:
    """Filter, keeping each particle's first parameters."""
    return run_filters(problem, options, "apfs", Learner)
