"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert), and chains on its proposal.

Each round draws from a mixture q, and fits the next q to the points of all rounds so far. A point's
weight is the target π over the blend of all the proposals. Then q is frozen, and its independent
points are offered to Metropolis-Hastings chains, which accept with the chance min(1, w′ / w) for
w = π / q.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hiddendiff.errors import FitError
from hiddendiff.model import Array, Generator
from hiddendiff.numerics.matrices import invert
from hiddendiff.numerics.optimiser import Mode
from hiddendiff.numerics.student_mixture import StudentMixture, fit_mixture, log_sum
from hiddendiff.numerics.weights import WeightedSample, importance_ess, normalised

_PRIOR_PRECISION = 0.2  # this share of it keeps a flat direction of a peak within the prior's range
_WIDENING = 1.15  # of a Laplace approximation: a proposal that is too narrow does the more harm
_LOWEST_LOG_SHARE = -2.0  # relative to the heaviest peak's, so that the first round tries each
_NEGLIGIBLE = 1e-5  # a mode with less of the mass gets no more proposals
_LEAST_SHARE = 0.03  # of the proposals, for any other mode: enough points to refit its shape
_ESS_PER_COMPONENT = 25  # for each parameter: with fewer points, EM would fit their noise
_MOST_COMPONENTS = 5  # for one mode; each adds to the cost of every weight
_TEMPERING = 0.7  # the power to which uneven weights are raised, until their ESS suffices
_MOST_TEMPERINGS = 20  # by then the power is under 0.001, and the weights are about equal
_ROUND = 150  # points for each parameter: enough for several components
_LAST_ROUND = 600  # the same, in a round that looks for tails in which the proposal is thin
_GOOD_SHARE = 0.6  # an ESS per point at which that round is the last one needed
_FINE_SHARE = 0.88  # and at which even that is not needed


def laplace_mixture(peaks: list[Mode], prior_sd: Array) -> StudentMixture:
    """A first proposal: a Laplace approximation at each peak. `prior_sd` has the shape (d,)."""
    roots = []
    for peak in peaks:
        precision = np.linalg.inv(invert(peak.curvature)[0])  # now positive definite
        covariance, _ = invert(precision + np.diag(_PRIOR_PRECISION / prior_sd**2))
        roots.append(_WIDENING * np.linalg.cholesky(covariance))
    log_masses = [peak.value for peak in peaks] + np.linalg.slogdet(roots)[1]
    shares = normalised(np.maximum(log_masses - log_masses.max(), _LOWEST_LOG_SHARE))
    return StudentMixture(shares, np.array([peak.u for peak in peaks]), np.array(roots))


