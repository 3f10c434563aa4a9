"""Learns a proposal close to the posterior, by importance sampling from ever better ones.

Its points then feed Metropolis-Hastings chains.
"""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from hiddendiff.errors import FitError
from hiddendiff.methods.diagnostics.frequentist import invert
from hiddendiff.model.formulas import Array
from hiddendiff.model.intervals import REAL
from hiddendiff.model.space import PriorSpace
from hiddendiff.model.spec import Model
from hiddendiff.numerics.optimiser import Mode
from hiddendiff.numerics.student_mixture import Mixture, fit_mixture, log_sum
from hiddendiff.numerics.weights import importance_ess, normalised

_NEGLIGIBLE, _LEAST_SHARE = 1e-5, 0.03  # a mode's posterior mass; its share of the proposals


def prior_spread(model: Model, space: PriorSpace) -> Array:
    """Each prior's width on the unconstrained scale, like an sd."""
    quantiles = space.quantiles(np.array([[0.16], [0.84]]))
    ends = model.prior_space().unconstrain(quantiles)
    unbounded = np.array([interval == REAL for interval in space.intervals])
    sds = (ends[1] - ends[0]) / 2
    natural = np.ptp(quantiles, axis=0) / 2
    return np.where(unbounded, np.linalg.norm(space.mixing * natural, axis=1), sds)


def laplace_mixture(peaks: list[Mode], prior_sd: Array) -> Mixture:
    """The first proposal: a Laplace approximation at each peak."""
    roots = []
    for peak in peaks:
        # Adding a little of the prior's precision keeps a flat direction within its range.
        covariance, _ = invert(
            np.linalg.inv(invert(peak.curvature)[0]) + np.diag(0.2 / prior_sd**2)
        )
        roots.append(1.15 * np.linalg.cholesky(covariance))
    masses = np.array(
        [p.value + np.log(np.diag(r)).sum() for p, r in zip(peaks, roots, strict=True)]
    )
    shares = np.exp(np.maximum(masses - masses.max(), -2))
    return Mixture(shares / shares.sum(), np.array([peak.u for peak in peaks]), np.array(roots))


@dataclass
class Pool:
    """Every point evaluated so far, weighted as one sample from the blend of all proposals.

    `modes` has a component at each mode. A point belongs to the one that is densest there.
    """

    modes: Mixture
    proposals: list[Mixture] = field(default_factory=list)
    batches: list[Array] = field(default_factory=list)
    log_targets: list[Array] = field(default_factory=list)

    def add(self, proposal: Mixture, u: Array, log_target: Array) -> None:
        """Take in a batch drawn from `proposal`."""
        self.proposals.append(proposal)
        self.batches.append(u)
        self.log_targets.append(log_target)

    def weighted(self) -> tuple[Array, Array, Array]:
        """The points, their log targets and their log weights."""
        u, log_target = np.vstack(self.batches), np.concatenate(self.log_targets)
        pairs = zip(self.proposals, self.batches, strict=True)
        blend = log_sum(np.array([q.log_density(u) + np.log(len(batch)) for q, batch in pairs]))
        return u, log_target, log_target - blend

    def mode_masses(self, u: Array, log_weights: Array) -> Array:
        """Each mode's share of a weighted sample."""
        return np.bincount(self._nearest(u), normalised(log_weights), len(self.modes.shares))

    def _nearest(self, u: Array) -> Array:
        return self.modes.terms(u)[0].argmax(axis=0)

    def next_proposal(self) -> Mixture:
        """A mixture for each mode that holds mass, so that a small one is never lost in a large."""
        u, _, log_weights = self.weighted()
        nearest, masses = self._nearest(u), self.mode_masses(u, log_weights)
        parts, shares = [], []
        for mode in np.flatnonzero(masses > _NEGLIGIBLE):
            with suppress(np.linalg.LinAlgError):
                parts.append(fitted_proposal(u[nearest == mode], log_weights[nearest == mode]))
                shares.append(max(masses[mode], _LEAST_SHARE) * parts[-1].shares)
        if not parts:
            raise FitError("Too few proposed parameter values have a finite likelihood.")
        return Mixture(
            np.concatenate(shares) / np.concatenate(shares).sum(),
            np.vstack([part.centres for part in parts]),
            np.vstack([part.roots for part in parts]),
        )


def fitted_proposal(u: Array, log_weights: Array) -> Mixture:
    """A mixture for these points, with their weights flattened if a handful would dominate."""
    needed = 25 * u.shape[1]
    if np.isfinite(log_weights).sum() <= u.shape[1] + 1:
        raise np.linalg.LinAlgError("too few points to have a shape")
    for _ in range(20):
        if (size := importance_ess(log_weights)) >= needed:
            break
        log_weights = 0.7 * log_weights
    return fit_mixture(u, normalised(log_weights), int(np.clip(size // needed, 1, 5)))


def metropolis(log_weights: Array, chains: int, rng: np.random.Generator) -> Array:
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


def accepted(visited: Array) -> Array:
    """Whether each step of `metropolis` took the point that it was offered."""
    return visited == np.arange(visited.size).reshape(visited.shape)
