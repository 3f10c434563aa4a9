"""Checks that every posterior sample goes through."""

import numpy as np

from hiddendiff.errors import (
    ConvergenceWarning,
    DivergenceWarning,
    FlatObjectiveWarning,
    PriorConflictWarning,
    PriorDominatedWarning,
    StuckChainWarning,
)
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.diagnostics.frequentist import is_vague
from hiddendiff.methods.diagnostics.prior_pull import warn_of_pull
from hiddendiff.model import Array
from hiddendiff.results.answer import LEAST_ESS, MOST_R_HAT, POSTERIOR, TAILS, Answer
from hiddendiff.results.arviz_versions import effective_size, r_hat, tail_size

_MOSTLY_PRIOR = 0.8  # of the prior's spread: the data have then taken only a third of its variance
_FAR_TAIL = 5e-4  # in each tail, so that a sound prior raises about one false alarm in 1000
_STUCK_SHARE, _STUCK_DRAWS = 0.1, 100  # a stay at one point that exceeds both is no mere chance
_ENOUGH_DRAWS = 2000  # with fewer in all, the user wants speed, and no sampler runs on


def compare_with_prior(problem: Problem, draws: Array) -> None:
    """Warn of a posterior that has not moved from its prior, or that has left it altogether.

    Both are judged on the prior's own quantiles, on which the prior is uniform. Warn too of a
    coefficient that a default prior has moved. `draws` has the shape (chain, draw, d).
    """
    space = problem.model.prior_space()
    pooled = draws.reshape(-1, len(space.names))
    levels = space.probabilities(pooled)
    spread = levels.std(axis=0) * np.sqrt(12)  # a uniform law's variance is 1 / 12
    middle = np.median(levels, axis=0)
    names = np.array(space.names)
    if (wide := spread > _MOSTLY_PRIOR).any():
        pairs = zip(names[wide], spread[wide], strict=True)
        problem.warn(
            PriorDominatedWarning,
            f"The data hardly inform {', '.join(names[wide])}: the posterior is still mostly the "
            f"prior. Its spread, as a share of the prior's: "
            f"{', '.join(f'{name} {share:.0%}' for name, share in pairs)}.",
        )
    supports = problem.model.space()
    ends = supports.unconstrain(np.quantile(pooled, TAILS, axis=0))
    if (vague := is_vague(supports, ends) & ~wide).any():
        problem.warn(
            FlatObjectiveWarning,
            f"The data say little of {', '.join(names[vague])}: the 95% interval is very wide, so "
            "the prior matters.",
        )
    if (far := np.minimum(middle, 1 - middle) < _FAR_TAIL).any():
        problem.warn(
            PriorConflictWarning,
            f"The posterior of {', '.join(names[far])} lies far in its prior's tail. Check the "
            "data's units (percent or decimal returns?) and the prior.",
        )
    warn_of_pull(problem, pooled)


def poorly_mixed(names: tuple[str, ...], draws: Array) -> list[str]:
    """The parameters whose R-hat, bulk ESS or tail ESS falls short, each with those figures."""
    poor = []
    for name, own in zip(names, np.moveaxis(draws, -1, 0), strict=True):
        mixing, bulk, tail = r_hat(own), effective_size(own), tail_size(own)
        if mixing > MOST_R_HAT or min(bulk, tail) < LEAST_ESS:
            poor.append(f"{name} (R-hat {mixing:.3f}, bulk ESS {bulk:.0f}, tail ESS {tail:.0f})")
    return poor


def needs_more_draws(names: tuple[str, ...], draws: Array) -> bool:
    """Whether a sampler should run on: its chains (chain, draw, d) are long, and yet mix poorly."""
    return draws[..., 0].size >= _ENOUGH_DRAWS and bool(poorly_mixed(names, draws))


def chain_answer(problem: Problem, draws: Array, sample_stats: dict[str, Array]) -> Answer:
    """The answer of a Markov chain method, with a warning for each thing that went wrong.

    `draws` has the shape (chain, draw, d), in natural units, and each statistic (chain, draw).
    """
    length = draws.shape[1]
    for chain, path in enumerate(draws):
        moves = np.flatnonzero(np.diff(path, axis=0).any(axis=1))
        longest = int(np.diff(np.r_[-1, moves, length - 1]).max())
        if longest >= min(max(_STUCK_SHARE * length, _STUCK_DRAWS), length):
            problem.warn(
                StuckChainWarning,
                f"Chain {chain} was stuck at one point for {longest} of its {length} draws.",
            )
    if count := np.sum(sample_stats.get("diverging", 0)):
        problem.warn(
            DivergenceWarning,
            f"{count} of {draws[..., 0].size} transitions diverged, so part of the posterior may "
            "have been missed. Raise target_accept.",
        )
    if poor := poorly_mixed(problem.model.free, draws):
        problem.warn(
            ConvergenceWarning,
            f"Poor mixing for {', '.join(poor)}. R-hat should be at most {MOST_R_HAT}, and each "
            f"ESS at least {LEAST_ESS}. Take more draws.",
        )
    compare_with_prior(problem, draws)
    return Answer(POSTERIOR, draws, sample_stats=sample_stats)
