"""Tests over a whole period: of the breaches of the value at risk, and of one forecast against another."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, xlogy

from hiddendiff.model import Array, Real
from hiddendiff.numerics import hac

_NAMES = ("rate (Kupiec)", "independence (Christoffersen)", "both (Christoffersen)")
_MANY = 600  # breaches, beyond which χ² is as good as the exact law
_NEGLIGIBLE = 1e-15  # the probability of the counts of breaches that the exact law leaves out
_TIE = 1e-7  # statistics that are closer than this differ only by rounding
_FEWEST_DAYS = 10  # with fewer, a long-run variance cannot be estimated


def _best_fit(*counts: Real) -> Real:
    """The highest log-likelihood of these counts of outcomes."""
    return sum(xlogy(count, count) for count in counts) - xlogy(sum(counts), sum(counts))


def _likelihood_ratios(days: int, breaches: Real, runs: Real, chance: float) -> Array:
    """The three likelihood-ratio statistics. The days form a ring, so as many runs end as begin."""
    independent = _best_fit(breaches, days - breaches)
    stated = xlogy(breaches, chance) + xlogy(days - breaches, 1 - chance)
    markov = _best_fit(runs, breaches - runs) + _best_fit(runs, days - breaches - runs)
    return 2 * np.array([independent - stated, markov - independent, markov - stated])


def _log_choose(total: Real, chosen: Real) -> Real:
    """The logarithm of the binomial coefficient."""
    return gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1)


def without_overlap(breach: pd.Series, horizon: int) -> Array:
    """Every `horizon`-th day's breach, since forecasts that overlap are dependent.

    `breach` is NaN on the days that have no score, which are left out.
    """
    return breach.iloc[::horizon].dropna().to_numpy(bool)


def breach_tests(breach: Array, chance: float) -> pd.DataFrame:
    """Whether breaches come at the stated rate, and independently.

    Breaches are few, so χ² is a poor guide. The p-values are mid-p values of the exact law of the
    number of breaches and of their runs; that of independence is given the number.

    `breach` has a boolean for each day, and `chance` is the stated probability of one.
    """
    days = len(breach)
    breaches = int(breach.sum())
    runs = int((breach & ~np.roll(breach, 1)).sum())
    observed = _likelihood_ratios(days, breaches, runs, chance)
    most = min(max(breaches, int(stats.binom.isf(_NEGLIGIBLE, days, chance))), days - 1)
    if most > _MANY or breaches == days:
        p_values = stats.chi2.sf(observed, [1, 1, 2])
    else:
        k, r, log_ways = _arrangements(days, most)
        joint = np.exp(log_ways + xlogy(k, chance) + xlogy(days - k, 1 - chance))
        given = np.exp(np.where(k == breaches, log_ways - _log_choose(days, breaches), -np.inf))
        gaps = _likelihood_ratios(days, k, r, chance) - observed[:, None]
        as_extreme = np.where(np.abs(gaps) < _TIE, 0.5, gaps > 0)
        p_values = (as_extreme * [joint, given, joint]).sum(axis=1)
    columns = {"statistic": np.maximum(observed, 0.0), "p_value": p_values}
    return pd.DataFrame(columns, index=pd.Index(_NAMES, name="test"))


def _arrangements(days: int, most: int) -> tuple[Array, Array, Array]:
    """Each count k ≤ `most` of breaches in r runs, and the log of the ways to lay them on the ring."""
    k, r = np.tril_indices(most + 1)
    possible = (r > 0) & (r <= days - k)
    k, r = k[possible], r[possible]
    log_ways = np.log(days / r) + _log_choose(k - 1, r - 1) + _log_choose(days - k - 1, r - 1)
    return np.r_[0, k], np.r_[0, r], np.r_[0.0, log_ways]  # there is one way to have no breach


def diebold_mariano(differences: Array, horizon: int) -> tuple[float, float]:
    """The statistic and two-sided p-value for a mean difference of zero between two scores."""
    count = len(differences)
    if count < _FEWEST_DAYS or not np.ptp(differences):
        return np.nan, np.nan
    # Forecasts overlap for `horizon` days. The kernel is several times as wide, so that it gives
    # those lags nearly their full weight.
    width = min(max(hac.bandwidth(count, 0.5), 4 * horizon), count // 2)
    variance = hac.long_run_covariance((differences - differences.mean())[:, None], width)[0, 0]
    statistic = differences.mean() / np.sqrt(variance / count)
    p_value = 2 * stats.t.sf(abs(statistic), hac.degrees_of_freedom(count, width))
    return float(statistic), float(p_value)
