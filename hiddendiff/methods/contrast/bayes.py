"""A quasi-posterior (Chernozhukov and Hong): the prior times the contrast's quasi-likelihood.

`contrast-gmm` sets one efficient combination of the moments to zero for each parameter. In large
samples those combinations c(θ) are normal, so

    −½ c(θ)ᵀ Σ(θ)⁻¹ c(θ) − ½ log det Σ(θ)

stands for the log-likelihood. Letting their covariance Σ follow θ keeps the intervals honest where a
state is persistent. The data enter once, and a draw costs nothing in n. It is sampled as `exact` is:
by chains on an adapted, frozen proposal.
"""

from dataclasses import replace

import numpy as np

from hiddendiff.errors import ConvergenceWarning
from hiddendiff.methods.contract import Chains, Draws, Problem
from hiddendiff.methods.contrast.restrictions import judge_restrictions
from hiddendiff.methods.contrast.spread import Spread
from hiddendiff.methods.contrast.weighting import Estimate, MomentOptions, estimate
from hiddendiff.methods.diagnostics.bayesian import ENOUGH_DRAWS, chain_answer, poorly_mixed
from hiddendiff.methods.starts.candidates import inside
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import PriorSpace
from hiddendiff.numerics.importance_sampling import (
    Pool,
    accepted,
    laplace_mixture,
    metropolis,
    prior_spread,
)
from hiddendiff.numerics.optimiser import maximise, search_limits
from hiddendiff.numerics.surrogate import Surrogate
from hiddendiff.numerics.weights import importance_ess
from hiddendiff.results.answer import QUASI_POSTERIOR, Answer

_ROUND, _MOST_ROUNDS, _GOOD_SHARE = 150, 6, 0.7  # points for each parameter; effective share
_BATCH, _TOLERANCE = 200, 0.02
_NEAR, _VALLEY = 5.0, 2.0  # in standard errors; the fall in the log density that parts two roots
_ON_THE_WAY = np.array([0.3, 0.5, 0.7])


class Options(MomentOptions):
    draws: Draws = 1000
    chains: Chains = 4


class _QuasiPosterior:
    """The unnormalised log density of the unconstrained parameters."""

    def __init__(self, problem: Problem, found: Estimate, space: PriorSpace) -> None:
        self._efficient, self._space, self._spread = found.efficient, space, Spread.around(found)
        x = problem.model.space().constrain(found.solution.u)
        self._centre = space.unconstrain(np.array(list(map(inside, x, space.intervals))))
        self._surrogate = Surrogate(
            self._quasi_likelihood, len(space.names), _TOLERANCE, problem.rng
        )

    def _quasi_likelihood(self, u: Array) -> Array:
        """Zero beyond a valley: far from the estimate the combinations have other, false roots."""
        values = self._normal(u)
        far = np.flatnonzero(
            np.isfinite(values) & (self._spread.distances(self._space.constrain(u)) > _NEAR)
        )
        if len(far):
            between = self._centre + _ON_THE_WAY[:, None, None] * (u[far] - self._centre)
            lowest = (
                self._normal(between.reshape(-1, u.shape[1]))
                .reshape(len(_ON_THE_WAY), -1)
                .min(axis=0)
            )
            values[far[lowest < values[far] - _VALLEY]] = -np.inf
        return values

    def _normal(self, u: Array) -> Array:
        with np.errstate(all="ignore"):  # absurd points overflow, and are rejected
            parts = np.split(u, range(_BATCH, len(u), _BATCH))
            gaps = np.vstack([self._efficient.residuals(self._space, part) for part in parts])
            values = self._spread.log_density(self._space.constrain(u), gaps)
        return np.where(np.isfinite(values), values, -np.inf)

    def __call__(self, u: Array, close: bool = False) -> Array:
        return self._space.log_prior(u) + self._quasi_likelihood(u)

    def at_sample(self, u: Array, rough: bool = False) -> Array:
        """The same at a proposal's points, interpolated where an audit confirms that."""
        if len(u) < _BATCH:
            return self(u)
        values = self._surrogate.approximate(u) if rough else self._surrogate.interpolate(u)[0]
        return self._space.log_prior(u) + values


def run(problem: Problem, options: Options) -> Answer:
    """Weigh as `contrast-gmm` does, adapt a proposal, and run the chains."""
    model, found = problem.model, estimate(problem, options)
    if not found.solution.converged:
        problem.warn(
            ConvergenceWarning, "The estimate at which the moments are weighed did not settle."
        )
    space = model.centred(model.prior_space())
    target = _QuasiPosterior(problem, found, space)
    pool, count = _adapt(problem, found, space, target), options.chains * options.draws
    for _ in range(3):
        proposal = pool.next_proposal()
        u = proposal.draw(count, problem.rng)
        log_target = target.at_sample(u)
        visited = metropolis(log_target - proposal.log_density(u), options.chains, problem.rng)
        if count < ENOUGH_DRAWS or not poorly_mixed(space.names, u[visited]):
            break
        pool.add(proposal, u, log_target)
    sample_stats = {"lp": log_target[visited], "accepted": accepted(visited)}
    answer = chain_answer(problem, space.constrain(u[visited]), sample_stats)
    answer = replace(answer, kind=QUASI_POSTERIOR, statistics=dict(found.statistics))
    judge_restrictions(problem, found, answer)
    return answer


def _adapt(problem: Problem, found: Estimate, space: PriorSpace, target: _QuasiPosterior) -> Pool:
    """Climb from the estimate, or from a start if the prior likes that better, and learn the shape."""
    points = problem.model.space().constrain(np.vstack([found.solution.u, found.starts]))
    starts = space.unconstrain(np.array([list(map(inside, x, space.intervals)) for x in points]))
    start = starts[target(starts).argmax()]
    peak = maximise(target, start, search_limits(space, start), tolerance=0.02)
    proposal = laplace_mixture([peak], prior_spread(problem.model, space))
    pool = Pool(proposal)
    for done in range(_MOST_ROUNDS):
        proposal = pool.next_proposal() if done else proposal
        u = proposal.draw(_ROUND * len(start), problem.rng)
        log_target = target.at_sample(u, rough=True)
        pool.add(proposal, u, log_target)
        if importance_ess(log_target - proposal.log_density(u)) > _GOOD_SHARE * len(u):
            break
    return pool
