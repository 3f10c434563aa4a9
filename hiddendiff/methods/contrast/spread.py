"""How the covariance of the efficient combinations changes with the parameters.

It is costly, and smooth. So its matrix logarithm is taken as linear, through its values one standard
error to either side of the estimate. Far beyond those it levels off.
"""

from dataclasses import dataclass

import numpy as np

from hiddendiff.methods.contrast.covariance import long_run_moments
from hiddendiff.methods.contrast.weighting import Estimate
from hiddendiff.methods.diagnostics.frequentist import invert
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import Space

_WIDEST = 0.5  # a probe's reach on a log or logit scale
_LEVELS_OFF = 5.0  # in probes


@dataclass(frozen=True)
class Spread:
    """log Σ = `middle` + Σ_j d_j `slopes[j]`, at u = `centre` + Σ_j d_j `probes[j]`."""

    space: Space
    centre: Array
    probes: Array
    middle: Array
    slopes: Array

    @classmethod
    def around(cls, found: Estimate) -> "Spread":
        """Probe along the axes of the estimate's own uncertainty."""
        weighted, u, jacobian = found.efficient, found.solution.u, found.solution.jacobian
        model, space = weighted.moments.waves.model, weighted.moments.waves.model.space()
        widest = _WIDEST * np.where(found.limits.unitless, 1.0, 2 * np.sqrt(found.signal.variance))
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
        return cls(
            space, u, probes, middle, np.array([(at(u + p) - at(u - p)) / 2 for p in probes])
        )

    def _steps(self, x: Array) -> Array:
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
