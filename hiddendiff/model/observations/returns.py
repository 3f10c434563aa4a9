"""Returns whose variance the state drives: y = drift·dt + √v(x) ξ.

With `state="log-variance"`, v = exp(level + x), the paper's equation 2; with `state="variance"`,
v = x·dt, as in Heston's model. Then log y² = log v + log ξ², which is the additive form.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.formulas import log_beta
from hiddendiff.model.intervals import CORRELATION, REAL, Interval
from hiddendiff.model.observations import innovations, jumps, realized
from hiddendiff.model.observations.additive_form import AdditiveForm
from hiddendiff.model.observations.base import Display, MomentSummary, extremes
from hiddendiff.model.observations.coupling import Leverage
from hiddendiff.model.observations.grid_sizing import GridSizing
from hiddendiff.model.observations.innovations import log_variance, standardised_return
from hiddendiff.model.observations.noise import LOG_CHI2, LOG_CHI2_MEAN, LOG_CHI2_SD, Noise
from hiddendiff.model.observations.realized import RealizedMeasure
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real, Values

_ROUGH_NODES, _FINE_NODES = np.arange(-20, 12, 0.5), np.arange(-36, 24, 0.25)  # of log ξ²


def _normal_shortfall(gap: Real, variance: Real) -> Real:
    """E[max(gap − Z, 0)] for a normal Z of mean zero."""
    sd = np.sqrt(variance)
    return gap * special.ndtr(gap / sd) + sd * np.exp(-0.5 * (gap / sd) ** 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Returns(AdditiveForm, Leverage, GridSizing):
    """Returns y = √v ξ, whose variance v the state sets. Each flag adds parameters.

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
    jumps
        Adds `jump_probability`, `jump_mean` and `jump_sd`: with that probability, a normal jump of
        that mean and sd is added to a return. Leverage acts on ξ alone.
    realized
        Adds `bias` and `measure_sd`. The data are then two columns: the return, and the logarithm
        of a realized variance, which is bias + log v + measure_sd N(0, 1). Either may be missing.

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
    jumps: bool = False
    realized: bool = False

    law = "returns"
    takes_returns = True
    display = Display("volatility", lambda log_v: np.exp(log_v / 2))
    offset_name = "level"
    mean_name = "drift"

    def __post_init__(self) -> None:
        checks.known('meaning of "state"', [self.state], ["log-variance", "variance"])
        for flag in ("level", "drift", "student", "leverage", "jumps", "realized"):
            if not isinstance(getattr(self, flag), bool):
                raise ModelError(f'"{flag}" must be true or false, not {getattr(self, flag)!r}.')
        if self.level and self.log_link:
            raise ModelError('A level would only rescale the state: it needs state="log-variance".')
        if self.jumps and self.student:
            raise ModelError(
                "A Student-t return plus a normal jump has no density in closed form. Both give "
                "heavy tails: choose one."
            )

    @property
    def format(self) -> int:
        return 2 if self.jumps or self.realized else 1

    @property
    def supports(self) -> dict[str, Interval]:
        optional = [
            (self.level, "level", REAL),
            (self.drift, "drift", REAL),
            (self.student, "nu", Interval(2.0)),
            (self.leverage, "rho", CORRELATION),
        ]
        own = {name: support for wanted, name, support in optional if wanted}
        own |= jumps.SUPPORTS if self.jumps else {}
        return own | (realized.SUPPORTS if self.realized else {})

    def equations(self, mean: list[str], level: list[str]) -> list[str]:
        """The law in writing, given the terms that covariates add in each role."""
        terms = [*["drift dt"] * self.drift, *mean, "√v ξ", *["J"] * self.jumps]
        if self.log_link:
            variance = f"X dt exp({' + '.join(level)})" if level else "X dt"
        else:
            variance = f"exp({' + '.join([*['level'] * self.level, 'X', *level])})"
        shock = "Student-t(nu), scaled to variance 1" if self.student else "Normal(0, 1)"
        lines = [f"y = {' + '.join(terms)},  v = {variance},  ξ ~ {shock}"]
        if self.leverage:
            score = "the normal score of ξ" if self.student else "ξ"
            lines.append(
                f"{score} has correlation rho with the shock that moves X to the next time"
            )
        if self.jumps:
            lines.append("J ~ Normal(jump_mean, jump_sd) with probability jump_probability, else 0")
        if self.realized:
            lines.append("measure ~ Normal(bias + log v, measure_sd)")
        return lines

    def constants(self, values: Values, dt: float) -> Constants:
        params = Constants(
            log_link=float(self.log_link),
            offset=values["level"] if self.level else np.log(dt) if self.log_link else 0.0,
            mean=values["drift"] * dt if self.drift else 0.0,
            rho=values["rho"] if self.leverage else 0.0,
            noise_sd=LOG_CHI2_SD,
        )
        if self.student:
            params.nu = values["nu"]
            params.log_normaliser = -log_beta(params.nu / 2, 0.5) - 0.5 * np.log(params.nu - 2)
        if self.jumps:
            vars(params).update(jumps.constants(values))
        if self.realized:
            vars(params).update({name: values[name] for name in realized.SUPPORTS})
        return params

    @property
    def jump_posterior(self) -> Formula | None:
        return jumps.jump_posterior if self.jumps else None

    @property
    def measure(self) -> RealizedMeasure | None:  # type: ignore[override]
        return RealizedMeasure() if self.realized else None

    @property
    def why_not_additive(self) -> str | None:
        if self.jumps:
            return "it needs log y² to be the state plus an independent noise, which jumps undo"
        if self.realized:
            return "it takes one series, and not a realized measure beside it"
        return None

    @property
    def log_link(self) -> bool:  # type: ignore[override]
        return self.state == "variance"

    @property
    def noise_law(self) -> Noise:
        return LOG_CHI2

    @property
    def plain_noise(self) -> bool:
        return not (self.student or self.drift or self.why_not_additive)

    def noise_transform(self, t: Array, params: Constants) -> Array:
        """Student's ξ² is a normal one over an independent χ²_ν / (ν − 2)."""
        normal = super().noise_transform(t, params)
        if not self.student:
            return normal
        mixing = special.loggamma(params.nu / 2 - 1j * t) - special.gammaln(params.nu / 2)
        return normal * np.exp(mixing + 1j * t * np.log(params.nu / 2 - 1))

    def noise_moments(self, params: Constants) -> tuple[Real, Real]:
        if not self.student:
            return super().noise_moments(params)
        mean = np.log(params.nu / 2 - 1) - special.digamma(params.nu / 2)
        return mean, params.noise_sd**2 + special.polygamma(1, params.nu / 2)

    def kurtosis(self, params: Constants) -> Real:
        if not self.student:
            return 3.0
        with np.errstate(divide="ignore"):
            return 3 + 6 / np.maximum(params.nu - 4, 0.0)

    def nodes(self, x: Array, params: Constants, centre: float) -> tuple[Array, Array]:
        sizes = np.exp(_ROUGH_NODES / 2)
        y = centre + np.exp(log_variance(x, params) / 2) * np.r_[-sizes, sizes]
        log_masses = self.log_density(y, x, params) + np.log(np.tile(sizes, 2))
        return y, special.softmax(log_masses, axis=-1)

    def noise_nodes(self, params: Constants) -> tuple[Array, Array, Array]:
        sizes = np.exp(_FINE_NODES / 2)
        xi = np.r_[-sizes, sizes]
        unit = Constants(**vars(params) | {"mean": 0.0, "offset": 0.0, "log_link": 0.0})
        chances = special.softmax(self.log_density(xi, 0.0, unit) + np.log(np.abs(xi)), axis=-1)
        return xi, chances, self.shock(xi, 0.0, unit)

    def heavy_tails(self, y: Array) -> Values:
        return {"nu": 4.0, "jump_probability": 0.05, "jump_sd": 5 * float(y.std())}

    @property
    def log_density(self) -> Formula:
        if self.jumps:
            return jumps.log_density
        return innovations.student_log_density if self.student else innovations.normal_log_density

    @property
    def shock(self) -> Formula:
        return innovations.student_shock if self.student else standardised_return

    def cdf(self, y: Real, x: Real, params: Constants) -> Real:
        if self.jumps:
            return jumps.cdf(y - params.mean, np.exp(log_variance(x, params)), params)
        xi = standardised_return(y, x, params)
        if self.student:
            return special.stdtr(params.nu, xi * np.sqrt(params.nu / (params.nu - 2)))
        return special.ndtr(xi)

    def expected(self, x: Array, params: Constants) -> Array:
        mean_jump = params.jump_probability * params.jump_mean if self.jumps else 0.0
        return params.mean + mean_jump + 0 * x

    def shortfall(self, y: Real, x: Real, params: Constants) -> Real:
        """E[max(y − Y, 0) | x]."""
        gap, variance = y - params.mean, np.exp(log_variance(x, params))
        if self.student:
            scale = np.sqrt(variance * (params.nu - 2) / params.nu)
            z = gap / scale
            tail = (params.nu + z**2) / (params.nu - 1) * stats.t.pdf(z, params.nu)
            return scale * (z * special.stdtr(params.nu, z) + tail)
        plain = _normal_shortfall(gap, variance)
        if not self.jumps:
            return plain
        jumped = _normal_shortfall(gap - params.jump_mean, variance + params.jump_sd**2)
        return plain + params.jump_probability * (jumped - plain)

    def cdf_given_step(self, y: Real, x: Real, eta: Real, params: Constants) -> Real:
        if self.jumps:
            variance = np.exp(log_variance(x, params))
            rest = y - params.mean - np.sqrt(variance) * params.rho * eta
            return jumps.cdf(rest, variance * (1 - params.rho**2), params)
        rest = self.shock(y, x, params) - params.rho * eta
        return special.ndtr(rest / np.sqrt(1 - params.rho**2))

    def draw(self, x: Array, params: Constants, rng: Generator) -> Array:
        return self.from_noises(self.draw_noises(x.shape, params, rng)[0], x, params, rng)

    def draw_noises(
        self, shape: tuple[int, ...], params: Constants, rng: Generator
    ) -> tuple[Array, Array]:
        if not self.student:
            xi = rng.standard_normal(shape)
            return xi, xi
        xi = rng.standard_t(params.nu, shape) * np.sqrt((params.nu - 2) / params.nu)
        return xi, innovations.normal_score(xi, params.nu)

    def from_noises(self, noises: Array, x: Array, params: Constants, rng: Generator) -> Array:
        y = params.mean + np.exp(0.5 * log_variance(x, params)) * noises
        return y + jumps.draw(x.shape, params, rng) if self.jumps else y

    def resolution(self, x: Real, params: Constants) -> Real:
        width = LOG_CHI2.resolution * LOG_CHI2_SD
        if self.realized:
            width = (width**-2 + params.measure_sd**-2) ** -0.5
        return width * (x if self.log_link else 1.0)

    def state_range(self, y: Array, params: Constants, n_sd: float) -> tuple[Real, Real]:
        (lowest, highest), (least, most) = LOG_CHI2.extent(n_sd**2 / 2), extremes(np.abs(y))
        offsets = extremes(params.offset)
        # A mean can bring a return nearer to it, and heavy tails allow lower variances.
        margin = n_sd if np.any(params.mean) or self.drift or self.student or self.jumps else 0.0
        lower = self.additive(least) - highest * LOG_CHI2_SD - margin - offsets[1]
        furthest = most + extremes(np.abs(params.mean))[1]
        upper = self.additive(furthest) - lowest * LOG_CHI2_SD - offsets[0]
        if not self.log_link:
            return lower, upper
        with np.errstate(over="ignore"):
            return np.exp(lower), np.exp(upper)

    def additive(self, y: Array) -> Array:
        return 2 * np.log(np.abs(y)) - LOG_CHI2_MEAN

    def unbiased_powers(self, y: Array, params: Constants, origin: float = 0.0) -> Array:
        if not self.log_link:
            return super().unbiased_powers(y, params, origin)
        square = y**2 * np.exp(-params.offset)  # E[ξ²] = 1 and E[ξ⁴] = 3
        second = square**2 / 3 - 2 * origin * square + origin**2
        return np.array([np.ones_like(y), square - origin, second])

    def shifts(self, dt: float) -> dict[str, float]:
        return {"drift": 1 / dt, "jump_mean": 1.0}

    def guess(self, y: Array, summary: MomentSummary) -> Values:
        own = {"level": summary.offset, "drift": y.mean() / summary.dt, "nu": 10.0, "rho": 0.0}
        own |= {} if summary.measure is None else realized.guess(summary.measure, summary.mean)
        return own | jumps.guess(y)
