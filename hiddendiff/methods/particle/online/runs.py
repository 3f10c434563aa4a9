"""Independent runs of a `Learner`, which are pooled as chains; and the signs that they collapsed."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import ParticleCollapseWarning
from hiddendiff.filtering.particle import vanished
from hiddendiff.filtering.particle.feynman_kac import sweep
from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.diagnostics.online import audit_filter
from hiddendiff.methods.particle.online.learner import ANCESTOR, PARAMETERS, Maker
from hiddendiff.model import Array, Model
from hiddendiff.numerics.weights import weighted_moments
from hiddendiff.results.answer import PARTICLES, Answer
from hiddendiff.runtime import progress, workers

_DRAWS = 1000  # from each run, as many as a sampler's chain gives by default
_MOST_SHRINKING = 0.05  # of the sd, from a tenth of the data to all; the data would leave a third
_FEWEST = 10  # effective particles, or distinct parameter values, before a cloud has collapsed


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
    shrinkage: float  # the least of the parameters' final sds, over those after a tenth of the data
    log_evidence: float


def _one_pass(make: Maker, model: Model, series: Dataset, options: Any, seed: int) -> Pass:
    rng = np.random.Generator(np.random.SFC64(seed))  # NumPy's quickest; draws are much of the work
    rows = []
    early_sds = []  # of u, since a parameter's own sd can be huge while its law is still skewed
    learner = make(model, series, rng)

    def watch(engine: Any) -> None:
        mean = learner.natural @ engine.W
        variance = (learner.natural - mean[:, None]) ** 2 @ engine.W
        rows.append((mean, np.sqrt(variance), engine.wgts.ESS))
        if len(rows) == len(series) // 10 + 1:
            early_sds.append(_sds(engine))

    engine = sweep(learner, options.particles, options.resample_below, watch)
    if engine.logLt == -np.inf:
        raise vanished(series, engine.t - 1)
    u, weights = engine.X[:, PARAMETERS], engine.W
    draws = learner.space.constrain(u[rng.choice(len(u), _DRAWS, p=weights)])
    masses = np.bincount(np.unique(u[:, 0], return_inverse=True)[1], weights)
    ancestors = len(np.unique(engine.X[weights > 0, ANCESTOR]))
    means, sds, ess = map(np.array, zip(*rows, strict=True))
    distinct = float(1 / (masses @ masses))
    shrinkage = float(np.min(_sds(engine) / np.maximum(early_sds[0], np.finfo(float).tiny)))
    return Pass(draws, means, sds, ess, ancestors, distinct, shrinkage, engine.logLt)


def _sds(engine: Any) -> Array:
    """The cloud's sd in each unconstrained parameter."""
    return np.sqrt(np.diag(weighted_moments(engine.X[:, PARAMETERS], engine.W)[1]))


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
    if min(each.shrinkage for each in passes) < _MOST_SHRINKING:
        signs.append("a run's spread shrank far faster than the data could make it")
    if len(passes) > 1:
        apart = draws.mean(axis=1).var(axis=0, ddof=1) > draws.var(axis=1).mean(axis=0)
        if apart.any():
            names = ", ".join(np.array(problem.model.free)[apart])
            signs.append(f"the runs disagree on {names} by more than their own spread")
    return signs
