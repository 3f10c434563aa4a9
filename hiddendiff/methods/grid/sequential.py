"""The exact posterior after each observation: what the online particle filters approximate."""

import numpy as np
from pydantic import Field

from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.coordinates import posterior_space
from hiddendiff.methods.diagnostics.bayesian import compare_with_prior
from hiddendiff.methods.grid.ibis import Ibis, Stage
from hiddendiff.model import Array
from hiddendiff.numerics.weights import WeightedSample, resampled
from hiddendiff.results.answer import SEQUENTIAL, TAILS, Answer
from hiddendiff.results.arviz_versions import Groups
from hiddendiff.runtime import progress

_FIGURES = ("mean", "sd", "lower", "upper")


class Options(MethodOptions):
    points: int = Field(2000, ge=200)
    """How many weighted parameter points stand for the posterior."""


def run(problem: Problem, options: Options) -> Answer:
    """Begin with draws from the prior."""
    x = problem.model.prior_space().draw(options.points, problem.rng)
    return _from(problem, options, x, np.zeros(len(x)), 0)


def resume(problem: Problem, options: Options, earlier: Groups, begin: int) -> Answer:
    """Go on from the groups of a result that had `begin` entries of the series."""
    cloud = earlier["cloud"]
    answer = _from(problem, options, cloud["points"].values, cloud["log_weight"].values, begin)
    for name, (dims, values) in answer.groups["filtering"].items():
        past = earlier["filtering"][name].to_numpy()
        answer.groups["filtering"][name] = (dims, np.concatenate([past, values]))
    return answer


def _from(problem: Problem, options: Options, x: Array, log_weights: Array, begin: int) -> Answer:
    """Go on from points x (n, d), in natural units, of the posterior given `begin` observations."""
    series = problem.series
    space = posterior_space(problem.model, series)
    ibis = Ibis(problem, space, options.points, lambda _, stop: series.part(0, stop))
    sample = WeightedSample(space.unconstrain(x), log_weights)
    rows = np.empty((len(series) + 1, len(_FIGURES), x.shape[1]))
    ess = np.empty(len(series) + 1)
    stages = 0
    with progress.task("sequential", len(series) - begin) as advance:
        for stage in ibis.stages(sample, begin, carry_on=True):
            # The next stage writes over this one's last day, when the ESS was below the threshold.
            rows[stage.begin : stage.end + 1] = _figures(stage)
            ess[stage.begin : stage.end + 1] = stage.ess[: stage.days + 1]
            stages += 1
            advance(stage.days)
    u, log_weights = stage.last_sample
    x = space.constrain(u)
    draws = problem.rng.permutation(x[resampled(log_weights, options.points, problem.rng)])[None]
    compare_with_prior(problem, draws)
    after = series.rows[series.rows >= begin] + 1
    by_day = ("time", "parameter")
    filtering = {f"parameter_{name}": (by_day, rows[after, j]) for j, name in enumerate(_FIGURES)}
    cloud = {"points": (("point", "parameter"), x), "log_weight": (("point",), log_weights)}
    groups = {"filtering": filtering | {"ess": (("time",), ess[after])}, "cloud": cloud}
    statistics = {"importance_ess": float(ess[-1]), "stages": stages}
    return Answer(SEQUENTIAL, draws, statistics=statistics, groups=groups)  # type: ignore[arg-type]


def _figures(stage: Stage) -> Array:
    """The posterior's mean, sd and 95% interval on each day, with axes (day, figure, parameter)."""
    weights = stage.weights[:, : stage.days + 1]
    columns = []
    for x in stage.space.constrain(stage.u).T:
        x = np.where(weights.any(axis=1), x, 0.0)  # a point without weight may be infinite
        order = np.argsort(x)
        below = np.cumsum(weights[order], axis=0)
        ends = [x[order][(below < level).sum(axis=0)] for level in TAILS]
        mean = x @ weights
        origin = mean.mean()  # measured from here, the squares lose no digits
        variance = np.maximum((x - origin) ** 2 @ weights - (mean - origin) ** 2, 0.0)
        columns.append([mean, np.sqrt(variance), *ends])
    return np.transpose(columns)
