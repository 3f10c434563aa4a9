"""Checks that every posterior sample goes through."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hiddendiff import errors
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.coordinates import regressions
from hiddendiff.methods.diagnostics.frequentist import is_vague
from hiddendiff.model import Array
from hiddendiff.results.answer import LEAST_ESS, MOST_R_HAT, POSTERIOR, TAILS, Answer
from hiddendiff.results.arviz_versions import effective_size, r_hat, tail_size

_MOSTLY_PRIOR = 0.8  # of the prior's spread: the data have then taken only a third of its variance
_FAR_TAIL = 5e-4  # in each tail, so that a sound prior raises about one false alarm in 1000
_STUCK_SHARE, _STUCK_DRAWS = 0.1, 100  # a stay at one point that exceeds both is no mere chance
_ENOUGH_DRAWS = 2000  # with fewer in all, the user wants speed, and no sampler runs on
_MOVED = 0.5  # posterior sds: a 95% interval that is moved so far covers 92%
_NARROWED = 1.25  # the factor on an sd that costs about as much: it then covers 88%
_FAR_FROM_ZERO = 2.0  # a covariate's mean, in its own sds, beyond which zero is outside its data
_MOST_SHARE = 0.9  # of the precision that is put down to priors: draws cannot resolve more


def compare_with_prior(problem: Problem, draws: Array) -> None:
    """Warn of a posterior that has not moved from its prior, or that has left it altogether.

    Both are judged on the prior's own quantiles, on which the prior is uniform. Warn too of a
    coefficient that a default prior has moved. `draws` has the shape (chain, draw, d).
    """
    space = problem.model.prior_space()
    pooled = draws.reshape(-1, len(space.names))
    levels = space.probabilities(pooled)
    spread = levels.std(axis=0) * np.sqrt(12)  # a uniform law's variance is 1 / 12
    middle = np.median(levels, axis=0)
    names = np.array(space.names)
    if (wide := spread > _MOSTLY_PRIOR).any():
        pairs = zip(names[wide], spread[wide], strict=True)
        problem.warn(
            errors.PriorDominatedWarning,
            f"The data hardly inform {', '.join(names[wide])}: the posterior is still mostly the "
            f"prior. Its spread, as a share of the prior's: "
            f"{', '.join(f'{name} {share:.0%}' for name, share in pairs)}.",
        )
    supports = problem.model.space()
    ends = supports.unconstrain(np.quantile(pooled, TAILS, axis=0))
    if (vague := is_vague(supports, ends) & ~wide).any():
        problem.warn(
            errors.FlatObjectiveWarning,
            f"The data say little of {', '.join(names[vague])}: the 95% interval is very wide, so "
            "the prior matters.",
        )
    if (far := np.minimum(middle, 1 - middle) < _FAR_TAIL).any():
        problem.warn(
            errors.PriorConflictWarning,
            f"The posterior of {', '.join(names[far])} lies far in its prior's tail. Check the "
            "data's units (percent or decimal returns?) and the prior.",
        )
    warn_of_pull(problem, pooled)


def poorly_mixed(names: tuple[str, ...], draws: Array) -> list[str]:
    """The parameters whose R-hat, bulk ESS or tail ESS falls short, each with those figures."""
    poor = []
    for name, own in zip(names, np.moveaxis(draws, -1, 0), strict=True):
        mixing, bulk, tail = r_hat(own), effective_size(own), tail_size(own)
        if mixing > MOST_R_HAT or min(bulk, tail) < LEAST_ESS:
            poor.append(f"{name} (R-hat {mixing:.3f}, bulk ESS {bulk:.0f}, tail ESS {tail:.0f})")
    return poor


def needs_more_draws(names: tuple[str, ...], draws: Array) -> bool:
    """Whether a sampler should run on: its chains (chain, draw, d) are long, and yet mix poorly."""
    return draws[..., 0].size >= _ENOUGH_DRAWS and bool(poorly_mixed(names, draws))


def chain_answer(problem: Problem, draws: Array, sample_stats: dict[str, Array]) -> Answer:
    """The answer of a Markov chain method, with a warning for each thing that went wrong.

    `draws` has the shape (chain, draw, d), in natural units, and each statistic (chain, draw).
    """
    warn_of_chains(problem, draws, sample_stats)
    compare_with_prior(problem, draws)
    return Answer(POSTERIOR, draws, sample_stats=sample_stats)


def warn_of_chains(problem: Problem, draws: Array, sample_stats: dict[str, Array]) -> None:
    """Warn of chains that stuck, diverged or mixed poorly. The model needs no priors for this."""
    length = draws.shape[1]
    for chain, path in enumerate(draws):
        moves = np.flatnonzero(np.diff(path, axis=0).any(axis=1))
        longest = int(np.diff(np.r_[-1, moves, length - 1]).max())
        if longest >= min(max(_STUCK_SHARE * length, _STUCK_DRAWS), length):
            problem.warn(
                errors.StuckChainWarning,
                f"Chain {chain} was stuck at one point for {longest} of its {length} draws.",
            )
    if count := np.sum(sample_stats.get("diverging", 0)):
        problem.warn(
            errors.DivergenceWarning,
            f"{count} of {draws[..., 0].size} transitions diverged, so part of the posterior may "
            "have been missed. Raise target_accept.",
        )
    if poor := poorly_mixed(problem.model.free, draws):
        problem.warn(
            errors.ConvergenceWarning,
            f"Poor mixing for {', '.join(poor)}. R-hat should be at most {MOST_R_HAT}, and each "
            f"ESS at least {LEAST_ESS}. Take more draws.",
        )


class _Pull(NamedTuple):
    """The prior of the parameter `source`, as a prior on the sum `weights` · coefficients.

    `excess` is the posterior's mean less that prior's. It and the `weights` are in the prior's sds.
    """

    source: str
    weights: Array
    excess: float


def warn_of_pull(problem: Problem, draws: Array) -> None:
    """Warn of each coefficient that those priors move or narrow. `draws` has a row for each draw.

    The default prior knows nothing of a covariate's unit. And the intercept is the level at which all
    covariates are zero, so its prior also holds back the slope of one that lies far from zero.

    Both are judged as if the posterior were normal, with the covariance S. If those priors have the
    precision P and the log density's gradient −g at the posterior's mean, then without them the
    covariance would be V = (S⁻¹ − P)⁻¹, and the mean would move by V g.
    """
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
            problem.warn(errors.PriorDominatedWarning, _message(problem, name, source))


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
