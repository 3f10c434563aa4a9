"""The posterior, from the exact likelihood.

A mixture proposal is adapted to the posterior, and then frozen. Its independent points feed
Metropolis-Hastings chains, so R-hat and ESS mean what they usually do. The same points, as an
importance sample, give the log evidence and the Pareto k that says whether to trust all this.
"""

import numpy as np
from pydantic import Field

from hiddendiff import progress
from hiddendiff.errors import GridError, GridWarning, ImportanceSamplingWarning
from hiddendiff.methods.common.bayesian import chain_answer
from hiddendiff.methods.common.mixture import Mixture, log_sum
from hiddendiff.methods.common.newton import search_limits
from hiddendiff.methods.common.problem import Chains, Draws, MethodOptions, Problem
from hiddendiff.methods.common.starts import starting_points
from hiddendiff.methods.common.surface import Surface
from hiddendiff.methods.common.weights import importance_size, normalised
from hiddendiff.methods.exact.adaptation import Pool, around_peaks
from hiddendiff.methods.exact.surrogate import interpolated
from hiddendiff.model.formulas import Array
from hiddendiff.results.answer import Answer
from hiddendiff.results.arviz_versions import pareto_k

_BATCH = 1000
_GOOD_SHARE = 0.6  # an effective share of a batch at which adaptation stops
_POOR_SHARE = 0.1
_MOST_PARETO_K = 0.7


class Options(MethodOptions):
    draws: Draws = 1000
    chains: Chains = 4
    rounds: int = Field(8, ge=1, description="most rounds of adaptation")
    tolerance: float = Field(0.01, gt=0, description="largest error of the log-likelihood")
    interpolate: bool = Field(True, description="interpolate the likelihood where that checks out")


class _Posterior:
    """The unnormalised log posterior of the unconstrained parameters."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.space = problem.model.prior_space()
        self.surface = Surface(problem, self.space, tolerance)
        self.without_grid = 0  # points of the last sample that no grid could evaluate
        self.interpolated = 0  # and those that were interpolated

    def __call__(self, u: Array, close: bool = False) -> Array:
        return self.surface(u, close) + self.space.log_prior(u)

    def at_many(self, u: Array) -> Array:
        """The same, showing its progress."""
        heights = np.empty(len(u))
        with progress.task("exact", len(u)) as advance:
            for begin in range(0, len(u), _BATCH):
                heights[begin : begin + _BATCH] = self(u[begin : begin + _BATCH])
                advance(min(_BATCH, len(u) - begin))
        return heights

    def sample(
        self, proposal: Mixture, count: int, rng: np.random.Generator, known: Pool | None = None
    ) -> tuple[Array, Array]:
        """Points from the proposal, and their log targets; `known` points allow interpolation."""
        u = proposal.draw(count, rng)
        if known is None:
            heights, self.interpolated = self.at_many(u), 0
        else:
            points, tolerance = known.weighted()[:2], self.surface.tolerance
            heights, self.interpolated = interpolated(self.at_many, points, u, tolerance, rng)
        self.without_grid = int(np.isnan(heights).sum())
        return u, np.where(np.isnan(heights), -np.inf, heights)

    def check_grid(self, u: Array, log_weights: Array) -> tuple[bool, bool]:
        """Refine at the posterior's 1% and 99% points: did the grid hold, and can it?"""
        weights, held, possible = normalised(log_weights), True, True
        ends = [o[np.searchsorted(np.cumsum(weights[o]), [0.01, 0.99])] for o in np.argsort(u.T)]
        for point in self.surface.unconfirmed(u[np.ravel(ends)]):
            try:
                held &= self.surface.check(point)
            except GridError:
                possible = False
        return held, possible


def run(problem: Problem, options: Options) -> Answer:
    """Find the peaks, adapt a proposal, and run the chains."""
    posterior, count = _Posterior(problem, options.tolerance), options.chains * options.draws
    pool = _adapt(problem, posterior, options.rounds)
    for attempt in range(3):
        proposal, known = (
            pool.next_proposal(),
            pool if options.interpolate and not attempt else None,
        )
        u, log_target = posterior.sample(proposal, count, problem.rng, known)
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


def _adapt(problem: Problem, posterior: _Posterior, rounds: int) -> Pool:
    space = posterior.space
    starts = starting_points(problem.model, problem.series, space)
    peaks = posterior.surface.peaks(posterior, starts, search_limits(space, starts[0]))
    quartiles = space.to_line(space.quantiles(np.array([[0.16], [0.84]])))
    proposal, pool = around_peaks(peaks, (quartiles[1] - quartiles[0]) / 2), Pool()
    for done in range(1, rounds + 1):
        u, log_target = posterior.sample(proposal, 150 * len(space.names), problem.rng)
        pool.add(proposal, u, log_target)
        log_weights = log_target - proposal.log_density(u)
        if done == rounds or (done > 1 and importance_size(log_weights) > _GOOD_SHARE * len(u)):
            break
        proposal = pool.next_proposal()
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
