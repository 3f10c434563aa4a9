"""The observed information, from a parabola through particle estimates of the likelihood.

Louis's identity would give it as a difference of two terms that agree to 99% in a persistent
model, which no practical number of paths can resolve.
"""

from collections.abc import Callable

import numpy as np

from hiddendiff.model.formulas import Array

_RADIUS = 2.0  # in standard errors: the likelihood falls by about 2
_MOST_CHANGE = 16.0  # of a variance, in one refinement
_WIDEST = 1.0  # a probing sd on a log or logit scale


def refine(
    log_likelihoods: Callable[[Array], Array],
    u: Array,
    root: Array,
    unitless: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Probe around u (d,); return a better `root`, and the information found, both (d, d).

    `root` times its transpose is the supposed covariance, and `unitless` marks logs and logits.
    Probes come in opposite pairs, whose sums hold neither the gradient nor the skewness.
    """
    size = len(u)
    turns = [np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(2 * size + 4)]
    directions = _RADIUS * np.vstack([*turns, np.zeros((size + 1, size))])
    moves = directions @ root.T
    ahead, behind = np.split(log_likelihoods(np.vstack([u + moves, u - moves])), 2)
    rows, columns = np.triu_indices(size)
    products = directions[:, rows] * directions[:, columns] * np.where(rows == columns, 1, 2)
    design = np.column_stack([np.ones(len(moves)), -products / 2])
    log_densities = (ahead + behind) / 2
    if not np.isfinite(log_densities).all():  # the probes went too far
        return root / 3, np.zeros((size, size))
    curvature = np.zeros((size, size))
    coefficients = np.linalg.lstsq(design, log_densities)[0]
    curvature[rows, columns] = curvature[columns, rows] = coefficients[1:]
    eigenvalues, axes = np.linalg.eigh(curvature)
    better = root @ axes / np.sqrt(np.clip(eigenvalues, 1 / _MOST_CHANGE, _MOST_CHANGE))
    lengths, principal = np.linalg.eigh(better[unitless].T @ better[unitless])
    better = better @ principal / np.sqrt(np.maximum(lengths / _WIDEST**2, 1))
    inverse = np.linalg.inv(root)
    return better, inverse.T @ curvature @ inverse
