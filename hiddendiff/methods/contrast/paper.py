"""The contrast estimator of El Kolei and Pelgrin, with a frequency weight w.

It minimises (1/2π) ∫ w(t) |l*_θ(t) − m̂(t)|² dt, where m̂(t) is the mean over i of
φ(Y_(i+1)) exp(i t Y_i) / f*_ε(t). By Parseval's identity, w = 1 gives the paper's contrast
‖l_θ‖² − (2/n) Σ φ(Y_(i+1)) u*(Y_i), up to a constant. See docs/contrast.md.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from hiddendiff.errors import ApproximationWarning, OptionError
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.contrast.solver import ContrastOptions, Residuals, conclude, solve
from hiddendiff.methods.contrast.transforms import Deconvolution, require_pairs
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array
from hiddendiff.model.states.capabilities import has_constant_diffusion
from hiddendiff.results.answer import Answer

_WIDTHS, _LEAST_TRANSFORM = 3.0, 0.1  # the default cut-off: see `Deconvolution.cutoff`
_LEAST_INVERTIBLE = 1e-12  # dividing by a smaller transform would leave only rounding error
_PERSISTENT = 0.9  # above this, one lag hardly tells the speed of a weak state
_CHUNK = 4000  # pairs at once: their exponentials fit in the processor's cache


class Options(ContrastOptions):
    moment: Annotated[int, Field(ge=1, le=2)] | None = None
    """Which conditional moment of the state to match, 1 or 2. By default 1 for a constant diffusion
    and for Heston, and otherwise 2."""
    cutoff: PositiveFloat | None = None
    """The highest frequency used. By default it follows from the signal's spread and the noise."""
    weight: Literal["noise", "flat"] = "noise"
    """How to weigh the frequencies below the cut-off: "noise" plays down those that the noise
    swamps, and "flat" treats all alike."""
    origin: float | None = None
    """The zero from which y is measured in the moment. The default makes the estimate free of
    units; 0 gives the paper's."""
    nodes: int = Field(32, ge=4)
    """How many frequencies stand for the integral."""


