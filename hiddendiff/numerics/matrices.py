"""Symmetric matrices whose rows have very different units, such as curvatures and covariances."""

import numpy as np

from hiddendiff.model import Array

_SINGULAR = 1e-9  # at a unit diagonal, a smaller eigenvalue is taken for zero
_FLAT_LOADING = 1e-3  # a smaller squared loading on such a direction is taken for rounding error


def scaled_eigh(matrix: Array) -> tuple[Array, Array, Array]:
    """The square roots of the diagonal; and the eigenvalues and eigenvectors at a unit diagonal."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-100))
    eigenvalues, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale, eigenvalues, axes


def invert(curvature: Array) -> tuple[Array, Array]:
    """The inverse of a curvature (d, d), and which parameters lie along its flat directions (d,).

    A flat or upturned direction gets a huge variance, never a negative one.
    """
    if not np.isfinite(curvature).all():
        curvature = np.zeros_like(curvature)
    scale, eigenvalues, axes = scaled_eigh(curvature)
    flat = (axes[:, eigenvalues < _SINGULAR] ** 2).sum(axis=1) > _FLAT_LOADING
    return (axes / np.maximum(eigenvalues, _SINGULAR)) @ axes.T / np.outer(scale, scale), flat
