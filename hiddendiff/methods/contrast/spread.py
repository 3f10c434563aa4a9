"""How the covariance of the efficient combinations changes with the parameters.

It is costly, and smooth. So its matrix logarithm is taken as linear, through its values one standard
error to either side of the estimate. Far beyond those it levels off.
"""

from dataclasses import dataclass

import numpy as np

from hiddendiff.methods.contrast.covariance import long_run_moments
from hiddendiff.methods.contrast.weighting import GmmFit
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import Space
from hiddendiff.numerics.matrices import invert

_WIDEST = 0.5  # a probe's greatest length on a log or logit scale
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
