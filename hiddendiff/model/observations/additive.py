"""The paper's equation 1: y = x + ε."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from hiddendiff.model import checks
from hiddendiff.model.formulas import Array, Constants, Formula, Real, Values, formula
from hiddendiff.model.intervals import POSITIVE, Interval
from hiddendiff.model.observations.base import AdditiveForm, Rough, extremes, located
from hiddendiff.model.observations.noise import NOISES, Noise


@cache
def _shifted(log_density: Formula) -> Formula:
    def additive_log_density(y: Real, x: Real, k: Constants) -> Real:
        return log_density(located(y, k), x, k)

    return formula(additive_log_density)


@dataclass(frozen=True)
class Additive(AdditiveForm):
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

    def constants(self, values: Values, dt: float) -> Constants:
        variance = values["noise_variance"] if self.variance is None else self.variance
        return Constants(
            noise_sd=np.sqrt(variance),
            mean=0.0,
            offset=0.0,
            rho=0.0,
            slope_jump=self.noise_law.kink / variance,
        )

    @property
    def noise_law(self) -> Noise:
        return NOISES[self.noise]

    @property
    def log_density(self) -> Formula:
        return _shifted(self.noise_law.log_density)

    def cdf(self, y: Real, x: Real, k: Constants) -> Real:
        return self.noise_law.cdf((located(y, k) - x) / k.noise_sd)

    def expected(self, x: Array, k: Constants) -> Array:
        return x + k.mean + k.offset

    def draw(self, x: Array, k: Constants, rng: np.random.Generator) -> Array:
        return x + k.mean + k.offset + k.noise_sd * self.noise_law.draw(rng, x.shape)

    def resolution(self, x: Real, k: Constants) -> Real:
        return self.noise_law.resolution * k.noise_sd

    def resolutions(self, y: Array, k: Constants) -> Real:
        return self.resolution(y, k)

    def state_range(self, y: Array, k: Constants, reach: float) -> tuple[Real, Real]:
        lowest, highest = self.noise_law.extent(reach**2 / 2)
        least, most = extremes(located(y, k) if np.any(k.mean + k.offset) else y)
        return least - highest * k.noise_sd, most - lowest * k.noise_sd

    def window(self, k: Constants, depth: float) -> tuple[Real, Real]:
        lowest, highest = self.noise_law.extent(depth)
        return -highest * k.noise_sd, -lowest * k.noise_sd

    @property
    def kinked(self) -> bool:  # type: ignore[override]
        return bool(self.noise_law.kink)

    def additive(self, y: Array) -> Array:
        return y

    def guess(self, y: Array, rough: Rough) -> Values:
        return {"noise_variance": rough.noise_sd**2}

    def nodes(self, x: Array, k: Constants, centre: float) -> tuple[Array, Array]:
        y = x + k.noise_sd * np.arange(*self.noise_law.extent(14.0), self.noise_law.resolution / 2)
        return y, special.softmax(self.log_density(y, x, k), axis=-1)
