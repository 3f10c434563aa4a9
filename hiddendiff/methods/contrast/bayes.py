"""A quasi-posterior (Chernozhukov and Hong): the prior times the contrast's quasi-likelihood.

`contrast-gmm` sets one efficient combination of the moments to zero for each parameter. In large
samples those combinations c(θ) are normal, so

    −½ c(θ)ᵀ Σ(θ)⁻¹ c(θ) − ½ log det Σ(θ)

stands for the log-likelihood. Letting their covariance Σ follow θ keeps the intervals honest where a
state is persistent. The data enter once, and a draw costs nothing in n. It is sampled as `exact` is:
by chains on an adapted, frozen proposal.
"""

from dataclasses import dataclass, replace

import numpy as np

from hiddendiff.errors import ConvergenceWarning
from hiddendiff.methods.contract import Chains, Draws, Problem
from hiddendiff.methods.contrast.covariance import long_run_moments
from hiddendiff.methods.contrast.restrictions import judge_restrictions
from hiddendiff.methods.contrast.weighting import GmmFit, MomentOptions, estimate
from hiddendiff.methods.coordinates import prior_spread
from hiddendiff.methods.diagnostics.bayesian import chain_answer, needs_more_draws
from hiddendiff.methods.starts.candidates import inside
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array, PriorSpace, Space
from hiddendiff.numerics import Surrogate, invert, maximise
from hiddendiff.numerics.importance_sampling import AdaptiveSampler, laplace_mixture
from hiddendiff.results.answer import QUASI_POSTERIOR, Answer
from hiddendiff.runtime.workers import batches

_MOST_ROUNDS = 6  # of adaptation
_BATCH = 200  # points whose moments are held in memory at once
_TOLERANCE = 0.02  # of the log density, for the climb and for interpolation: 2% of a weight
_NEAR = 5.0  # standard errors, within which the estimate is the only root
_VALLEY = 2.0  # the dip in the log density that parts two roots
_ON_THE_WAY = np.array([0.3, 0.5, 0.7])  # where it is sought, on the line from the estimate
_WIDEST = 0.5  # a probe's greatest length on a log or logit scale
_LEVELS_OFF = 5.0  # in probes


@dataclass(frozen=True)
class Spread:
    """How Σ changes with the parameters.

    Σ is costly, and smooth. So its matrix logarithm is taken as linear, through its values one standard
    error to either side of the estimate. Far beyond those it levels off:

        log Σ = `middle` + Σ_j d_j `slopes[j]`,   at u = `centre` + Σ_j d_j `probes[j]`.
    """

    space: Space
    centre: Array
    probes: Array
    middle: Array
    slopes: Array

    @classmethod
    def around(cls, found: GmmFit) -> "Spread":
        """Probe along the axes of the estimate's own uncertainty."""
        weighted = found.efficient
        u, jacobian = found.solution.u, found.solution.jacobian
        model, space = found.search.model, found.search.space
        widest = _WIDEST * np.where(found.search.limits.unitless, 1.0, 2 * found.signal.sd)
        covariance = invert(jacobian.T @ jacobian + np.diag(widest**-2.0))[0]
        probes = np.linalg.cholesky(covariance).T

        def logarithm(covariance: Array) -> Array:
            sizes, axes = np.linalg.eigh(weighted.whitener @ covariance @ weighted.whitener.T)
            return (axes * np.log(np.maximum(sizes, 1e-12))) @ axes.T

        def at(point: Array) -> Array:
            values = space.values(point)
            if not model.is_defined(values):
                return middle
            return logarithm(long_run_moments(weighted.moments, values)[1])

        middle = logarithm(weighted.covariance)
        slopes = np.array([(at(u + probe) - at(u - probe)) / 2 for probe in probes])
        return cls(space, u, probes, middle, slopes)

    def _steps(self, x: Array) -> Array:
        """The d_j of each row of parameters x, in natural units."""
        return np.nan_to_num((self.space.unconstrain(x) - self.centre) @ np.linalg.inv(self.probes))

    def distances(self, x: Array) -> Array:
        """From the estimate, in probes."""
        return np.hypot.reduce(np.abs(self._steps(x)), axis=1)

    def log_density(self, x: Array, gaps: Array) -> Array:
        """The normal log density, less a constant, of each row of gaps at its parameters x."""
        d = self._steps(x)
        d /= np.sqrt(1 + np.minimum((d**2).sum(axis=1, keepdims=True), 1e100) / _LEVELS_OFF**2)
        log_sizes, axes = np.linalg.eigh(self.middle + np.tensordot(d, self.slopes, 1))
        along = np.einsum("pi,pij->pj", gaps, axes)
        return -(along**2 * np.exp(-log_sizes) + log_sizes).sum(axis=1) / 2


