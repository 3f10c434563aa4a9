"""Heston's likelihood as the R package SVDNF discretises it, to trace a difference in estimates.

That filter has 50 nodes, evenly spaced in volatility up to 3 + log 50 stationary sds above the
mean variance. Each node stands for a cell, and the top cell reaches to infinity. A step to
below zero is lost. The mean return is (drift − x/2) dt, and the first state is uniform on the nodes.
"""

import numpy as np
from scipy import special

DT = 1 / 252


def default_top(kappa: float, mu: float, sigma: float) -> float:
    """The highest variance on the package's grid, which moves with the parameters."""
    return mu + (3 + np.log(50)) * sigma * np.sqrt(mu / (2 * kappa))


def log_likelihood(
    y: np.ndarray,
    point: np.ndarray,
    top: float | None = None,
    count: int = 50,
    reflect: bool = False,
) -> float:
    """At (kappa, mu, sigma, drift, rho), on `count` nodes up to the variance `top`."""
    kappa, mu, sigma, drift, rho = point
    x = np.linspace(np.sqrt(1e-7), np.sqrt(top or default_top(kappa, mu, sigma)), count) ** 2
    after, lands = x, np.arange(count)  # where a step may end, and the node that it then counts for
    if reflect:
        after, lands = np.r_[-x[::-1], x], np.r_[lands[::-1], lands]
    edges = np.r_[1.5 * after[0] - 0.5 * after[1], (after[1:] + after[:-1]) / 2, np.inf]
    before, root = x[:, None], np.sqrt(x[:, None] * DT)
    centre = before + kappa * (mu - before) * DT
    cells = np.diff(special.ndtr((edges - centre) / (sigma * root)))
    source, end = np.nonzero(cells > 1e-15)
    mean = ((drift - before / 2) * DT + rho * (after - centre) / sigma)[source, end]
    sd = root[source, 0] * np.sqrt(1 - rho**2)
    heights, p, total = cells[source, end] / (sd * np.sqrt(2 * np.pi)), np.ones(count) / count, 0.0
    for value in y:
        densities = heights * np.exp(-0.5 * np.minimum(((value - mean) / sd) ** 2, 600))
        p = np.bincount(lands[end], p[source] * densities, count)
        total += np.log(p.sum())
        p /= p.sum()
    return total
