"""The filter at some of a period's parameter points, on a grid that suits its forecasts."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hiddendiff.errors import GridError, GridWarning
from hiddendiff.experiments.backtest.rolling_origin import Period
from hiddendiff.filtering import Smoother, filter_for
from hiddendiff.methods.contract import Problem
from hiddendiff.model import Array, Generator
from hiddendiff.numerics.weights import resampled

_PROBES = 2  # parameter points at which the grid is checked
_TOLERANCE = 0.003  # of one day's log score, on a finer and wider grid


class Days(NamedTuple):
    """Some forecasts of a period, as positions in its view."""

    origins: Array
    targets: Array
    columns: Array  # of the stage's weights, once each origin is known


class Points(NamedTuple):
    """The filter at some parameter points, and their weights with the axes (point, day)."""

    smoothers: list[Smoother]
    weights: Array


class Filters:
    """Chooses parameter points of a period by their weights, and runs the filter at each."""

    def __init__(self, problem: Problem, period: Period, days: Days) -> None:
        self._problem = problem
        self._stage = period.stage
        self._filter = filter_for(period.view.model, period.view.series)
        self.accuracy = period.stage.accuracy
        for point in resampled(period.stage.first_weights, _PROBES, np.random.default_rng(0)):
            with suppress(GridError):  # such a point is reported if a forecast comes to need it
                self.accuracy = _confirmed(self._smoother(point), days).accuracy

    def _smoother(self, point: int) -> Smoother:
        values = self._stage.space.values(self._stage.u[point])
        return self._filter.smoother(values, self.accuracy)

    def points(self, days: Days, count: int, rng: Generator) -> Points:
        """Points drawn by their weights on the first of these days, and reweighted on the others."""
        log_weights = self._stage.log_weights[:, days.columns]
        copies = Counter(resampled(log_weights[:, 0], count, rng).tolist())
        smoothers = {}
        for point in copies:
            with suppress(GridError):
                smoothers[point] = self._smoother(point)
        chosen = list(smoothers)
        shares = np.array([copies[point] for point in chosen]) / count
        self._report_lost(count - round(shares.sum() * count), count, days)
        gained = log_weights[chosen] - log_weights[chosen, :1]
        return Points(list(smoothers.values()), softmax(np.log(shares)[:, None] + gained, axis=0))

    def _report_lost(self, lost: int, count: int, days: Days) -> None:
        where = self._filter.series.describe(days.origins[0])
        message = (
            f"After {where}, {lost} of {count} parameter points were too extreme to filter with"
        )
        if lost > count / 4:
            raise GridError(
                f"{message}. Fix or bound the parameters, or give them narrower priors."
            )
        if lost:
            self._problem.warn(GridWarning, f"{message}, and are left out of the forecasts.")


def _confirmed(smoother: Smoother, days: Days) -> Smoother:
    """The filter on a grid whose scores a finer and wider one confirms, as far as any can."""
    scores = smoother.log_predictive(days.origins, days.targets)
    while not smoother.accuracy.has_longest_tails:
        finer = smoother.with_accuracy(smoother.accuracy.refined)
        finer_scores = finer.log_predictive(days.origins, days.targets)
        if np.isfinite(scores).all() and np.allclose(scores, finer_scores, 0, _TOLERANCE):
            break
        smoother, scores = finer, finer_scores
    return smoother