def fitted_proposal(u: Array, log_weights: Array) -> StudentMixture:
    """A mixture for the points (n, d), with their weights tempered if a handful would dominate."""
    needed = _ESS_PER_COMPONENT * u.shape[1]
    if np.isfinite(log_weights).sum() <= u.shape[1] + 1:
        raise np.linalg.LinAlgError("too few points to have a shape")
    for _ in range(_MOST_TEMPERINGS):
        ess = importance_ess(log_weights)
        if ess >= needed:
            break
        log_weights = _TEMPERING * log_weights
    return fit_mixture(u, normalised(log_weights), int(np.clip(ess // needed, 1, _MOST_COMPONENTS)))


class Round(NamedTuple):
    """Points u (n, d) from one proposal q, with log π and log(π / q) at each."""

    proposal: StudentMixture
    u: Array
    log_target: Array
    log_weights: Array


@dataclass
class AdaptiveSampler:
    """Adaptive multiple importance sampling of a target with known modes.

    `log_target(u, rough)` gives log π, up to a constant, at points (n, d). Values that are `rough`
    only shape the proposal. `modes` has a component at each mode, and a point belongs to the one
    that is densest there.
    """

    log_target: Callable[[Array, bool], Array]
    modes: StudentMixture
    rng: Generator
    rounds: list[Round] = field(default_factory=list)

    def adapt(self, proposal: StudentMixture, most_rounds: int) -> None:
        """Begin with this proposal, and refit it until it is close to the target."""
        size = proposal.centres.shape[1]
        for done in range(most_rounds):
            latest = self._draw(self.next_proposal() if done else proposal, _ROUND * size, True)
            share = importance_ess(latest.log_weights) / len(latest.u)
            if done and share > _GOOD_SHARE:
                # A good proposal may still be thin in a tail, where chains would stick.
                if share <= _FINE_SHARE and done + 1 < most_rounds:
                    self._draw(self.next_proposal(), _LAST_ROUND * size, True)
                return

    def run_chains(self, chains: int, draws: int, attempts: int = 3) -> Iterator["ChainRun"]:
        """Runs of chains, for the caller to stop at a good one. Each improves the next's proposal."""
        for _ in range(attempts):
            offered = self._draw(self.next_proposal(), chains * draws, False)
            yield ChainRun(offered, metropolis(offered.log_weights, chains, self.rng))

    def _draw(self, proposal: StudentMixture, count: int, rough: bool) -> Round:
        u = proposal.draw(count, self.rng)
        log_target = self.log_target(u, rough)
        self.rounds.append(Round(proposal, u, log_target, log_target - proposal.log_density(u)))
        return self.rounds[-1]

    def pooled(self) -> WeightedSample:
        """The points of all rounds, weighted as one sample from the blend of their proposals."""
        u = np.vstack([each.u for each in self.rounds])
        log_target = np.hstack([each.log_target for each in self.rounds])
        terms = [each.proposal.log_density(u) + np.log(len(each.u)) for each in self.rounds]
        return WeightedSample(u, log_target - log_sum(np.array(terms)))

    def mode_masses(self, u: Array, log_weights: Array) -> Array:
        """Each mode's share of a weighted sample."""
        return np.bincount(self._mode_of(u), normalised(log_weights), len(self.modes.shares))

    def _mode_of(self, u: Array) -> Array:
        return self.modes.terms(u)[0].argmax(axis=0)

    def next_proposal(self) -> StudentMixture:
        """A mixture for each mode that holds mass, so that a small one is never lost in a large."""
        u, log_weights = self.pooled()
        mode_of = self._mode_of(u)
        masses = self.mode_masses(u, log_weights)
        parts, shares = [], []
        for mode in np.flatnonzero(masses > _NEGLIGIBLE):
            with suppress(np.linalg.LinAlgError):
                parts.append(fitted_proposal(u[mode_of == mode], log_weights[mode_of == mode]))
                shares.append(max(masses[mode], _LEAST_SHARE))
        if not parts:
            raise FitError("Too few proposed parameter values have a finite likelihood.")
        return StudentMixture.blend(parts, shares)


class ChainRun(NamedTuple):
    """The points that were offered, and the index of the one `visited` at each (chain, draw)."""

    offered: Round
    visited: Array

    @property
    def draws(self) -> Array:
        """The chains, shape (chain, draw, d)."""
        return self.offered.u[self.visited]

    @property
    def sample_stats(self) -> dict[str, Array]:
        """At each (chain, draw), the log target, and whether the point on offer was accepted."""
        on_offer = np.arange(self.visited.size).reshape(self.visited.shape)
        return {"lp": self.offered.log_target[self.visited], "accepted": self.visited == on_offer}


def metropolis(log_weights: Array, chains: int, rng: Generator) -> Array:
    """The independence sampler: each chain is offered its share of the points in turn.

    Returns the index of the point at which each chain stands, shape (chain, draw). A chain starts at
    a point resampled by weight, which is already a draw from the target.
    """
    offered = np.arange(len(log_weights)).reshape(chains, -1)
    thresholds = (log_weights - np.log(rng.uniform(size=len(log_weights)))).tolist()
    visited = offered.copy()
    for chain, current in enumerate(rng.choice(len(thresholds), chains, p=normalised(log_weights))):
        for step, point in enumerate(offered[chain].tolist()):
            if thresholds[point] > log_weights[current]:
                current = point
            visited[chain, step] = current
    return visited
