"""The paper's equation 1: y = x + ε."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from hiddendiff.model import checks
from hiddendiff.model.formulas import formula
from hiddendiff.model.intervals import POSITIVE, Interval
from hiddendiff.model.observations.additive_form import AdditiveForm
from hiddendiff.model.observations.base import MomentSummary, extremes, located
from hiddendiff.model.observations.grid_sizing import GridSizing
from hiddendiff.model.observations.noise import NOISES, Noise
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real, Values

_NODES_CUTOFF = 14.0  # `nodes` leave out a millionth of the noise's law
_NOISE_NAMES = {"gaussian": "normal", "laplace": "Laplace", "log-chi2": "log-chi²"}


@cache
def _shifted(log_density: Formula) -> Formula:
    def additive_log_density(y: Real, x: Real, params: Constants) -> Real:
        return log_density(located(y, params), x, params)

    return formula(additive_log_density)


@dataclass(frozen=True)
class Additive(AdditiveForm, GridSizing):
    """Observations that are the state plus an independent noise of mean zero.

    Parameters
    ----------
    noise
        "gaussian", "laplace" or "log-chi2".
    variance
        The noise's variance. Without it, the model has the parameter `noise_variance`.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.Model(hd.AR1(), hd.Additive("laplace")).free
    ('mu', 'phi', 'sigma', 'noise_variance')
    """

    noise: str = "gaussian"
    variance: float | None = None

    law = "additive"
    locates_state = True

    def __post_init__(self) -> None:
        checks.known("noise", [self.noise], NOISES)
        if self.variance is not None:
            variance = checks.number("The noise's variance", self.variance, positive=True)
            object.__setattr__(self, "variance", variance)

    @property
    def supports(self) -> dict[str, Interval]:
        return {"noise_variance": POSITIVE} if self.variance is None else {}

    def equations(self, mean: list[str], level: list[str]) -> list[str]:
        """The law in writing, given the terms that covariates add in each role."""
        variance = "noise_variance" if self.variance is None else f"{self.variance:g}"
        noise = f"ε is {_NOISE_NAMES[self.noise]} noise of mean 0 and variance {variance}"
        return [f"y = {' + '.join(['X', *mean, *level, 'ε'])}", noise]

    def constants(self, values: Values, dt: float) -> Constants:
        variance = values["noise_variance"] if self.variance is None else self.variance
        slope_jump = self.noise_law.kink / variance
        return Constants(noise_sd=np.sqrt(variance), mean=0.0, offset=0.0, slope_jump=slope_jump)

    @property
    def noise_law(self) -> Noise:
        return NOISES[self.noise]

    @property
    def log_density(self) -> Formula:
        return _shifted(self.noise_law.log_density)

    def cdf(self, y: Real, x: Real, params: Constants) -> Real:
        return self.noise_law.cdf((located(y, params) - x) / params.noise_sd)

    def expected(self, x: Array, params: Constants) -> Array:
        return x + params.mean + params.offset

    def draw(self, x: Array, params: Constants, rng: Generator) -> Array:
        return x + params.mean + params.offset + params.noise_sd * self.noise_law.draw(rng, x.shape)

    def resolution(self, x: Real, params: Constants) -> Real:
        return self.noise_law.resolution * params.noise_sd

    def resolutions(self, y: Array, params: Constants) -> Real:
        return self.resolution(y, params)

    def state_range(self, y: Array, params: Constants, n_sd: float) -> tuple[Real, Real]:
        lowest, highest = self.noise_law.extent(n_sd**2 / 2)
        least, most = extremes(located(y, params) if np.any(params.mean + params.offset) else y)
        return least - highest * params.noise_sd, most - lowest * params.noise_sd

    def window(self, params: Constants, log_cutoff: float) -> tuple[Real, Real]:
        lowest, highest = self.noise_law.extent(log_cutoff)
        return -highest * params.noise_sd, -lowest * params.noise_sd

    @property
    def kinked(self) -> bool:  # type: ignore[override]
        return bool(self.noise_law.kink)

    def additive(self, y: Array) -> Array:
        return y

    def guess(self, y: Array, summary: MomentSummary) -> Values:
        return {"noise_variance": summary.noise_sd**2}

    def nodes(self, x: Array, params: Constants, centre: float) -> tuple[Array, Array]:
        lowest, highest = self.noise_law.extent(_NODES_CUTOFF)
        y = x + params.noise_sd * np.arange(lowest, highest, self.noise_law.resolution / 2)
        return y, special.softmax(self.log_density(y, x, params), axis=-1)
