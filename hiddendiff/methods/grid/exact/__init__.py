"""The posterior, from the exact likelihood.

A mixture proposal is adapted to the posterior, and then frozen. Its independent points feed
Metropolis-Hastings chains, so R-hat and ESS mean what they usually do. The same points, as an
importance sample, give the log evidence and the Pareto k that says whether to trust all this.
"""

import numpy as np
from pydantic import Field

from hiddendiff.errors import GridWarning, ImportanceSamplingWarning, MultimodalityWarning
from hiddendiff.methods.contract import Chains, Draws, MethodOptions, Problem
from hiddendiff.methods.diagnostics.bayesian import ENOUGH_DRAWS, chain_answer, poorly_mixed
from hiddendiff.methods.grid.exact.evidence import evidence
from hiddendiff.methods.grid.exact.posterior import Posterior
from hiddendiff.methods.starts.candidates import scattered_points, starting_points
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import Space
from hiddendiff.numerics.importance_sampling import (
    Pool,
    accepted,
    laplace_mixture,
    metropolis,
    prior_spread,
)
from hiddendiff.numerics.modes import describe_mode, separate
from hiddendiff.numerics.optimiser import search_limits
from hiddendiff.numerics.weights import importance_ess
from hiddendiff.results.answer import Answer
from hiddendiff.results.arviz_versions import pareto_k

_ROUND, _LAST_ROUND = 150, 600  # points for each parameter
_POOR_SHARE, _GOOD_SHARE, _FINE_SHARE = 0.1, 0.6, 0.88  # effective shares of a sample
_MOST_PARETO_K = 0.7
_DEEPEST = 16.0  # a peak further below the highest holds no mass, however wide it is


class Options(MethodOptions):
    draws: Draws = 1000
    chains: Chains = 4
    rounds: int = Field(
        8, ge=1, description="The most rounds in which the proposal adapts to the posterior."
    )
    tolerance: float = Field(
        0.01, gt=0, description="The largest error allowed in a log-likelihood."
    )
    interpolate: bool = Field(
        True,
        description="Whether to interpolate the log-likelihood between exact values, where an "
        "audit confirms that. False evaluates every point, and is slower.",
    )


def run(problem: Problem, options: Options) -> Answer:
    """Find the peaks, adapt a proposal, and run the chains."""
    posterior = Posterior(problem, options.tolerance, options.interpolate)
    pool, count = _adapt(problem, posterior, options.rounds), options.chains * options.draws
    for attempt in range(3):
        proposal = pool.next_proposal()
        u = proposal.draw(count, problem.rng)
        log_target = posterior.at_sample(u)
        log_weights = log_target - proposal.log_density(u)
        size, tail = importance_ess(log_weights), pareto_k(log_weights)
        # With k above 0.7 the weights may still be harmless, if they are nearly all equal.
        trusted = size > _POOR_SHARE * count and (tail < _MOST_PARETO_K or size > 0.5 * count)
        held, possible = posterior.check_grid(u, log_weights)
        visited = metropolis(log_weights, options.chains, problem.rng)
        mixed = count < ENOUGH_DRAWS or not poorly_mixed(posterior.space.names, u[visited])
        if attempt == 2 or (held and ((trusted and mixed) or options.rounds == 1)):
            break
        pool.add(proposal, u, log_target)
    if not trusted:
        problem.warn(
            ImportanceSamplingWarning,
            f"The draws and the evidence cannot be trusted: Pareto k is {tail:.2f}, and the "
            f"importance ESS is {size:.0f} of {count}. The posterior may have several modes or a "
            "long ridge: raise rounds and draws, fix a parameter, or narrow the priors.",
        )
    if not (held and possible):
        problem.warn(
            GridWarning,
            "No practical grid confirms the likelihood in the posterior's tails. Bound the "
            "parameters away from extremes, such as a noise of zero, or raise the tolerance.",
        )
    if posterior.without_grid:
        problem.warn(
            GridWarning,
            f"{posterior.without_grid} of {count} proposals needed too fine a grid, and were "
            "rejected: the posterior lacks that part of its tail. Bound the parameters away from "
            "extremes, such as a noise of zero.",
        )
    modes = _report_modes(problem, posterior.space, pool, pool.mode_masses(u, log_weights))
    sample_stats = {"lp": log_target[visited], "accepted": accepted(visited)}
    answer = chain_answer(problem, posterior.space.constrain(u[visited]), sample_stats)
    answer.statistics = {
        **evidence(problem.model, log_weights, problem.rng),
        "modes": modes,
        "proposals_without_grid": posterior.without_grid,
        "importance_ess": size,
        "pareto_k": tail,
        "interpolated": posterior.interpolated,
        "likelihood_evaluations": posterior.surface.evaluations,
    }
    return answer


def _adapt(problem: Problem, posterior: Posterior, rounds: int) -> Pool:
    space = posterior.space
    starts = starting_points(problem.model, problem.series, space, thorough=True)
    scattered = scattered_points(problem.model, space, starts[0])
    limits = search_limits(space, starts[0])
    peaks = posterior.surface.peaks(starts, scattered, limits, space.log_prior)
    peaks = [peak for peak in peaks if peak.value > peaks[0].value - _DEEPEST]
    prior_sd = prior_spread(problem.model, space)
    posterior.smooth_at(peaks[0].u)
    proposal = laplace_mixture(peaks, prior_sd)
    pool = Pool(laplace_mixture(separate(posterior.look, peaks), prior_sd))
    last = False
    for done in range(1, rounds + 1):
        u = proposal.draw((_LAST_ROUND if last else _ROUND) * len(space.names), problem.rng)
        log_target = posterior.at_sample(u, rough=True)
        pool.add(proposal, u, log_target)
        share = importance_ess(log_target - proposal.log_density(u)) / len(u)
        if done == rounds or last or (done > 1 and share > _FINE_SHARE):
            break
        # A good proposal may still be thin in a tail, where chains would stick. One large round
        # finds such tails.
        proposal, last = pool.next_proposal(), done > 1 and share > _GOOD_SHARE
    u, _, log_weights = pool.weighted()
    posterior.check_grid(u, log_weights)
    return pool


def _report_modes(problem: Problem, space: Space, pool: Pool, masses: Array) -> int:
    """The number of modes that hold at least 1% of the posterior, with a warning if it is not one."""
    held = [mode for mode in np.argsort(-masses) if masses[mode] >= 0.01]
    if len(held) > 1:
        centres = pool.modes.centres
        listed = "; ".join(f"{masses[m]:.0%} near {describe_mode(space, centres[m])}" for m in held)
        problem.warn(
            MultimodalityWarning,
            f"The posterior has several modes: {listed}. The draws weigh them all, but a mean and "
            "an sd describe them poorly. Plot the draws, or choose one mode with bounds.",
        )
    return len(held)
