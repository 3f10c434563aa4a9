"""Two plain forecasts of returns that a model of volatility should beat."""

import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

from hiddendiff.backtesting.plan import Plan
from hiddendiff.errors import ConvergenceWarning
from hiddendiff.model.formulas import Array


def baselines(plan: Plan) -> dict[str, pd.DataFrame]:
    """Each one's table, on the backtest's own days and windows. GARCH needs the package arch."""
    if not plan.model.observation.takes_returns:
        return {}
    found = {"constant variance": _constant_variance(plan)}
    return found | ({"GARCH(1,1)": _garch(plan)} if find_spec("arch") else {})


def _table(plan: Plan, mean: Array, scale: Array, freedom: Array) -> pd.DataFrame:
    """For forecasts by Student's law."""
    y, chance = plan.series.given.iloc[plan.start + plan.horizon - 1 :], 1 - plan.risk_level
    law, z = stats.t(freedom, mean, scale), stats.t.ppf(chance, freedom)
    beyond = (freedom + z**2) / (freedom - 1) * stats.t.pdf(z, freedom) / chance
    columns = {"log_score": law.logpdf(y), "pit": law.cdf(y), "value_at_risk": -mean - scale * z}
    return pd.DataFrame(columns | {"expected_shortfall": scale * beyond - mean}, index=y.index)


def _constant_variance(plan: Plan) -> pd.DataFrame:
    """Independent normal returns of unknown mean and variance, under Jeffreys' prior."""
    y = pd.Series(plan.series.given.to_numpy())
    past = y.expanding() if plan.window is None else y.rolling(plan.window, min_periods=1)
    count, mean, sd = (
        each.to_numpy()[plan.start - 1 : plan.end - 1]
        for each in (past.count(), past.mean(), past.std())
    )
    return _table(plan, mean, sd * np.sqrt(1 + 1 / count), count - 1)


def _garch(plan: Plan) -> pd.DataFrame:
    """With a constant mean and normal errors, by maximum likelihood. Missing days are passed over."""
    from arch import arch_model

    y, means, variances, failed = plan.series.given.to_numpy(), [], [], 0
    for known in range(plan.start, plan.end, plan.refit_every):
        past, later = (
            y[plan.first(known) : known],
            y[known : min(known + plan.refit_every, plan.end) - 1],
        )
        past, unit = past[~np.isnan(past)], np.nanstd(past)
        fit = arch_model(past / unit, rescale=False).fit(disp="off", show_warning=False)
        (mean, omega, alpha, beta), failed = fit.params, failed + bool(fit.convergence_flag)
        errors = np.r_[past[-1], later[~np.isnan(later)]] / unit - mean
        ahead = lfilter(
            [1],
            [1, -beta],
            omega + alpha * errors**2,
            zi=[beta * fit.conditional_volatility[-1] ** 2],
        )[0]
        ahead = ahead[np.r_[0, np.cumsum(~np.isnan(later))]]
        for _ in range(plan.horizon - 1):
            ahead = omega + (alpha + beta) * ahead
        means.append(np.full(len(ahead), mean * unit))
        variances.append(ahead * unit**2)
    if failed:
        warnings.warn(
            f"{failed} fits of the GARCH baseline did not converge.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return _table(plan, np.concatenate(means), np.sqrt(np.concatenate(variances)), np.array(1e9))
