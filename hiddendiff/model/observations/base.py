"""What methods may ask of the law of an observation given the state."""

from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from hiddendiff.model.covariates import CovariateValues
from hiddendiff.model.formulas import Array, Constants, Formula, Real, Values, formula
from hiddendiff.model.intervals import Interval
from hiddendiff.model.observations.noise import Noise
from hiddendiff.model.parameters import Parameter


class MomentSummary(NamedTuple):
    """What a first look at the data suggests: the readings' noise and mean, an offset; and more."""

    noise_sd: float
    mean: float
    offset: float
    dt: float
    measure: Array | None


def extremes(values: Real) -> tuple[Real, Real]:
    """The least and the greatest over time, which is the last axis and is kept. NaN is passed over."""
    values = np.atleast_1d(values)
    return np.fmin.reduce(values, -1, keepdims=True), np.fmax.reduce(values, -1, keepdims=True)


@formula
def located(y: Real, params: Constants) -> Real:
    """Where an observation that is the state plus a noise puts the state."""
    return y - params.mean - params.offset


@formula
def _no_shock(y: Real, x: Real, params: Constants) -> Real:
    return 0 * x


class Observation(ABC):
    """The law of y given x, with the formula `log_density(y, x, k)`.

    The constants always include `mean`, `offset` and `rho`. Covariates add to the first two, which
    shift y and x. A constant with an entry for each time along its last axis makes the law depend
    on the time.
    """

    law: str
    takes_returns = False
    discrete = False  # whether y is a whole number
    locates_state = False  # whether y is the state plus a noise of sd `noise_sd`
    kinked = False  # whether ∂g/∂x jumps at x = y, by the constant `slope_jump`
    leverage = False
    display: str | None = None  # the name of what users want to see, if that is not the state
    symbolic = True  # whether PyTensor can evaluate its formulas
    offset_name: str | None = None  # the parameter that is the `offset`, if any
    mean_name: str | None = None  # the one that sets the `mean`
    log_variance: Formula  # for returns: `log_variance(x, k)`, that of one return
    shock: Formula = staticmethod(_no_shock)  # for leverage: the normal variable behind y

    @property
    def format(self) -> int:
        """The first format of stored files that can hold the law."""
        return 1

    @property
    def jump_posterior(self) -> Formula | None:
        """Where y may have arisen in a second way, as by a jump, a formula of (y, x, k).

        It gives the log odds of that way, and the mean and the variance of the shock if it was so.
        """
        return None

    @property
    def log_measure_density(self) -> Formula | None:
        """Where a second series is observed, the formula for its log density, of (x, k).

        Its value at each time is the constant `measure`, and `measured` is 0 where it is missing.
        """
        return None

    @property
    @abstractmethod
    def supports(self) -> dict[str, Interval]:
        """Each parameter's name, and the values for which the law is defined."""

    @property
    def default_parameters(self) -> dict[str, Parameter]:
        """What is assumed of its parameters where the model says nothing of them."""
        return {}

    @property
    def inputs(self) -> list[str]:
        """The columns of the covariates that the law itself reads, such as an exposure."""
        return []

    @abstractmethod
    def constants(self, values: Values, dt: float) -> Constants:
        """The `params` of the formulas."""

    def use_inputs(self, params: Constants, covariates: CovariateValues) -> None:  # noqa: B027
        """Put the values of its `inputs` into its constants."""

    @property
    @abstractmethod
    def log_density(self) -> Formula:
        """The formula for log g(y | x)."""

    @abstractmethod
    def cdf(self, y: Real, x: Real, params: Constants) -> Real:
        """P(Y ≤ y | x)."""

    def expected(self, x: Array, params: Constants) -> Array:
        """E[Y | x]; NaN if the law has no mean, or does not state it."""
        return np.full(np.shape(x), np.nan)

    @abstractmethod
    def draw(self, x: Array, params: Constants, rng: np.random.Generator) -> Array:
        """One observation for each state."""

    @abstractmethod
    def resolution(self, x: Real, params: Constants) -> Real:
        """The distance over which g changes as a function of x, like a normal density's sd.

        Its constants come from `for_layout`.
        """

    @abstractmethod
    def state_range(self, y: Array, params: Constants, n_sd: float) -> tuple[Real, Real]:
        """The states outside which every one of y is as unlikely as `n_sd` sds. NaN is missing."""

    def for_layout(
        self, y: Array, params: Constants, span: tuple[Array, Array], positive: bool
    ) -> Constants:
        """The constants that size a grid for these data, for states within `span`: the first time's."""
        return Constants(**{n: v[..., :1] if np.ndim(v) else v for n, v in vars(params).items()})

    def resolutions(self, y: Array, params: Constants) -> Real:
        """If each observation has a `resolution` of its own, near its `reading`: those. Else None."""
        return None

    def refusal(self, y: Array, covariates: CovariateValues) -> tuple[Array, str]:
        """Which values of y the law cannot give, and what it takes."""
        return np.zeros(len(y), bool), ""

    def reading(self, y: Array, positive: bool, covariates: CovariateValues) -> Array | None:
        """For starting values: offset + x, as roughly told by each y alone. None if y does not tell."""
        return None

    def heavy_tails(self, y: Array) -> Values:
        """Values of the law's own parameters that give these data tails as heavy as are plausible."""
        return {}

    def guess(self, y: Array, summary: MomentSummary) -> Values:
        """Starting values for the law's own parameters."""
        return {}

    def shifts(self, dt: float) -> dict[str, float]:
        """The parameters that shift y, each with the change in it that shifts y by 1."""
        return {}

    def draw_with_shocks(
        self, shape: tuple[int, ...], params: Constants, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """For leverage: standardised noises, which `from_noises` takes, and their shocks."""
        raise NotImplementedError

    def from_noises(
        self, noises: Array, x: Array, params: Constants, rng: np.random.Generator
    ) -> Array:
        """For leverage: y, given those noises."""
        raise NotImplementedError

    def shortfall(self, y: Real, x: Real, params: Constants) -> Real:
        """For returns: E[max(y − Y, 0) | x]."""
        raise NotImplementedError

    def cdf_given_step(self, y: Real, x: Real, eta: Real, params: Constants) -> Real:
        """P(Y ≤ y | x, the shock η of the step out of x)."""
        return self.cdf(y, x, params)

    def draw_shock(self, y: Real, x: Array, params: Constants, rng: np.random.Generator) -> Real:
        """The shock behind y, drawn where y leaves it in doubt."""
        if self.jump_posterior is None:
            return self.shock(y, x, params)
        log_odds, mean, shock_variance = self.jump_posterior(y, x, params)
        other = mean + np.sqrt(shock_variance) * rng.standard_normal(x.shape)
        return np.where(
            rng.uniform(size=x.shape) < expit(log_odds), other, self.shock(y, x, params)
        )

    def displayed(self, signal: Array) -> Array:
        """The `display` quantity, from the state as the observation sees it."""
        return signal

    def measure_law(self, x: Real, params: Constants) -> tuple[Real, Real]:
        """The mean and the sd of the second series, which is normal given x."""
        raise NotImplementedError

    @property
    def why_no_additive_form(self) -> str | None:
        """Why y is not the state plus an independent noise of a known law, or None."""
        return "it needs observations that can be written as the state plus a noise"

    @property
    def log_link(self) -> bool:
        """Whether the law sees the state through log x, which must then be positive."""
        return False

    def window(self, params: Constants, log_cutoff: float) -> tuple[Real, Real]:
        """The range of x − y outside which log g lies `log_cutoff` below its peak, if y locates x."""
        return -np.inf, np.inf

    def settings(self) -> dict[str, Any]:
        """The law as a TOML table."""
        own = asdict(self)  # type: ignore[call-overload]
        return {"law": self.law, **{key: v for key, v in own.items() if v not in (None, False)}}


class AdditiveForm(Observation):
    """A capability: the paper's z = offset + x + noise, where log x stands for x if `log_link`.

    For returns, z is taken of y less its `mean`. The moment methods rest on this, and so do
    starting values that match the data's moments.
    """

    @property
    @abstractmethod
    def noise_law(self) -> Noise:
        """The standardised noise of the additive form."""

    @abstractmethod
    def additive(self, y: Array) -> Array:
        """z."""

    def reading(self, y: Array, positive: bool, covariates: CovariateValues) -> Array | None:
        return self.additive(y)

    @property
    def why_no_additive_form(self) -> str | None:
        return None

    @abstractmethod
    def nodes(self, x: Array, params: Constants, centre: float) -> tuple[Array, Array]:
        """A quadrature rule for y given each x of a column: a row of values, and their chances.

        It suits any function of z, when z is taken of y − `centre`.
        """

    @property
    def plain_noise(self) -> bool:
        """Whether z's noise is exactly `noise_law`, whatever the parameters."""
        return True

    def noise_transform(self, t: Array, params: Constants) -> Array:
        """f*_ε(t) = E[exp(i t ε)]."""
        return self.noise_law.transform(t * params.noise_sd)

    def noise_moments(self, params: Constants) -> tuple[Real, Real]:
        """The mean and the variance of ε."""
        return 0.0, params.noise_sd**2

    def kurtosis(self, params: Constants) -> Real:
        """For returns: E[ξ⁴]."""
        return 3.0

    def shock_nodes(self, params: Constants) -> tuple[Array, Array, Array]:
        """For leverage, a quadrature rule: values of ξ, their chances, and the shocks behind them."""
        raise NotImplementedError

    def unbiased_powers(self, y: Array, params: Constants, origin: float = 0.0) -> Array:
        """The paper's φ: rows with means 1, s and s² given the state, for s = `signal`."""
        z = self.additive(y) - origin
        return np.array([np.ones_like(z), z, z**2 - params.noise_sd**2])

    def signal_noise(self, second_moment: Real, params: Constants) -> Real:
        """The variance of φ₁ about the signal, for a state with this second moment."""
        if self.log_link:
            return (self.kurtosis(params) - 1) * second_moment
        return self.noise_moments(params)[1]

    def signal_shift(self, params: Constants, origin: float = 0.0) -> Real:
        """s − x, for the signal s that `unbiased_powers` measures."""
        return -origin if self.log_link else params.offset + self.noise_moments(params)[0] - origin
