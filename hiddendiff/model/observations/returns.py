"""Returns whose variance the state drives: y = drift·dt + √v(x) ξ.

With `state="log-variance"`, v = exp(level + x), the paper's equation 2; with `state="variance"`,
v = x·dt, as in Heston's model. Then log y² = log v + log ξ², which is the additive form.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.formulas import (
    LOG_2PI,
    Array,
    Constants,
    Formula,
    Real,
    Values,
    formula,
    log_beta,
)
from hiddendiff.model.intervals import CORRELATION, REAL, Interval
from hiddendiff.model.observations.base import AdditiveForm
from hiddendiff.model.observations.noise import LOG_CHI2, LOG_CHI2_MEAN, LOG_CHI2_SD, Noise

_ROUGH_NODES, _FINE_NODES = np.arange(-20, 12, 0.5), np.arange(-36, 24, 0.25)  # of log ξ²


@formula
def log_variance(x: Real, k: Constants) -> Real:
    """log v(x)."""
    return k.offset + (np.log(x) if k.log_link else x)


@formula
def standardised_return(y: Real, x: Real, k: Constants) -> Real:
    """ξ."""
    return (y - k.mean) * np.exp(-0.5 * log_variance(x, k))


@formula
def normal_score(xi: Real, nu: Real) -> Real:
    """The normal variable with the same quantile as a Student-t ξ, by Hill's (1970) expansion.

    Within three sds its error is under 1e-3 for nu ≥ 3, and 0.013 as nu nears 2.
    """
    a = nu - 0.5
    b, square = 48 * a * a, a * np.log1p(xi * xi / (nu - 2))
    w = np.minimum(square, 10 * a)  # further out the expansion would turn back
    tail = (((0.4 * w + 3.3) * w + 24) * w + 85.5) / (0.8 * w * w + 100 + b)
    return np.sign(xi) * np.sqrt(square) * (1 + (w + 3 - tail) / b)


@formula
def _student_shock(y: Real, x: Real, k: Constants) -> Real:
    return normal_score(standardised_return(y, x, k), k.nu)


@formula
def _normal_log_density(y: Real, x: Real, k: Constants) -> Real:
    log_v = log_variance(x, k)
    return -0.5 * (y - k.mean) ** 2 * np.exp(-log_v) - 0.5 * (log_v + LOG_2PI)


@formula
def _student_log_density(y: Real, x: Real, k: Constants) -> Real:
    log_v = log_variance(x, k)
    tail = np.log1p((y - k.mean) ** 2 * (np.exp(-log_v) / (k.nu - 2)))
    return (k.log_normaliser - 0.5 * log_v) - 0.5 * (k.nu + 1) * tail


@dataclass(frozen=True)
class Returns(AdditiveForm):
    """Returns y = √v ξ, whose variance v the state sets. Each flag adds one parameter.

    Parameters
    ----------
    state
        "log-variance" for v = exp(x), or "variance" for v = x dt, as in Heston's model.
    level
        Adds `level` to the log variance.
    drift
        Adds `drift`, the mean return per unit of time.
    student
        Adds `nu`: ξ is Student's t with nu > 2 degrees of freedom, scaled to variance 1.
    leverage
        Adds `rho`, the correlation of today's ξ with the shock that moves the state from today to
        tomorrow. A Student-t ξ takes part through its normal score.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.Model(hd.AR1(), hd.Returns(leverage=True)).free
    ('mu', 'phi', 'sigma', 'rho')
    """

    state: str = "log-variance"
    level: bool = False
    drift: bool = False
    student: bool = False
    leverage: bool = False

    law = "returns"
    takes_returns = True
    offset_name, mean_name = "level", "drift"
    log_variance = staticmethod(log_variance)

    def __post_init__(self) -> None:
        checks.known('meaning of "state"', [self.state], ["log-variance", "variance"])
        for flag in ("level", "drift", "student", "leverage"):
            if not isinstance(getattr(self, flag), bool):
                raise ModelError(f'"{flag}" must be true or false, not {getattr(self, flag)!r}.')
        if self.level and self.log_link:
            raise ModelError('A level would only rescale the state: it needs state="log-variance".')

    @property
    def supports(self) -> dict[str, Interval]:
        optional = [
            (self.level, "level", REAL),
            (self.drift, "drift", REAL),
            (self.student, "nu", Interval(2.0)),
            (self.leverage, "rho", CORRELATION),
        ]
        return {name: support for wanted, name, support in optional if wanted}

    def constants(self, values: Values, dt: float) -> Constants:
        k = Constants(
            log_link=float(self.log_link),
            offset=values["level"] if self.level else float(np.log(dt)) * self.log_link,
            mean=values["drift"] * dt if self.drift else 0.0,
            rho=values["rho"] if self.leverage else 0.0,
            noise_sd=LOG_CHI2_SD,
        )
        if self.student:
            k.nu = values["nu"]
            k.log_normaliser = -log_beta(k.nu / 2, 0.5) - 0.5 * np.log(k.nu - 2)
        return k

    @property
    def log_link(self) -> bool:
        return self.state == "variance"

    @property
    def noise_law(self) -> Noise:
        return LOG_CHI2

    @property
    def plain_noise(self) -> bool:
        return not (self.student or self.drift)

    def noise_transform(self, t: Array, k: Constants) -> Array:
        """Student's ξ² is a normal one over an independent χ²_ν / (ν − 2)."""
        normal = super().noise_transform(t, k)
        if not self.student:
            return normal
        mixing = special.loggamma(k.nu / 2 - 1j * t) - special.gammaln(k.nu / 2)
        return normal * np.exp(mixing + 1j * t * np.log(k.nu / 2 - 1))

    def noise_moments(self, k: Constants) -> tuple[Real, Real]:
        if not self.student:
            return super().noise_moments(k)
        mean = np.log(k.nu / 2 - 1) - special.digamma(k.nu / 2)
        return mean, k.noise_sd**2 + special.polygamma(1, k.nu / 2)

    def kurtosis(self, k: Constants) -> Real:
        if not self.student:
            return 3.0
        with np.errstate(divide="ignore"):
            return 3 + 6 / np.maximum(k.nu - 4, 0.0)

    def nodes(self, x: Array, k: Constants, centre: float) -> tuple[Array, Array]:
        sizes = np.exp(_ROUGH_NODES / 2)
        y = centre + np.exp(log_variance(x, k) / 2) * np.r_[-sizes, sizes]
        return y, special.softmax(self.log_density(y, x, k) + np.log(np.tile(sizes, 2)), axis=-1)

    def shock_nodes(self, k: Constants) -> tuple[Array, Array, Array]:
        sizes = np.exp(_FINE_NODES / 2)
        xi = np.r_[-sizes, sizes]
        unit = Constants(**vars(k) | {"mean": 0.0, "offset": 0.0, "log_link": 0.0})
        chances = special.softmax(self.log_density(xi, 0.0, unit) + np.log(np.abs(xi)), axis=-1)
        return xi, chances, self.shock(xi, 0.0, unit)

    @property
    def heavy_tails(self) -> Values:
        return {"nu": 4.0}

    @property
    def log_density(self) -> Formula:
        return _student_log_density if self.student else _normal_log_density

    @property
    def shock(self) -> Formula:  # type: ignore[override]
        return _student_shock if self.student else standardised_return

    def cdf(self, y: Real, x: Real, k: Constants) -> Real:
        xi = standardised_return(y, x, k)
        if self.student:
            return special.stdtr(k.nu, xi * np.sqrt(k.nu / (k.nu - 2)))
        return special.ndtr(xi)

    def draw(self, x: Array, k: Constants, rng: np.random.Generator) -> Array:
        return self.from_shocks(self.draw_standardised(x.shape, k, rng)[0], x, k)

    def draw_standardised(
        self, shape: tuple[int, ...], k: Constants, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draws of ξ, and the normal shocks behind them."""
        if not self.student:
            xi = rng.standard_normal(shape)
            return xi, xi
        xi = rng.standard_t(k.nu, shape) * np.sqrt((k.nu - 2) / k.nu)
        return xi, normal_score(xi, k.nu)

    def from_shocks(self, shocks: Array, x: Array, k: Constants) -> Array:
        """y, given ξ."""
        return k.mean + np.exp(0.5 * log_variance(x, k)) * shocks

    def resolution(self, x: Real, k: Constants) -> Real:
        return LOG_CHI2.resolution * LOG_CHI2_SD * (x if self.log_link else 1.0)

    def state_range(self, y: Array, k: Constants, reach: float) -> tuple[Real, Real]:
        lowest, highest = LOG_CHI2.extent(reach**2 / 2)
        # A drift can bring a return nearer to its mean, and heavy tails allow lower variances.
        margin = reach if self.drift or self.student else 0.0
        lower = self.additive(np.abs(y).min()) - highest * LOG_CHI2_SD - margin - k.offset
        upper = self.additive(np.abs(y).max() + np.abs(k.mean)) - lowest * LOG_CHI2_SD - k.offset
        if not self.log_link:
            return lower, upper
        with np.errstate(over="ignore"):
            return np.exp(lower), np.exp(upper)

    def additive(self, y: Array) -> Array:
        return 2 * np.log(np.abs(y)) - LOG_CHI2_MEAN

    def unbiased_powers(self, y: Array, k: Constants, origin: float = 0.0) -> Array:
        if not self.log_link:
            return super().unbiased_powers(y, k, origin)
        square = y**2 * np.exp(-k.offset)  # E[ξ²] = 1 and E[ξ⁴] = 3
        second = square**2 / 3 - 2 * origin * square + origin**2
        return np.array([np.ones_like(y), square - origin, second])

    def guess(self, y: Array, noise_sd: float, offset: float, dt: float) -> Values:
        return {"level": offset, "drift": float(y.mean()) / dt, "nu": 10.0, "rho": 0.0}
