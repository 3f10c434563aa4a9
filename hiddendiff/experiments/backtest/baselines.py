"""Two plain forecasts of returns that a model of volatility should beat.

They see what the model sees: the same windows, the same missing days, and the same covariates of
the mean, which they take by least squares.
"""

import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

from hiddendiff.data.covariates import lagged
from hiddendiff.errors import ConvergenceWarning
from hiddendiff.experiments.backtest.rolling_origin import BacktestPlan
from hiddendiff.model import Array

_NORMAL = 1e9  # degrees of freedom at which Student's law is the normal one


class _Block(NamedTuple):
    """The data of the forecasts between two refits, by position in their view.

    The returns are y = known + design · coefficients + noise. A row that cannot be used has NaN in y.
    """

    y: Array
    known: Array
    design: Array
    origins: Array
    targets: Array
    rows: Array  # the position of each of the user's rows


class _StudentForecast(NamedTuple):
    """Each day's observation, and the Student's t law that forecast it. All have shape (days,)."""

    y: Array
    mean: Array
    scale: Array
    freedom: Array


def baseline_tables(plan: BacktestPlan) -> dict[str, pd.DataFrame]:
    """Each one's table, on the backtest's own days and windows. GARCH needs the package arch."""
    if not plan.model.observation.takes_returns:
        return {}
    blocks = list(_blocks(plan))
    found = {"constant variance": [_constant_variance(plan, block) for block in blocks]}
    if find_spec("arch"):
        found["GARCH(1,1)"] = _garch(plan, blocks)
    return {name: _table(plan, _StudentForecast(*np.hstack(each))) for name, each in found.items()}


def _blocks(plan: BacktestPlan) -> Iterator[_Block]:
    model = plan.model
    for served in plan.blocks(plan.refit_every):
        _, series, offset, _ = plan.view(plan.origins[served[0]] + 1, plan.targets[served[-1]] + 1)
        values = series.lag_values
        known = np.zeros(len(series))
        columns = [np.ones(len(series))]
        for name, column in model.covariates.in_role("mean").items():
            x = series.covariates[column]
            lag = model.covariates.lags.get(column, plan.horizon)
            if lag < plan.horizon:  # it is not known yet: regress on the latest that is
                columns.append(lagged(values, lag + plan.horizon - 1))
            elif name in model.fixed:
                known += model.fixed[name] * x
            else:
                columns.append(x)
        design = np.column_stack(columns)
        usable = series.seen & np.isfinite(design).all(axis=1)
        design = np.nan_to_num(design)
        origins = plan.origins[served] - offset
        targets = plan.targets[served] - offset
        past = usable & (np.arange(len(series)) <= origins[0])
        design[:, 1:] -= design[past, 1:].mean(axis=0)  # so that a far origin loses no digits
        sizes = np.abs(design[past]).max(axis=0)
        design /= np.where(sizes > 0, sizes, 1)
        yield _Block(np.where(usable, values, np.nan), known, design, origins, targets, series.rows)


def _table(plan: BacktestPlan, forecast: _StudentForecast) -> pd.DataFrame:
    """Scores and risks. `beyond` is the standard t law's expected shortfall, −E[Z | Z < z]."""
    y, mean, scale, freedom = forecast
    chance = 1 - plan.risk_level
    law = stats.t(freedom, mean, scale)
    z = stats.t.ppf(chance, freedom)
    beyond = (freedom + z**2) / (freedom - 1) * stats.t.pdf(z, freedom) / chance
    columns = {"log_score": law.logpdf(y), "pit": law.cdf(y), "value_at_risk": -mean - scale * z}
    return pd.DataFrame(columns | {"expected_shortfall": scale * beyond - mean})


def _constant_variance(plan: BacktestPlan, block: _Block) -> _StudentForecast:
    """A regression with independent normal errors, under Jeffreys' prior, updated every day."""
    used = ~np.isnan(block.y)
    table = np.column_stack([block.design, block.y - block.known])
    table[~used] = 0.0
    # Each day's window is a difference of running sums, of the rows' products and of their number.
    products = np.cumsum(table[:, :, None] * table[:, None, :], axis=0)
    counts = np.cumsum(used)
    sums = products[block.origins]
    count = counts[block.origins]
    if plan.window is not None:
        last_dropped = np.searchsorted(block.rows, block.origins) - plan.window
        rolling = last_dropped >= 0
        sums[rolling] -= products[block.rows[last_dropped[rolling]]]
        count[rolling] -= counts[block.rows[last_dropped[rolling]]]
    inverse = np.linalg.pinv(sums[:, :-1, :-1], hermitian=True)
    coefficients = np.einsum("dij,dj->di", inverse, sums[:, :-1, -1])
    freedom = count - np.linalg.matrix_rank(sums[:, :-1, :-1], hermitian=True)
    variance = (sums[:, -1, -1] - (coefficients * sums[:, :-1, -1]).sum(axis=1)) / freedom
    x = block.design[block.targets]
    leverage = np.einsum("di,dij,dj->d", x, inverse, x)
    mean = block.known[block.targets] + (x * coefficients).sum(axis=1)
    scale = np.sqrt(variance * (1 + leverage))
    return _StudentForecast(block.y[block.targets], mean, scale, freedom)


def _garch(plan: BacktestPlan, blocks: list[_Block]) -> list[_StudentForecast]:
    """GARCH(1,1) with normal errors, by maximum likelihood. Missing days are passed over.

    The variance follows h[t+1] = omega + alpha (r[t] − mean)² + beta h[t].
    """
    from arch import arch_model

    forecasts = []
    failed = 0
    for block in blocks:
        used = np.flatnonzero(~np.isnan(block.y))
        past = used[used <= block.origins[0]]
        slopes = np.linalg.lstsq(block.design[past], (block.y - block.known)[past])[0][1:]
        explained = block.known + block.design[:, 1:] @ slopes
        returns = block.y - explained
        unit = returns[past].std()
        fit = arch_model(returns[past] / unit, rescale=False).fit(disp="off", show_warning=False)
        failed += bool(fit.convergence_flag)
        mean, omega, alpha, beta = fit.params
        later = used[len(past) - 1 :]
        last_variance = fit.conditional_volatility[-1] ** 2
        news = omega + alpha * (returns[later] / unit - mean) ** 2
        after_each = lfilter([1], [1, -beta], news, zi=[beta * last_variance])[0]
        variance = after_each[np.searchsorted(later, block.origins, side="right") - 1]
        for _ in range(plan.horizon - 1):
            variance = omega + (alpha + beta) * variance
        means = explained[block.targets] + mean * unit
        scales = np.sqrt(variance) * unit
        freedom = np.full(len(means), _NORMAL)
        forecasts.append(_StudentForecast(block.y[block.targets], means, scales, freedom))
    if failed:
        message = f"{failed} fits of the GARCH baseline did not converge."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return forecasts
