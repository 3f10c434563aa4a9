"""The posterior, from the exact likelihood.

A mixture proposal is adapted to the posterior, and then frozen. Its independent points feed
Metropolis-Hastings chains, so R-hat and ESS mean what they usually do. The same points, as an
importance sample, give the log evidence and the Pareto k that says whether to trust all this.
"""

from contextlib import suppress

import numpy as np
from pydantic import Field
from scipy.special import logsumexp
from scipy.stats import qmc

from hiddendiff.errors import GridError, GridWarning, ImportanceSamplingWarning
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.methods.contract import Chains, Draws, MethodOptions, Problem
from hiddendiff.methods.coordinates import posterior_space, prior_spread
from hiddendiff.methods.diagnostics.bayesian import chain_answer, needs_more_draws
from hiddendiff.methods.diagnostics.multimodality import count_posterior_modes
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array, Generator, Model
from hiddendiff.numerics import Surrogate, separate
from hiddendiff.numerics.importance_sampling import AdaptiveSampler, laplace_mixture
from hiddendiff.numerics.weights import importance_ess, normalised
from hiddendiff.results.answer import Answer
from hiddendiff.results.arviz_versions import pareto_k
from hiddendiff.runtime import progress
from hiddendiff.runtime.workers import batches

_POOR_SHARE = 0.1  # an ESS per point below which the proposal has missed part of the posterior
_MOST_PARETO_K = 0.7  # Vehtari and others' limit for a reliable importance sample
_EVEN_SHARE = 0.5  # above this ESS per point, weights are so even that their k is harmless
_DEEPEST = 16.0  # a peak further below the highest holds no mass, however wide it is
_BATCH = 1000  # points between two reports of progress
_PRIOR_DRAWS = 2 ** np.arange(7, 17)  # from the prior: Sobol's points are balanced at powers of 2
_SURVIVORS = 100  # stationary draws, which give the mass to a tenth of itself
_SLIGHT_CUT = 0.98  # a mass above this is taken from the first draws
_CLOSER = 1024  # and a lower one from at least so many


class Options(MethodOptions):
    draws: Draws = 1000
    chains: Chains = 4
    rounds: int = Field(8, ge=1)
    """The most rounds in which the proposal adapts to the posterior."""
    tolerance: float = Field(0.01, gt=0)
    """The largest error allowed in a log-likelihood."""
    interpolate: bool = True
    """Whether to interpolate the log-likelihood between exact values, where an audit confirms that.
    False evaluates every point, and is slower."""


