"""The auxiliary filter on particles that carry their own parameters. Independent runs are the chains.

A particle's columns are the state, the index of its first ancestor, and the unconstrained
parameters u. Subclasses say how u moves; whatever they do, the parameters stay in their support.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import ParticleCollapseWarning, StartError
from hiddendiff.filtering.particle import vanished
from hiddendiff.filtering.particle.feynman_kac import Auxiliary, sweep
from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.diagnostics.online import audit_filter
from hiddendiff.model import Array, Generator, Model
from hiddendiff.results.answer import PARTICLES, Answer
from hiddendiff.runtime import progress, workers

_DRAWS = 1000  # from each run, as many as a sampler's chain gives by default
_MOST_SHRINKING = 0.05  # of the sd, from a tenth of the data to all; the data would leave a third
_FEWEST = 10  # effective particles, or distinct parameter values, before a cloud has collapsed
_RETRY_BELOW = 0.1  # of the particles: with a smaller ESS, they try a step again
_MOST_TRIES = 32
ANCESTOR, PARAMETERS = 1, slice(2, None)


class Learner(Auxiliary):
    """Static parameters: drawn once from the prior, and then only resampled."""

    def __init__(self, model: Model, series: Dataset, rng: Generator) -> None:
        self.space = model.prior_space()
        middle = self.space.unconstrain(self.space.quantiles(np.array(0.5)))
        super().__init__(model, series, self.space.values(middle), rng)

    def moved(self, u: Array) -> Array:
        """Each particle's next u."""
        return u

    def survey(self, u: Array, weights: Array) -> None:
        """Note what `moved` needs to know of the particles u (n, d), so weighted."""

    def M0(self, N: int) -> Array:  # noqa: N802, N803
        u = self.space.unconstrain(self.space.draw(N, self.rng))
        usable = self.model.is_defined(self.space.values(u)) & self.space.holds(u)
        if not usable.any():
            raise StartError("No draw from the prior gives the state a stationary law.")
        rows = np.resize(np.flatnonzero(usable), N)  # the prior is truncated to stationary laws
        self._use_particles(u[rows])
        return _side_by_side(super().M0(N), rows, u[rows])

    def logeta(self, t: int, x: Array) -> Array:
        self.survey(x[:, PARAMETERS], self.engine.W)
        return super().logeta(t, x)  # each particle looks ahead with the parameters that it has now

    def M(self, t: int, xp: Array) -> Array:  # noqa: N802
        u = self.moved(xp[:, PARAMETERS])
        self._use_particles(u)
        return _side_by_side(self._best_of_tries(t, xp), xp[:, ANCESTOR], u)

    def logG(self, t: int, xp: Array, x: Array) -> Array:  # noqa: N802
        return super().logG(t, xp, x) if t == 0 else self._log_mean_g

    def _use_particles(self, u: Array) -> None:
        """Take each particle's own parameters from now on, and keep them in `natural` (d, n)."""
        pairs = zip(self.space.intervals, u.T, strict=True)
        self.natural = np.array([interval.constrain(column) for interval, column in pairs])
        self.use(self.space.fixed | dict(zip(self.space.names, self.natural, strict=True)))

    def _best_of_tries(self, t: int, xp: Array) -> Array:
        """The next states. If few of them explain the observation, every particle tries again.

        A particle keeps one of its tries, in proportion to their weights, and gets their mean weight.
        So a surprising observation costs time, and not the parameters' variety.
        """
        x = super().M(t, xp)
        log_total = super().logG(t, xp, x)
        tries = 1
        while tries < _MOST_TRIES and self._effective_share(log_total) < _RETRY_BELOW:
            another = super().M(t, xp)
            log_g = super().logG(t, xp, another)
            log_total = np.logaddexp(log_total, log_g)
            is_kept = self.rng.uniform(size=len(x)) < np.exp(log_g - log_total)
            x[is_kept] = another[is_kept]
            tries += 1
        self._log_mean_g = log_total - math.log(tries)
        return x

    def _effective_share(self, log_g: Array) -> float:
        """The ESS that these incremental weights would leave, as a share of the particles."""
        weights = self.engine.W * np.exp(log_g - log_g.max())
        return float(weights.sum() ** 2 / (weights @ weights) / len(weights))

    def jitter(self, root: Array, count: int) -> Array:
        """Normal steps of shape (count, d), with the covariance RᵀR for this root R.

        Neighbours, which often share a parent, take opposite steps. So the cloud's mean wanders less.
        """
        steps = np.empty((len(root), count))
        steps[:, ::2] = root.T @ self.rng.standard_normal((len(root), (count + 1) // 2))
        steps[:, 1::2] = -steps[:, : count - 1 : 2]
        return steps.T


def _side_by_side(*columns: Array) -> Array:
    """`np.column_stack`, with each column in one piece of memory."""
    return np.vstack([column.T for column in columns]).T


Maker = Callable[[Model, Dataset, Generator], Learner]


def matrix_root(covariance: Array) -> Array:
    """R with RᵀR = covariance, also for a cloud that has collapsed."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.abs(variances))).T


class FilterOptions(MethodOptions):
    particles: int = Field(5000, ge=20)
    """How many particles each run has."""
    chains: int = Field(4, ge=1)
    """How many independent runs to pool."""
    resample_below: float = Field(0.7, gt=0, le=1)
    """Resample when the effective share of the particles falls below this."""


class Pass(NamedTuple):
    """What one run leaves: draws, and the cloud's mean, sd and ESS at each time."""

    draws: Array
    parameter_mean: Array
    parameter_sd: Array
    ess: Array
    ancestors: int  # how many of the first particles still have descendants
    distinct: float  # the effective number of different parameter values at the end
    log_evidence: float


def _one_pass(make: Maker, model: Model, series: Dataset, options: Any, seed: int) -> Pass:
    rng = np.random.Generator(np.random.SFC64(seed))  # NumPy's quickest; draws are much of the work
    rows = []
    learner = make(model, series, rng)

    def watch(engine: Any) -> None:
        mean = learner.natural @ engine.W
        variance = (learner.natural - mean[:, None]) ** 2 @ engine.W
        rows.append((mean, np.sqrt(variance), engine.wgts.ESS))

    engine = sweep(learner, options.particles, options.resample_below, watch)
    if engine.logLt == -np.inf:
        raise vanished(series, engine.t - 1)
    u, weights = engine.X[:, PARAMETERS], engine.W
    draws = learner.space.constrain(u[rng.choice(len(u), _DRAWS, p=weights)])
    masses = np.bincount(np.unique(u[:, 0], return_inverse=True)[1], weights)
    ancestors = len(np.unique(engine.X[weights > 0, ANCESTOR]))
    means, sds, ess = map(np.array, zip(*rows, strict=True))
    return Pass(draws, means, sds, ess, ancestors, float(1 / (masses @ masses)), engine.logLt)


def run_filters(problem: Problem, options: FilterOptions, name: str, make: Maker) -> Answer:
    """Pool the runs, and say so if their clouds collapsed or drifted."""
    one = partial(_one_pass, make, problem.model, problem.series, options)
    passes = []
    pool = workers.processes(min(problem.cores, options.chains))
    with pool as parallel, progress.task(name, options.chains) as advance:
        for done in parallel(one, problem.seeds(options.chains)):
            passes.append(done)
            advance(1)
    draws = np.array([each.draws for each in passes])
    if signs := _signs_of_collapse(problem, passes, draws):
        problem.warn(
            ParticleCollapseWarning,
            f"The filter failed, as its particle cloud collapsed: {'; '.join(signs)}. "
            "Use more particles, or pmmh.",
        )
    else:
        audit_filter(problem, draws)
    rows = problem.series.rows
    path = ("chain", "time", "parameter")
    filtering = {
        "parameter_mean": (path, np.array([each.parameter_mean[rows] for each in passes])),
        "parameter_sd": (path, np.array([each.parameter_sd[rows] for each in passes])),
        "ess": (("chain", "time"), np.array([each.ess[rows] for each in passes])),
        "ancestors": (("chain",), np.array([each.ancestors for each in passes])),
        "log_evidence": (("chain",), np.array([each.log_evidence for each in passes])),
    }
    statistics: dict[str, float] = {"distinct_ancestors": min(each.ancestors for each in passes)}
    statistics["audit_seconds"] = problem.audit_seconds
    return Answer(PARTICLES, draws, statistics=statistics, groups={"filtering": filtering})


def _signs_of_collapse(problem: Problem, passes: list[Pass], draws: Array) -> list[str]:
    signs = []
    distinct = min(each.distinct for each in passes)
    if distinct < _FEWEST:
        signs.append(f"a run ends with only {distinct:.1f} effective parameter values")
    lowest = np.min([each.ess for each in passes], axis=0)
    if lowest.min() < _FEWEST:
        where = problem.series.describe(int(lowest.argmin()))
        signs.append(f"the ESS fell to {lowest.min():.1f} at the observation {where}")
    sds = np.array([each.parameter_sd for each in passes])
    if (sds[:, -1] < _MOST_SHRINKING * sds[:, sds.shape[1] // 10]).any():
        signs.append("a run's spread shrank far faster than the data could make it")
    if len(passes) > 1:
        apart = draws.mean(axis=1).var(axis=0, ddof=1) > draws.var(axis=1).mean(axis=0)
        if apart.any():
            names = ", ".join(np.array(problem.model.free)[apart])
            signs.append(f"the runs disagree on {names} by more than their own spread")
    return signs
