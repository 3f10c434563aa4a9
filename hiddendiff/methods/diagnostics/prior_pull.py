"""Names the coefficients that a prior has moved, where the user may not have meant it to.

The default prior knows nothing of a covariate's unit. And the intercept is the level at which all
covariates are zero, so its prior also holds back the slope of one that lies far from zero.

Both are judged as if the posterior were normal, with the covariance S. If those priors have the
precision P and the log density's gradient −g at the posterior's mean, then without them the
covariance would be V = (S⁻¹ − P)⁻¹, and the mean would move by V g.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hiddendiff.errors import PriorDominatedWarning
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.coordinates import regressions
from hiddendiff.model import Array

_MOVED = 0.5  # posterior sds: a 95% interval that is moved so far covers 92%
_NARROWED = 1.25  # the factor on an sd that costs about as much: it then covers 88%
_FAR_FROM_ZERO = 2.0  # a covariate's mean, in its own sds, beyond which zero is outside its data
_MOST_SHARE = 0.9  # of the precision that is put down to priors: draws cannot resolve more


class _Pull(NamedTuple):
    """The prior of the parameter `source`, as a prior on the sum `weights` · coefficients.

    `excess` is the posterior's mean less that prior's. It and the `weights` are in the prior's sds.
    """

    source: str
    weights: Array
    excess: float


def warn_of_pull(problem: Problem, draws: Array) -> None:
    """Warn of each coefficient that those priors move or narrow. `draws` has a row for each draw."""
    model = problem.model
    names = [name for name in model.covariates.coefficients if name in model.free]
    if not names or not (pulls := _pulls(problem, names, draws.mean(axis=0))):
        return
    covariance = np.atleast_2d(np.cov(draws[:, [model.free.index(name) for name in names]].T))
    weights = np.array([pull.weights for pull in pulls])
    # Woodbury's identity, with P = weightsᵀ weights.
    shares, axes = np.linalg.eigh(weights @ covariance @ weights.T)
    inflation = (axes / (1 - np.minimum(shares, _MOST_SHARE))) @ axes.T
    leverage = covariance @ weights.T
    moves = leverage @ inflation * np.array([pull.excess for pull in pulls])
    widenings = leverage @ inflation * leverage
    variances = np.diag(covariance)
    for name, variance, move, widening in zip(names, variances, moves, widenings, strict=True):
        is_moved = abs(move.sum()) > _MOVED * np.sqrt(variance)
        if is_moved or widening.sum() > (_NARROWED**2 - 1) * variance:
            source = pulls[np.argmax(np.abs(move) if is_moved else widening)].source
            problem.warn(PriorDominatedWarning, _message(problem, name, source))


def _pulls(problem: Problem, names: list[str], means: Array) -> list[_Pull]:
    """The default priors, and the priors of intercepts that lie outside the covariates' data."""
    model = problem.model
    levels = ndtr(np.array([[-1.0], [0.0], [1.0]]))
    lower, middle, upper = model.prior_space().quantiles(levels)
    sds = dict(zip(model.free, (upper - lower) / 2, strict=True))
    excesses = dict(zip(model.free, 2 * (means - middle) / (upper - lower), strict=True))
    defaults = replace(model, parameters={}).parameters
    axes = dict(zip(names, np.eye(len(names)), strict=True))
    by_default = [name for name in names if model.parameters[name].prior == defaults[name].prior]
    pulls = [_Pull(name, axes[name] / sds[name], excesses[name]) for name in by_default]
    for columns, intercept, _ in regressions(model, problem.series):
        far = {n: c.mean() for n, c in columns.items() if abs(c.mean()) > _FAR_FROM_ZERO * c.std()}
        if intercept and far:  # the data fix intercept + Σ coefficient · mean
            weights = -np.array([far.get(name, 0.0) for name in names]) / sds[intercept]
            pulls.append(_Pull(intercept, weights, excesses[intercept]))
    return pulls


def _message(problem: Problem, name: str, source: str) -> str:
    model = problem.model
    if source in model.covariates.coefficients:
        return (
            f"The default prior of {source}, {model.parameters[source].prior!r}, holds back the "
            f"estimate of {name}: it is narrow for this covariate's unit. Give {source} a prior "
            'that suits it, by model.with_priors, or use "mle".'
        )
    return (
        f"The prior of {source} holds back the estimate of {name}, since {source} is the level at "
        "which the covariates are zero, far outside their data. Subtract a typical value from "
        f'"{model.covariates.coefficients[name][1]}", or widen the prior of {source}.'
    )
