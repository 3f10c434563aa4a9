"""The contrast's deconvolved transforms at many lags, combined by the generalised method of moments.

Each moment is E[φ(Y_(i+lag)) exp(i t Y_i)] / f*_ε(t) at one frequency, averaged over a band of
lags. The efficient weight is the inverse of the moments' long-run covariance. It is taken from a
long series simulated at the current estimate: a weight estimated from the data would share their
noise, which biases the estimate and shrinks its intervals. No likelihood is evaluated.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from hiddendiff.errors import MisspecificationWarning, OptionError, StartError
from hiddendiff.methods.common.newton import search_limits
from hiddendiff.methods.common.problem import Problem
from hiddendiff.methods.common.starts import starting_points
from hiddendiff.methods.common import hac
from hiddendiff.methods.contrast.solver import (
    ContrastOptions,
    Residuals,
    Solution,
    conclude,
    solve,
)
from hiddendiff.methods.contrast.transforms import Deconvolution, require_pairs
from hiddendiff.model.formulas import Array
from hiddendiff.results.answer import Answer

_WIDTHS, _LEAST_TRANSFORM = 3.0, 0.1  # the highest frequency: see `Deconvolution.cutoff`
_MOST_BANDS = 6
_PIECE, _LONGEST = 20_000, 400_000  # simulated steps: at once, and in all
_REJECT = 0.01


class Options(ContrastOptions):
    max_lag: Annotated[int, Field(ge=1)] | None = Field(
        None, description="longest lag; by default, from the data's persistence"
    )
    frequencies: int = Field(3, ge=1, le=12, description="frequencies in each band of lags")
    cutoff: Annotated[float, Field(gt=0)] | None = Field(
        None, description="highest frequency; by default, from the data"
    )
    ridge: float = Field(1e-3, gt=0, description="added to the moments' correlation matrix")


class Moments:
    """The chosen moments. φ = 1 needs no lag; φ₁ takes every band, and φ₂ the first two."""

    def __init__(self, setting: Deconvolution, options: Options, length: int) -> None:
        self.setting, self.space = setting, setting.model.space()
        memory = 2 / (1 - setting.signal.persistence)
        longest = options.max_lag or int(np.clip(memory, 2, max(length // 10, 2)))
        if longest > length // 2:
            raise OptionError(f"max_lag = {longest} is more than half of the series' length.")
        count = min(int(np.ceil(np.log2(longest))) + 1, _MOST_BANDS)
        ends = np.unique(np.rint(longest ** np.linspace(1, 0, count)).astype(int))
        self.bands = list(zip(np.r_[1, ends[:-1] + 1].tolist(), ends.tolist(), strict=True))
        self.lags = np.arange(1, longest + 1)
        self.cutoff = options.cutoff or setting.cutoff(_WIDTHS, _LEAST_TRANSFORM)
        self.t = self.cutoff * np.arange(1, options.frequencies + 1) / options.frequencies
        # y⁴ is too heavy-tailed for a variance seen through returns.
        second = [] if setting.model.observation.log_link else [(2, b) for b in self.bands[:2]]
        self.terms = [(0, (0, 0)), *((1, band) for band in self.bands), *second]
        # Turning the waves to the signal's centre keeps the ridge free of the data's location.
        self.turn = np.exp(-1j * self.t * setting.signal.mean)

    def shares(self, y: Array) -> tuple[Array, Array]:
        """The sample moments, and each time's centred share of them."""
        z, powers = self.setting.data(y)
        seen = ~np.isnan(z)
        waves = np.exp(1j * np.outer(np.nan_to_num(z), self.t))
        waves *= self.turn / self.setting.noise_transform(self.t)
        waves = np.hstack([waves.real, waves.imag])
        powers = np.nan_to_num(powers)
        blocks = [(powers[1, :, None], seen * 1.0)]  # the plain mean
        for power, band in self.terms:
            total, count = _ahead(powers[power], band) * seen, _ahead(powers[0], band) * seen
            require_pairs(int(count.sum()), band[0])
            blocks.append((total[:, None] * waves, count))
        means = [block.sum(axis=0) / count.sum() for block, count in blocks]
        pairs = zip(blocks, means, strict=True)
        centred = [(block - count[:, None] * mean) / count.mean() for (block, count), mean in pairs]
        return np.concatenate(means), np.hstack(centred)

    def residuals(self, y: Array, empirical: Array, whitener: Array) -> Residuals:
        """The whitened gaps between the model's moments and these `empirical` ones of y."""
        seen, t = ~np.isnan(y), np.r_[0.0, self.t]
        pairs = np.array([np.count_nonzero(seen[lag:] & seen[:-lag]) for lag in self.lags])
        averages = np.zeros((len(self.terms), len(self.lags), 3))
        for row, (power, (first, last)) in zip(averages, self.terms, strict=True):
            band = slice(max(first, 1) - 1, max(last, 1))
            row[band, power] = pairs[band] / pairs[band].sum()
        averages = averages.reshape(len(self.terms), -1)

        def at(u: Array) -> Array:
            transforms = self.setting.model_transforms(self.space.values(u), t, self.lags)
            terms = averages @ transforms[..., 1:].reshape(-1, len(self.t)) * self.turn
            model = np.r_[transforms[0, 1, 0].real, np.hstack([terms.real, terms.imag]).ravel()]
            return whitener @ (model - empirical)

        return at