class Posterior:
    """The unnormalised log posterior of the unconstrained parameters u, of shape (n, d)."""

    def __init__(self, problem: Problem, tolerance: float, interpolate: bool) -> None:
        self.space = posterior_space(problem.model, problem.series)
        self.interpolate = interpolate
        self.likelihood = LogLikelihood(problem, self.space, tolerance)
        if problem.model.step.mixture and not problem.model.state.positive:
            self.likelihood.accuracy = Accuracy(-1)  # such steps are costly, and this often passes
        # The longer the series, the more an exact value costs, and the more points the Gaussian
        # process may be fitted to.
        most = int(np.clip(len(problem.series) // 2, 500, 1500))
        size = len(self.space.names)
        self.surrogate = Surrogate(self._at_many, size, tolerance, problem.rng, most)
        self.without_grid = 0  # points of the last sample that no grid could evaluate

    def _at_many(self, u: Array) -> Array:
        parts = []
        with progress.task("exact", len(u)) as advance:
            for batch in batches(u, _BATCH):
                parts.append(self.likelihood(batch))
                advance(len(batch))
        return np.concatenate(parts)

    def at_sample(self, u: Array, rough: bool = False) -> Array:
        """The log density at a proposal's points; -inf where there is no grid.

        `rough` values are only for adapting the proposal.
        """
        log_density = self.space.log_prior(u)
        inside = np.isfinite(log_density)
        if self.interpolate:
            log_density[inside] += self.surrogate.interpolate(u[inside], rough)
        else:
            log_density[inside] += self._at_many(u[inside])
        self.without_grid = int(np.isnan(log_density).sum())
        return np.fmax(log_density, -np.inf)

    def smooth_at(self, u: Array) -> None:
        """Refine the grid at a mode, if need be, so that its error does not hamper interpolation."""
        if self.interpolate:
            with suppress(GridError):  # the grid that it has already meets the tolerance itself
                self.likelihood.check(u, self.likelihood.tolerance / 10)

    def check_grid(self, u: Array, log_weights: Array) -> tuple[bool, bool]:
        """Refine the grid at each coordinate's 1% and 99% points of a weighted sample.

        Returns whether it was already fine enough, and whether any practical grid is.
        """
        weights = normalised(log_weights)
        held = possible = True
        ends = [o[np.searchsorted(np.cumsum(weights[o]), [0.01, 0.99])] for o in np.argsort(u.T)]
        for point in self.likelihood.unconfirmed(u[np.ravel(ends)]):
            try:
                held &= self.likelihood.check(point)
            except GridError:
                possible = False
        if not held:  # the values so far came from a grid that was too rough
            self.surrogate.forget()
        return held, possible


def run(problem: Problem, options: Options) -> Answer:
    """Find the peaks, adapt a proposal, and run the chains."""
    posterior = Posterior(problem, options.tolerance, options.interpolate)
    space = posterior.space
    sampler = _adapted(problem, posterior, options.rounds)
    count = options.chains * options.draws
    for chains in sampler.run_chains(options.chains, options.draws):
        u, log_weights = chains.offered.u, chains.offered.log_weights
        ess = importance_ess(log_weights)
        k = pareto_k(log_weights)
        trusted = ess > _POOR_SHARE * count and (k < _MOST_PARETO_K or ess > _EVEN_SHARE * count)
        held, possible = posterior.check_grid(u, log_weights)
        is_good = trusted and not needs_more_draws(space.names, chains.draws)
        if held and (is_good or options.rounds == 1):
            break
    if not trusted:
        problem.warn(
            ImportanceSamplingWarning,
            f"The draws and the evidence cannot be trusted: Pareto k is {k:.2f}, and the "
            f"importance ESS is {ess:.0f} of {count}. The posterior may have several modes or a "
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
    masses = sampler.mode_masses(u, log_weights)
    modes = count_posterior_modes(problem, space, sampler.modes.centres, masses)
    answer = chain_answer(problem, space.constrain(chains.draws), chains.sample_stats)
    answer.statistics = {
        **evidence(problem.model, log_weights, problem.rng),
        "modes": modes,
        "proposals_without_grid": posterior.without_grid,
        "importance_ess": ess,
        "pareto_k": k,
        "interpolated": posterior.surrogate.interpolated,
        "likelihood_evaluations": posterior.likelihood.evaluations,
    }
    return answer


def _adapted(problem: Problem, posterior: Posterior, rounds: int) -> AdaptiveSampler:
    """A sampler that has begun at the posterior's peaks, and adapted for at most so many rounds."""
    model, likelihood = problem.model, posterior.likelihood
    peaks = likelihood.peaks(Search.of(model, problem.series, posterior.space, thorough=True))
    peaks = [peak for peak in peaks if peak.value > peaks[0].value - _DEEPEST]
    posterior.smooth_at(peaks[0].u)
    prior_sd = prior_spread(model, posterior.space)
    modes = laplace_mixture(separate(likelihood.coarse_log_density, peaks), prior_sd)
    sampler = AdaptiveSampler(posterior.at_sample, modes, problem.rng)
    sampler.adapt(laplace_mixture(peaks, prior_sd), rounds)
    posterior.check_grid(*sampler.pooled())
    return sampler


def evidence(model: Model, log_weights: Array, rng: Generator) -> dict[str, float]:
    """log p(y) and its Monte Carlo error, as a result's attributes.

    Parameters without a stationary law are no part of the model. The prior is cut off there, as it
    is at a bound, and so is divided by the mass that remains. A flat start has no evidence.
    """
    if model.state.flat:
        return {}
    count = len(log_weights)
    mass, error = _stationary_mass(model, rng)
    variance = max(1 / importance_ess(log_weights) - 1 / count, 0) + (error / mass) ** 2
    return {
        "log_evidence": float(logsumexp(log_weights) - np.log(count * mass)),
        "log_evidence_error": float(np.sqrt(variance)),
        "stationary_prior_mass": mass,
    }


def _stationary_mass(model: Model, rng: Generator) -> tuple[float, float]:
    """The prior's mass where the state is stationary, and a bound on that figure's error."""
    state, space = model.state, model.prior_space()
    if state.closed_form:
        return 1.0, 0.0
    sequence = qmc.Sobol(len(space.names), seed=rng)
    kept = 0
    for count in _PRIOR_DRAWS.tolist():
        levels = sequence.random(count - sequence.num_generated)
        values = space.values(space.unconstrain(space.quantiles(levels)))
        with np.errstate(all="ignore"):
            stationary = model.is_defined(values)
        kept += int(np.broadcast_to(stationary, len(levels)).sum())
        if kept >= _SURVIVORS and (count >= _CLOSER or kept >= _SLIGHT_CUT * count):
            break
    mass = max(kept, 1) / count
    return mass, float(np.sqrt(mass * (1 - mass) / count))
