"""Tests over a whole period: of the breaches of the value at risk, and of one forecast against another."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, xlogy

from hiddendiff.model.formulas import Array, Real
from hiddendiff.numerics import hac

_NAMES = ("rate (Kupiec)", "independence (Christoffersen)", "both (Christoffersen)")
_MANY = 600  # breaches, beyond which χ² is as good as the exact law


def _fitted(*counts: Real) -> Real:
    """The highest log-likelihood of these counts of outcomes."""
    return sum(xlogy(count, count) for count in counts) - xlogy(sum(counts), sum(counts))


def _ratios(days: int, breaches: Real, runs: Real, chance: float) -> Array:
    """The three likelihood-ratio statistics. The days form a ring, so as many runs end as begin."""
    independent = _fitted(breaches, days - breaches)
    stated = xlogy(breaches, chance) + xlogy(days - breaches, 1 - chance)
    markov = _fitted(runs, breaches - runs) + _fitted(runs, days - breaches - runs)
    return 2 * np.array([independent - stated, markov - independent, markov - stated])


def _log_ways(total: Real, chosen: Real) -> Real:
    return gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1)


def breach_tests(breach: Array, chance: float) -> pd.DataFrame:
    """Whether breaches come at the stated rate, and independently.

    Breaches are few, so χ² is a poor guide. The p-values are mid-p values of the exact law of the
    number of breaches and of their runs; that of independence is given the number.
    """
    days, breaches = len(breach), int(breach.sum())
    observed = _ratios(days, breaches, int((breach & ~np.roll(breach, 1)).sum()), chance)
    most = min(max(breaches, int(stats.binom.isf(1e-15, days, chance))), days - 1)
    if most > _MANY or breaches == days:
        p_values = stats.chi2.sf(observed, [1, 1, 2])
    else:
        k, r = np.tril_indices(most + 1)
        k, r = (each[(r > 0) & (r <= days - k)] for each in (k, r))
        ways = np.log(days / r) + _log_ways(k - 1, r - 1) + _log_ways(days - k - 1, r - 1)
        k, r, ways = np.r_[0, k], np.r_[0, r], np.r_[0.0, ways]
        chances = np.exp(ways + xlogy(k, chance) + xlogy(days - k, 1 - chance))
        given = np.exp(np.where(k == breaches, ways - _log_ways(days, breaches), -np.inf))
        gaps = _ratios(days, k, r, chance) - observed[:, None]
        as_extreme = np.where(np.abs(gaps) < 1e-7, 0.5, gaps > 0)
        p_values = (as_extreme * [chances, given, chances]).sum(axis=1)
    table = pd.DataFrame(
        {"statistic": np.maximum(observed, 0.0), "p_value": p_values}, index=_NAMES
    )
    return table.rename_axis("test")


def diebold_mariano(differences: Array, horizon: int) -> tuple[float, float]:
    """The statistic and two-sided p-value for a mean difference of zero between two scores."""
    count = len(differences)
    if count < 10 or not np.ptp(differences):
        return np.nan, np.nan
    width = min(max(hac.bandwidth(count, 0.5), 4 * horizon), count // 2)
    variance = hac.long_run_covariance((differences - differences.mean())[:, None], width)[0, 0]
    statistic = differences.mean() / np.sqrt(variance / count)
    return float(statistic), float(
        2 * stats.t.sf(abs(statistic), hac.degrees_of_freedom(count, width))
    )
