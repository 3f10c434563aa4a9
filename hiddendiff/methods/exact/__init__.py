"""The posterior, from the exact likelihood.

A mixture proposal is adapted to the posterior, and then frozen. Its independent points feed
Metropolis-Hastings chains, so R-hat and ESS mean what they usually do. The same points, as an
importance sample, give the log evidence and the Pareto k that says whether to trust all this.
"""

import numpy as np
from pydantic import Field

from hiddendiff.errors import GridWarning, ImportanceSamplingWarning
from hiddendiff.methods.common.bayesian import chain_answer
from hiddendiff.methods.common.mixture import log_sum
from hiddendiff.methods.common.newton import search_limits
from hiddendiff.methods.common.problem import Chains, Draws, MethodOptions, Problem
from hiddendiff.methods.common.starts import starting_points
from hiddendiff.methods.common.weights import importance_size, normalised
from hiddendiff.methods.exact.adaptation import Pool, around_peaks
from hiddendiff.methods.exact.posterior import Posterior
from hiddendiff.model.formulas import Array
from hiddendiff.results.answer import Answer
from hiddendiff.results.arviz_versions import pareto_k

_ROUND, _LAST_ROUND = 150, 600  # points for each parameter
_POOR_SHARE, _GOOD_SHARE, _FINE_SHARE = 0.1, 0.6, 0.88  # effective shares of a sample
_MOST_PARETO_K = 0.7


class Options(MethodOptions):
    draws: Draws = 1000
    chains: Chains = 4
    rounds: int = Field(8, ge=1, description="most rounds of adaptation")
    tolerance: float = Field(0.01, gt=0, description="largest error of the log-likelihood")
    interpolate: bool = Field(True, description="interpolate the likelihood where that checks out")


def run(problem: Problem, options: Options) -> Answer:
    """Find the peaks, adapt a proposal, and run the chains."""
    posterior = Posterior(problem, options.tolerance, options.interpolate)
    pool, count = _adapt(problem, posterior, options.rounds), options.chains * options.draws
    for attempt in range(3):
        proposal = pool.next_proposal()
        u = proposal.draw(count, problem.rng)
        log_target = posterior.at_sample(u)
        log_weights = log_target - proposal.log_density(u)
        size, tail = importance_size(log_weights), pareto_k(log_weights)
        # With k above 0.7 the weights may still be harmless, if they are nearly all equal.
        trusted = size > _POOR_SHARE * count and (tail < _MOST_PARETO_K or size > 0.5 * count)
        held, possible = posterior.check_grid(u, log_weights)
        if attempt == 2 or (held and (trusted or options.rounds == 1)):
            break
        pool.add(proposal, u, log_target)
    if not trusted:
        problem.warn(
            ImportanceSamplingWarning,
            f"The draws and the evidence cannot be trusted: Pareto k is {tail:.2f}, and the "
            f"importance ESS is {size:.0f} of {count}. The posterior may have several modes or a "
            "long ridge: raise rounds and draws, fix a parameter, or narrow the priors.",
        )
    if not (held and possible) or posterior.without_grid > 0.01 * count:
        problem.warn(
            GridWarning,
            f"The grid is not confirmed in the posterior's tails, and {posterior.without_grid} of "
            f"{count} proposals were rejected for needing too many nodes.",
        )
    visited = _metropolis(log_weights, options.chains, problem.rng)
    sample_stats = {"lp": log_target[visited], "accepted": visited == _own(visited)}
    answer = chain_answer(problem, posterior.space.from_line(u[visited]), sample_stats)
    answer.statistics = {
        "log_evidence": float(log_sum(log_weights) - np.log(count)),
        "log_evidence_error": float(np.sqrt(max(1 / size - 1 / count, 0))),
        "importance_ess": size,
        "pareto_k": tail,
        "interpolated": posterior.interpolated,
        "likelihood_evaluations": posterior.surface.evaluations,
    }
    return answer


def _adapt(problem: Problem, posterior: Posterior, rounds: int) -> Pool:
    space = posterior.space
    starts = starting_points(problem.model, problem.series, space)
    peaks = posterior.surface.peaks(posterior, starts, search_limits(space, starts[0]))
    quartiles = space.to_line(space.quantiles(np.array([[0.16], [0.84]])))
    proposal, pool = around_peaks(peaks, (quartiles[1] - quartiles[0]) / 2), Pool()
    last = False
    for done in range(1, rounds + 1):
        u = proposal.draw((_LAST_ROUND if last else _ROUND) * len(space.names), problem.rng)
        log_target = posterior.at_sample(u, interpolate=last)
        pool.add(proposal, u, log_target)
        share = importance_size(log_target - proposal.log_density(u)) / len(u)
        if done == rounds or last or (done > 1 and share > _FINE_SHARE):
            break
        # A good proposal may still be thin in a tail, where chains would stick. One large round,
        # which is mostly interpolated, finds such tails.
        proposal, last = pool.next_proposal(), done > 1 and share > _GOOD_SHARE
    u, _, log_weights = pool.weighted()
    posterior.check_grid(u, log_weights)
    return pool


def _own(visited: Array) -> Array:
    return np.arange(visited.size).reshape(visited.shape)


def _metropolis(log_weights: Array, chains: int, rng: np.random.Generator) -> Array:
    """The point at which each chain stands, as it is offered its share of the points in turn.

    A chain starts at a point resampled by weight, which is already a draw from the posterior.
    """
    offered = np.arange(len(log_weights)).reshape(chains, -1)
    bars = (log_weights - np.log(rng.uniform(size=len(log_weights)))).tolist()
    visited = offered.copy()
    for chain, at in enumerate(rng.choice(len(bars), chains, p=normalised(log_weights))):
        for step, point in enumerate(offered[chain].tolist()):
            if bars[point] > log_weights[at]:
                at = point
            visited[chain, step] = at
    return visited
