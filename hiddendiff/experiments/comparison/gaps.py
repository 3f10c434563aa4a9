"""How far a method's answer lies from the exact posterior, and whether chance can explain that.

There are two gaps for each parameter. The *distance* is (estimate − exact mean) / exact sd, and the
*spread* is sd / exact sd. The reference is a sample too, so a gap's Monte Carlo error joins two:

    variance of the gap = the method's Monte Carlo variance + the reference's.

A gap *exceeds* its error if it is beyond three such errors, or as far out in Student's t law where
an error rests on only a few independent runs or effective draws.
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
NUMBERS = ["spread", "distance_mcse", "spread_mcse"]
VERDICTS = ["distance_exceeds", "spread_exceeds"]


class Error(NamedTuple):
    """A Monte Carlo standard error, and the largest gap that it puts down to chance. NaN if unknown."""

    size: float
    limit: float

    @classmethod
    def estimated(cls, size: float, freedom: float = np.inf) -> "Error":
        """An error whose estimate has these degrees of freedom."""
        return cls(size, size * float(stats.t.isf(FALSE_ALARMS / 2, freedom)))

    def joined(self, other: "Error") -> "Error":
        """The error of a difference. The limits add as the errors do, which is Banerjee's rule.

        Welch's rule would mark a filter of four runs four times too often: when its runs happen to
        agree, it credits the sum with the reference's many degrees of freedom.
        """
        return Error(np.hypot(self.size, other.size), np.hypot(self.limit, other.limit))


_NONE = Error(0.0, 0.0)
_UNKNOWN = Error(np.nan, np.nan)


class Errors(NamedTuple):
    """Those of one parameter's estimate, and of the logarithm of its sd."""

    estimate: Error
    log_sd: Error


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
        ours = _errors(result, draws[name], own["sd"][name], exact_draws[name])
        theirs = errors_of_chains(exact_draws[name], draws[name] if _is_sample(result) else None)
        location = ours.estimate.joined(theirs.estimate)
        log_spread = ours.log_sd.joined(theirs.log_sd)
        limit = location.limit / exact["sd"][name]
        rows[name] = {
            "distance_mcse": location.size / exact["sd"][name],
            "spread_mcse": spread * log_spread.size,
            "distance_limit": limit,
            "distance_exceeds": _exceeds(distance, limit),
            "spread_exceeds": _exceeds(np.log(spread) if spread else -np.inf, log_spread.limit),
        }
    return table.join(pd.DataFrame.from_dict(rows, orient="index"))


def _exceeds(gap: float, limit: float) -> bool | None:
    return None if np.isnan(gap) or np.isnan(limit) else bool(abs(gap) > limit)


def _is_sample(result: Result) -> bool:
    return bool(result.attrs["kind"] != SAMPLING)


def _errors(result: Result, draws: Array, sd: float, exact_draws: Array) -> Errors:
    """The method's own errors, by the kind of its draws (chain, draw)."""
    attrs = result.attrs
    if attrs["kind"] == SAMPLING:
        if "monte_carlo_error" in attrs:  # of a stochastic optimiser, in standard errors
            return Errors(Error.estimated(attrs["monte_carlo_error"] * sd), _UNKNOWN)
        return Errors(_NONE, _NONE)  # the data alone decide it
    if attrs["kind"] == PARTICLES:
        return errors_of_runs(draws)
    errors = errors_of_chains(draws, exact_draws)
    if attrs["kind"] == SEQUENTIAL:
        # Resampled from weighted points, whose error comes on top. Both steps are taken for
        # independent sampling, which overstates the error.
        inflation = np.sqrt(1 + draws.size / attrs["importance_ess"])
        return Errors(*(Error(inflation * size, inflation * limit) for size, limit in errors))
    return errors


def errors_of_chains(draws: Array, others: Array | None = None) -> Errors:
    """From the effective sample sizes of Markov chains, or of independent draws (chain, draw).

    A sample that has missed a long tail has too small an sd, and too small a kurtosis to show it.
    So the sd's error takes the larger kurtosis of these draws and the `others` that they are set
    beside, which have the same law if the method is right.
    """
    size = effective_size(draws, "mean")
    size_of_squares = effective_size((draws - draws.mean()) ** 2, "mean")
    kurtosis = max(_kurtosis(each) for each in (draws, others) if each is not None)
    return Errors(
        Error.estimated(draws.std(ddof=1) / np.sqrt(size), max(size - 1, 1)),
        Error.estimated(np.sqrt((kurtosis - 1) / size_of_squares) / 2, max(size_of_squares - 1, 1)),
    )


def _kurtosis(draws: Array) -> float:
    """3 for a normal law, and 1, the least possible, for draws that never move."""
    return float(np.mean((draws - draws.mean()) ** 4) / draws.var() ** 2) if np.ptp(draws) else 1.0


def errors_of_runs(draws: Array) -> Errors:
    """From the differences between a filter's runs, with the axes (run, draw).

    A run's draws share their ancestors, so only the runs are independent. One run shows no error.
    """
    runs = len(draws)
    if runs == 1:
        return Errors(_UNKNOWN, _UNKNOWN)
    squares = (draws - draws.mean()) ** 2
    error_of_mean = stats.sem(draws.mean(axis=1))
    error_of_variance = stats.sem(squares.mean(axis=1))
    error_of_log_sd = error_of_variance / (2 * squares.mean()) if np.ptp(draws) else np.nan
    return Errors(*(Error.estimated(each, runs - 1) for each in (error_of_mean, error_of_log_sd)))
