"""The contrast's deconvolved transforms at many lags, combined by the generalised method of moments.

Each moment is E[φ(Y_(i+lag)) exp(i t Y_i)] / f*_ε(t) at one frequency, averaged over a band of
lags. The efficient weight is the inverse of the moments' long-run covariance. It is taken from a
long series simulated at the current estimate: a weight estimated from the data would share their
noise, which biases the estimate and shrinks its intervals. No likelihood is evaluated.
"""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field
from scipy import stats

from hiddendiff.errors import MisspecificationWarning, OptionError
from hiddendiff.methods.common import hac
from hiddendiff.methods.common.newton import search_limits
from hiddendiff.methods.common.problem import Problem
from hiddendiff.methods.common.starts import starting_points, stationary_starts
from hiddendiff.methods.contrast.moments import Moments
from hiddendiff.methods.contrast.solver import (
    ContrastOptions,
    Solution,
    conclude,
    solve,
)
from hiddendiff.methods.contrast.transforms import Deconvolution
from hiddendiff.model.formulas import Array
from hiddendiff.results.answer import Answer

_WIDTHS, _LEAST_TRANSFORM = 3.0, 0.1  # the highest frequency: see `Deconvolution.cutoff`
_PIECE, _LONGEST = 20_000, 400_000  # simulated steps: at once, and in all
_REJECT = 0.001


class Options(ContrastOptions):
    max_lag: Annotated[int, Field(ge=1)] | None = Field(
        None, description="The longest lag used. By default, twice the state's memory."
    )
    frequencies: int = Field(
        3, ge=1, le=12, description="How many frequencies to use in each band of lags."
    )
    cutoff: Annotated[float, Field(gt=0)] | None = Field(
        None,
        description="The highest frequency used. By default it follows from the signal's spread "
        "and the noise.",
    )
    ridge: Annotated[float, Field(gt=0)] | None = Field(
        None,
        description="Added to the diagonal of the moments' correlation matrix, to steady its "
        "inverse. By default, 3 / n.",
    )


class _Simulated(NamedTuple):
    """The moments' long-run covariance, and their errors over stretches as long as the data."""

    covariance: Array
    stretches: Array


def run(problem: Problem, options: Options) -> Answer:
    """Weight at a rough start, estimate, weight again at that estimate, and estimate again."""
    model, series = problem.model, problem.series
    setting = Deconvolution.of(model, series).centred(series.y)
    cutoff = options.cutoff or setting.cutoff(_WIDTHS, _LEAST_TRANSFORM)
    t = cutoff * np.arange(1, options.frequencies + 1) / options.frequencies
    moments, signal = Moments(setting, len(series), options.max_lag, t), setting.signal
    starts = starting_points(model, series, moments.space, model.boxes(), signal)
    limits, unit = search_limits(moments.space, starts[0], model.boxes()), np.sqrt(signal.variance)
    empirical, shares = moments.shares(series.y)
    if len(empirical) <= len(model.free):
        raise OptionError("There are too few moments: raise frequencies or max_lag.")
    tried = stationary_starts(model, moments.space, starts)
    u = first = tried[0]
    for bandwidths in (200, 1500):
        simulated = _simulate(problem, moments, u, bandwidths)
        whitener = _whitener(simulated.covariance, options.ridge or 3 / len(series))
        solution = solve(moments.residuals(series.y, empirical, whitener), tried, limits, unit)
        u, tried = solution.u, np.array([solution.u, first])

    def refit(y: Array) -> Array:
        residuals = moments.residuals(y, moments.shares(y)[0], whitener)
        return solve(residuals, tried[:1], limits, unit).u

    scores = shares @ (whitener.T @ solution.jacobian)
    answer = conclude(problem, options, solution, limits, scores, signal.persistence, refit)
    answer.statistics |= _test_restrictions(problem, solution, whitener, simulated)
    answer.statistics |= {
        "cutoff": cutoff,
        "moments": len(empirical),
        "max_lag": len(moments.lags),
    }
    return answer


def _simulate(problem: Problem, moments: Moments, u: Array, bandwidths: int) -> _Simulated:
    """Simulate the moments at u, under the data's own pattern of missing values.

    The simulation is so many `bandwidths` long: noise in the weights costs efficiency.
    """
    width = 6 * len(moments.lags)
    piece = max(_PIECE, 10 * width)
    values = {name: float(value) for name, value in moments.space.values(u).items()}
    seen, count = np.resize(problem.series.seen, piece), len(problem.series)
    estimates, stretches = [], []
    for _ in range(-(-min(bandwidths * width, _LONGEST) // piece)):
        y = problem.model.simulate(piece, problem.rng, values)["y"].to_numpy()
        shares = moments.shares(np.where(seen, y, np.nan))[1]
        estimates.append(hac.long_run_covariance(shares, width))
        whole = shares[: piece // count * count].reshape(-1, count, shares.shape[1])
        # Centring on the piece's own mean took a share of each stretch's error away.
        stretches.append(whole.mean(axis=1) / np.sqrt(max(1 - count / piece, 0.5)))
    usable = 2 * count <= piece
    return _Simulated(np.mean(estimates, axis=0), np.vstack(stretches)[: None if usable else 0])


def _whitener(covariance: Array, ridge: float) -> Array:
    """A root of the regularised inverse."""
    sd = np.sqrt(np.diag(covariance))
    eigenvalues, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    return (axes / np.sqrt(np.abs(eigenvalues) + ridge)).T / sd


def _test_restrictions(
    problem: Problem, solution: Solution, whitener: Array, simulated: _Simulated
) -> dict[str, float]:
    """Hansen's J, against a log-normal law with the null's mean and variance.

    The ridge makes the null a weighted sum of χ²₁, and a persistent series spreads it further,
    so its variance is read off the simulation's stretches where there are enough of them.
    """
    count, statistic = len(problem.series), len(problem.series) * solution.distance
    fitted, _ = np.linalg.qr(solution.jacobian)
    leftover = whitener - fitted @ (fitted.T @ whitener)
    weights = np.linalg.eigvalsh(leftover @ simulated.covariance @ leftover.T)
    mean, variance = weights.sum(), 2 * weights @ weights
    if len(simulated.stretches) >= 20:
        null = count * ((simulated.stretches @ leftover.T) ** 2).sum(axis=1)
        mean, variance = max(mean, null.mean()), max(variance, null.var(ddof=1))
    spread = np.log1p(variance / mean**2)
    p_value = float(stats.lognorm.sf(statistic, np.sqrt(spread), scale=mean * np.exp(-spread / 2)))
    if p_value < _REJECT:
        problem.warn(
            MisspecificationWarning,
            f"The over-identifying restrictions are rejected (J = {statistic:.1f}, against "
            f"{mean:.1f} expected; p = {p_value:.1g}): no parameter value fits all the moments.",
        )
    return {"j_statistic": statistic, "j_expected": float(mean), "j_p_value": p_value}
