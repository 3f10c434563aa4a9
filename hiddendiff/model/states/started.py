"""Any state, begun from a law that the user gives or from a flat one, and not from its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.identity import format_of, settings_of
from hiddendiff.model.intervals import Interval
from hiddendiff.model.priors import PRIORS, Gamma, InverseGamma, LogNormal, Normal, Prior
from hiddendiff.model.states.base import State
from hiddendiff.model.states.capabilities import FlatStart
from hiddendiff.model.types import Array, Constants, Generator, Real, Values

FLAT = "flat"
# What a state keeps when its initial law is replaced.
_TRANSITION = ("family", "dt", "positive", "any_gap", "mean", "variance")
_CAPABILITIES = ("match_moments", "edge_power", "smooth_approximation", "smooth_log_density")


@dataclass(frozen=True)
class _Started(State):
    """Takes its transition from `base`."""

    base: State
    log_density = property(lambda self: self.base.log_density)
    draw = property(lambda self: self.base.draw)

    def __post_init__(self) -> None:
        kept = [name for name in _TRANSITION + _CAPABILITIES if hasattr(self.base, name)]
        vars(self).update({name: getattr(self.base, name) for name in kept})

    def __reduce__(self) -> tuple[Any, ...]:
        return started, (self.base, getattr(self, "law", FLAT))

    @property
    def format(self) -> int:
        return max(format_of(self.base), 2)

    @property
    def supports(self) -> dict[str, Interval]:
        return self.base.supports

    def constants(self, values: Values, gap: Real = 1.0) -> Constants:
        return self.base.constants(values, gap)


@dataclass(frozen=True)
class _Flat(FlatStart, _Started):
    def settings(self) -> dict[str, Any]:
        return settings_of(self.base) | {"initial": FLAT}


@dataclass(frozen=True)
class _Given(_Started):
    law: Prior

    def initial_moments(self, params: Constants) -> tuple[Real, Real]:
        lower, middle, upper = self.law.quantile(ndtr(np.array([-1.0, 0.0, 1.0])))
        return middle, ((upper - lower) / 2) ** 2  # a normal law's, and sound with any tails

    def initial_log_density(self, x: Real, params: Constants) -> Real:
        return self.law.log_density(x)

    def initial_range(self, params: Constants, n_sd: float) -> tuple[Real, Real]:
        lower, upper = self.law.ends(ndtr(-n_sd))
        return max(lower, 1e-300) if self.positive else lower, upper

    def draw_initial(self, params: Constants, rng: Generator, size: int) -> Array:
        return self.law.quantile(rng.uniform(size=size))

    def settings(self) -> dict[str, Any]:
        return settings_of(self.base) | {"initial": self.law.settings()}


def started(state: State, initial: Any) -> State:
    """The state with this initial law: a prior or its TOML table, "flat", or None for its own."""
    base = state.base if isinstance(state, _Started) else state
    if initial is None or (initial == FLAT and base.flat):
        return base
    if initial == FLAT:
        return _Flat(base)
    if isinstance(initial, dict):
        initial = checks.build("the initial law", initial, "distribution", PRIORS)
    suitable = (Gamma, InverseGamma, LogNormal) if base.positive else (Normal,)
    if not isinstance(initial, suitable) or initial.on != "value":
        names = " or ".join(f"hd.{law.__name__}" for law in suitable)
        raise ModelError(
            f'The initial law of a "{base.family}" state is "{FLAT}" or an {names}, not {initial!r}.'
        )
    return _Given(base, initial)
