"""Learns a proposal close to the posterior, by importance sampling from ever better ones."""

from dataclasses import dataclass, field

import numpy as np

from hiddendiff.errors import FitError
from hiddendiff.methods.common.frequentist import invert
from hiddendiff.methods.common.mixture import Mixture, fit_mixture, log_sum
from hiddendiff.methods.common.newton import Peak
from hiddendiff.methods.common.weights import importance_size, normalised
from hiddendiff.model.formulas import Array


def around_peaks(peaks: list[Peak], prior_sd: Array) -> Mixture:
    """The first proposal: a Laplace approximation at each peak that may hold mass."""
    kept = [peak for peak in peaks if peak.value > peaks[0].value - 12]
    roots = []
    for peak in kept:
        # Adding a little of the prior's precision keeps a flat direction within its range.
        covariance, _ = invert(
            np.linalg.inv(invert(peak.curvature)[0]) + np.diag(0.2 / prior_sd**2)
        )
        roots.append(1.15 * np.linalg.cholesky(covariance))
    shares = np.exp([max(peak.value - peaks[0].value, -2) for peak in kept])
    return Mixture(shares / shares.sum(), np.array([peak.u for peak in kept]), np.array(roots))


@dataclass
class Pool:
    """Every point evaluated so far, weighted as one sample from the blend of all proposals."""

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

    def next_proposal(self) -> Mixture:
        """Fit the pool, with its weights flattened if a handful of points would dominate."""
        u, _, log_weights = self.weighted()
        needed = 25 * u.shape[1]
        for _ in range(20):
            if (size := importance_size(log_weights)) >= needed:
                break
            log_weights = 0.7 * log_weights
        components = int(np.clip(size // needed, 1, 5))
        try:
            return fit_mixture(u, normalised(log_weights), components)
        except np.linalg.LinAlgError:
            raise FitError("Too few proposed parameter values have a finite likelihood.") from None
