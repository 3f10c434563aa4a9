"""One stage's forecasts, and how each day's observation scored under them.

The law of a coming observation is a mixture, over parameter points and over states. The states are
drawn from the exact filter and carried forward; given a state, the observation's own law is exact.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from hiddendiff.analysis.futures import futures
from hiddendiff.backtesting.plan import Plan
from hiddendiff.data.covariates import lags
from hiddendiff.data.series import MEASURE
from hiddendiff.errors import FitError
from hiddendiff.filtering.quadrature.batch import Batch
from hiddendiff.filtering.quadrature.smoothing import Smoother
from hiddendiff.methods.common.cloud import Stage
from hiddendiff.methods.common.weights import resampled
from hiddendiff.model.formulas import Array, Constants
from hiddendiff.model.observations import Observation

_POINTS, _STATES, _DAYS_AT_ONCE = 32, 640, 100
_MORE_STATES = 4  # times as many, where the log score rests on them too
_TAIL_STEP = 0.9
_TAIL = np.exp(np.arange(-4.5, 6.5, _TAIL_STEP))  # distances into a tail, in its own scale


class _Mixture(NamedTuple):
    """For each day, the observation's law. The axes are (day, parameter point, state)."""

    observation: Observation
    x: Array
    noise: Constants
    weights: Array

    def _mean(self, function: Callable[..., Array], y: Array) -> Array:
        with np.errstate(over="ignore"):
            return (function(y[:, None, None], self.x, self.noise).mean(axis=2) * self.weights).sum(
                axis=1
            )

    def cdf(self, y: Array) -> Array:
        return self._mean(self.observation.cdf, y)

    def log_density(self, y: Array) -> Array:
        terms = self.observation.log_density(y[:, None, None], self.x, self.noise)
        with np.errstate(divide="ignore"):
            return logsumexp(terms + np.log(self.weights[..., None] / self.x.shape[2]), axis=(1, 2))

    def density(self, y: Array) -> Array:
        return self._mean(lambda *given: np.exp(self.observation.log_density(*given)), y)

    def lower_tail(self, chance: float, draws: Array) -> tuple[Array, Array]:
        """The quantile, by Newton's steps on log F from that of some draws; and the mean below it."""
        q, spread = np.quantile(draws, chance, axis=(1, 2)), draws.std(axis=(1, 2))
        for _ in range(30):
            below = np.maximum(self.cdf(q), 1e-300)
            scale, miss = below / np.maximum(self.density(q), 1e-300), np.log(chance / below)
            q = q + np.clip(scale * miss, -spread, spread)
            if np.abs(miss).max() < 0.02:
                break
        # E[q − Y | Y < q] = ∫ F(q − d) dd / F(q), here by the trapezoid rule in log d.
        area = sum(d * _TAIL_STEP * self.cdf(q - scale * d) for d in _TAIL) / chance
        return q, q - scale * (area + _TAIL[0] * _TAIL_STEP / np.expm1(_TAIL_STEP))


def scored(plan: Plan, known: int, stage: Stage) -> pd.DataFrame:
    """A row for each forecast of a stage whose first knows so many observations."""
    days, rng = min(stage.days, plan.end - known), np.random.default_rng([plan.seed, known, 1])
    series = plan.view(known, known + days + plan.horizon)
    # One step ahead, the filter's own constants give the score. They hold any second series too.
    exact_scores = plan.horizon == 1 and MEASURE not in series.side
    chosen = np.unique(resampled(stage.first_weights, _POINTS, rng), return_counts=True)
    values = {
        n: v + np.zeros(len(chosen[0])) for n, v in stage.space.values(stage.u[chosen[0]]).items()
    }
    each = _STATES * (1 if exact_scores else _MORE_STATES) // len(chosen[0])
    batch = Batch.at(plan.model, stage.series, values, stage.accuracy)
    origins = stage.begin - 1 + np.arange(days)
    states = np.stack(
        [
            Smoother(batch, row).filtered().quantiles(origins, each, rng)
            for row in range(len(chosen[0]))
        ],
        axis=1,
    )
    gained = stage.log_weights[chosen[0], :days] - stage.first_weights[chosen[0], None]
    weights = (chosen[1][:, None] * np.exp(gained - gained.max(axis=0))).T
    weights, values = (
        weights / weights.sum(axis=1, keepdims=True),
        {n: v[:, None] for n, v in values.items()},
    )
    longest = max(plan.model.covariates.lags.values(), default=0)
    earlier = lags(series.given, longest).to_numpy().T if longest else []
    parts = []
    for rows in np.split(np.arange(days), range(_DAYS_AT_ONCE, days, _DAYS_AT_ONCE)):
        at, rng = origins[rows, None, None], np.random.default_rng([plan.seed, known, 2, rows[0]])
        sides = [series.at(at + step) for step in range(plan.horizon + 1)]
        recent = [column[at + 1] for column in earlier]
        x, draws, noise = deque(
            futures(plan.model, values, states[rows], series.y[at], sides, recent, rng), 1
        )[0]
        mixture, y = (
            _Mixture(plan.model.observation, x, noise, weights[rows]),
            series.y[origins[rows] + plan.horizon],
        )
        if exact_scores:
            before = stage.log_weights[:, rows]
            score = logsumexp(before + stage.increments[:, rows], axis=0) - logsumexp(
                before, axis=0
            )
        else:
            score = mixture.log_density(y)
        parts.append(_columns(plan, mixture, y, score, draws, plan.mean(known), rng))
    index = plan.series.given.index[known + plan.horizon - 1 :][:days]
    return pd.concat(parts).set_axis(index)


def _columns(
    plan: Plan,
    mixture: _Mixture,
    y: Array,
    score: Array,
    draws: Array,
    mean: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    seen, pit = ~np.isnan(y), mixture.cdf(y)
    if plan.model.observation.discrete:
        pit += rng.uniform(size=len(y)) * (mixture.cdf(y - 1) - pit)
    if not np.isfinite(score[seen]).all():
        raise FitError(
            "No grid gives the forecast of some day. Look for outliers, and check the units."
        )
    columns = {"log_score": np.where(seen, score, np.nan), "pit": np.where(seen, pit, np.nan)}
    if plan.model.observation.takes_returns:
        quantile, beyond = mixture.lower_tail(1 - plan.risk_level, draws)
        columns |= {"value_at_risk": -quantile - mean, "expected_shortfall": -beyond - mean}
    return pd.DataFrame(columns)