class Contrast:
    """The contrast of one model, on the midpoint rule over (0, cutoff)."""

    def __init__(self, setting: Deconvolution, options: Options) -> None:
        model = setting.model
        self.setting, self.space = setting, model.space()
        # The paper's rule, except that y⁴ is too heavy-tailed for a variance seen through returns.
        observation = model.observation
        first = has_constant_diffusion(model.state) or observation.log_link or observation.leverage
        self.moment = options.moment or (1 if first else 2)
        if observation.leverage and self.moment == 2:
            raise OptionError("Leverage changes the second moment, so it needs moment=1.")
        self.cutoff = options.cutoff or setting.cutoff(_WIDTHS, _LEAST_TRANSFORM)
        spacing = self.cutoff / options.nodes
        self.t = spacing * (np.arange(options.nodes) + 0.5)
        self.noise = setting.noise_transform(self.t)
        if np.abs(self.noise).min() < _LEAST_INVERTIBLE:
            raise OptionError(
                f"At the cut-off {self.cutoff:g}, deconvolution multiplies the data's error by "
                f"over 1e12. Take one near {setting.cutoff(_WIDTHS, _LEAST_TRANSFORM):.3g}."
            )
        weight = np.abs(self.noise) ** 2 if options.weight == "noise" else 1.0
        self.root_weight = np.sqrt(weight * spacing / np.pi)  # t < 0 mirrors t > 0

    def _pairs(self, y: Array) -> Iterator[tuple[slice, Array, Array]]:
        """For one stretch of i after another: exp(i t z_i), and φ(Y_(i+1)) or 0 if either is missing."""
        for begin in range(0, len(y) - 1, _CHUNK):
            z, powers = self.setting.data(y[begin : begin + _CHUNK + 1])
            z, following = z[:-1], powers[self.moment, 1:]
            whole = ~np.isnan(z + following)
            features = np.empty((len(self.t), len(z)), complex)
            features[0] = np.exp(1j * self.t[0] * np.where(whole, z, 0.0))
            turn = features[0] ** 2  # the frequencies are evenly spaced, so each row is a product
            for j in range(1, len(self.t)):
                np.multiply(features[j - 1], turn, out=features[j])
            yield slice(begin, begin + len(z)), features, np.where(whole, following, 0.0)

    def empirical_transform(self, y: Array) -> Array:
        """m̂(t)."""
        count = int(_whole_pairs(y).sum())
        require_pairs(count)
        total = sum(features @ following for _, features, following in self._pairs(y))
        return total / count / self.noise

    def residuals(self, y: Array) -> Residuals:
        """The function of u whose sum of squares is the contrast.

        log y² does not see a mean return, so one that is estimated adds a gap from the sample's.
        """
        empirical = self.empirical_transform(y)
        centre = self.setting.centre

        def at(u: Array) -> Array:
            values = self.space.values(u)
            transforms = self.setting.model_transforms(values, self.t)
            gap = self.root_weight * (transforms[self.moment] - empirical)
            in_mean = []
            if centre.estimated:
                mean = self.setting.model.obs_params(values).mean
                in_mean = [(mean - centre.value) / self._return_size]
            return np.r_[gap.real, gap.imag, in_mean]

        return lambda points: np.array([at(u) for u in points])

    @property
    def _return_size(self) -> float:
        return float(np.exp(self.setting.signal.mean / 2))

    def scores(self, y: Array, jacobian: Array) -> Array:
        """Each pair's centred share of the gradient, shape (n − 1, d): the paper's φ(Y') u*_∇l(Y)."""
        real, imaginary = np.split(jacobian[: 2 * len(self.t)], 2)
        slopes = (real - 1j * imaginary).T * (self.root_weight / self.noise)
        whole = _whole_pairs(y)
        scores = np.empty((len(slopes), len(y) - 1))
        for rows, features, following in self._pairs(y):
            scores[:, rows] = (slopes @ features).real * following
        scores -= scores.sum(axis=1, keepdims=True) / whole.sum()
        scores *= whole / whole.mean()
        if self.setting.centre.estimated:
            deviations = np.nan_to_num(y[1:] - self.setting.centre.value) / np.isfinite(y).mean()
            scores += np.outer(jacobian[-1], deviations / self._return_size)
        return scores.T


def _whole_pairs(y: Array) -> Array:
    seen = ~np.isnan(y)
    return seen[:-1] & seen[1:]


def run(problem: Problem, options: Options) -> Answer:
    """Minimise the contrast from several starts."""
    model, series = problem.model, problem.series
    setting = Deconvolution.of(model, series, options.origin)
    signal = setting.signal
    contrast = Contrast(setting, options)
    search = Search.of(model, series, contrast.space)
    starts = search.stationary_starts()
    limits = search.limits
    solution = solve(contrast.residuals(series.y), starts, limits, signal.sd)

    def refit(y: Array) -> Array:
        again = Contrast(replace(setting, centre=setting.centre.at(y)), options)
        return solve(again.residuals(y), np.array([solution.u, starts[0]]), limits, signal.sd).u

    scores = contrast.scores(series.y, solution.jacobian)
    answer = conclude(problem, options, solution, search, scores, signal.persistence, refit)
    if signal.persistence > _PERSISTENT and signal.variance < signal.noise_sd**2:
        problem.warn(
            ApproximationWarning,
            f"The state is persistent (about {signal.persistence:.3f}) and weaker than the noise. "
            "One lag then says little about its speed, and these intervals can be too narrow. "
            'Method "contrast-gmm" uses many lags.',
        )
    answer.statistics |= {"cutoff": contrast.cutoff, "moment": contrast.moment}
    answer.statistics |= {"origin": setting.origin, "contrast": solution.distance}
    return answer