class Options(MomentOptions):
    draws: Draws = 1000
    chains: Chains = 4


class _QuasiPosterior:
    """The unnormalised log density of the unconstrained parameters u, of shape (n, d)."""

    def __init__(self, problem: Problem, found: GmmFit, space: PriorSpace) -> None:
        self._efficient = found.efficient
        self._space = space
        self._spread = Spread.around(found)
        # The estimate and then the search's starts, each moved inside the priors' support.
        points = found.search.space.constrain(np.vstack([found.solution.u, found.starts]))
        points = np.array([list(map(inside, x, space.intervals)) for x in points])
        self.starts = space.unconstrain(points)
        size = len(space.names)
        self._surrogate = Surrogate(self._quasi_likelihood, size, _TOLERANCE, problem.rng)

    def _quasi_likelihood(self, u: Array) -> Array:
        """The log quasi-likelihood, without the spurious roots of the moment equations.

        A far point gets -inf if the value dips and rises again on the line from the estimate to it.
        """
        values = self._normal(u)
        distances = self._spread.distances(self._space.constrain(u))
        far = np.flatnonzero(np.isfinite(values) & (distances > _NEAR))
        if len(far):
            between = self.starts[0] + _ON_THE_WAY[:, None, None] * (u[far] - self.starts[0])
            lowest = self._normal(np.vstack(between)).reshape(-1, len(far)).min(axis=0)
            values[far[lowest < values[far] - _VALLEY]] = -np.inf
        return values

    def _normal(self, u: Array) -> Array:
        """The normal log density of c(θ)."""
        with np.errstate(all="ignore"):  # absurd points overflow, and are rejected
            parts = batches(u, _BATCH)
            gaps = np.vstack([self._efficient.residuals(self._space, part) for part in parts])
            values = self._spread.log_density(self._space.constrain(u), gaps)
        return np.where(np.isfinite(values), values, -np.inf)

    def __call__(self, u: Array, stencil: bool = False) -> Array:
        return self._space.log_prior(u) + self._quasi_likelihood(u)

    def at_sample(self, u: Array, rough: bool) -> Array:
        """The same at a proposal's points, interpolated where an audit confirms that."""
        return self._space.log_prior(u) + self._surrogate.interpolate(u, rough)


def run(problem: Problem, options: Options) -> Answer:
    """Weigh as `contrast-gmm` does, adapt a proposal, and run the chains."""
    model = problem.model
    found = estimate(problem, options)
    if not found.solution.converged:
        problem.warn(ConvergenceWarning, "The estimate that weighs the moments did not settle.")
    space = model.centred(model.prior_space())
    target = _QuasiPosterior(problem, found, space)
    best = target.starts[target(target.starts).argmax()]
    peak = maximise(target, best, Search(model, space, best[None]).limits, tolerance=_TOLERANCE)
    laplace = laplace_mixture([peak], prior_spread(model, space))
    sampler = AdaptiveSampler(target.at_sample, laplace, problem.rng)
    sampler.adapt(laplace, _MOST_ROUNDS)
    for chains in sampler.run_chains(options.chains, options.draws):
        if not needs_more_draws(space.names, chains.draws):
            break
    answer = chain_answer(problem, space.constrain(chains.draws), chains.sample_stats)
    answer = replace(answer, kind=QUASI_POSTERIOR, statistics=dict(found.statistics))
    judge_restrictions(problem, found, answer)
    return answer