def _ahead(values: Array, band: tuple[int, int]) -> Array:
    """At each time, the sum of the values that are `band[0]` to `band[1]` steps later."""
    first, last = band
    totals = np.cumsum(np.pad(values, (1, last)))
    return totals[last + 1 :] - totals[first : first + len(values)]


def run(problem: Problem, options: Options) -> Answer:
    """Weight at a rough start, estimate, weight again at that estimate, and estimate again."""
    model, series = problem.model, problem.series
    setting = Deconvolution.of(model, series).centred(series.y)
    moments, signal = Moments(setting, options, len(series)), setting.signal
    starts = starting_points(model, series, moments.space, model.boxes(), signal)
    limits, unit = search_limits(moments.space, starts[0], model.boxes()), np.sqrt(signal.variance)
    empirical, shares = moments.shares(series.y)
    if len(empirical) <= len(model.free):
        raise OptionError("There are too few moments: raise frequencies or max_lag.")
    u, tried = starts[0], starts
    if not model.state.is_stationary(model.state.constants(moments.space.values(u))):
        raise StartError("The state has no stationary law at the starting point.")
    for bandwidths in (200, 1500):
        covariance = _simulated_covariance(problem, moments, u, bandwidths)
        whitener = _whitener(covariance, options.ridge)
        solution = solve(moments.residuals(series.y, empirical, whitener), tried, limits, unit)
        u, tried = solution.u, np.array([solution.u, starts[0]])

    def refit(y: Array) -> Array:
        residuals = moments.residuals(y, moments.shares(y)[0], whitener)
        return solve(residuals, tried[:1], limits, unit).u

    scores = shares @ (whitener.T @ solution.jacobian)
    answer = conclude(problem, options, solution, limits, scores, signal.persistence, refit)
    answer.statistics |= _test_restrictions(problem, solution, whitener @ covariance @ whitener.T)
    answer.statistics |= {
        "cutoff": moments.cutoff,
        "moments": len(empirical),
        "max_lag": len(moments.lags),
    }
    return answer


def _simulated_covariance(problem: Problem, moments: Moments, u: Array, bandwidths: int) -> Array:
    """The moments' long-run covariance at u, under the data's own pattern of missing values.

    The simulation is so many `bandwidths` long: noise in the weights costs efficiency.
    """
    width = 6 * len(moments.lags)
    piece = max(_PIECE, 10 * width)
    values = {name: float(value) for name, value in moments.space.values(u).items()}
    seen, estimates = np.resize(problem.series.seen, piece), []
    for _ in range(-(-min(bandwidths * width, _LONGEST) // piece)):
        y = problem.model.simulate(piece, problem.rng, values)["y"].to_numpy()
        shares = moments.shares(np.where(seen, y, np.nan))[1]
        estimates.append(hac.long_run_covariance(shares, width))
    return np.mean(estimates, axis=0)


def _whitener(covariance: Array, ridge: float) -> Array:
    """A root of the regularised inverse."""
    sd = np.sqrt(np.diag(covariance))
    bends, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    return (axes / np.sqrt(np.abs(bends) + ridge)).T / sd


def _test_restrictions(problem: Problem, solution: Solution, whitened: Array) -> dict[str, float]:
    """Hansen's J. The ridge makes its null law a weighted sum of χ²₁, which is simulated."""
    statistic = len(problem.series) * solution.distance
    fitted, _ = np.linalg.qr(solution.jacobian)
    leftover = np.eye(len(whitened)) - fitted @ fitted.T
    weights = np.linalg.eigvalsh(leftover @ whitened @ leftover)
    null = problem.rng.standard_normal((4000, len(weights))) ** 2 @ weights
    p_value = (1 + np.count_nonzero(null >= statistic)) / (1 + len(null))
    if p_value < _REJECT:
        problem.warn(
            MisspecificationWarning,
            f"The over-identifying restrictions are rejected (J = {statistic:.1f}, against "
            f"{weights.sum():.1f} expected; p = {p_value:.4f}): no parameter value fits all the moments.",
        )
    return {"j_statistic": statistic, "j_expected": float(weights.sum()), "j_p_value": p_value}
