"""What a spec says about one parameter."""

from dataclasses import dataclass, fields
from typing import Any

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.intervals import Interval
from hiddendiff.model.priors import PRIORS, Prior


@dataclass(frozen=True)
class Parameter:
    """What is known of one parameter.

    Parameters
    ----------
    value
        For simulating alone: no estimator sees it.
    prior
        For the Bayesian methods.
    bounds
        A pair (lower, upper). It limits every method, and truncates the prior.
    fixed
        A known value. The parameter is then not estimated, and takes none of the other three.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.Parameter(0.3, hd.LogNormal(-1, 1), bounds=(0, 5)).bounds
    (0.0, 5.0)
    """

    value: float | None = None
    prior: Prior | None = None
    bounds: tuple[float, float] | None = None
    fixed: float | None = None

    def __post_init__(self) -> None:
        for key in ("value", "fixed"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, checks.number(f'"{key}"', getattr(self, key)))
        if self.prior is not None and not isinstance(self.prior, Prior):
            raise ModelError(f"A prior must be one such as hd.Normal(0, 1), not {self.prior!r}.")
        if self.bounds is not None:
            if not isinstance(self.bounds, list | tuple) or len(self.bounds) != 2:
                raise ModelError(f"Bounds must be a pair [lower, upper], not {self.bounds!r}.")
            lower, upper = (checks.number("A bound", end, finite=False) for end in self.bounds)
            if lower >= upper:
                raise ModelError(f"The lower bound {lower:g} must be below the upper, {upper:g}.")
            object.__setattr__(self, "bounds", (lower, upper))
        if self.fixed is not None and (self.value, self.prior, self.bounds) != (None, None, None):
            raise ModelError("A fixed parameter takes no value, prior or bounds.")

    def box(self, support: Interval) -> Interval:
        """Where an estimate may lie."""
        return support.within(Interval(*self.bounds)) if self.bounds else support

    def check(self, name: str, support: Interval) -> None:
        """Refuse settings that contradict the parameter's support, or each other."""
        for given in (self.value, self.fixed):
            if given is not None:
                checked_value(name, given, support)
        if self.bounds and Interval(*self.bounds) != self.box(support):
            raise ModelError(f"The bounds {self.bounds} of {name} leave its support {support}.")
        if self.prior is not None:
            box = self.box(support)
            if not self.prior.cdf(box.upper) - self.prior.cdf(box.lower) > 1e-12:
                raise ModelError(f"The prior {self.prior} of {name} has no mass inside {box}.")

    def settings(self) -> dict[str, Any]:
        """The parameter as a TOML table."""
        prior = self.prior and self.prior.settings()
        settings = vars(self) | {"prior": prior, "bounds": self.bounds and list(self.bounds)}
        return {key: value for key, value in settings.items() if value is not None}

    @classmethod
    def from_settings(cls, name: str, settings: Any) -> "Parameter":
        """The inverse of `settings`."""
        where = f"[parameters.{name}]"
        given = checks.table(where, settings)
        checks.known(f"key in {where}", given, [field.name for field in fields(cls)])
        try:
            if "prior" in given:
                given["prior"] = checks.build("the prior", given["prior"], "distribution", PRIORS)
            return cls(**given)
        except ModelError as error:
            raise ModelError(f"In {where}: {error}") from None


def checked_value(name: str, value: Any, support: Interval) -> float:
    """Return a parameter's value as a float, or say that it is outside its support."""
    given = checks.number(name, value)
    if not support.holds(given):
        raise ModelError(f"{name} = {given:g} is outside its support {support}.")
    return given
