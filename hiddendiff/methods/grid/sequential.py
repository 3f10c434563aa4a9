"""The exact posterior after each observation: what the online particle filters approximate."""

import numpy as np
import xarray as xr
from pydantic import Field

from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.coordinates import posterior_space
from hiddendiff.methods.diagnostics.bayesian import compare_with_prior
from hiddendiff.methods.grid.ibis import Stage, follow
from hiddendiff.model.formulas import Array
from hiddendiff.numerics.weights import resampled
from hiddendiff.results.answer import SEQUENTIAL, TAILS, Answer
from hiddendiff.runtime import progress

_FIGURES = ("mean", "sd", "lower", "upper")


class Options(MethodOptions):
    points: int = Field(2000, ge=200, description="How many parameter points the cloud has.")


def run(problem: Problem, options: Options) -> Answer:
    """Begin with draws from the prior."""
    x = problem.model.prior_space().draw(options.points, problem.rng)
    return _from(problem, options, x, np.zeros(len(x)), 0)


def resume(
    problem: Problem, options: Options, earlier: dict[str, xr.Dataset], begin: int
) -> Answer:
    """Go on from the groups of a result that had `begin` entries of the series."""
    cloud = (earlier["cloud"][name].to_numpy() for name in ("points", "log_weight"))
    answer = _from(problem, options, next(cloud), next(cloud), begin)
    for name, (dims, values) in answer.groups["filtering"].items():
        past = earlier["filtering"][name].to_numpy()
        answer.groups["filtering"][name] = (dims, np.concatenate([past, values]))
    return answer


def _from(problem: Problem, options: Options, x: Array, log_weights: Array, begin: int) -> Answer:
    series = problem.series
    space = posterior_space(problem.model, series)
    cloud, rows, stages = (
        (space.unconstrain(x), log_weights),
        np.empty((len(series) + 1, 4, x.shape[1])),
        0,
    )
    sizes = np.empty(len(series) + 1)
    with progress.task("sequential", len(series) - begin) as advance:
        for stage in follow(
            problem, space, cloud, begin, options.points, lambda _, stop: series.part(0, stop), True
        ):
            # The next stage writes over this one's last day, when the weights had worn out.
            known = slice(stage.begin, stage.begin + stage.days + 1)
            rows[known], sizes[known], stages = (
                _figures(stage),
                stage.sizes[: stage.days + 1],
                stages + 1,
            )
            advance(stage.days)
    x, log_weights = space.constrain(stage.u), stage.log_weights[:, stage.days]
    draws = problem.rng.permutation(x[resampled(log_weights, options.points, problem.rng)])[None]
    compare_with_prior(problem, draws)
    after = series.rows[series.rows >= begin] + 1
    filtering = {
        f"parameter_{name}": (("time", "parameter"), rows[after, j])
        for j, name in enumerate(_FIGURES)
    }
    groups = {
        "filtering": filtering | {"ess": (("time",), sizes[after])},
        "cloud": {"points": (("point", "parameter"), x), "log_weight": (("point",), log_weights)},
    }
    statistics = {"importance_ess": float(sizes[-1]), "stages": stages}
    return Answer(SEQUENTIAL, draws, statistics=statistics, groups=groups)  # type: ignore[arg-type]


def _figures(stage: Stage) -> Array:
    """With the axes (day, figure, parameter)."""
    weights, columns = stage.weights[:, : stage.days + 1], []
    for x in stage.space.constrain(stage.u).T:
        x = np.where(weights.any(axis=1), x, 0.0)  # a point without weight may be infinite
        mean, order = x @ weights, np.argsort(x)
        below, middle = np.cumsum(weights[order], axis=0), mean.mean()
        ends = [x[order][(below < level).sum(axis=0)] for level in TAILS]
        variance = np.maximum((x - middle) ** 2 @ weights - (mean - middle) ** 2, 0.0)
        columns.append([mean, np.sqrt(variance), *ends])
    return np.transpose(columns)
