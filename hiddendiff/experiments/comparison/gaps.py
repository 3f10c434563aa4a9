"""How far a method's answer lies from the exact posterior, and whether chance can explain that.

There are two gaps for each parameter. The *distance* is (estimate − exact mean) / exact sd, and the
*spread* is sd / exact sd. The reference is a sample too, so a gap's Monte Carlo error joins two:

    variance of the gap = the method's Monte Carlo variance + the reference's.

A gap *exceeds* its error if a two-sided t test rejects a gap of zero at the 0.27% level. That takes
three errors for long chains, but up to 9.2 for a filter's four runs, and 236 for two.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from hiddendiff.model import Array
from hiddendiff.results import container
from hiddendiff.results.answer import PARTICLES, SAMPLING, SEQUENTIAL
from hiddendiff.results.arviz_versions import Result, effective_size
from hiddendiff.results.summaries import summary

FALSE_ALARMS = 2 * stats.norm.sf(3)  # 0.27%: the share of a right method's gaps that are marked
NUMBERS = ["spread", "distance_mcse", "spread_mcse", "distance_limit"]
VERDICTS = ["distance_exceeds", "spread_exceeds"]
_KURTOSIS_CAP = 3  # times the reference's


class MonteCarloError(NamedTuple):
    """A Monte Carlo standard error, and the largest gap that it puts down to chance. NaN if unknown."""

    size: float
    limit: float

    @classmethod
    def estimated(cls, size: float, freedom: float = np.inf) -> "MonteCarloError":
        """An error whose estimate has these degrees of freedom."""
        return cls(size, size * float(stats.t.isf(FALSE_ALARMS / 2, freedom)))

    def joined(self, other: "MonteCarloError") -> "MonteCarloError":
        """The error of a difference. The limits add as the errors do, which is Banerjee's rule.

        Welch's rule would mark a filter of four runs four times too often: when its runs happen to
        agree, it credits the sum with the reference's many degrees of freedom.
        """
        return MonteCarloError(np.hypot(self.size, other.size), np.hypot(self.limit, other.limit))


_NONE = MonteCarloError(0.0, 0.0)
_UNKNOWN = MonteCarloError(np.nan, np.nan)


class MonteCarloErrors(NamedTuple):
    """The Monte Carlo errors of one parameter's estimate, and of the logarithm of its sd."""

    estimate: MonteCarloError
    log_sd: MonteCarloError


def gaps(result: Result, reference: Result) -> pd.DataFrame:
    """A row for each parameter: the two gaps, their errors, and whether they exceed them.

    `distance_limit` is the largest distance that would not exceed its error.
    """
    own, exact = summary(result), summary(reference)
    table = pd.DataFrame({"distance": (own["estimate"] - exact["estimate"]) / exact["sd"]})
    table["spread"] = own["sd"] / exact["sd"]
    if result is reference:
        return table
    draws, exact_draws = container.draws_of(result), container.draws_of(reference)
    rows = {}
    for name, (distance, spread) in table.iterrows():
        alone = errors_of_chains(exact_draws[name], _kurtosis(exact_draws[name]))
        if result.attrs["kind"] == SAMPLING:
            ours, theirs = _errors_of_estimate(result, own["sd"][name]), alone
        else:
            kurtosis = shared_kurtosis(draws[name], exact_draws[name])
            ours = _errors_of_sample(result, draws[name], kurtosis)
            theirs = errors_of_chains(exact_draws[name], kurtosis)
        location = ours.estimate.joined(theirs.estimate)
        log_spread = ours.log_sd.joined(theirs.log_sd)
        limit = location.limit / exact["sd"][name]
        # The divisor has an error too. It vanishes at a distance of zero, and so is not in the test.
        of_divisor = distance * alone.log_sd.size
        rows[name] = {
            "distance_mcse": np.hypot(location.size / exact["sd"][name], of_divisor),
            "spread_mcse": spread * log_spread.size,
            "distance_limit": limit,
            "distance_exceeds": _exceeds(distance, limit),
            "spread_exceeds": _exceeds(np.log(spread) if spread else -np.inf, log_spread.limit),
        }
    return table.join(pd.DataFrame.from_dict(rows, orient="index"))


