"""Walks through a series: which parameter points serve each day, and with what weights."""

from collections.abc import Iterator

import numpy as np

from hiddendiff.backtesting.plan import Plan
from hiddendiff.data.dataset import require_information
from hiddendiff.errors import ConvergenceWarning, DataError, FitError
from hiddendiff.filtering.observing import require_identified
from hiddendiff.fitting import describe_failure, run_method
from hiddendiff.methods.common.cloud import Stage, calibrated, evaluated, follow
from hiddendiff.methods.common.problem import Problem
from hiddendiff.model.formulas import Array
from hiddendiff.results.answer import Answer

_CLOUD, _KEPT = 1000, 200  # points that learn; and draws of a fit that stand until the next
_LONG = 1000  # days in a stage that needs no refit
_UPDATING = ("exact", "sequential")


def stages(plan: Plan, problem: Problem) -> Iterator[tuple[int, Stage]]:
    """Each stage, with the number of observations that its first forecast knows."""
    updates = plan.method in _UPDATING and plan.window is None and plan.model.free
    return (_updated if updates else _refitted)(plan, problem)


def _updated(plan: Plan, problem: Problem) -> Iterator[tuple[int, Stage]]:
    space, draws = (
        plan.model.centred(plan.model.prior_space()),
        _fit(plan, problem, plan.start).draws,
    )
    u = space.unconstrain(draws.reshape(-1, len(space.names)))
    for stage in follow(problem, space, (u, np.zeros(len(u))), plan.start, _CLOUD, plan.view):
        yield stage.begin, stage
        if stage.begin + stage.days >= plan.end:
            return


def _refitted(plan: Plan, problem: Problem) -> Iterator[tuple[int, Stage]]:
    every = plan.refit_every if plan.model.free or plan.window or plan.demean else _LONG
    for known in range(plan.start, plan.end, every):
        try:
            u = _standing_points(plan, _fit(plan, problem, known))
        except (FitError, DataError) as error:
            if known == plan.start:
                raise
            where = plan.series.describe(known - 1)
            message = f"The fit up to {where} failed, and the one before it was kept."
            problem.warn(ConvergenceWarning, f"{message} {describe_failure(error)}")
        series, space = plan.view(known, known + every), plan.model.space()
        begin, even = known - plan.first(known), np.zeros(len(u))
        accuracy = calibrated(problem, space, u, even, series)
        past, increments = evaluated(problem, space, u, series, begin, accuracy)
        usable = np.where(np.isfinite(past), 0.0, -np.inf)
        yield known, Stage(space, u, begin, usable, increments, series, accuracy, learns=False)


def _fit(plan: Plan, problem: Problem, known: int) -> Answer:
    past = plan.view(known, known)
    require_information(past)
    require_identified(plan.model, past)
    seed = int(np.random.default_rng([plan.seed, known]).integers(2**62))
    run = run_method(plan.model, past, plan.method, seed, problem.cores, plan.options)
    problem.warnings += run.warnings
    return run.answer


def _standing_points(plan: Plan, answer: Answer) -> Array:
    """A point estimate alone, or some of the draws."""
    if not plan.model.free:
        return np.empty((1, 0))
    x = answer.draws.reshape(-1, answer.draws.shape[-1])
    x = x[:: -(-len(x) // _KEPT)] if answer.point is None else answer.point.estimate[None]
    return plan.model.space().unconstrain(x)