def _exceeds(gap: float, limit: float) -> bool | None:
    return None if np.isnan(gap) or np.isnan(limit) else bool(abs(gap) > limit)


def _errors_of_estimate(result: Result, sd: float) -> MonteCarloErrors:
    """A frequentist estimate has none, unless its optimiser is stochastic."""
    if "monte_carlo_error" not in result.attrs:
        return MonteCarloErrors(_NONE, _NONE)
    size = result.attrs["monte_carlo_error"] * sd  # it is stored in standard errors
    return MonteCarloErrors(MonteCarloError.estimated(size), _UNKNOWN)


def _errors_of_sample(result: Result, draws: Array, kurtosis: float) -> MonteCarloErrors:
    """A Bayesian method's own errors, by the kind of its draws (chain, draw)."""
    attrs = result.attrs
    if not np.ptp(draws):  # no chance makes a posterior's draws all equal
        return MonteCarloErrors(_NONE, _NONE)
    if attrs["kind"] == PARTICLES:
        return errors_of_runs(draws)
    errors = errors_of_chains(draws, kurtosis)
    if attrs["kind"] == SEQUENTIAL:
        # Resampled from weighted points, whose error comes on top. Both steps are taken for
        # independent sampling, which overstates the error.
        inflation = np.sqrt(1 + draws.size / attrs["importance_ess"])
        inflated = (MonteCarloError(inflation * size, inflation * limit) for size, limit in errors)
        return MonteCarloErrors(*inflated)
    return errors


def errors_of_chains(draws: Array, kurtosis: float) -> MonteCarloErrors:
    """From the effective sample sizes of Markov chains, or of independent draws (chain, draw).

    The sd's error also rests on the `kurtosis` of their law.
    """
    size = effective_size(draws, "mean")
    size_of_squares = effective_size((draws - draws.mean()) ** 2, "mean")
    error_of_mean = draws.std(ddof=1) / np.sqrt(size)
    error_of_log_sd = np.sqrt((kurtosis - 1) / size_of_squares) / 2
    return MonteCarloErrors(
        MonteCarloError.estimated(error_of_mean, max(size - 1, 1)),
        MonteCarloError.estimated(error_of_log_sd, max(size_of_squares - 1, 1)),
    )


def shared_kurtosis(draws: Array, exact_draws: Array) -> float:
    """The kurtosis of the law that both samples have, if the method is right.

    A sample that has missed a long tail has too small an sd, and too small a kurtosis to show it. So
    this is the larger of the two. It is capped, or a wild draw would excuse the spread that it causes.
    """
    exact = _kurtosis(exact_draws)
    return float(np.clip(_kurtosis(draws), exact, _KURTOSIS_CAP * exact))


def _kurtosis(draws: Array) -> float:
    """3 for a normal law, and 1, the least possible, for draws that never move."""
    return float(np.mean((draws - draws.mean()) ** 4) / draws.var() ** 2) if np.ptp(draws) else 1.0


def errors_of_runs(draws: Array) -> MonteCarloErrors:
    """From the differences between a filter's runs, with the axes (run, draw).

    A run's draws share their ancestors, so only the runs are independent. One run shows no error.
    """
    runs = len(draws)
    if runs == 1:
        return MonteCarloErrors(_UNKNOWN, _UNKNOWN)
    squares = (draws - draws.mean()) ** 2
    error_of_mean = stats.sem(draws.mean(axis=1))
    error_of_variance = stats.sem(squares.mean(axis=1))
    error_of_log_sd = error_of_variance / (2 * squares.mean()) if np.ptp(draws) else np.nan
    sizes = error_of_mean, error_of_log_sd
    return MonteCarloErrors(*(MonteCarloError.estimated(size, runs - 1) for size in sizes))
